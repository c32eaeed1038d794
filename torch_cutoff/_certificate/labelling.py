"""Choose which rows of a pool to label, and certify from those labels."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import DIGITS, Calibrated
from torch_cutoff._calibration.calibrators import Options, make_calibrator
from torch_cutoff._calibration.certified.sequential_test import Plan, Walk, count_aside
from torch_cutoff._calibration.ranked_rows import RankedRows, Ranking
from torch_cutoff._calibration.ties import Ties
from torch_cutoff._certificate.arguments import Arguments, CalibrationInput, read_arguments
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.make_record import make_record
from torch_cutoff._certificate.score_format import Form, contents_of, survey_of, with_scale
from torch_cutoff._input.arrays import (
    Values,
    as_floats,
    as_tensor,
    read_count,
    read_share,
    require_same_order,
)
from torch_cutoff._input.class_rows import read_hard_classes
from torch_cutoff._input.labels import IGNORE, read_unknown
from torch_cutoff._input.naming import with_blanks_ignored
from torch_cutoff._input.rows import Rows, require_finite, require_rows
from torch_cutoff._input.scales import Scale, read_scale
from torch_cutoff._input.targets import Target, UncertifiableError, read_target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.record import PoolCounts, read_record
from torch_cutoff._runtime.notices import warn

MOST_BUDGET = 100_000  # the boundary's cost grows with its square
NOT_ITS_LABELS = (
    "These labels are not those that rows_to_label asks for, so they cannot certify this pool. The "
    "scores, their order, risk, confidence, budget, first_cut, rank_by and seed must stay exactly "
    "as in the first round, and no other row may have a label. Restore them. Or start again from a "
    "blank column, which is a new try and spends the failure probability again. If the labels are "
    "of a random sample, certify them without budget=."
)
HOW_TO_SKIP = (
    "If nobody can label a row, count it as wrong: give it the unknown_label, or with correct= "
    "False."
)


class Pool(NamedTuple):
    rows: Rows | RankedRows  # all of them. One without a label has a placeholder.
    is_labelled: np.ndarray
    walk: Walk
    form: Form


def rows_to_label(
    scores: Values,
    labels: Values | None = None,
    *,
    correct: Values | None = None,
    risk: float,
    budget: int,
    confidence: float = 0.95,
    first_cut: float | None = None,
    round_size: int | None = None,
    scale: Scale | None = None,
    classes: Any = None,
    rank_by: Ranking = "fitted",
    unknown_label: Any = None,
    seed: int | None = None,
) -> Any:
    """Choose the rows of a pool to label next, so that few labels certify many answers.

    Label them, and call it again until it returns none. Then call ``certify`` with the same
    arguments, but for ``round_size``. You may also do so after any round. Your labels are all the
    state, so keep the very same scores and arguments, or the labels are refused.

    Args:
        scores: Of the whole pool: ``(n, classes)`` logits or probabilities, or with ``correct``,
            how sure each answer is. Its rows must be independent, and like the new ones.
        labels: Each row's class, or -100 or a missing value where it has no label yet.
        correct: In place of ``labels``, whether each generated answer was right, or -100.
        risk: The greatest share of decided rows that may be wrong.
        budget: The most labels that it may ask for in all, up to 100,000.
        confidence: The confidence level.
        first_cut: The coverage to test first. If that fails, nothing is certified. By default it is
            0.1 to 0.4. Choose a higher one for a scorer that is nearly perfect, or whose very
            surest rows are often wrong.
        round_size: How many rows to return at a time. By default only those that are sure to be
            needed, which takes more rounds and certifies a little more. It may change at any time.
        scale: What the scores are, as for ``certify``.
        classes: The names of the classes, as for ``certify``.
        rank_by: Your own function from ``(n, classes)`` logits to ``(n,)``. Otherwise it ranks by
            the top softmax, since no labels can be spared to fit a confidence score.
        unknown_label: The label of rows that belong to none of the classes.
        seed: It shuffles the pool. Choose it at random, and only once, and the guarantee is exact.

    Returns:
        The rows' positions, as a tensor on the labels' device if those are a tensor, and otherwise
        as an array.

    Raises:
        UncertifiableError: If no labels within that budget could certify the risk.

    Examples:
        >>> import torch
        >>> from torch_cutoff import certify
        >>> sureness = torch.arange(5000.0)
        >>> grades = torch.full((5000,), -100)
        >>> while len(rows := rows_to_label(sureness, correct=grades, risk=0.05, budget=200)):
        ...     grades[rows] = (sureness[rows] > 2000).long()  # ask someone
        >>> certificate = certify(sureness, correct=grades, risk=0.05, budget=200)
        >>> certificate.decide([1000, 3000]).accepted
        tensor([False,  True])
    """
    target = read_target({"risk": risk, "confidence": confidence}, seed=seed)
    size = None if round_size is None else read_count(round_size, "round_size")
    require_same_order(scores=scores, labels=labels, correct=correct)
    options = Options(rank_by=rank_by, unknown=read_unknown(unknown_label), scale=read_scale(scale))
    values = as_floats(scores, "scores")
    given = Arguments(scores=scores, values=values, labels=labels, classes=classes, options=options)
    rows = read_pool(given, correct, target, budget, first_cut).walk.next_rows(size)
    column = labels if correct is None else correct
    return torch.from_numpy(rows).to(column.device) if isinstance(column, Tensor) else rows


def certify_pool(pool: Pool, target: Target, options: Options, budget: int) -> Certificate:
    rows, is_labelled, walk, form = pool
    if not walk.passed:
        raise _nothing_passed(walk, target)
    edge, digits = _best_edge(walk, rows)
    rule: Band | ClassRule
    if isinstance(rows, RankedRows):
        function = options.rank_by if callable(options.rank_by) else None
        rule = ClassRule(edge.repeat(rows.classes), None, function)
    else:
        rule = Band(torch.full_like(edge, -np.inf), edge)
        form = with_scale(form, options.scale, survey_of(rows), has_classes=False)

    calibrated = Calibrated(rule, target, rows, None, unknown=options.unknown, digits=digits)
    of_pool = read_record(make_record(calibrated, named_groups=False))
    record = make_record(calibrated._replace(rows=rows.take(is_labelled)), named_groups=False)
    # The labelled rows are the surer ones, so only the pool tells what new rows are like.
    record["unsure"] = of_pool.fields["unsure"]
    counts = PoolCounts(of_pool.rows, sum(of_pool.decided), int(budget), walk.first_cut)
    record["pool"] = counts._asdict()
    return Certificate(read_record(record), contents_of(rule, form))


def _best_edge(walk: Walk, rows: Rows | RankedRows) -> tuple[Tensor, frozenset[int]]:
    """The last cut that has passed, and its digits. One that splits a tie gives way to others."""
    scores = rows.confidence if isinstance(rows, RankedRows) else rows.scores.numpy()
    ties, passed = Ties(scores, minds_lone_scores=True), torch.from_numpy(walk.edges)[: walk.passed]
    for cut in passed.flip(0).tolist():
        if not ties.are_split_by(cut):
            edge, digits = ties.cleared(cut, passed.dtype, is_lower=False)
            return passed.new_tensor(edge), digits
    return passed[-1].clone(), frozenset([max(DIGITS)])


def read_pool(
    given: Arguments, correct: Values | None, target: Target, budget: Any, first_cut: Any
) -> Pool:
    plan = _read_plan(target, budget, first_cut)
    given = given._replace(labels=with_blanks_ignored(given.labels), is_pool=True)
    reading = read_arguments(given, with_blanks_ignored(correct), class_dim=None)
    values, labels = given.values.detach(), as_tensor(reading.labels, "labels").cpu().flatten()
    has_classes = reading.options.kind == "classes" and values.ndim == 2
    has_answers = reading.form.answers and values.ndim > 0 and values.numel() == len(values)
    if not (has_classes or has_answers):
        raise ValueError(
            "budget= needs (n, classes) scores with labels, or one sureness for each answer with "
            f"correct=, got scores of shape {tuple(values.shape)}. For two classes, pass "
            "torch.stack([0 * logits, logits], 1)."
        )
    if len(labels) != len(values):
        raise ValueError(
            f"Pass a label for each row of the pool, and {IGNORE} where there is none yet. Got "
            f"{len(labels):,} for scores of shape {tuple(values.shape)}."
        )
    require_rows(labels)
    _require_enough_labels(plan, len(labels))
    is_labelled = (labels.long() != IGNORE).numpy()
    rows: Rows | RankedRows
    if has_classes:
        rows = _ranked(reading, labels, is_labelled)
        confidence, is_wrong = rows.confidence, rows.top != rows.labels
    else:
        make_calibrator(reading.options).find_dim(values, None)  # it refuses the options of classes
        rows = Rows(values.cpu().flatten(), labels == 1).widened()
        require_finite(rows.scores, "scores")
        confidence, is_wrong = rows.scores.numpy(), ~rows.labels.numpy()

    order = _shuffled(values.reshape(len(labels), -1), plan, given.options.rank_by, target.seed)
    walk = Walk(confidence, order, is_labelled, is_labelled & is_wrong, plan)
    if not walk.owns_its_labels:
        raise ValueError(NOT_ITS_LABELS)
    if len(waiting := walk.waiting_rows()):
        warn(
            f"{len(waiting):,} row(s) were asked for and left blank, such as "
            f"{waiting[:6].tolist()}. The labels after them are waiting, and count only once these "
            f"have one. {HOW_TO_SKIP}"
        )
    return Pool(rows, is_labelled, walk, reading.form)


def _read_plan(target: Target, budget: Any, first_cut: Any) -> Plan:
    if target.keywords.keys() - {"seed"} != {"risk", "confidence"} or target.several:
        raise ValueError(
            f"budget= certifies one risk at a confidence level, got {target.keywords}."
        )
    if read_count(budget, "budget") > MOST_BUDGET:
        raise ValueError(
            f"budget must be at most {MOST_BUDGET:,}, got {budget:,}. With so many labels, a "
            "random sample certifies as much."
        )
    first_cut = None if first_cut is None else read_share(first_cut, "first_cut", one=True)
    return Plan(target.risk, target.confidence, int(budget), first_cut)


def _require_enough_labels(plan: Plan, pool: int) -> None:
    from torch_cutoff._calibration.certified.evidence import least_units

    least = least_units(plan.risk, 1 - plan.confidence, is_binomial=True)
    if least == np.inf:
        raise UncertifiableError(f"No number of labels can certify risk={plan.risk}.")
    if min(plan.budget, pool - count_aside(pool)) < least:
        raise UncertifiableError(
            f"risk={plan.risk} takes at least {least} labels with no error at this confidence "
            f"level. The budget is {plan.budget}, and {pool - count_aside(pool):,} of the pool's "
            "rows can be labelled. Several times as many certify far more.",
            int(least),
        )


def _ranked(reading: CalibrationInput, labels: Tensor, is_labelled: np.ndarray) -> RankedRows:
    logits, options = reading.scores.detach(), reading.options
    rows, known = RankedRows(logits.shape[1]), torch.from_numpy(np.flatnonzero(is_labelled))
    rank_by: Any = "softmax" if options.rank_by == "fitted" else options.rank_by
    rows.add(logits, torch.zeros_like(labels, dtype=torch.long), None, rank_by)
    labelled = logits.index_select(0, known.to(logits.device))
    _, truth, _ = read_hard_classes(labelled, labels[known], unknown=options.unknown)
    rows.labels[is_labelled] = truth.numpy(force=True)
    return rows


def _shuffled(scores: Tensor, plan: Plan, rank_by: Any, seed: int | None) -> np.ndarray:
    """An order that any change of the pool or the plan draws anew, so that old labels stand out.

    It hashes each row's lowest and highest score as they were given, which any device finds alike.
    """
    function = getattr(rank_by, "__name__", type(rank_by).__name__) if callable(rank_by) else None
    digest = hashlib.sha256(repr((*plan, function, seed)).encode())
    ends = scores if scores.shape[1] == 1 else torch.stack([scores.amin(1), scores.amax(1)], 1)
    digest.update(np.ascontiguousarray(ends.float().numpy(force=True), "<f4").data)
    # Unlike a Generator's, these draws are the same in every version of NumPy.
    return np.random.RandomState(np.frombuffer(digest.digest(), "<u4")).permutation(len(scores))


def _nothing_passed(walk: Walk, target: Target) -> UncertifiableError:
    from torch_cutoff._calibration.certified.advice import refusal

    if wanted := len(walk.next_rows(None)):
        return UncertifiableError(
            f"No cut has passed yet. Label at least the {wanted:,} rows that rows_to_label gives.",
            wanted + int(walk.is_labelled.sum()),
        )
    labelled, errors = walk.seen_in_first_cut()
    reason = (
        f"The first cut, which decides the surest {walk.first_cut:.0%} of the pool, cannot pass "
        f"risk={target.risk} within the budget and the pool: {errors:,} of its {labelled:,} "
        "labelled rows were wrong. Another budget, risk or first_cut needs a blank column."
    )
    return refusal(target.confidence, [UncertifiableError(reason)])
