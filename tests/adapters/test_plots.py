import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.catalogue import class_rows, make_case
from torch_cutoff import Band, calibrate, cutoff_interval, risk_coverage_curve, summarize
from torch_cutoff.plots import plot_band, plot_confusion, plot_gamma_path, plot_risk_coverage

ROWS = make_case("tied", "gamma", size=200)[:2]
CURVE = risk_coverage_curve(*ROWS)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_band_over_both_classes(ax):
    assert plot_band(*ROWS, Band(-0.5, 1.0), ax=ax) is ax
    heights = [sum(bar.get_height() for bar in bars) for bars in ax.containers]
    assert heights == [(~ROWS[1]).sum(), ROWS[1].sum()]
    assert (ax.patches[-1].get_x(), ax.patches[-1].get_width()) == (-0.5, 1.5)


def test_curves_by_name_and_on_new_axes(ax):
    assert plot_risk_coverage({"a": CURVE, "b": CURVE}, ax=ax) is ax
    assert [line.get_label()[0] for line in ax.lines] == ["a", "b"]
    np.testing.assert_equal(plot_risk_coverage(CURVE).lines[0].get_ydata(), CURVE.risk.numpy())


def test_gamma_path_shows_the_band_of_every_gamma(ax):
    assert plot_gamma_path(CURVE, ax=ax) is ax
    starts, widths = ax.figure.axes[1].lines[1].get_data()
    for gamma in np.geomspace(0.99, starts[-1], 40):
        drawn = widths[np.flatnonzero(starts >= gamma * (1 - 1e-9))[-1]]
        assert drawn == cutoff_interval(*ROWS, gamma=gamma).half_width


@pytest.mark.parametrize("zeros", [0, 5])
def test_a_marker_that_spans_decades_is_spread_out(ax, zeros):
    labels = np.arange(600) % 2 == 1
    scores = 10 ** (np.random.default_rng(0).normal(size=600) / 2 + 1.5 * labels)
    scores[:zeros] = 0
    plot_band(scores, labels, Band(2, 8), ax=ax)
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    assert np.sum(heights) == 600
    assert np.max(heights) < 60


def test_many_classes(ax):
    logits, labels = class_rows(300, 4)
    rule, curve = calibrate(logits, labels, coverage=0.7), risk_coverage_curve(logits, labels)
    out = rule.decide(logits)
    assert plot_confusion(summarize(out, labels), ax=ax).images[0].get_array().shape == (4, 5)
    assert sum(int(text.get_text()) for text in ax.texts[4::5]) == (~out.accepted).sum()
    wrong, _ = plot_band(logits, labels, rule).containers
    assert sum(bar.get_height() for bar in wrong) == (out.label != labels).sum()
    starts, edges = plot_gamma_path(curve).figure.axes[1].lines[0].get_data()
    drawn = edges[np.flatnonzero(starts >= 0.13)[-1]]
    assert drawn == calibrate(logits, labels, gamma=0.13, rank_by="softmax").edge[0]
