"""``model.certify``, its names, and that a model is never left half calibrated."""

import copy
import hashlib
import itertools
import sys

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.catalogue import class_rows
from torch_cutoff import (
    Band,
    Certificate,
    CutoffLayer,
    Monitor,
    SelectiveClassifier,
    certify,
    summarize,
)

LOGITS, LABELS = class_rows(1600, 3)
NAMES = ["cat", "dog", "bird"]


def head():
    layer = nn.Linear(3, 3, bias=False)
    nn.init.eye_(layer.weight)
    return layer


def test_it_is_certify_on_the_scorers_logits_and_keeps_the_names(tmp_path):
    names = [NAMES[label] if row % 50 else "other" for row, label in enumerate(LABELS)]
    options = {"risk": 0.3, "classes": dict(enumerate(NAMES)), "unknown_label": "other", "seed": 3}
    model, loaded = (SelectiveClassifier(head(), num_classes=3).eval() for _ in range(2))
    batches = DataLoader(list(zip(LOGITS, names, strict=True)), batch_size=500)
    certificate, expected = model.certify(batches, **options), certify(LOGITS, names, **options)
    assert certificate == model.certificate and certificate.target == expected.target
    torch.testing.assert_close(certificate.rule, expected.rule)

    loaded.load_state_dict(model.state_dict())
    loaded.certificate.save(tmp_path)
    out, monitor = loaded(LOGITS), Monitor(Certificate.load(tmp_path))
    monitor.update(out, names)
    assert loaded.certificate.classes == tuple(NAMES) and "bird" in str(loaded.certificate)
    assert summarize(out, names, certificate=loaded.certificate).risk == pytest.approx(
        monitor._state.watches[0].now.errors / out.accepted.sum()
    )


def test_a_models_numbers_are_indices_and_its_tasks_take_targets_by_name():
    model = SelectiveClassifier(nn.Identity(), num_classes=3).eval()
    certificate = model.certify([(LOGITS, LABELS)], risk=0.3, classes=[2, 0, 1])
    out = model(LOGITS)
    assert summarize(out, LABELS, certificate=certificate) == summarize(out, LABELS)
    model, tags = SelectiveClassifier(nn.Identity(), num_tasks=3), LOGITS + torch.randn(1600, 3) > 0
    risks = {"dog": 0.1, "bird": 0.15, "cat": 0.2}
    assert model.certify([(LOGITS, tags)], risk=risks, classes=NAMES).target["risk"] == [
        0.2,
        0.1,
        0.15,
    ]


@pytest.mark.parametrize(
    ("kind", "count"), [("num_tasks", 1), ("num_tasks", 40), ("num_classes", 40)]
)
def test_the_longest_names_that_are_taken_also_fit(kind, count):
    def noise(length):
        digests = (hashlib.sha256(bytes([place])).hexdigest() for place in range(max(count, 2)))
        return [
            (digest + hashlib.sha512(digest.encode()).hexdigest())[:length] for digest in digests
        ]

    def untouched():
        pytest.fail("A batch was read.")
        yield

    scores = 3 * torch.randn(3000, count, dtype=torch.float64)
    labels = scores.argmax(1) if kind == "num_classes" else scores + torch.randn(3000, count) > 0
    model = SelectiveClassifier(nn.Identity(), **{kind: count})
    for length in range(192, 0, -2):
        try:
            model.certify([(scores, labels)], risk=0.1, classes=noise(length), seed=2**64)
            break
        except ValueError as error:
            assert "Pass shorter names" in str(error)
    assert 30 < length < 192
    with pytest.raises(ValueError, match="Pass shorter names"):
        model.certify(untouched(), risk=0.1, classes=noise(192))


def test_a_models_scale():
    model = SelectiveClassifier(nn.Sigmoid())
    rows = [(LOGITS[:, 0], LABELS == 0)]
    assert model.certify(rows, miss_rate=0.1).scale == "probabilities"
    assert model.certify(rows, miss_rate=0.1, scale="scores").scale == "scores"
    with pytest.raises(ValueError, match="without its softmax"):
        SelectiveClassifier(head(), num_classes=3).certify([], risk=0.3, scale="probabilities")


@pytest.mark.filterwarnings("ignore:The calibrated rule was for the old prototypes")
@pytest.mark.parametrize("change", ["renamed", "wider"])
def test_prototypes_that_no_longer_fit_can_be_replaced_or_left_out(change):
    model = SelectiveClassifier(nn.Sequential(head()), num_classes=3).eval()
    train, held_out = [(LOGITS[:600], LABELS[:600])], [(LOGITS[600:], LABELS[600:])]
    model.remember(train)
    model.certify(held_out, risk=0.3)
    widen, narrow = nn.Linear(3, 5, bias=False), nn.Linear(5, 3, bias=False)
    nn.init.eye_(widen.weight), nn.init.eye_(narrow.weight)
    model.scorer = nn.Sequential()
    model.scorer.add_module("before", widen)
    model.scorer.add_module("fc" if change == "renamed" else "0", narrow)

    without = copy.deepcopy(model.eval())
    without.certify(held_out, risk=0.3, rank_by="softmax")
    model.remember(train)
    assert model.certify(held_out, risk=0.3).valid and model.cutoff.memory.prototypes.shape[2] == 5
    assert model(LOGITS).accepted.any() and without(LOGITS).accepted.any()


def interrupted(call, files, step):
    """Whether the call was still running at that line of those that these files run."""
    lines = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.endswith(files):
            return None
        if event == "line" and next(lines) == step:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def test_an_interrupted_calibration_leaves_the_old_state_or_the_new():
    def state_of(model):
        return [tensor.tolist() for tensor in model.state_dict().values()]

    def calibrate(model):
        model.calibrate([(LOGITS[:200], LABELS[:200])], risk=0.1)

    old = SelectiveClassifier(head(), num_classes=3).eval()
    old.remember([(LOGITS[-9:], torch.arange(9) % 3)])
    old.calibrate([(LOGITS[200:400], LABELS[200:400])], coverage=0.5)
    calibrate(new := copy.deepcopy(old))
    states, outcomes = [state_of(old), state_of(new)], set()
    for step in itertools.count(0, 2):
        model = copy.deepcopy(old)
        if not interrupted(lambda model=model: calibrate(model), ("stored_band.py",), step):
            break
        outcomes.add(states.index(state_of(model)))
    assert step > 50 and 0 in outcomes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_infinite_edge_in_copied_buffers_is_kept_until_training_moves_it(dtype):
    source, layer = CutoffLayer(gamma=1.0), CutoffLayer(gamma=1.0)
    source.band = Band(-torch.inf, 1.0)
    for buffer, value in zip(layer.buffers(), source.buffers(), strict=True):
        buffer.copy_(value)
    rows = torch.arange(2.0, 6.0, dtype=dtype), torch.tensor([0, 1, 0, 1])
    with torch.no_grad():
        layer(*rows)
    assert layer.band.tolist() == [-torch.inf, 1.0]
    layer(*rows)
    assert layer.band.tolist() == [3.0, 4.0]
