"""A printed certificate speaks of its own target, and stays short."""

import pytest
import torch

from tests.catalogue import class_rows
from torch_cutoff import Band, certify

# Of 100 positives, 4 lie below 0, 16 between 0 and 1, and 80 above. Of 200 negatives: 150, 30, 20.
SCORES = torch.tensor([-1, 0.5, 2] * 2).repeat_interleave(torch.tensor([4, 16, 80, 150, 30, 20]))
LABELS = torch.arange(300) < 100


def text_of(*arguments, **options):
    return " ".join(str(certify(*arguments, **options)).split())


@pytest.mark.parametrize(
    ("target", "promise", "seen"),
    [
        (
            {"miss_rate": 0.1},
            "(sensitivity at least 90%)",
            "it missed 4 of 100 positives (sensitivity 96.0%). In return, it flagged 50 of 200 "
            "negatives and cleared 150 (specificity 75.0%).",
        ),
        (
            {"false_alarm_rate": 0.35},
            "(specificity at least 65%)",
            "it flagged 50 of 200 negatives (specificity 75.0%). In return, it missed 4 of 100 "
            "positives and flagged 96 (sensitivity 96.0%).",
        ),
        ({"ppv": 0.5}, "precision", "96 of 146 flagged rows were positive (precision 65.8%). In"),
        ({"npv": 0.9}, "NPV", "150 of 154 cleared rows were negative (NPV 97.4%). In return"),
    ],
)
def test_a_single_threshold(target, promise, seen):
    text = text_of(SCORES, LABELS, **target, rule=Band(0, 0))
    assert promise in text.split("This assumes")[0] and seen in text
    assert "abstain" not in text


def test_a_band_pays_in_coverage():
    text = text_of(SCORES, LABELS, miss_rate=0.1, false_alarm_rate=0.2, rule=Band(0, 1))
    assert "counts as neither a miss nor a false alarm" in text and "Otherwise it abstains" in text
    assert "the coverage was 84.7%." in text


@pytest.mark.parametrize(
    "target",
    [{"miss_rate": 0.1}, {"false_alarm_rate": 0.2}, {"npv": 0.9}, {"miss_rate": 0.1, "ppv": 0.6}],
)
def test_a_band_tells_what_became_of_each_class_in_one_way(target):
    text = text_of(SCORES, LABELS, **target, rule=Band(0, 1))
    assert (
        "of 100 positives, it cleared 4, abstained on 16 and flagged 80; "
        "of 200 negatives, it cleared 150, abstained on 30 and flagged 20"
    ) in text
    assert "sensitivity" not in text and "specificity" not in text


def test_a_band_that_held_no_calibration_row_still_promises_no_sensitivity():
    text = text_of(SCORES, LABELS, miss_rate=0.1, rule=Band(-0.5, 0.25))
    assert "sensitivity at least" not in text and "neither a miss nor a false alarm" in text


def test_a_threshold_for_each_subgroup_does_and_they_were_chosen_beforehand():
    text = text_of(SCORES, LABELS, miss_rate=0.2, by=torch.arange(300) % 2)
    assert "(sensitivity at least 80%)" in text
    assert "choosing the scorer, the subgroups or the target" in text


@pytest.mark.parametrize(
    ("rows", "share"), [(1000, "99.9%"), (2000, "99.95%"), (30_000, "99.997%")]
)
def test_one_miss_never_prints_as_none(rows, share):
    scores, labels = torch.arange(rows + 50.0), torch.arange(rows + 50) >= 50
    text = text_of(scores, labels, miss_rate=0.1, rule=Band(50.5, 50.5))
    assert f"missed 1 of {rows:,} positives (sensitivity {share})" in text


def test_every_task_that_was_tried_counts():
    scores, labels = SCORES[:, None].repeat(1, 12), LABELS[:, None].repeat(1, 12)
    scores[:, 2:] = torch.arange(300.0)[:, None] % 2
    with pytest.warns(UserWarning, match="10 of 12 tasks"):
        text = text_of(scores, labels, ppv=0.7)
    assert "may be up to 60%" in text and "1 - 0.05 / 12" in text


def test_a_precision_is_seen_at_the_samples_prevalence_and_says_so():
    text = text_of(SCORES, LABELS, ppv=0.6, prevalence=0.5, rule=Band(0, 0))
    assert "at their own prevalence: 96 of 146 flagged rows" in text


def test_a_threshold_on_a_tie_says_that_it_abstains_there():
    text = text_of(SCORES.double(), LABELS, miss_rate=0.1, rule=Band(0.5, 0.5))
    assert "It abstains on exactly that value" in text


@pytest.mark.parametrize("target", [{"risk": 0.3}, {"ppv": 0.3}])
def test_a_hundred_classes_do_not_get_a_hundred_counts(target):
    logits, labels = class_rows(6000, 100)
    text, counts = text_of(logits, labels, **target, rank_by="softmax"), labels.bincount()
    assert f"100 classes, with {counts.min()} to {counts.max()} rows each" in text
    assert len(text) < 1300 and ("precision was lowest for class" in text) == ("ppv" in target)


def test_nor_do_a_hundred_tasks():
    scores = 3 * torch.randn(300, 100)
    assert len(text_of(scores, scores + torch.randn(300, 100) > 0, miss_rate=0.1)) < 2600
