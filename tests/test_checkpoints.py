"""Files saved by released versions. Never regenerate one: add another for a new format."""

from pathlib import Path

import pytest
import torch

from torch_cutoff import CutoffLayer, SelectiveClassifier

FOLDER = Path(__file__).parent / "checkpoints"


@pytest.mark.parametrize("solver", ["exact", "cvxpylayers"])
def test_version_1_state_dict(solver):
    model = SelectiveClassifier(torch.nn.Linear(2, 1), CutoffLayer(gamma=1, solver=solver))
    model.load_state_dict(torch.load(FOLDER / "version1.pt", weights_only=True))
    out = model.eval()(torch.tensor([[0.0, 1.0], [0.0, 0.0], [2.0, 0.0]]))
    assert out.score.tolist() == [-1.5, 0.5, 2.5]
    assert out.band == (-0.25, 1.5)
    assert out.sign.tolist() == [-1, 0, 1]


def test_version_1_pickled_modules():
    model, criterion = torch.load(FOLDER / "version1_modules.pt", weights_only=False)
    inputs, labels = torch.randn(20, 2), torch.arange(20) < 10
    assert model.eval()(inputs).band == (-0.25, 1.5)
    assert criterion(model.train()(inputs, labels), labels).isfinite()


def test_version_1_exported_programs():
    inputs = torch.tensor([[0.0, 1.0], [0.0, 0.0], [2.0, 0.0]])
    out = torch.export.load(FOLDER / "version1_eval.pt2").module()(inputs)
    assert out.sign.tolist() == [-1, 0, 1]
    inputs, labels = torch.randn(40, 2), torch.arange(40) < 20
    out = torch.export.load(FOLDER / "version1_training.pt2").module()(inputs, labels)
    expected = SelectiveClassifier(torch.nn.Identity())(out.score, labels)
    torch.testing.assert_close(out.band, expected.band)


def test_version_1_pickled_results_and_options():
    old = torch.load(FOLDER / "version1_objects.pt", weights_only=False)
    assert [float(edge) for edge in old["float64"].cutoff.band] == [0.1, 0.7]
    assert old["float64"].certificate is None
    assert old["untrained"].cutoff.band.lower.isnan()
    assert "miss_rate=0.1, false_alarm_rate=0.2" in repr(old["rates"])
    old["tasks"](torch.randn(30, 2), torch.rand(30, 2) < 0.5).half_width.sum().backward()
    assert old["tasks"].gamma.grad > 0
    assert old["summary"].coverage == old["metric"].compute()["coverage"] == 5 / 8
    assert "62.5%" in str(old["summary"])
    assert old["curve"].elbow() == old["point"]
    assert (old["interval"].estimate, old["duals"].band) == (3.5, (2, 5))
    assert old["refit"].rounds[0].summary.rows == 40
