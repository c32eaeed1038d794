import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom
from sklearn.linear_model import LogisticRegression

from tests.catalogue import one_warning
from tests.certificate.cases import CASES, IS_DOG, LABELS, LOGITS, NAMES, TAGS, margin_of_dog
from tests.test_docs import ROOT, code_in
from torch_cutoff import (
    Certificate,
    SelectiveClassifier,
    UncertifiableError,
    calibrate,
    certify,
    summarize,
)
from torch_cutoff.sklearn import CutoffClassifier

FRAME, NAMED = pd.DataFrame(LOGITS.numpy(), columns=NAMES), np.array(NAMES)[LABELS]
SCORES = LOGITS[:, 1] - LOGITS[:, [0, 2, 3]].logsumexp(1)
TABLE = pd.DataFrame({"age": 60.0, "psa": SCORES, "diagnosis": np.where(IS_DOG, "cancer", "none")})


def text_of(certificate):
    return " ".join(str(certificate).split())


def test_it_finds_calibrates_rule_and_prints_what_it_saw():
    certificate = certify(FRAME, NAMED, risk=0.2)
    torch.testing.assert_close(
        certificate.rule, calibrate(LOGITS, LABELS, risk=0.2, confidence=0.95)
    )
    out, text = certificate.decide(FRAME), text_of(certificate)
    decided, errors = out.accepted.sum(), (out.accepted & (out.label != LABELS)).sum()
    assert "With 95% confidence, on new rows, at most 20% of the decided rows are wrong" in text
    assert f"above {certificate.rule.edge[0]:.6g}" in text
    assert f"pájaro {(LABELS == 2).sum()}" in text
    coverage = f"decided {decided:,} (coverage {decided / 3000:.1%})"
    assert f"{coverage}, and {errors} of those were wrong" in text
    assert not certificate.rule.edge.fill_(99).equal(certificate.rule.edge)
    assert text_of(pickle.loads(pickle.dumps(certificate))) == text
    assert not summarize(out, LABELS).contradicts(certificate)


def test_every_way_to_name_the_classes_gives_one_rule():
    expected = certify(LOGITS, LABELS, risk=0.2).rule
    numbers = [3, 1, 0, 2]
    for scores, labels, classes in (
        (FRAME, LABELS, None),
        (FRAME, pd.Series(NAMED, dtype="category"), None),
        (LOGITS, list(NAMED), NAMES),
        (LOGITS, NAMED, dict(reversed(list(enumerate(NAMES))))),
        (FRAME.add_prefix("p_"), NAMED, np.array(NAMES)),
        (FRAME.set_axis(numbers, axis=1), torch.tensor(numbers)[LABELS], None),
        (LOGITS, 10 * LABELS + 10, [10, 20, 30, 40]),
    ):
        certificate = certify(scores, labels, classes=classes, risk=0.2)
        torch.testing.assert_close(certificate.rule, expected)
        shuffled = scores if scores is LOGITS else scores[sorted(scores.columns, key=str)]
        assert torch.equal(certificate.decide(shuffled).label, LOGITS.argmax(1))


def test_named_tasks_are_lined_up_and_other_columns_left_aside():
    tags = pd.DataFrame(TAGS.numpy(), columns=NAMES)
    for scores in (FRAME, LOGITS):
        certificate = certify(scores, tags, risk=dict.fromkeys(NAMES, 0.1) | {"dog": 0.03})
        assert certificate.classes == tuple(NAMES)
        assert certificate.target["risk"] == [0.1, 0.03, 0.1, 0.1]
        wide = FRAME[NAMES[::-1]].assign(note="x")
        torch.testing.assert_close(certificate.decide(wide), certificate.decide(LOGITS))
        assert "\n  dog " in str(certificate)


def test_one_named_score():
    expected = calibrate(SCORES, IS_DOG, miss_rate=0.05, confidence=0.95)
    for labels, names in (
        (TABLE.diagnosis, {"pos_label": "cancer"}),
        (TABLE.diagnosis, {"classes": ["none", "cancer"]}),
        (~IS_DOG * 1, {"classes": ["cancer", "none"], "pos_label": "cancer"}),
    ):
        certificate = certify(TABLE.psa, labels, **names, miss_rate=0.05)
        assert (certificate.rule, certificate.classes) == (expected, ("none", "cancer"))
    assert '(positive) if its "psa" is above' in text_of(certificate)
    for scores in (TABLE, TABLE.psa, TABLE.psa.rename(None), SCORES):
        assert torch.equal(certificate.decide(scores).sign, expected.decide(SCORES).sign)
    for scores, message in ((TABLE.age, "column 'psa'"), (FRAME, "psa"), (LOGITS, "one score")):
        with pytest.raises(ValueError, match=message):
            certificate.decide(scores)


@pytest.mark.parametrize(
    "scores", [FRAME[NAMES[:3]], FRAME.assign(fish=0.0), FRAME.add_prefix("p_"), LOGITS[:, :3]]
)
def test_other_classes_are_refused(scores):
    with pytest.raises(ValueError, match="columns"):
        certify(FRAME, NAMED, risk=0.2).decide(scores)


@pytest.mark.parametrize(
    ("logits", "chances", "labels"),
    [
        (LOGITS, LOGITS.softmax(1), LABELS),
        (SCORES, SCORES.sigmoid(), IS_DOG),
        (LOGITS, LOGITS.sigmoid(), TAGS),
        (margin_of_dog(LOGITS), margin_of_dog(LOGITS).exp(), IS_DOG),
    ],
)
def test_logits_and_probabilities_are_not_taken_for_each_other(logits, chances, labels):
    for certified, other, message in ((logits, chances, "logits"), (chances, logits, "probabil")):
        certificate = certify(certified, labels, risk=0.15)
        with pytest.raises((ValueError, UserWarning), match=f"is for {message}"):
            certificate.decide(other[:50])
        rows = [certificate.decide(row[None]).accepted for row in certified[:200]]
        assert torch.equal(torch.cat(rows), certificate.decide(certified[:200]).accepted)
        assert certificate.decide(certified[:0]).accepted.numel() == 0
        assert certificate.decide(other.to("meta")).accepted.is_meta


def test_probabilities_rank_as_their_logits_even_if_some_is_missing_or_masked():
    logits, labels = LOGITS.double(), LABELS.masked_fill(torch.arange(3000) < 9, -100)
    expected = certify(logits, labels, risk=0.2).decide(logits).accepted
    chances = logits.softmax(1) * torch.rand(3000, 1)
    padded = chances.masked_fill(labels[:, None] == -100, -100)
    assert torch.equal(certify(padded, labels, risk=0.2).decide(chances).accepted, expected)


def test_dense_scores_keep_their_layout():
    tokens, labels = LOGITS.view(750, 4, 4), LABELS.view(750, 4)
    certificate = certify(tokens, labels, class_dim=-1, risk=0.25)
    assert certificate.groups == 750
    assert torch.equal(certificate.decide(tokens).label, tokens.argmax(-1))
    assert torch.equal(certificate.decide(tokens.mT, class_dim=1).label, tokens.argmax(-1))
    masks = certify(SCORES.view(500, 2, 3), IS_DOG.view(500, 2, 3), risk=0.1)
    assert masks.decide(torch.randn(7, 5, 5)).accepted.shape == (7, 5, 5)


@pytest.mark.parametrize(
    ("options", "shape", "labels"),
    [
        ({"num_classes": 4, "class_dim": -1}, (500, 6, 4), LABELS.view(500, 6)),
        ({"num_tasks": 4, "class_dim": -1}, (500, 6, 4), TAGS.view(500, 6, 4)),
        ({}, (1000, 1, 3, 4), TAGS.view(1000, 3, 4)),
        ({}, (6000, 2), TAGS.view(6000, 2)[:, 1]),
    ],
)
def test_a_models_certificate_decides_as_the_model_does(options, shape, labels):
    model, logits = SelectiveClassifier(torch.nn.Identity(), **options).eval(), LOGITS.view(shape)
    model.calibrate([(logits, labels)], coverage=0.7)
    assert isinstance(model.certificate, Certificate)
    torch.testing.assert_close(model.certificate.decide(logits)[:3], model(logits)[:3])
    with pytest.raises((ValueError, UserWarning), match="is for logits"):
        model.certificate.decide(
            logits.softmax(-1)[..., 0] if shape[-1] == 2 else logits.softmax(-1)
        )


@pytest.mark.parametrize(
    ("labels", "options", "classes"),
    [
        (NAMED, {}, tuple(sorted(NAMES))),
        (TABLE.diagnosis, {"pos_label": "cancer"}, ("none", "cancer")),
    ],
)
def test_an_estimators_certificate(labels, options, classes, tmp_path):
    model = CutoffClassifier(
        LogisticRegression(), risk=0.1, confidence=0.9, random_state=0, **options
    )
    out = model.fit(FRAME, labels).decide(FRAME)
    model.certificate_.save(tmp_path)
    loaded = Certificate.load(tmp_path)
    assert (loaded.rows, loaded.classes) == (900, classes)
    torch.testing.assert_close(loaded.decide(out.score), out)
    assert np.array_equal(np.array(classes)[out.label.long()], model.predict(FRAME))


@pytest.mark.parametrize("steps", [None, 10])
def test_given_answers_are_wrong_no_more_often_than_promised(steps):
    """An answer is right with the chance of its sureness, which is uniform."""
    rng, failures, coverages = np.random.default_rng(0), 0, []
    for _ in range(200):
        chance = rng.random(600)
        sureness = chance if steps is None else np.floor(steps * chance) / steps
        with contextlib.suppress(UncertifiableError):
            certificate = certify(
                sureness, correct=rng.random(600) < chance, risk=0.2, confidence=0.8
            )
            lower, edge = certificate.rule.tolist()
            assert lower == -np.inf
            edge = edge if steps is None else np.ceil(steps * edge) / steps
            failures += (1 - edge) / 2 > 0.2 + 1e-9
            coverages.append(1 - edge)
    assert failures <= binom.ppf(0.999, 200, 0.2)
    assert sum(coverages) / 200 > 0.28


def test_answers_that_are_all_right_masked_grouped_or_uncertified():
    sureness, right = LOGITS[:, 1], TAGS[:, 1]
    flawless = certify(sureness[:59], correct=[True] * 59, risk=0.05)
    assert flawless.decide(sureness[:59]).accepted.all()
    assert "5% of the answers that are given are wrong" in text_of(flawless)
    graded = right.long().masked_fill(torch.arange(3000) >= 1000, -100)
    expected = certify(sureness[:1000], correct=right[:1000], risk=0.1).rule
    assert certify(sureness, correct=graded, risk=0.1).rule == expected
    assert certify(sureness, correct=right, groups=torch.arange(3000) // 3, risk=0.1).groups == 1000
    out = certify(sureness, correct=right, coverage=0.3, confidence=None).decide(sureness)
    assert 0.3 <= summarize(out, right).coverage < 0.32
    assert summarize(out, right).risk == pytest.approx(1 - right[out.accepted].float().mean())
    with one_warning("run the wrong way"), pytest.raises(UncertifiableError, match="not good"):
        certify(-sureness, correct=right, risk=0.1)


def test_the_manuals_cascade_keeps_its_promise_and_needs_the_rejected_rows():
    code, broken = code_in(ROOT / "docs/language-models.md")[-1], {"rejected": 0, "all": 0}
    for seed in range(10):
        torch.manual_seed(seed)
        exec(code, names := {})
        ask, questions = names["ask"], 2 * torch.randn(50_000)
        sureness, right = ask(questions, skill=1)
        by_small = names["small"].decide(sureness).accepted
        sureness, right_later = ask(questions[~by_small], skill=3)
        on_all = ask(names["second"], skill=3)
        naive = certify(on_all[0], correct=on_all[1], risk=0.1, confidence=0.975)
        for name, large in (("rejected", names["large"]), ("all", naive)):
            given = torch.cat([right[by_small], right_later[large.decide(sureness).accepted]])
            broken[name] += given.float().mean() < 0.9
    assert broken["rejected"] <= 1
    assert broken["all"] >= 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": None}, "either labels"),
        ({"correct": IS_DOG}, "not both"),
        ({"labels": NAMED}, "Pass classes="),
        ({"labels": NAMED, "classes": [*NAMES[:3], "fish"]}, r"\['two words'\], which are not"),
        ({"classes": NAMES[:3]}, "must hold 4 names"),
        ({"classes": ["a", "a", "b", "c"]}, "distinct"),
        ({"classes": set(NAMES)}, "in order"),
        ({"classes": {name: place for place, name in enumerate(NAMES)}}, "as id2label does"),
        ({"scores": FRAME, "classes": NAMES[::-1]}, "another order"),
        ({"risk": None, "coverage": 0.8}, "confidence=None"),
        ({"labels": None, "correct": IS_DOG}, "one sureness"),
        ({"scores": SCORES, "labels": None, "correct": SCORES.sigmoid()}, "partial credit"),
        ({"scores": SCORES, "labels": None, "correct": IS_DOG, "prevalence": 0.1}, "one risk"),
        (
            {"scores": SCORES, "labels": None, "correct": IS_DOG, "pos_label": 0},
            "correct= has none",
        ),
        ({"scores": SCORES, "labels": None, "correct": IS_DOG, "rank_by": "softmax"}, "rank_by"),
        ({"scores": SCORES / 0, "labels": None, "correct": IS_DOG}, "finite"),
        ({"scores": TABLE.psa, "labels": None, "correct": TABLE.psa[::-1] > 0}, "another order"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        certify(**{"scores": LOGITS, "labels": LABELS, "risk": 0.2} | changes)


def test_the_cases_cover_a_fitted_confidence_and_infinite_edges():
    rules = {name: make(score(LOGITS)).rule for name, (score, make) in CASES.items()}
    assert all(rules[name].weights is not None for name in ("fitted", "probabilities", "model"))
    assert all(
        rules[name][0].isinf().any() for name in ("tasks", "answers", "a class never decided")
    )


def test_shares_are_not_taken_for_percentages_nor_numbered_tasks_in_another_order():
    with pytest.warns(UserWarning, match="scores of a wider range"):
        certify(100 * SCORES.sigmoid(), IS_DOG, risk=0.1).decide(SCORES.sigmoid())
    numbered = pd.DataFrame(LOGITS.numpy())
    with pytest.raises(ValueError, match="go by position"):
        certify(numbered, TAGS, risk=0.1).decide(numbered[[3, 2, 1, 0]])


def test_a_certificate_in_the_place_of_its_rule_gets_the_remedy():
    for options, scores, labels in (({}, SCORES, IS_DOG), ({"num_classes": 4}, LOGITS, LABELS)):
        model = SelectiveClassifier(torch.nn.Identity(), **options)
        certificate = certify(scores, labels, risk=0.2)
        with pytest.raises(TypeError, match=r"pass its \.rule"):
            model.cutoff.band = certificate
        model.cutoff.band = certificate.rule
        assert torch.equal(model.eval()(scores).accepted, certificate.decide(scores).accepted)


def test_it_says_what_groups_and_many_tasks_leave_unpromised():
    grouped = certify(SCORES, IS_DOG, risk=0.15, groups=torch.arange(3000) // 3)
    assert "for a random row of a random group" in text_of(grouped)
    assert "counts alike" not in text_of(grouped)
    assert "some of the 4 promises fails may be up to 20%" in text_of(
        certify(LOGITS, TAGS, risk=0.1)
    )
    with pytest.raises(UncertifiableError, match=r"Each try.* spends the failure probability"):
        certify(SCORES[:50], IS_DOG[:50], risk=0.01)


def test_an_estimator_whose_probabilities_are_logarithms_is_refused():
    class Logarithms(LogisticRegression):
        def predict_proba(self, X):
            return np.log(super().predict_proba(X))

    with pytest.raises(ValueError, match=r"log-probabilities.*predict_nonlinearity"):
        CutoffClassifier(Logarithms(), risk=0.2, confidence=0.9).fit(FRAME, NAMED)
