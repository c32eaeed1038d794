"""Every adapter decides each row by its subgroup's edges, as the subgroup's bare rule does."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from torchmetrics import MetricCollection

from tests.adapters.test_serving import batch_of, in_words, pipeline_of
from tests.adapters.test_sklearn import table
from tests.adapters.tiny import TOKENIZER, bert
from tests.certificate.test_subgroups import CASES, IS_ILL, LABELS, LOGITS, PSA, SITES
from torch_cutoff import SelectiveClassifier, certify, summarize
from torch_cutoff.huggingface import SelectivePipeline, save_pretrained
from torch_cutoff.metrics import SelectiveMetrics
from torch_cutoff.plots import plot_band
from torch_cutoff.sklearn import CutoffClassifier


def accepted_by_bare_rules(rules, scores, by):
    accepted = np.zeros(scores.shape if scores.ndim == 1 else len(scores), bool)
    for name, rule in rules.items():
        if rule is not None:
            accepted[by == name] = rule.decide(scores[by == name]).accepted
    return accepted


@pytest.mark.parametrize("name", ["band", "softmax"])
def test_a_metric(name):
    scores, options = CASES[name]
    certificate = certify(scores, **options, by=SITES)
    metric, labels = SelectiveMetrics(certificate), options["labels"]
    metric.update(scores[:1000], labels[:1000], by=SITES[:1000])
    metric = pickle.loads(pickle.dumps(metric))
    metric(scores[1000:], labels[1000:], by=SITES[1000:])
    accepted = accepted_by_bare_rules(certificate.subgroups, scores, SITES)
    assert 0 < metric.compute()["coverage"] == pytest.approx(accepted.mean())
    with pytest.warns(UserWarning, match="by has no effect"):
        metric.update(certificate.decide(scores, by=SITES), labels, by=SITES)


def test_a_collection_keeps_apart_two_certificates_whose_first_counts_agree():
    loose, strict = (certify(PSA, IS_ILL, risk=risk, by=SITES) for risk in (0.2, 0.1))
    metrics = {"loose": loose, "strict": strict}
    collection = MetricCollection(
        {name: SelectiveMetrics(each, measure="coverage") for name, each in metrics.items()}
    )
    collection.update(PSA.min().view(1), IS_ILL[:1], by="north")
    collection.update(PSA, IS_ILL, by=SITES)
    assert collection.compute()["loose"] > collection.compute()["strict"]


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_a_plot_has_a_stripe_for_each_band(ax):
    certificate = certify(PSA, IS_ILL, risk=0.1, by=SITES)
    plot_band(PSA, IS_ILL, certificate, by=SITES, ax=ax)
    assert [text.get_text() for text in ax.texts] == list(certificate.subgroups)
    for stripe, band in zip(ax.patches[-3:], certificate.subgroups.values(), strict=True):
        assert stripe.get_x() == band.lower
        assert stripe.get_width() == pytest.approx(float(band.upper - band.lower))
    rows, (lower, upper) = SITES == "south", certificate.subgroups["south"]
    legend = plot_band(PSA[rows], IS_ILL[rows], certificate, by="south").get_legend()
    assert f"on [{lower:.3g}, {upper:.3g}]" in legend.get_texts()[-1].get_text()


def test_a_plot_of_classes_puts_the_rows_of_a_subgroup_that_abstains_below_the_edge(
    ax, monkeypatch
):
    drawn, hist = [], ax.hist
    monkeypatch.setattr(ax, "hist", lambda *args, **kw: drawn.append(args[0]) or hist(*args, **kw))
    certificate = certify(LOGITS, LABELS, risk=0.2, by=SITES)
    by = np.where(SITES == "west", "east", SITES)
    with pytest.warns(UserWarning, match="never seen"):
        plot_band(LOGITS, LABELS, certificate, by=by, ax=ax)
    expected = accepted_by_bare_rules(certificate.subgroups, LOGITS, by)
    assert (np.concatenate(drawn) > 0).sum() == expected.sum() > 0


@pytest.mark.parametrize("remembers", [False, True])
@pytest.mark.filterwarnings("ignore:This certificate has made the buffer", "ignore:.*chance")
def test_a_pipeline_and_a_served_folder(remembers, tmp_path):
    torch.manual_seed(0)
    model, (texts, inputs, _) = SelectiveClassifier(bert(), num_classes=3).eval(), batch_of(90, 1)
    with torch.no_grad():
        model.scorer.classifier.bias -= model.scorer(**inputs).logits.mean(0)
    if remembers:
        model.remember([batch_of(60, 0)[1:]])
    by, labels = SITES[:90], model.scorer(**inputs).logits.argmax(1)
    labels[::4] = (labels[::4] + 1) % 3
    model.certify([(inputs, labels)], coverage=0.5, confidence=None, by=by)
    save_pretrained(model, tmp_path, TOKENIZER)
    expected = in_words(model(**inputs, by=by))
    assert None in expected and expected != in_words(model(**inputs, by="north"))
    direct = SelectivePipeline(pipeline_of(model.scorer), model.certificate)
    for served in (direct, SelectivePipeline.from_pretrained(tmp_path, device="cpu")):
        assert served(texts, by=by, batch_size=90) == expected
        assert served(texts[1], by="south") == expected[1] and served([], by=[]) == []
        with pytest.raises(ValueError, match="must be told each row's"):
            served.decide(texts)
        with pytest.raises(ValueError, match="another order"):
            served(pd.Series(texts), by=pd.Series(by)[::-1])


REPEATED = {"coverage": 0.7, "cv": RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0)}


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options", [{"risk": 0.25, "confidence": 0.8}, REPEATED], ids=["held", "cv"]
)
def test_an_estimator(classes, options):
    (inputs, labels), by = table(classes, 3000), pd.Series(SITES)
    model = CutoffClassifier(LogisticRegression(), **options, random_state=0)
    model = pickle.loads(pickle.dumps(model.fit(inputs, labels, by=by)))
    out = model.decide(inputs, by=by)
    expected = accepted_by_bare_rules(model.band_, out.score, SITES)
    assert list(model.band_) == list(model.certificate_.subgroups) == ["north", "south", "west"]
    assert (model.accepts(inputs, by=by) == expected).all() and expected.mean() > 0.5
    assert model.score(inputs, labels, by=by) == np.mean(model.predict(inputs, by=by) == labels)
    with pytest.raises(ValueError, match="must be told each row's"):
        model.predict(inputs)
    with pytest.raises(ValueError, match="another order"):
        model.decide(inputs, by=by[::-1])
    with pytest.raises(ValueError, match="takes no by="):
        model.fit(inputs, labels).decide(inputs, by=by)


def test_a_fitted_estimator_gets_the_certificate_of_its_scores_and_seed():
    inputs, labels = table(2, 3000)
    fitted = LogisticRegression().fit(inputs[:40], labels[:40])
    scores, target = fitted.decision_function(inputs), {"risk": 0.25, "confidence": 0.9}
    for seed in (1, 2):
        model = CutoffClassifier(fitted, **target, cv="prefit", seed=seed)
        expected = certify(scores, labels == "well", **target, by=SITES, seed=seed)
        torch.testing.assert_close(model.fit(inputs, labels, by=SITES).band_, expected.subgroups)
        assert f"the seed {seed}" in " ".join(str(model.certificate_).split())
    found = summarize(model.decide(inputs, by=SITES), labels == "well", by=SITES)
    assert all(summary.risk < 0.25 for summary in found.values())
    with pytest.raises(ValueError, match="a name for each of 3000 rows"):
        model.fit(inputs, labels, by=SITES[1:])


def test_subgroups_are_routed_through_cross_validation():
    model = CutoffClassifier(LogisticRegression(), coverage=0.7, cv=2)
    with sklearn.config_context(enable_metadata_routing=True):
        options = {"params": {"by": SITES[:600]}, "cv": 2, "error_score": "raise"}
        assert cross_val_score(model, *table(2, 600), **options).min() > 0.7


def test_an_estimator_whose_own_fit_takes_by_still_gets_it():
    class Grouped(LogisticRegression):
        def fit(self, X, y, by=None):
            self.seen_ = len(by)
            return super().fit(X, y)

    with pytest.warns(UserWarning, match="by= goes to the estimator"):
        model = CutoffClassifier(Grouped(), coverage=0.7).fit(*table(2, 300), by=SITES[:300])
    assert model.estimator_.seen_ == 300 and model.certificate_.subgroups is None
