"""Run every example as a user would, at its quick setting."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore")  # scripts are not run with warnings as errors


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run_script(name, *arguments):
        path = EXAMPLES / name
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), *arguments])
        runpy.run_path(str(path), run_name="__main__")
        output = capsys.readouterr().out
        assert all(Path(file).stat().st_size for file in re.findall(r"Saved (\S+)", output))
        return output

    yield run_script
    plt.close("all")


def numbers_after(text, output):
    line = output[output.index(text) + len(text) :].splitlines()[0]
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


@pytest.mark.parametrize("arguments", [[], ["--solver", "exact"]])
def test_demo(run, arguments, device, convex_gradients):
    output = run("demo.py", "--device", device.type, *arguments)
    assert any(convex_gradients) == (arguments == [])
    assert 60 < numbers_after("coverage", output)[0] < 95
    assert (
        numbers_after("on decided rows", output)
        > numbers_after("accuracy on all rows", output)
        > [70]
    )
    assert "With 90% confidence" in output
    assert "Valid: the scorer and the band are those that were calibrated" in output


def test_letters(run, convex_gradients):
    output = run("letters.py", "--steps", "200")
    assert any(convex_gradients)
    rows = [re.findall(r"(\S+)%", line) for line in output.splitlines() if "Loss(" in line]
    plain, ours = ([list(map(float, row)) for row in rows[start::2]] for start in (0, 1))
    assert ours[0][0] > plain[0][0] + 10
    most = 2 + 2 * 0.3  # the promise is for the population: allow the test rows two deviations
    assert len(ours) == 3 and all(wrong < most for _, wrong, _ in ours)


def test_cascade(run):
    output = run("cascade.py", "--steps", "200")
    plain, ours = (numbers_after(name, output) for name in ("distillation", "for the promise"))
    assert ours[0] > plain[0] + 3
    assert min(plain[1], ours[1]) > 99


def test_unknown_letters(run):
    output = run("unknown_letters.py", "--epochs", "5")
    names = [
        "as certified",
        "with unknown letters",
        "+ features",
        "+ labelled unknown rows",
        "+ both",
    ]
    clean, broken, features, labelled, both = (numbers_after(name, output) for name in names)
    assert max(clean[0], labelled[0], both[0]) < 2.5 < features[0] < broken[0]
    assert both[1] > labelled[1]
    assert output.index("No alarm so far") < output.index("ALARM: the rows show")


def test_wrong_labels(run):
    output = run("wrong_labels.py", "--epochs", "8", "--folds", "3")
    assert numbers_after("suspects,", output)[0] > 75  # of which a random choice would have 20%
    assert numbers_after("without the suspects", output)[0] > 50


def test_study1(run):
    edges = numbers_after("gamma 0.3 gives", run("paper/study1.py", "--quick"))[:2]
    assert edges == pytest.approx([0.403, 0.497], abs=0.003)


def test_study2(run):
    output = run("paper/study2.py", "--quick")
    for size in (1000, 200):
        strong, weak = (numbers_after(f"{s}, n={size} ", output) for s in ("strong", "weak"))
        assert max(strong) < min(weak)
    rivals = ["neural network", "naive Bayes", "SVM", "random forest"]
    assert numbers_after("oracle logistic", output) < min(numbers_after(r, output) for r in rivals)


def test_study3(run):
    output = run("paper/study3.py", "--quick")
    one, two, fixed, clean, clean_refit = (
        numbers_after(f"{method:<18}w1", output)[0]
        for method in ("all rows", "two steps", "gamma 0.3", "group 1 only", "group 1, refit")
    )
    assert one == pytest.approx(-0.71, abs=0.05)
    assert abs(fixed) < 0.3  # a mean of twelve runs, with a standard error of 0.07
    assert abs(two) < abs(one) / 3
    assert abs(numbers_after(f"{'two steps':<18}w1", output)[1]) < 0.03  # the median
    assert clean_refit == clean
    assert abs(numbers_after(f"{'end to end':<18}w1", output)[0]) < 0.15


def test_prostate(run):
    output = run("paper/prostate.py", "--quick")
    assert numbers_after("80% coverage, best window", output)[2] == pytest.approx(0.8, abs=0.07)
    assert max(numbers_after("certified, 15% each way", output)[4:]) < 0.15
    assert numbers_after("AuRC of total PSA", output) < numbers_after("AuRC of free/total", output)
    lead, low, high = numbers_after("at 90% sensitivity", output)
    assert low < lead < high


def test_lightning_resumes_and_exports(run):
    output = run("lightning_cnn.py", "--epochs", "1")
    assert "trained to epoch 2" in output
    assert numbers_after("accuracy on all rows", output)[0] > 75
    assert "agrees on 100.0%" in output


def test_torchrun():
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    command += ["--local-addr", "127.0.0.1", str(EXAMPLES / "distributed.py")]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, env=os.environ | loopback
    )
    assert "2 ranks abstain" in done.stdout, done.stderr
    assert numbers_after("accuracy_decided", done.stdout)[0] > 90
