"""Tensors without values raise on any copy to the host or wait for it."""

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.launches import launches
from tests.catalogue import TARGETS, class_rows
from tests.model.test_inputs_of_a_model import Shifted
from torch_cutoff import CutoffLayer, CutoffLoss, SelectiveClassifier, cutoff_interval
from torch_cutoff._runtime import tracing


class Watch(TorchDispatchMode):
    """Records the device and dtype of every tensor that an operation reads or makes."""

    def __init__(self):
        super().__init__()
        self.devices, self.dtypes = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves((args, result)):
            if isinstance(tensor, torch.Tensor):
                self.devices.add(tensor.device.type)
                self.dtypes.add(tensor.dtype)
        return result


def run_everything(device, tasks, weighted, backward, **options):
    scores = torch.empty(32, tasks, device=device, requires_grad=backward)
    labels = torch.empty(32, tasks, device=device)
    weight = torch.empty(32, device=device) if weighted else None
    with torch.device(device):
        layer = CutoffLayer(num_tasks=tasks, validate_args=False, relative=weighted, **options)
    model = SelectiveClassifier(nn.Identity(), layer)
    with Watch() as watch:
        band = cutoff_interval(scores, labels, weight=weight, validate_args=False, **options)
        loss = CutoffLoss(validate_args=False)(model(scores, labels, weight), labels, weight)
        if backward:
            (loss + band.half_width.sum()).backward()
        assert model.eval()(scores).sign.device == scores.device
    assert watch.devices == {scores.device.type}
    return watch


@pytest.mark.parametrize("target", ["gamma", "error_rate", "rates"])
@pytest.mark.parametrize("temperature", [0.0, 0.5])
@pytest.mark.parametrize(("tasks", "weighted"), [(1, False), (3, True)])
def test_nothing_leaves_the_device(target, temperature, tasks, weighted, monkeypatch):
    options = {"temperature": temperature, **TARGETS[target]}
    # Pretend that the values are there, as on a real GPU: any attempt to read one then raises.
    monkeypatch.setattr(tracing, "_has_values", lambda tensor: True)
    run_everything("meta", tasks, weighted, True, **options)
    with FakeTensorMode():  # autograd would need a real CUDA stream
        run_everything("cuda:0", tasks, weighted, False, **options)


@pytest.mark.parametrize("labels", [(32,), (32, 5)], ids=["indices", "soft"])
def test_many_classes_never_leave_the_device(labels, monkeypatch):
    monkeypatch.setattr(tracing, "_has_values", lambda tensor: True)
    with torch.device("meta"):
        logits, labels = torch.empty(32, 5, requires_grad=True), torch.empty(labels)
        model = SelectiveClassifier(nn.Identity(), num_classes=5)
    model.cutoff.validate_args = False
    with Watch() as watch:
        CutoffLoss(validate_args=False)(model(logits, labels), labels).backward()
    assert watch.devices == {"meta"}


@pytest.mark.parametrize(
    ("target", "labels"),
    [
        *(({name: 0.5}, (32,)) for name in ("risk", "coverage", "ppv")),
        *(({name: 0.5}, (32, 5)) for name in ("risk", "coverage", "miss_rate", "ppv")),
        ({"npv": 0.9, "false_alarm_rate": 0.1}, (32, 5)),
    ],
)
@pytest.mark.parametrize("has_float64", [True, False])
def test_a_loss_for_a_target_never_leaves_the_device(target, labels, has_float64, monkeypatch):
    monkeypatch.setattr(tracing, "_has_values", lambda tensor: True)
    monkeypatch.setattr(tracing, "FLOAT64_DEVICES", ("meta",) * has_float64)
    criterion = CutoffLoss(**target, num_tasks=5 if len(labels) > 1 else 1, validate_args=False)
    with torch.device("meta"):
        logits, labels = torch.empty(32, 5, requires_grad=True), torch.empty(labels)
    criterion(logits, labels)  # which moves its state to the logits' device
    with Watch() as watch:
        criterion(logits, labels, logits.detach().sum(1)).backward()
    assert watch.devices == {"meta"}
    assert has_float64 or torch.float64 not in watch.dtypes


@pytest.mark.parametrize("target", [{"risk": 0.1}, {"coverage": 0.5}, {"ppv": 0.9}])
@pytest.mark.parametrize(
    "kind", [{"num_tasks": 5}, {"num_classes": 5}, {"num_classes": 5, "per_class": True}]
)
@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_a_layer_for_a_target_never_leaves_the_device(target, kind, temperature, monkeypatch):
    monkeypatch.setattr(tracing, "_has_values", lambda tensor: True)
    monkeypatch.setattr(tracing, "FLOAT64_DEVICES", ())
    with torch.device("meta"):
        logits = torch.empty(32, 5, requires_grad=True)
        labels = torch.empty((32, 5) if "num_tasks" in kind else 32)
        layer = CutoffLayer(**target, **kind, temperature=temperature, validate_args=False)
    with Watch() as watch:
        layer(logits, labels)[0].sum().backward()
        layer.eval()(logits)
    assert watch.devices == {"meta"}
    assert torch.float64 not in watch.dtypes


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_a_device_without_float64_never_sees_it(temperature, monkeypatch):
    assert tracing.widest_float(torch.device("mps")) == torch.float32
    monkeypatch.setattr(tracing, "FLOAT64_DEVICES", ())
    watch = run_everything("meta", 3, True, True, error_rate=0.1, temperature=temperature)
    assert torch.float64 not in watch.dtypes

    labels = torch.rand(500) < 0.5
    rows = {"scores": torch.randn(500) + labels, "labels": labels, "weight": torch.ones(500)}
    narrow = [cutoff_interval(**rows, **t, temperature=temperature) for t in TARGETS.values()]
    monkeypatch.undo()
    wide = [cutoff_interval(**rows, **t, temperature=temperature) for t in TARGETS.values()]
    torch.testing.assert_close(narrow, wide)


@pytest.mark.parametrize("weighted", [False, True])
def test_launches_stay_few(weighted):
    counts = launches(weighted)
    assert counts["default layer and loss"] <= 350
    assert counts["the same for 100 classes"] <= 350
    assert counts["loss for a risk"] <= 460
    assert counts["hard band"] <= 100
    assert counts["evaluation"] <= 10


@pytest.mark.parametrize("rank_by", ["softmax", "fitted"])
def test_a_calibrated_model_decides_without_reading_the_device(rank_by, monkeypatch):
    model = SelectiveClassifier(Shifted(), num_classes=4).eval()
    model.calibrate([class_rows(2000, 4, flaw=3.0)], coverage=0.8, rank_by=rank_by)
    model.cutoff.validate_args = False
    monkeypatch.setattr(tracing, "_has_values", lambda tensor: True)
    logits, labels = torch.empty(32, 4, device="meta"), torch.empty(32, device="meta")
    assert model(logits, labels).accepted.is_meta
    assert model.cutoff.band.decide(logits).accepted.is_meta
