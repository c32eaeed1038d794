"""Pictures of bands and curves. Each function draws on ``ax``, or a new one, and returns it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_cutoff._calibration.sample import samples
from torch_cutoff._certificate.certificate import Certificate, naming_of, parts_of
from torch_cutoff._evaluation.counts import read_outcomes
from torch_cutoff._evaluation.curves import ClassCurve, RiskCoverageCurve
from torch_cutoff._evaluation.summary import Summary, class_names
from torch_cutoff._evaluation.truth import read_truth
from torch_cutoff._input.arrays import Values, require_same_order
from torch_cutoff._input.columns import printable
from torch_cutoff._input.groups import names_of_items
from torch_cutoff._input.rows import Rows, check_sample, require_one_task
from torch_cutoff._monitor.monitor import Monitor, state_of
from torch_cutoff._monitor.report import MOST_SHOWN, title_of
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule
from torch_cutoff._rules.decisions import column_dim
from torch_cutoff._runtime.notices import needs_extra

with needs_extra("plot", "matplotlib"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes

__all__ = ["plot_band", "plot_confusion", "plot_gamma_path", "plot_monitor", "plot_risk_coverage"]

SHADED_HEIGHT = 0.72  # of the axes; the legend lies above
MOST_EVIDENCE = 1000  # that is drawn, in times the alarm's level


def plot_band(
    scores: Values,
    labels: Values,
    band: Certificate | Band | ClassRule,
    *,
    by: Any = None,
    pos_label: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of each class's scores, with the band shaded.

    Skewed scores get a logarithmic axis. With many classes, it shows how far the right and the
    wrong guesses lie above their class's edge.

    Args:
        scores: One score for each row, or ``(n, classes)`` logits.
        labels: The rows' labels.
        band: The rule to show. A certificate reads scores and labels as it read its own.
        by: For a certificate with subgroups, each row's, or one name for all the rows. Each
            subgroup's band is then a stripe of its own.
        pos_label: The positive one of two named classes.
        ax: Where to draw. By default it makes a new figure.

    Returns:
        The axes.
    """
    require_same_order(scores=scores, labels=labels, by=by)
    if isinstance(band, Certificate):
        naming, decision = naming_of(band), band.decide(scores, by=by)
    elif by is None:
        naming, decision = None, band.decide(scores)
    else:
        raise ValueError("by= needs a certificate with subgroups, got a bare rule.")
    labels, _, unknown, classes, _ = read_truth(decision, labels, None, naming, pos_label=pos_label)
    outcomes = read_outcomes(decision, labels, None, unknown)
    accepted, weight = outcomes.accepted, outcomes.weight
    if isinstance(decision, ClassDecision):
        rows = Rows(_lead(decision), outcomes.guess == outcomes.truth, weight)
        names, title = ("wrong", "right"), "confidence score above the edge"
        stripes = {"": (-np.inf, 0.0)}
    else:
        rows = Rows(outcomes.score, outcomes.truth == 1, weight)
        require_one_task(rows.scores, "plot_band")
        check_sample(rows)
        are_answers = isinstance(band, Certificate) and parts_of(band)[1].form.answers
        names = classes or (("wrong", "right") if are_answers else ("negative", "positive"))
        stripes, title = _bands_by_name(decision, by), "score"
    (sample,) = samples(rows)
    score, positive = sample.scores.astype(float), sample.labels
    accepted = accepted if rows.weight is None else accepted[rows.weight > 0]
    ax = _axes(ax)
    bins = _readable_bins(score, positive, ax)
    bars: list[Any] = [
        ax.hist(score[members], bins.tolist(), alpha=0.6, color=color, label=printable(name))[2]
        for members, color, name in zip((~positive, positive), ("C0", "C1"), names, strict=True)
    ]
    span = _shade(ax, stripes, abstained=1 - float(accepted.float().mean()))
    ax.set(xlabel=title, ylabel="rows")
    ax.set_ylim(top=1.45 * ax.get_ylim()[1])  # room for the legend
    _legend(ax, [bars[0][0], bars[1][0], span], loc="upper center")
    return ax


def plot_confusion(
    summary: Summary, *, names: Certificate | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the confusion matrix, with a last column for abstention.

    Each cell is shaded by its share of the true class.

    Args:
        summary: From ``summarize``.
        names: The classes' names in order, or a certificate that has them. By default they are
            those of the certificate that decided.
        ax: Where to draw. By default it makes a new figure.

    Returns:
        The axes.
    """
    ax, counts = _axes(ax), _array(summary.confusion)
    classes = counts.shape[1] - 1
    given: Any = naming_of(names).classes if isinstance(names, Certificate) else names
    given = class_names(summary) or range(classes) if given is None else given
    names = list(map(printable, given))
    if len(names) != classes:
        raise ValueError(f"names must name each of {classes} classes, got {len(names)}.")
    shares = counts / counts.sum(1, keepdims=True).clip(min=1e-300)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ax.axvline(len(names) - 0.5, color="0.2")
    if len(names) <= 12:
        for (row, column), count in np.ndenumerate(counts):
            color = "white" if shares[row, column] > 0.6 else "black"
            ax.text(
                column, row, f"{count:.0f}", ha="center", va="center", color=color, size="small"
            )
    ticks = range(0, len(names), 1 + len(names) // 30)
    true_ticks = [*ticks, *range(classes, len(counts))]
    ax.set_yticks(true_ticks, [[*names, "unknown"][tick] for tick in true_ticks], parse_math=False)
    labels = [*(names[tick] for tick in ticks), "abstain"]
    ax.set_xticks([*ticks, len(names)], labels, parse_math=False)
    ax.get_xticklabels()[-1].set_rotation(90)
    ax.set(xlabel="decision", ylabel="true class")
    return ax


def plot_risk_coverage(
    curves: RiskCoverageCurve | Mapping[str, RiskCoverageCurve], *, ax: Axes | None = None
) -> Axes:
    """Draw the risk against the coverage.

    Args:
        curves: One curve, or a dict of several by name.
        ax: Where to draw. By default it makes a new figure.

    Returns:
        The axes.
    """
    ax, lines = _axes(ax), []
    for name, curve in (curves if isinstance(curves, Mapping) else {"": curves}).items():
        label = f"{printable(name)}: AURC {curve.aurc:.3f}".removeprefix(": ")
        lines += ax.plot(_array(curve.coverage), _array(curve.risk), label=label)
    ax.set(xlabel="coverage", ylabel="selective risk", xlim=(0, 1))
    _legend(ax, lines, loc="upper left")
    return ax


def plot_gamma_path(curve: RiskCoverageCurve, *, ax: Axes | None = None) -> Axes:
    """Draw the coverage, the accuracy and the band's centre and half-width against gamma.

    Args:
        curve: From ``risk_coverage_curve``.
        ax: Where to draw. By default it makes a new figure.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    on_path = ~curve.gamma.isnan() & curve.upper.isfinite()
    gamma, band = _array(curve.gamma[on_path]), Band(curve.lower, curve.upper)
    right = ax.twinx()
    series = [
        (ax, curve.coverage, "coverage", "C0-"),
        (ax, 1 - curve.risk, "accuracy on decided rows", "C1-"),
        (right, band.center, "centre c (right)", "C2--"),
        (right, band.half_width, "half-width d (right)", "C3--"),
    ]
    unit = 1.0
    if isinstance(curve, ClassCurve):
        series[2:], unit = [(right, curve.upper, "edge (right)", "C2--")], gamma[0]
    lines = []
    for axes, values, label, style in series:
        # The band at 1 / (2k + 1) holds down to 1 / (2k + 2), and the next begins there.
        starts = np.r_[unit, 1 / (1 / gamma[1:] - 1 / unit), gamma[-1] / 2]
        heights = _array(values[on_path])
        lines += axes.step(starts, np.r_[heights, heights[-1]], style, where="post", label=label)
    ax.set(xlabel="gamma", ylabel="share of rows", xscale="log", ylim=(0, 1.05))
    right.set_ylabel("score")
    ax.legend(handles=lines, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def plot_monitor(monitor: Monitor, *, ax: Axes | None = None) -> Axes:
    """Draw how the evidence of a change grew. At 1, the alarm is raised.

    Args:
        monitor: Of its rates, the eight with the most evidence are drawn.
        ax: Where to draw. By default it makes a new figure.

    Returns:
        The axes.
    """
    ax, state = _axes(ax), state_of(monitor)
    for watch in state.watches.most_suspect(MOST_SHOWN):
        if not watch.now.units:
            continue
        points = sorted({*watch.history, watch.now, watch.alarm or watch.now})
        evidence = [min(point.evidence * watch.failure, MOST_EVIDENCE) for point in points]
        places = [point.place for point in points]
        (line,) = ax.plot(places, evidence, label=title_of(watch, state.promise))
        if watch.alarm:
            ax.plot(watch.alarm.place, 1, "o", color=line.get_color())
    ax.axhline(1, color="0.2", linestyle="--", label="alarm")
    unit = "groups" if state.promise.has_groups else "rows"
    ax.set(xlabel=f"{unit} seen", ylabel="evidence of a change", yscale="log")
    _legend(ax, [], loc="upper left")
    return ax


def _lead(decision: ClassDecision) -> Tensor:
    """How far each row's confidence score lies above its edge, flat.

    An infinite edge stands at the last of the scores, so that its rows stay on their side of 0.
    """
    dim, confidence = column_dim(decision.score, decision.edge), decision.confidence.detach()
    assert dim is not None
    edge = decision.edge.expand_as(decision.score).gather(dim, decision.label.unsqueeze(dim))
    lowest, highest = map(float, confidence.nan_to_num(0, 0, 0).aminmax())
    return confidence.flatten() - edge.flatten().nan_to_num(highest, highest, lowest)


def _bands_by_name(decision: Decision, by: Any) -> dict[str, tuple[float, float]]:
    """That of each subgroup which has rows here. Without subgroups, the one band has no name."""
    lower, upper = (_array(edge).ravel() for edge in decision.band)
    names, codes = ([""], np.zeros(1)) if by is None else names_of_items(by, len(lower), ())
    rows = zip(names, np.unique(codes, return_index=True)[1], strict=True)  # the first of each
    return {printable(name): (lower[row], upper[row]) for name, row in rows}


def _shade(ax: Axes, bands: dict[str, tuple[float, float]], abstained: float) -> Any:
    """Draw each band as a stripe, from the top down, and return one that has the legend's label."""
    (left, right), height = ax.get_xlim(), SHADED_HEIGHT / len(bands)
    for place, (name, (lower, upper)) in enumerate(bands.items()):
        top = SHADED_HEIGHT - place * height
        ends = max(lower, min(left, upper)), min(upper, max(right, lower))
        span = ax.axvspan(*ends, top - height, top, facecolor=(0.5, 0.5, 0.5, 0.2), edgecolor="0.2")
        if name:
            middle = top - height / 2
            ax.text(0.01, middle, name, va="center", transform=ax.transAxes, parse_math=False)
    where = f"up to {upper:.3g}" if lower == -np.inf else f"on [{lower:.3g}, {upper:.3g}]"
    where = where if len(bands) == 1 else "by subgroup"
    span.set_label(f"abstain {where}: {abstained:.0%} of rows")
    return span


def _readable_bins(scores: np.ndarray, positive: np.ndarray, ax: Axes) -> np.ndarray:
    """Forty bins of one width on the axis, which is rescaled if a class would crowd into a few."""

    def room(values: np.ndarray) -> float:
        classes = (values[members] for members in (positive, ~positive) if members.any())
        ranges = (np.ptp(np.quantile(each, [0.1, 0.9])) for each in classes)
        return min(ranges) / (np.ptp(values) or 1)

    if ax.get_xscale() == "linear" and room(scores) < 0.15 and scores.any():
        width = np.quantile(np.abs(scores[scores != 0]), 0.05)
        if room(np.arcsinh(scores / width)) > 2 * room(scores):
            if scores.min() > 0:
                ax.set_xscale("log")
            else:
                ax.set_xscale("asinh", linear_width=width)
    if ax.get_xscale() == "log" and scores.min() <= 0:
        return np.histogram_bin_edges(scores, 40)
    scale = ax.xaxis.get_transform()
    bins = scale.inverted().transform(np.histogram_bin_edges(scale.transform(scores), 40))
    return np.r_[min(bins[0], scores.min()), bins[1:-1], max(bins[-1], scores.max())]


def _legend(ax: Axes, drawn: list[Any], **options: Any) -> None:
    """Of ``drawn`` and whatever else has a label. Their labels stay text, whatever they hold.

    matplotlib would drop one that begins with an underscore, and read "$" as mathematics.
    """
    others = [each for each in ax.get_legend_handles_labels()[0] if each not in drawn]
    handles = [*others, *drawn]
    legend = ax.legend(handles, [" "] * len(handles), **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
