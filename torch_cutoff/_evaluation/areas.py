"""Areas under the confidence-ranked risk-coverage curve, by the conventions of fd-shifts."""

import numpy as np

from torch_cutoff._calibration.sample import samples
from torch_cutoff._input.arrays import Values, as_floats, as_tensor, require_same_order
from torch_cutoff._input.rows import as_columns, read_rows, require_finite, require_one_task


def aurc(confidence: Values, correct: Values) -> float:
    """The mean selective risk as rows are accepted from the most confident down.

    There is one point for each distinct confidence, and the curve is flat down to coverage 0.

    Args:
        confidence: Each row's confidence score. Higher is surer.
        correct: Whether each row's guess was right.

    Returns:
        The area. Lower is better.

    Examples:
        >>> round(aurc([4, 3, 2, 1], [True, False, True, True]), 4)
        0.2396
    """
    coverage, errors = _ranked(confidence, correct)
    return area_under(coverage, errors / coverage)


def augrc(confidence: Values, correct: Values) -> float:
    """The area under risk times coverage, from (0, 0): the generalised risk-coverage curve.

    Args:
        confidence: Each row's confidence score. Higher is surer.
        correct: Whether each row's guess was right.

    Returns:
        The area. Lower is better.
    """
    return weighted_augrc(confidence, correct, None)


def weighted_augrc(confidence: Values, correct: Values, weight: np.ndarray | None) -> float:
    coverage, errors = _ranked(confidence, correct, weight)
    return float(np.trapezoid(np.r_[0, errors], np.r_[0, coverage]))


def excess_aurc(confidence: Values, correct: Values) -> float:
    """``aurc`` less that of a ranking, without ties, that puts every error last.

    Tied errors are joined by a straight line, which can make the excess slightly negative.

    Args:
        confidence: Each row's confidence score. Higher is surer.
        correct: Whether each row's guess was right.

    Returns:
        The area. Lower is better.
    """
    coverage, errors = _ranked(confidence, correct)
    size = as_tensor(correct, "correct").shape[0]
    best_coverage = np.arange(1, size + 1) / size
    best_errors = (best_coverage - (1 - errors[-1])).clip(min=0)
    best = area_under(best_coverage, best_errors / best_coverage)
    return area_under(coverage, errors / coverage) - best


def area_under(coverage: np.ndarray, risk: np.ndarray) -> float:
    """The trapezoid rule over rising coverages above 0, and flat from the first down to 0."""
    return float(coverage[0] * risk[0] + np.trapezoid(risk, coverage))


def _ranked(
    confidence: Values, correct: Values, weight: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The shares of all rows accepted, and accepted wrongly, down to each distinct confidence."""
    require_same_order(confidence=confidence, correct=correct)
    ranking = as_columns(as_floats(confidence, "confidence"), "confidence")
    hits = as_columns(as_tensor(correct, "correct"), "correct")
    if ranking.shape != hits.shape or len(hits) == 0:
        raise ValueError(
            "confidence and correct must have the same rows, and at least one, got shapes "
            f"{tuple(ranking.shape)} and {tuple(hits.shape)}."
        )
    if not ((hits == 0) | (hits == 1)).all():
        raise ValueError(
            f"correct must be bool or {{0, 1}}, got values such as {hits.unique()[:6].tolist()}. "
            "Pass `predictions == labels`."
        )
    require_finite(ranking, "confidence")
    rows = read_rows(ranking, hits)
    require_one_task(rows.scores, "An area under the curve")
    (sample,) = samples(rows)
    order = sample.scores.argsort()[::-1]
    ordered = sample.scores[order]
    ends = np.flatnonzero(np.r_[ordered[1:] != ordered[:-1], True])
    mass = np.ones(len(order)) if weight is None else weight[order]
    accepted, wrong = mass.cumsum()[ends], (mass * ~sample.labels[order]).cumsum()[ends]
    return accepted / accepted[-1], wrong / accepted[-1]
