"""The one path from scores and labels to a rule, which every way to calibrate takes.

A calibrator is given batches, and then finds the rule for a target. ``make_calibrator`` builds the
one for a kind of scores: two classes in one task or several, logits of classes, or how sure some
generated answers are.
"""

import itertools
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import Calibrated, find_in_subgroups
from torch_cutoff._calibration.given_rule import (
    check_given_band,
    check_given_rule,
    read_class_rule,
    read_given_band,
)
from torch_cutoff._calibration.prevalence import at_prevalence
from torch_cutoff._calibration.prototypes import Recall
from torch_cutoff._calibration.ranked_rows import RankedRows, Ranking
from torch_cutoff._calibration.sample import like_scores, samples
from torch_cutoff._calibration.tasks import calibrate_tasks, tested_band, warn_of_gaps
from torch_cutoff._calibration.ties import find_clear_of_ties
from torch_cutoff._calibration.top_class import (
    check_edges,
    check_rows,
    find_edges,
    learn_confidence,
    sample_edges,
)
from torch_cutoff._input.arrays import Values, as_tensor
from torch_cutoff._input.class_rows import read_hard_classes
from torch_cutoff._input.columns import Names
from torch_cutoff._input.groups import (
    MAY_MEAN_BY,
    are_named,
    groups_of_rows,
    read_subgroups,
    warn_if_groups_unused,
)
from torch_cutoff._input.labels import IGNORE, NEEDS_CLASSES, Unknown
from torch_cutoff._input.mistakes import (
    warn_if_chosen,
    warn_if_one_hot,
    warn_if_probabilities,
    warn_if_reversed,
    warn_if_scorers,
)
from torch_cutoff._input.rows import (
    Batch,
    Rows,
    as_rows,
    check_sample,
    find_class_dim,
    read_class_dim,
    read_rows,
    require_finite,
    require_rows,
)
from torch_cutoff._input.scales import Scale, take_survey
from torch_cutoff._input.targets import MANY_CLASS_COSTS, Target, UncertifiableError
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, rule_with
from torch_cutoff._rules.confidence import Confidence, describe, top_margin
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._solvers.problem import Temperature, pose_rivals
from torch_cutoff._solvers.solver import Limits, Solver

Part = TypeVar("Part", Rows, RankedRows)
FEW_GROUPS = 50  # so few are more often sites or age groups than patients
TELLING_SCORES = 20  # with so many distinct ones, no two samples are equal by chance
ANSWER_TARGETS = {"risk", "coverage", "error_rate", "costs", "confidence", "seed"}


class Options(NamedTuple):
    kind: Literal["tasks", "classes", "answers"] = "tasks"
    rank_by: Ranking | Recall = "fitted"
    per_class: bool = False
    unknown: Unknown | None = None
    names: Names = None  # of the classes or tasks
    constrained: Solver | None = None  # that of a layer with constraints
    has_loader: bool = False  # so a band's rows are copied to the CPU, in float32 or wider
    warns_of_gaps: bool = True  # of a band that decides no row
    scale: Scale | None = None  # if the user told it
    rule: Any = None  # one that was fixed beforehand, as the user gave it
    is_for_certificate: bool = False  # so its edges clear their ties, even without a confidence


class Calibrator(ABC, Generic[Part]):
    def __init__(self, options: Options) -> None:
        self.options = options
        self.parts: list[Part] = []
        self.sizes: list[tuple[int, int]] = []  # each batch's items, such as images, and its rows

    @abstractmethod
    def find_dim(self, scores: Tensor, class_dim: int | None) -> int | None:
        """The dimension of an array's classes, if it has any."""

    @abstractmethod
    def line_up(self, target: Target, columns: int) -> Target:
        """Check that the target suits the options, and put its values in the columns' order."""

    @abstractmethod
    def add(self, batch: Batch) -> None:
        """Check a batch, and keep what ``find`` needs of it."""

    def add_rows(self, rows: Part, sizes: list[tuple[int, int]]) -> None:
        """In place of any ``add``: rows that were read already, from batches of these sizes."""
        self.parts, self.sizes = [rows], sizes

    def gather(self, sync: bool, is_certifying: bool) -> None:
        """With ``sync``, take every rank's rows. The options stay, since they need not pickle."""
        ranks = distributed.collect((self.parts, self.sizes), sync)
        if is_certifying and len(ranks) > 1:
            _require_rows_of_their_own([parts for parts, _ in ranks])
        self.parts = [part for parts, _ in ranks for part in parts]
        self.sizes = [size for _, sizes in ranks for size in sizes]

    @torch.no_grad()
    def find(self, target: Target, groups: Any, by: Any = None) -> Calibrated:
        """``groups`` and ``by`` are as the user gives them, for all the batches in turn."""
        if not self.sizes:
            require_rows(torch.empty(0))
        codes = groups_of_rows(groups, self.sizes)
        partition = None if by is None else read_subgroups(by, self.sizes)
        rows, target = self._prepare(target, codes)
        clears_ties = self.options.is_for_certificate or target.confidence is not None
        find = partial(find_clear_of_ties, self._find) if clears_ties else self._find
        try:
            if partition is None:
                calibrated = find(rows, target, codes)
            else:
                calibrated = find_in_subgroups(find, rows, target, codes, partition)
        except UncertifiableError as error:
            if by is None and codes is not None and are_named(groups) and codes.max() < FEW_GROUPS:
                error.args = (f"{error} {MAY_MEAN_BY}",)
            raise
        return calibrated._replace(is_given=self.options.rule is not None)

    @abstractmethod
    def _prepare(self, target: Target, groups: np.ndarray | None) -> tuple[Part, Target]:
        """All the rows, checked and ranked, and the target in the order of their columns."""

    @abstractmethod
    def _find(self, rows: Part, target: Target, groups: np.ndarray | None) -> Calibrated:
        """For the rows that ``_prepare`` gave, or for some of them."""

    def _limits(self, target: Target, classes: int | None = None) -> Limits | None:
        """What a certified rule must meet. Without a confidence, the LP meets the constraints."""
        solver, free = self.options.constrained, classes if classes and target.ppv else 1
        return None if solver is None or target.confidence is None else solver.limits(classes, free)


def _require_rows_of_their_own(ranks: list[list[Any]]) -> None:
    """No index can show that two ranks hold the same rows, but their scores do."""

    def scores_of(part: Rows | RankedRows) -> np.ndarray:
        return part.confidence if isinstance(part, RankedRows) else part.scores.numpy().ravel()

    ascending = [np.sort(np.concatenate([[], *map(scores_of, parts)])) for parts in ranks]
    telling = [scores for scores in ascending if len(np.unique(scores)) >= TELLING_SCORES]
    for one, other in itertools.combinations(telling, 2):
        if len(one) == len(other) and np.allclose(one, other, rtol=1e-5, atol=0):
            raise ValueError(
                "confidence needs each row once, but two processes hold the same rows. Give each "
                "its own part of them, or set model.cutoff.sync = False."
            )


def make_calibrator(options: Options) -> Calibrator[Any]:
    match options.kind:
        case "tasks":
            return TaskCalibrator(options)
        case "classes":
            return ClassCalibrator(options)
        case "answers":
            return AnswerCalibrator(options)


def calibrate_arrays(
    options: Options,
    scores: Tensor,
    labels: Values,
    target: Target,
    weight: Values | None = None,
    groups: Any = None,
    class_dim: int | None = None,
    by: Any = None,
) -> Calibrated:
    """For rows that are all at hand, as one batch. The rule lies on the scores' device."""
    calibrator = make_calibrator(options)
    warn_if_groups_unused(groups, target)
    calibrator.add(Batch(scores, calibrator.find_dim(scores, class_dim), labels, weight))
    if target.confidence is not None and weight is None and options.kind != "tasks":
        _warn_if_not_random(scores, as_tensor(labels, "labels"))
    calibrated = calibrator.find(target, groups, by)
    rule = calibrated.rule
    parts = (part.to(scores.device) if isinstance(part, Tensor) else part for part in rule)
    return calibrated._replace(rule=type(rule)._make(parts))


def _warn_if_not_random(scores: Tensor, labels: Tensor) -> None:
    """For a pool of single rows, most of which have no label."""
    is_labelled = labels.long().flatten() != IGNORE
    if scores.ndim <= 2 and 2 * is_labelled.sum() < len(is_labelled):
        rows = scores.detach().reshape(len(is_labelled), -1)
        warn_if_chosen(top_margin(rows)[0] if rows.shape[1] > 1 else rows[:, 0], is_labelled)


class TaskCalibrator(Calibrator[Rows]):
    """Find a band for each task."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if options.per_class or options.rank_by != "fitted":
            raise ValueError(
                "rank_by and per_class need (n, classes) logits, got one score for each label."
            )
        if options.unknown is not None:
            raise ValueError(NEEDS_CLASSES)
        self.shape: tuple[int, ...] = ()  # of the scores, if they are one array

    def find_dim(self, scores: Tensor, class_dim: int | None) -> None:
        if class_dim is not None:
            warn_of_unused("class_dim", "there is one score for each label")

    def line_up(self, target: Target, columns: int) -> Target:
        if self.options.constrained and target.several and target.confidence is None:
            raise ValueError(
                f"The layer's constraints need one {target.several[0]} for all tasks, got several."
            )
        if self.options.rule is not None:
            check_given_band(self.options.rule, target, columns, self.options.constrained)
        return target.for_tasks(columns, self.options.names)

    def add(self, batch: Batch) -> None:
        scores, dim, labels, weight, _ = batch
        if self.options.has_loader:  # copies, since a view would keep a batch that it may reuse
            rows = read_rows(*as_rows(scores, labels, weight, dim)).widened()
            rows = Rows._make(p if p is None else p.to("cpu", copy=True) for p in rows)
        else:
            rows, self.shape = read_rows(scores, labels, weight), scores.shape
        self.parts.append(rows)
        self.sizes.append((len(scores), rows.scores.shape[-1]))

    def _prepare(self, target: Target, groups: np.ndarray | None) -> tuple[Rows, Target]:
        rows = _joined(self.parts)
        warn_if_one_hot(rows, self.shape)
        return rows, self.line_up(target, rows.count_tasks())

    def _find(self, rows: Rows, target: Target, groups: np.ndarray | None) -> Calibrated:
        names, rule = self.options.names, self.options.rule
        solver = self.options.constrained if target.confidence is None else None
        if solver:
            check_sample(rows)  # constraints may tie the tasks together, so none can be left out
        rule = None if rule is None else read_given_band(rule, rows.scores)
        band, failures = calibrate_tasks(rows, target, groups, names, rule, self._limits(target))
        if solver:
            weighted = rows if target.prevalence is None else at_prevalence(rows, target.prevalence)
            band = Band(*solver.solve_band(weighted, target, Temperature()).edges.unbind())
        if self.options.warns_of_gaps:
            warn_of_gaps(rows, band, target, failures, names)
        return Calibrated(band, target, rows, groups, list(failures))


def _joined(parts: list[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    scores = torch.cat([part.scores for part in parts], -1)
    labels = torch.cat([part.labels for part in parts], -1)
    if all(part.weight is None for part in parts):
        return Rows(scores, labels)
    weights = [torch.ones_like(p.scores) if p.weight is None else p.weight for p in parts]
    return Rows(scores, labels, torch.cat(weights, -1))


class ClassCalibrator(Calibrator[RankedRows]):
    """Find a confidence score, and the edge that it must pass. Each process keeps one part."""

    confidence: Confidence

    def find_dim(self, scores: Tensor, class_dim: int | None) -> int | None:
        classes = scores.shape[read_class_dim(class_dim, scores.ndim)]
        return find_class_dim(scores.shape, classes, class_dim)

    def line_up(self, target: Target, columns: int) -> Target:
        if self.options.per_class and not (target.is_linear or target.ppv is not None):
            raise ValueError(
                f"per_class works with gamma, error_rate or ppv, got {target.keywords}. Leave it "
                "out for one shared edge, or pass ppv= for a promise about each class."
            )
        if self.options.rule is not None:
            check_given_rule(self.options.rule, target, columns, self.options.constrained)
            if self.options.rank_by != "fitted":
                raise ValueError("rule= brings its own confidence score. Leave out rank_by.")
        if self.options.constrained and target.prevalence is not None and not target.confidence:
            raise ValueError("With many classes, the layer's constraints take no prevalence.")
        return target.for_classes(columns, self.options.names, self.options.unknown)

    def add(self, batch: Batch) -> None:
        (scores, dim, labels, weight, hidden), rank_by = batch, self.options.rank_by
        unknown = self.options.unknown
        logits, labels, weight = read_hard_classes(scores, labels, weight, None, dim, unknown)
        self.parts = self.parts or [RankedRows(logits.shape[1])]
        if self.options.scale != "scores":
            warn_if_probabilities(logits, 1, may_wait=True)
        if self.options.has_loader:  # whose logits are not kept
            self.parts[0].survey = self.parts[0].survey.joined(take_survey(logits, True))
        elif self.options.scale is None:
            warn_if_scorers(logits, labels, weight)
        if self.options.rule is not None:
            rule = read_class_rule(self.options.rule, logits.shape[1])
            confidence, top = rule.rank(logits.detach())
            self.parts[0].add_described(labels, weight, (confidence[None], top))
        elif isinstance(rank_by, Recall):
            assert hidden is not None
            described = describe(logits, hidden, rank_by.prototypes)
            self.parts[0].add_described(labels, weight, described)
        else:
            self.parts[0].add(logits, labels, weight, rank_by)
        self.sizes.append((len(scores), len(logits)))

    def _prepare(self, target: Target, groups: np.ndarray | None) -> tuple[RankedRows, Target]:
        (rows, *others), options = self.parts, self.options
        for other in others:
            rows.extend(other)
        target = self.line_up(target, rows.classes)
        if isinstance(options.rank_by, Recall) and target.confidence is not None:
            options.rank_by.warn_if_same_rows(rows.confidence)
        check_rows(rows)
        if options.rule is None:
            self.confidence = learn_confidence(rows, target, groups, options.rank_by)
        return rows, target

    def _find(self, rows: RankedRows, target: Target, groups: np.ndarray | None) -> Calibrated:
        options = self.options
        if options.rule is not None:
            rule = read_class_rule(options.rule, rows.classes)
            check_edges(rule.edge, rows, target, groups, options.names)
        elif options.constrained and target.confidence is None:
            rule = self._constrained(rows, target, options.constrained)
        else:
            limits = self._limits(target, rows.classes)
            edge = find_edges(rows, target, groups, options.per_class, limits)
            rule = rule_with(edge, self.confidence)
        return Calibrated(rule, target, rows, groups, unknown=options.unknown)

    def _constrained(self, rows: RankedRows, target: Target, solver: Solver) -> ClassRule:
        """Only a top class that is wrong can be decided wrongly, so it is the row's rival."""
        weight, classes = rows.weight_or_ones(), rows.classes
        columns = rows.confidence, rows.top.astype(np.int64), weight * (rows.top != rows.labels)
        total = torch.from_numpy(weight).sum()
        as_rivals = Rows(*map(torch.from_numpy, columns))
        rivals = pose_rivals(as_rivals, total, target, classes, self.options.per_class)
        return ClassRule(solver.solve_classes(rivals, Temperature(), classes).expand(classes))


class AnswerCalibrator(Calibrator[Rows]):
    """Find which generated answers to give. A batch's labels say whether each was correct.

    The band has no lower side, since an answer that is surely wrong is no answer.
    """

    def find_dim(self, scores: Tensor, class_dim: int | None) -> None:
        if self.options.rank_by != "fitted" or self.options.per_class or class_dim is not None:
            raise ValueError(
                "rank_by, per_class and class_dim are for logits of classes, not correct=."
            )

    def line_up(self, target: Target, columns: int) -> Target:
        has_other_costs = target.costs is not None and target.costs.keys() != MANY_CLASS_COSTS
        if target.keywords.keys() - ANSWER_TARGETS or target.several or has_other_costs:
            raise ValueError(
                f"correct= takes one risk, got {target.keywords}. With confidence=None it also "
                "takes coverage, error_rate or costs=dict(error=, abstain=)."
            )
        if self.options.rule is not None:
            band = check_given_band(self.options.rule, target, 1, None)
            if band.lower > -np.inf:
                raise ValueError(
                    f"With correct=, a rule has no lower edge, got {band.tolist()}. To give the "
                    "answers above a threshold, pass Band(-math.inf, threshold)."
                )
        return target

    def add(self, batch: Batch) -> None:
        sureness, marks = batch.scores, as_tensor(batch.labels, "correct")
        is_one_column = sureness.ndim > 0 and sureness.shape[1:].numel() <= 1
        if not is_one_column or marks.numel() != sureness.numel():
            raise ValueError(
                "Pass one sureness, and one value of correct, for each answer, got shapes "
                f"{tuple(sureness.shape)} and {tuple(marks.shape)}."
            )
        rows = read_rows(sureness.flatten(), marks.flatten(), batch.weight).widened()
        require_finite(rows.scores, "scores")
        self.parts.append(rows)
        self.sizes.append((len(rows.scores), len(rows.scores)))

    def _prepare(self, target: Target, groups: np.ndarray | None) -> tuple[Rows, Target]:
        rows, target = _joined(self.parts), self.line_up(target, 1)
        warn_if_reversed(rows, deviations=2, remedy="check that correct is True for right answers")
        return rows, target

    def _find(self, rows: Rows, target: Target, groups: np.ndarray | None) -> Calibrated:
        (sample,) = samples(rows, groups, target)
        require_rows(torch.from_numpy(sample.scores))
        if self.options.rule is not None:
            given = read_given_band(self.options.rule, rows.scores)
            return Calibrated(tested_band(given, rows, target, groups), target, rows, groups)
        if target.confidence is None:
            (edge,) = sample_edges(sample, [np.ones_like(sample.labels)], target, classes=1)
        else:
            from torch_cutoff._calibration.certified.procedures import certified_risk

            _, edge = certified_risk(sample, target, "above")
        band = Band(*like_scores(np.array([-np.inf, edge]), rows.scores))
        warn_of_gaps(rows, band, target, {})
        return Calibrated(band, target, rows, groups)
