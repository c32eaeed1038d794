"""The private parts of torch are used in one file, and may go away."""

import ast

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.catalogue import class_rows
from tests.test_layout import MODULES, private_names
from torch_cutoff import CutoffLayer, CutoffLoss, SelectiveClassifier
from torch_cutoff._runtime import internals

LOGITS, LABELS = class_rows(200, 3)
OF_OTHER_LIBRARIES = {"_safe_indexing", "_asdict", "_fields", "_make", "_replace"}


def test_no_other_file_names_a_private_part_of_torch():
    ours = set().union(*(private_names(tree)[0] for tree in MODULES.values()))
    of_a_module = {name for name in dir(nn.Linear(1, 1)) if name[0] == "_" and name[-1] != "_"}
    of_a_module -= set(internals.OVERRIDDEN)
    found = {}
    for name, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        texts = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
        modules = {n.module for n in nodes if isinstance(n, ast.ImportFrom)} | texts
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute)} | texts
        found[name] = (
            {path for path in modules if path.startswith("torch.") and "._" in path}
            | used & of_a_module
            | {
                n
                for n in private_names(tree)[1] - ours
                if n not in OF_OTHER_LIBRARIES and not any(m.endswith(n) for m in MODULES)
            }
        )
    assert [name for name, own in found.items() if own] == [internals.__name__]


def results():
    torch.manual_seed(0)
    model, logits = SelectiveClassifier(nn.Linear(3, 3), num_classes=3), LOGITS.clone()
    loss = CutoffLoss()(model(logits.requires_grad_(), LABELS), LABELS)
    nn.init.eye_(model.eval().scorer.weight)
    model.remember([(LOGITS, LABELS)])
    model.calibrate([(LOGITS, LABELS)], coverage=0.7)
    return loss, model(LOGITS).accepted


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("_are_transforms_active", None),
        ("_is_batched", None),
        ("_count_dispatch_modes", None),
        ("_register_namedtuple", None),
        ("PRE_HOOKS", "_renamed"),
    ],
)
def test_without_each_the_results_are_the_same(name, value, monkeypatch):
    expected = results()
    monkeypatch.setattr(internals, name, value)
    if name == "_register_namedtuple":
        internals.name_for_export(tuple, "never")
    torch.testing.assert_close(results(), expected)


def test_the_others_fall_back_or_say_what_is_missing(monkeypatch):
    assert internals._find("torch._gone", "x") is internals._find("torch", "_C._gone") is None
    module = nn.BatchNorm1d(1)
    del module._non_persistent_buffers_set
    monkeypatch.setattr(module, "state_dict", lambda: {"running_mean": 0})
    assert internals.is_saved(module, "running_mean") and not internals.is_saved(module, "other")

    batches = iter(DataLoader(range(3)))
    monkeypatch.delattr(batches, "_dataset")
    monkeypatch.setattr(internals, "_is_batched", None)
    loss = CutoffLoss()
    for call in (
        lambda: internals.loader_parts(batches),
        lambda: torch.func.grad(lambda logits: loss(logits, LABELS))(LOGITS),
        lambda: monkeypatch.delattr(nn.Module, "_apply") or CutoffLayer(gamma=1),
    ):
        with pytest.raises(RuntimeError, match=r"lacks it\. Upgrade torch_cutoff"):
            call()
