"""ONNX Runtime decides as torch does, under every kind of rule."""

import math

import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from tests.catalogue import class_rows
from tests.scorers import top_logit
from torch_cutoff import Band, ClassRule, SelectiveClassifier, calibrate

LOGITS, LABELS = class_rows(2000, 4, flaw=3.0)
INF = math.inf
RULES = {
    "no lower side": ({}, Band(-INF, 1.0)),
    "no upper side, in float64": ({}, Band(*torch.tensor([0.1, INF], dtype=torch.float64))),
    "tasks": ({"num_tasks": 4}, Band([-INF, -INF, 1.0, 0.5], [INF, -1.0, INF, 0.5])),
    "margin": ({"num_classes": 4}, ClassRule([-INF, 1.0, 2.0, INF])),
    "fitted": ({"num_classes": 4}, calibrate(LOGITS, LABELS, coverage=0.7)),
    "function": (
        {"num_classes": 4, "rank_by": top_logit},
        ClassRule([3.0, INF, -INF, 1.0], None, top_logit),
    ),
    "features": ({"num_classes": 4}, None),
}


@pytest.mark.filterwarnings("ignore")  # the exporter's own
@pytest.mark.parametrize("name", RULES)
def test_onnx_runtime_agrees(name, tmp_path):
    options, rule = RULES[name]
    head = nn.Linear(4, 4 if options else 1, bias=False)
    nn.init.eye_(head.weight)
    model = SelectiveClassifier(head, **options).eval()
    if rule is None:
        model.remember([(LOGITS[:40], LABELS[:40])])
        model.certify([(LOGITS[40:], LABELS[40:])], risk=0.3)
    else:
        model.cutoff.band = rule
    assert name != "fitted" or rule.weights is not None

    batch = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(
        model, (LOGITS[:5],), tmp_path / "m.onnx", dynamic_shapes=batch, verbose=False
    )
    session, new = onnxruntime.InferenceSession(tmp_path / "m.onnx"), class_rows(300, 4, 1)[0]
    new[0] = torch.nan
    new[1] = torch.tensor([2.0, -1e9, -1e9, -1e9])  # only one class is allowed
    found = session.run(None, {session.get_inputs()[0].name: new.numpy()})
    out = model(new)
    assert 0 < out.accepted.sum() < out.accepted.numel() and not found[2][0].any()
    for own, expected in zip(found, tree_leaves(out), strict=True):
        rows = slice(1, None) if expected.shape[:1] == (300,) else ...  # NaN has no top class
        torch.testing.assert_close(
            torch.from_numpy(own)[rows], expected[rows], atol=2e-3, rtol=1e-3
        )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{"num_tasks": 4}, {"num_classes": 4}], ids=str)
def test_onnx_runtime_looks_up_numbered_subgroups(options, tmp_path):
    model, by = SelectiveClassifier(nn.Identity(), **options).eval(), torch.arange(2000) % 3 * 5
    labels = nn.functional.one_hot(LABELS) if "num_tasks" in options else LABELS
    model.certify([(LOGITS, labels)], coverage=0.7, confidence=None, by=by)
    batch = {0: torch.export.Dim("batch")}
    examples = {"kwargs": {"by": by[:5]}, "dynamic_shapes": {"x": batch, "by": batch}}
    torch.onnx.export(model, (LOGITS[:5],), tmp_path / "m.onnx", **examples, verbose=False)

    new, by = class_rows(400, 4, 1)[0], torch.arange(400) % 4 * 5  # 15 was never seen
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    inputs = {session.get_inputs()[0].name: new.numpy(), "by": by.numpy()}
    _, label, accepted, *_ = session.run(None, inputs)
    expected = model.certificate.decide(new, by=by).numpy()
    assert (label == expected.label).all() and (accepted == expected.accepted).all()
    assert accepted.any() and not accepted[3::4].any()
