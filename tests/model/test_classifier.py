import weakref

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.catalogue import logistic_rows
from torch_cutoff import CutoffLayer, SelectiveClassifier, calibrate
from torch_cutoff._runtime import notices

INPUTS, LABELS = logistic_rows(1000)


def oracle(outputs=1):
    scorer = nn.Linear(5, outputs, bias=False)
    scorer.weight.data.zero_()[-1, :2] = torch.tensor([1.5, -1.5])
    return scorer


@pytest.mark.parametrize(
    "target",
    [
        {"gamma": 0.1},
        {"error_rate": 0.1},
        {"coverage": 0.8},
        {"risk": 0.1},
        {"risk": 0.2, "confidence": 0.9},
        {"miss_rate": 0.1, "false_alarm_rate": 0.05, "confidence": 0.9},
    ],
)
def test_calibrate_stores_the_band_of_all_batches(target, device):
    model = SelectiveClassifier(nn.Sequential(nn.Dropout(), oracle()).to(device))
    band = model.calibrate(DataLoader(TensorDataset(INPUTS, LABELS), batch_size=333), **target)
    out = model.eval()(INPUTS.to(device))
    torch.testing.assert_close(band, calibrate(out.score, LABELS, **target))
    assert out.band == band


def test_every_output_shape_gives_the_same_decisions():
    scorers = oracle(), oracle(2), nn.Sequential(oracle(), nn.Flatten(0))
    decisions = [SelectiveClassifier(scorer)(INPUTS, LABELS[:, None]) for scorer in scorers]
    assert decisions[0].accepted.shape == (1000,)
    torch.testing.assert_close(decisions[1:], decisions[:2])
    with pytest.raises(ValueError, match=r"got \(1000, 3\).*num_tasks"):
        SelectiveClassifier(oracle(3))(INPUTS, LABELS)


def test_two_columns_are_two_tasks_if_the_layer_says_so():
    model = SelectiveClassifier(nn.Identity(), CutoffLayer(gamma=1, num_tasks=2))
    scores, labels = INPUTS[:, :2], torch.stack([LABELS, INPUTS[:, 1] + INPUTS[:, 2] > 0], 1)
    band = model.calibrate([(scores, labels)], coverage=0.7)
    torch.testing.assert_close(band, calibrate(scores, labels, coverage=0.7))
    assert model.eval()(scores).accepted.sum(0).min() >= 700


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no rows"),
        ((INPUTS, LABELS), "pairs"),
        ([(INPUTS, LABELS, LABELS, LABELS)], "pairs"),
        ([(INPUTS, LABELS * 0)], "both classes"),
        ([(INPUTS, LABELS), (INPUTS / 0, LABELS)], "finite"),
        ([(INPUTS, LABELS[:9])], "match in shape"),
    ],
)
def test_failed_calibration_leaves_band_and_modes(batches, message):
    model = SelectiveClassifier(nn.Sequential(nn.BatchNorm1d(5).eval(), oracle()))
    modes = [module.training for module in model.modules()]
    before = model.calibrate([(INPUTS, LABELS)], coverage=0.8)
    with pytest.raises((ValueError, TypeError), match=message):
        model.calibrate(batches, coverage=0.5)
    assert model.cutoff.band == before
    assert [module.training for module in model.modules()] == modes


def test_calibration_lets_go_of_inputs_and_shows_progress_when_slow(monkeypatch, capsys):
    seen = []

    def batches():
        for inputs, labels in zip(INPUTS.split(100), LABELS.split(100), strict=True):
            assert sum(ref() is not None for ref in seen) <= 1
            batch = inputs[:, :1].clone()
            seen.append(weakref.ref(batch))
            yield batch, labels

    model = SelectiveClassifier(nn.Identity())
    model.calibrate(batches(), coverage=0.8)
    assert capsys.readouterr().err.strip() == ""
    monkeypatch.setattr(notices, "DELAY_SECONDS", 0)
    model.calibrate(batches(), coverage=0.8)
    assert "calibrating" in capsys.readouterr().err


def test_training_goes_on_after_calibrating_in_inference_mode():
    model = SelectiveClassifier(oracle())
    model.scorer.double()
    with torch.inference_mode():
        band = model.calibrate([(INPUTS.double(), LABELS)], coverage=0.8)
    with pytest.warns(UserWarning, match="moves the calibrated band"):
        model(INPUTS.double(), LABELS)
    assert model.cutoff.band != band
