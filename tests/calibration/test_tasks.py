"""Many labels at once, some of them rare."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.catalogue import one_warning
from torch_cutoff import CutoffLayer, SelectiveClassifier, UncertifiableError, calibrate, summarize

NAMES = ["common", "usual", "rare", "absent"]
RNG = np.random.default_rng(0)
LABELS = pd.DataFrame(RNG.random((2000, 4)) < [0.4, 0.2, 0.005, 0], columns=NAMES)
SCORES = 2.5 * LABELS + RNG.normal(size=(2000, 4))
TARGET = {"miss_rate": 0.05, "ppv": 0.8, "confidence": 0.9}


def test_labels_that_cannot_be_certified_abstain_and_are_named():
    with one_warning(r"2 of 4 tasks .* 'rare', 'absent'\. In task 'rare': .*too few.*both classes"):
        band = calibrate(SCORES, LABELS, **TARGET)
    assert not band.decide(1e30 * SCORES).accepted[:, 2:].any()
    for task, name in enumerate(NAMES[:2]):
        alone = calibrate(SCORES[name], LABELS[name], **TARGET)
        assert (band.lower[task], band.upper[task]) == alone


@pytest.mark.parametrize("target", [{"ppv": 0.9}, {"error_rate": 0.02}, {"coverage": 0.9}])
def test_a_label_without_positives_stops_no_other_target(target):
    columns = ["absent", "common"]
    with one_warning("1 of 2 tasks .* every row: 0"):
        band = calibrate(SCORES[columns].to_numpy(), LABELS[columns].to_numpy(), **target)
    assert (band.lower[1], band.upper[1]) == calibrate(SCORES.common, LABELS.common, **target)


def test_it_raises_only_if_no_label_can_be_certified():
    with pytest.raises(UncertifiableError, match=r"None of the 2 tasks.*'rare'") as caught:
        calibrate(SCORES[NAMES[2:]], LABELS[NAMES[2:]], miss_rate=0.05, confidence=0.9)
    assert caught.value.rows_needed > 2000


def test_bad_input_is_not_taken_for_a_rare_label():
    with pytest.raises(ValueError, match="count once"):
        calibrate(SCORES, LABELS, weight=np.full(2000, 2.0), **TARGET)
    with pytest.raises(ValueError, match="finite"):
        calibrate(SCORES.assign(rare=np.nan), LABELS, **TARGET)


def test_a_label_that_is_never_predicted_is_named_and_the_advice_helps():
    scores, labels = SCORES[NAMES[:3]].clip(upper=2), LABELS[NAMES[:3]]
    with one_warning(r"task\(s\) 'rare' is never predicted"):
        calibrate(scores, labels, risk=0.12)
    assert (calibrate(scores, labels, miss_rate=0.2).decide(scores).sign > 0).any(0).all()


@pytest.mark.parametrize(
    "form", [list, np.array, torch.tensor, lambda v: {"usual": v[1], "common": v[0]}]
)
@pytest.mark.parametrize(
    "target",
    [
        {"miss_rate": [0.05, 0.2], "false_alarm_rate": [0.1, 0.01]},
        {"risk": [0.05, 0.03], "confidence": 0.9},
        {"ppv": [0.5, 0.7], "prevalence": [0.1, 0.3], "confidence": 0.9},
        {"coverage": [0.5, 0.9]},
    ],
)
def test_each_label_may_have_its_own_target(target, form):
    given = {name: form(v) if isinstance(v, list) else v for name, v in target.items()}
    band = calibrate(SCORES[NAMES[:2]], LABELS[NAMES[:2]], **given)
    for task, name in enumerate(NAMES[:2]):
        own = {key: v[task] if isinstance(v, list) else v for key, v in target.items()}
        assert (band.lower[task], band.upper[task]) == calibrate(SCORES[name], LABELS[name], **own)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"risk": [0.1, 0.2]}, "one for each task, and the scores have 4"),
        ({"risk": {"common": 0.1}}, "one key for each task"),
        ({"risk": [0.1, 0.2, 0.3, 5]}, "risk must be in"),
        ({"risk": 0.1, "prevalence": [0.1, 0.2, 0.3, 0]}, "above 0"),
        ({"risk": 0.1, "confidence": [0.9] * 4}, "plain number"),
    ],
)
def test_targets_that_do_not_fit_the_labels(target, message):
    with pytest.raises((ValueError, TypeError), match=message):
        calibrate(SCORES, LABELS, **target)


def test_a_model_records_each_labels_target_and_those_that_abstain():
    labels = torch.rand(600, 100) < torch.tensor([0.5] * 99 + [0.01])
    scores, rates = 4 * labels + torch.randn(600, 100), torch.rand(3, 100).double() / 9 + 0.1
    model = SelectiveClassifier(torch.nn.Identity(), num_tasks=100)
    target = dict(zip(("miss_rate", "false_alarm_rate", "prevalence"), rates, strict=True))
    with one_warning("every row: 99"):
        model.calibrate([(scores, labels)], **target, confidence=0.9)
    loaded = SelectiveClassifier(torch.nn.Identity(), num_tasks=100)
    loaded.load_state_dict(model.state_dict())
    assert loaded.certificate.valid
    assert loaded.certificate.target["miss_rate"] == rates[0].tolist()
    assert "could not be certified, and abstain: 99." in " ".join(str(loaded.certificate).split())
    assert loaded.eval()(scores).accepted.any(0).tolist() == [True] * 99 + [False]


def test_constraints_refuse_a_target_for_each_task():
    layer = CutoffLayer(gamma=0.1, num_tasks=2, solver="cvxpylayers", constraints=lambda b: [])
    with pytest.raises(ValueError, match="one error_rate for all tasks"):
        SelectiveClassifier(torch.nn.Identity(), layer).calibrate([], error_rate=[0.1, 0.2])


def test_many_summaries_print_as_a_table_and_each_checks_its_own_target():
    with one_warning("abstain"):
        out = calibrate(SCORES, LABELS, **TARGET).decide(SCORES)
    summaries = summarize(out, LABELS)
    header, *lines = str(summaries).splitlines()
    assert header.split()[:5] == ["task", "rows", "positives", "coverage", "risk"]
    assert {len(line) for line in lines} == {len(header)}
    for line, name, summary in zip(lines, NAMES, summaries, strict=True):
        positives = str(LABELS[name].sum())
        assert line.split()[:4] == [name, "2,000", positives, f"{summary.coverage:.1%}"]
    for promise in ([0.5, 0.001, 0.5, 0.5], dict.fromkeys(NAMES[::-1], 0.5) | {"usual": 0.001}):
        broken = [summary.contradicts({"miss_rate": promise}) for summary in summaries]
        assert broken == [False, True, False, False]
