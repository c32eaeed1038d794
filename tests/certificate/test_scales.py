"""The scale is settled once, and a batch is refused only if it is surely on another."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from tests.catalogue import one_warning
from tests.certificate.cases import IS_DOG, LABELS, LOGITS, TAGS
from tests.test_checkpoints import FOLDER
from torch_cutoff import Certificate, SelectiveClassifier, calibrate, certify
from torch_cutoff._input import scales

SCORE = LOGITS[:, 1] - LOGITS[:, [0, 2, 3]].logsumexp(1)
RIGHT = LOGITS.argmax(1) == LABELS
TOP = LOGITS.log_softmax(1).amax(1)
PAIR = torch.stack([LOGITS[:, 0], LOGITS[:, 0] + SCORE], 1) / 4
MASKED = LOGITS.masked_fill(torch.arange(3000).view(-1, 1) % 9 == torch.arange(4), -torch.inf)
DTYPES = torch.float16, torch.bfloat16, torch.float32, torch.float64

# Scores, their truth, and the scale that they suggest.
KINDS = {
    "logits": (LOGITS, {"labels": LABELS}, "logits"),
    "small logits of two classes": (PAIR, {"labels": IS_DOG}, "logits"),
    "masked logits": (MASKED, {"labels": LABELS}, "logits"),
    "log-probabilities": (LOGITS.log_softmax(1), {"labels": LABELS}, "logits"),
    "softmax": (LOGITS.softmax(1), {"labels": LABELS}, "probabilities"),
    "two decimals": (LOGITS.softmax(1).round(decimals=2), {"labels": LABELS}, "probabilities"),
    "one decimal": (LOGITS.softmax(1).round(decimals=1), {"labels": LABELS}, "scores"),
    "one against the rest": ((LOGITS - 3).sigmoid(), {"labels": LABELS}, "scores"),
    "one logit": (SCORE, {"labels": IS_DOG}, "logits"),
    "one small logit": (SCORE / 20 + 0.5, {"labels": IS_DOG}, "logits"),
    "one probability": (SCORE.sigmoid(), {"labels": IS_DOG}, "probabilities"),
    "percentages": (100 * SCORE.sigmoid(), {"labels": IS_DOG}, "scores"),
    "tasks": (LOGITS[:, :2] / 4, {"labels": TAGS[:, :2]}, "logits"),
    "answers": (TOP, {"correct": RIGHT}, "logits"),
}


def certified(name, dtype=torch.float32, **options):
    scores, truth, _ = KINDS[name]
    return certify(scores.to(dtype), **truth, coverage=0.6, confidence=None, **options)


def awkward_batches(scores, rng):
    """Single rows, random ones, sorted stretches, and only those that look like probabilities."""
    rows = scores.double().view(len(scores), -1)
    is_unit = ((rows >= 0) & (rows <= 1)).all(1)
    adds_up = is_unit & ((rows.sum(1) - 1).abs() < 0.01)
    yield from (torch.tensor(rng.choice(len(rows), size)) for size in (1, 2, 3, 8, 50) * 3)
    yield from rows.amax(1).argsort().split(150)
    for mask in (is_unit, adds_up, (rows > 0).all(1), rows.sum(1) > 1.01):
        own = mask.nonzero()[:, 0]
        yield from (own, own[:1], own[:5], own[:40], own[:7].repeat(50))


@pytest.mark.filterwarnings("ignore:This certificate is for")
@pytest.mark.parametrize("name", KINDS)
def test_a_certificate_decides_its_own_rows_in_any_batch_and_dtype(name, tmp_path):
    rng, (scores, _, scale) = np.random.default_rng(0), KINDS[name]
    assert certified(name).scale == scale
    for own_dtype in (torch.float32, torch.bfloat16):
        certified(name, own_dtype).save(tmp_path)
        certificate = Certificate.load(tmp_path)
        for dtype in DTYPES:
            cast = scores.to(own_dtype).to(dtype)
            whole = certificate.decide(cast)
            for rows in awkward_batches(cast, rng):
                assert certificate.decide(cast[rows]).label.equal(whole.label[rows])


@pytest.mark.parametrize("name", KINDS)
def test_random_batches_of_its_own_rows_get_no_warning(name):
    certificate, scores = certified(name), KINDS[name][0]
    for size in (1, 2, 3, 8, 50, 3000) * 3:
        assert len(certificate.decide(scores[torch.randperm(3000)[:size]]).accepted) == size


@pytest.mark.filterwarnings("ignore:This certificate is for")
@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("kind", ["rows", "groups", "by"])
def test_no_choice_of_new_rows_is_refused(name, kind):
    """Few rows are certified, so that the new ones hold kinds that it never saw."""
    rng, (scores, truth, _) = np.random.default_rng(2), KINDS[name]
    options = {"coverage": 0.6, "confidence": None, "by": np.arange(200) % 2}
    if kind != "by":
        options = {"risk": 0.6, "groups": np.arange(200) // 2 if kind == "groups" else None}
    few = {key: labels[:200] for key, labels in truth.items()}
    certificate, by = certify(scores[:200], **few, **options), 0 if kind == "by" else None
    whole = certificate.decide(scores, by=by)
    abstained = whole.accepted.view(3000, -1).logical_not().any(1).nonzero()[:, 0]
    for rows in (abstained, *awkward_batches(scores, rng)):
        rows = rows[torch.randperm(len(rows))]
        assert certificate.decide(scores[rows], by=by).accepted.equal(whole.accepted[rows])


@pytest.mark.filterwarnings("ignore:This certificate is for")
def test_a_site_whose_scores_look_like_probabilities_is_decided():
    site = torch.arange(3000) % 2
    scores = torch.where(site == 0, SCORE.sigmoid(), 20 + SCORE / 4)
    certificate = certify(scores[:2000], IS_DOG[:2000], miss_rate=0.1, by=site[:2000])
    out = certificate.decide(scores[2000::2], by=0)
    assert out.label.equal(scores[2000::2] > certificate.subgroups[0].upper)


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("one against the rest", [LOGITS - 3, LOGITS.log_softmax(1), LOGITS.softmax(1)]),
        ("answers", [-TOP, TOP.exp(), 100 * TOP.exp()]),
        ("logits", [LOGITS.softmax(1), LOGITS.sigmoid(), 100 * LOGITS.softmax(1)]),
        ("log-probabilities", [LOGITS.softmax(1), -LOGITS.log_softmax(1)]),
        ("softmax", [LOGITS, LOGITS.log_softmax(1), LOGITS.sigmoid(), 100 * LOGITS.softmax(1)]),
        ("one logit", [SCORE.sigmoid(), (SCORE / 9).sigmoid(), 1000 * SCORE]),
        ("one probability", [SCORE, SCORE.sigmoid().log(), 100 * SCORE.sigmoid()]),
        ("percentages", [SCORE, SCORE.sigmoid().log()]),
        ("tasks", [LOGITS[:, :2].sigmoid()]),
    ],
)
def test_another_scale_is_refused_or_warned_of(name, others):
    for scores in others:
        for rows in (64, 3000):
            certificate, message = certified(name), f"certificate is for {KINDS[name][2]}"
            with pytest.raises((ValueError, UserWarning), match=message):
                certificate.decide(scores[:rows])


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("logits", LOGITS.softmax(1)),
        ("small logits of two classes", PAIR.softmax(1)),
        ("log-probabilities", LOGITS.softmax(1)),
        ("one against the rest", LOGITS - 3),
        ("softmax", LOGITS),
        ("one probability", SCORE),
    ],
)
def test_a_kind_of_row_that_calibration_could_not_have_given_is_refused(name, other):
    with pytest.raises(ValueError, match="certificate is for"):
        certified(name).decide(other[:64])


def test_one_doubt_does_not_use_up_the_warning_of_another():
    certificate = certified("one logit")
    with one_warning("lie between 0 and 1"):
        certificate.decide(SCORE.sigmoid())
    with one_warning("far higher"):
        certificate.decide(1000 * SCORE.abs())


def test_probabilities_whose_top_has_rounded_to_1_are_refused_too():
    sure = (LOGITS[:64] + 45 * torch.eye(4)[LABELS[:64]]).softmax(1)
    assert (sure.amax(1) == 1).all()
    with pytest.raises(ValueError, match="is for logits"):
        certified("logits").decide(sure)


def test_weak_evidence_gets_one_warning():
    for name, other in (("answers", -TOP), ("logits", LOGITS.softmax(1))):
        certificate = certified(name)
        with one_warning("That may be chance"):
            decided = [certificate.decide(row) for row in other[:20].split(1)]
        assert len(decided) == 20


def test_what_only_looks_suspect_is_decided():
    row = torch.tensor([[0.0405, 0.957]]).bfloat16()
    assert certified("small logits of two classes").decide(row).label.tolist() == [1]
    # Log-probabilities rank as their logits do, and drift is a monitor's business.
    expected = certified("logits").decide(LOGITS).accepted
    assert (certified("log-probabilities").decide(LOGITS).accepted != expected).sum() < 3
    for drifted in (SCORE + 5, SCORE / 10, 2 * SCORE, SCORE.abs()):
        assert certified("one logit").decide(drifted).accepted.shape == (3000,)
    assert not certified("logits").decide(torch.zeros(500, 4)).accepted.any()


def test_a_told_scale_is_used_and_printed():
    chances, sigmoids = SCORE.sigmoid(), LOGITS.sigmoid()
    told = certify(chances, IS_DOG, risk=0.1, scale="scores")
    assert told.decide(torch.cat([chances, torch.tensor([1.2])])).accepted[-1]
    assert "such as probabilities, as was stated" in " ".join(str(told).split())
    assert "takes logits, as the calibration rows suggested" in " ".join(
        str(certified("logits")).split()
    )
    for scale, taken in (("probabilities", sigmoids.log()), ("scores", sigmoids)):
        certificate = certify(sigmoids, LABELS, coverage=0.6, confidence=None, scale=scale)
        expected = calibrate(taken, LABELS, coverage=0.6).decide(taken).accepted
        assert certificate.decide(sigmoids).accepted.equal(expected)


@pytest.mark.parametrize(
    ("scores", "labels", "scale", "message"),
    [
        (LOGITS, LABELS, "odds", "scale must be"),
        (LOGITS, LABELS, "probabilities", "needs scores from 0 to 1, got some below 0"),
        (100 * SCORE.sigmoid(), IS_DOG, "probabilities", "as high as 99"),
        (LOGITS.softmax(1) * (torch.arange(3000) > 0)[:, None], LABELS, None, "every class a"),
    ],
)
def test_a_scale_that_cannot_be_is_refused(scores, labels, scale, message):
    with pytest.raises(ValueError, match=message):
        certify(scores, labels, risk=0.2, scale=scale)


@pytest.mark.parametrize("models", [2, 3])
@pytest.mark.parametrize("squash", [torch.sigmoid, torch.clone])
def test_several_models_scores_are_not_silently_taken_for_classes(models, squash):
    frame = pd.DataFrame(squash(SCORE[:, None] + torch.randn(3000, models)).numpy()).add_prefix("m")
    for call in (certify, calibrate):
        with pytest.warns(UserWarning, match="several models' scores"):
            warnings.filterwarnings("ignore", "The top class")
            call(frame, IS_DOG.long(), coverage=0.5, confidence=None)


def test_the_advice_for_a_layer_suits_the_scale():
    model = SelectiveClassifier(torch.nn.Identity())
    with pytest.raises(TypeError, match=r"model\.certify") as caught:
        model.cutoff.band = certified("one probability")
    assert ".rule" not in str(caught.value)


def test_older_files_still_notice_the_other_scale():
    for name, other in (
        ("fitted", LOGITS.softmax(1)),
        ("probabilities", LOGITS),
        ("model", SCORE.sigmoid()),
    ):
        with pytest.raises((ValueError, UserWarning), match="certificate is for"):
            Certificate.load(FOLDER / "certificate1" / f"{name}.json").decide(other[:50])


def test_batches_are_surveyed_as_one(monkeypatch):
    whole = scales.take_survey(PAIR, True)
    monkeypatch.setattr(scales, "ROWS_AT_ONCE", 7)
    assert scales.take_survey(PAIR, True) == whole
    assert math.isclose(whole.lowest, PAIR.min()) and whole.lookalikes[0] > 0
