"""Every public call on a device, against the CPU, and where the host may wait for it.

``make test-device`` runs this on CUDA or MPS. Without either, it runs on a stand-in, which cannot
share a process with other tests.
"""

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np
import pytest
import torch

import torch_cutoff as tc
from tests.conftest import DEVICES
from tests.devices.calls import (
    CALLS,
    FLAT,
    KINDS,
    LABELS,
    LOGITS,
    MASK,
    model_of,
    rows_of,
    saved_and_loaded,
    with_head,
)
from torch_cutoff._runtime import tracing

REAL = DEVICES[1:]
if not REAL:
    from tests.devices import standin

pytestmark = pytest.mark.filterwarnings("ignore:The label of task|The constraints")


@pytest.fixture(params=REAL or ["stand-in", "stand-in without float64"])
def device(request, monkeypatch):
    if REAL:
        return torch.device(request.param, 0)
    has_float64 = "without" not in request.param
    monkeypatch.setattr(standin.state, "has_float64", has_float64)
    monkeypatch.setattr(
        tracing, "FLOAT64_DEVICES", tracing.FLOAT64_DEVICES + ("standin",) * has_float64
    )
    return standin.DEVICE


@contextlib.contextmanager
def waits_of(device):
    """A list of the causes of the host's waits, once the block ends. CUDA raises at the first."""
    if device.type == "mps":
        pytest.skip("MPS does not tell when the host waits.")
    if REAL:
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield []
        finally:
            torch.cuda.set_sync_debug_mode("default")
    else:
        standin.state.waits = []
        yield standin.state.waits


def assert_agree(found, expected):
    if dataclasses.is_dataclass(expected):
        found, expected = vars(found), vars(expected)
    if isinstance(expected, Mapping):
        assert found.keys() == expected.keys()
        found, expected = list(found.values()), list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_agree(*pair)
    elif expected is None or isinstance(expected, str | bool):
        assert found == expected
    else:
        found, expected = (torch.as_tensor(each).detach().cpu() for each in (found, expected))
        if expected.is_floating_point():
            torch.testing.assert_close(
                found.float(), expected.float(), atol=2e-3, rtol=2e-3, equal_nan=True
            )
        else:  # a row within rounding of an edge may fall on its other side
            assert found.shape == expected.shape and (found != expected).float().mean() <= 0.002


@pytest.mark.parametrize("name", CALLS)
def test_it_agrees_with_the_cpu(name, device, expected={}):  # noqa: B006, a cache
    if name not in expected:
        expected[name] = CALLS[name](torch.device("cpu"))
    assert_agree(CALLS[name](device), expected[name])


@pytest.mark.parametrize("kind", KINDS)
def test_results_lie_on_the_scores_device(kind, device):
    scores, labels = rows_of(kind, device)
    rule = tc.calibrate(scores, labels, coverage=0.7)
    decision = saved_and_loaded(tc.certify(scores, labels, risk=0.3)).decide(scores)
    assert {part.device for part in (rule[0], *decision[:3], *rule.decide(scores)[:3])} == {device}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"risk": 0.2}, {"class_weight": None}], ids=str)
def test_a_training_step_waits_only_to_check_its_input(kind, options, device):
    if "class_weight" in options:  # which the loss holds on the CPU
        options = {"class_weight": torch.ones(KINDS[kind][2].get("num_classes", 2))}
    (scores, labels), weight = rows_of(kind, device, 200), MASK[:200].to(device)
    options = options | {"num_tasks": KINDS[kind][2].get("num_tasks"), "validate_args": False}
    model, criterion = model_of(kind, device), tc.CutoffLoss(**options)

    def step():
        criterion(model(scores, labels, weight), labels, weight).backward()

    model.cutoff.validate_args = False
    step()
    with waits_of(device) as waits:
        step()
    assert waits == []
    if not REAL:
        model.cutoff.validate_args = True
        with waits_of(device) as waits:
            step()
        assert waits and all(wait.startswith("torch_cutoff._input.") for wait in waits)


@pytest.mark.parametrize("kind", [*KINDS, "features"])
def test_a_certified_model_never_waits(kind, device):
    model = with_head(device) if kind == "features" else model_of(kind, device).eval()
    if kind == "features":
        model.remember([(LOGITS[:50], LABELS[:50])])
    scores, labels = rows_of(kind.replace("features", "classes"), device)
    model.certify([(scores, labels)], risk=0.3)
    model(scores)
    with waits_of(device) as waits:
        assert model(scores).accepted.device == device
    assert waits == []


@pytest.mark.parametrize("kind", FLAT)
def test_a_loaded_rule_is_copied_to_the_device_once(kind, device):
    certificate = saved_and_loaded(tc.certify(*KINDS[kind][:2], risk=0.3))
    rule, scores = certificate.rule, rows_of(kind, device)[0]
    expected = rule.decide(scores).accepted
    certificate.decide(scores)
    with waits_of(device) as waits:
        found = rule.decide(scores).accepted
    assert waits == [] and found.equal(expected)
    if not REAL:  # the test of scale reads a few numbers of each row
        with waits_of(device) as waits:
            certificate.decide(scores)
        assert 0 < len(waits) <= 3 and all("scales" in w and "to host" in w for w in waits)

    rule[0].fill_(torch.inf if kind == "classes" else -torch.inf)  # which a copy must follow
    assert rule.decide(scores).accepted.sum() < expected.sum()


@pytest.mark.skipif(not REAL, reason="the stand-in cannot be exported")
@pytest.mark.parametrize("kind", KINDS)
def test_an_exported_model_looks_up_subgroups_without_waiting(kind, device):
    (scores, labels), model = rows_of(kind, device), model_of(kind, device).eval()
    by = torch.arange(len(scores), device=device) % 2
    model.certify([(scores, labels)], risk=0.4, by=by, groups=False)
    program = torch.export.export(model, (scores,), {"by": by}).module()
    with waits_of(device) as waits:
        found = program(scores, by=by).accepted
    assert waits == [] and found.equal(model(scores, by=by).accepted)


@pytest.mark.skipif(bool(REAL), reason="it is about the stand-in")
def test_the_stand_in_is_strict(device):
    ours = torch.ones(2, device=device)
    for misuse in (lambda: ours + torch.ones(2), ours.numpy, lambda: np.asarray(ours)):
        with pytest.raises((RuntimeError, TypeError)):
            misuse()
    with contextlib.nullcontext() if standin.state.has_float64 else pytest.raises(TypeError):
        ours.double()
