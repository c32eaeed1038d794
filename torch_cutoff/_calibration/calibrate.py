"""One entry for every target."""

from typing import Any, Literal, Unpack, overload

from torch_cutoff._calibration.calibrators import Options, calibrate_arrays
from torch_cutoff._calibration.ranked_rows import Ranking
from torch_cutoff._input.arrays import Values, as_floats, require_class_order, require_same_order
from torch_cutoff._input.class_rows import has_many_classes
from torch_cutoff._input.columns import column_names
from torch_cutoff._input.naming import name_classes, number_labels
from torch_cutoff._input.targets import SharedTargets, Targets, read_target, spell_out_targets
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.confidence import RankBy


@overload
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = ...,
    groups: Any = ...,
    pos_label: Any = ...,
    rank_by: Literal["softmax"] | RankBy,
    per_class: bool = ...,
    class_dim: int | None = ...,
    unknown_label: Any = ...,
    seed: int | None = ...,
    **target: Unpack[SharedTargets],
) -> ClassRule: ...


@overload
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = ...,
    groups: Any = ...,
    rank_by: Ranking = ...,
    per_class: bool = ...,
    class_dim: int | None = ...,
    unknown_label: Any = ...,
    seed: int | None = ...,
    **target: Unpack[SharedTargets],
) -> Band | ClassRule: ...


@overload
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = ...,
    groups: Any = ...,
    pos_label: Any = ...,
    seed: int | None = ...,
    **target: Unpack[Targets],
) -> Band: ...


@spell_out_targets
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = None,
    groups: Any = None,
    pos_label: Any = None,
    rank_by: Ranking = "fitted",
    per_class: bool = False,
    class_dim: int | None = None,
    unknown_label: Any = None,
    seed: int | None = None,
    **target: Unpack[Targets],
) -> Band | ClassRule:
    """Choose which rows to abstain on, from the scores and labels of held-out rows.

    Pass one target, which is one of the keywords below. No gradient flows through the result.

    With several tasks, a target may be a list with a value for each, or a dict by the names of a
    data frame's columns. A task that cannot meet its target abstains, with a warning.

    Args:
        scores: One score for each row, where higher means positive; a column of such scores for
            each task; or ``(n, classes)`` logits. They may have more dimensions, for images or
            sequences.
        labels: For scores, a bool, 0 or 1, or -1 or +1 for each. For logits, each row's class
            index. The label -100 leaves a row out.
        weight: How many rows each row counts for. A weight of 0 leaves a row out.
        groups: An identifier for each row, where rows belong together, as a patient's samples do.
            With a ``confidence``, the groups are then the independent units. Each image or sequence
            of a dense input is a group, unless this is False.
        pos_label: The positive one of two named classes.
        rank_by: With many classes, the confidence score. ``"fitted"`` learns one from these rows
            where that clearly helps, and ``"softmax"`` keeps the order of the top softmax. It may
            also be your own function from ``(n, classes)`` logits to ``(n,)``.
        per_class: With many classes and ``gamma`` or ``error_rate``, whether each class gets an
            edge of its own. ``ppv`` always gives it one, and the other targets refuse this.
        class_dim: For images or sequences, the dimension that holds the classes. By default it is
            1.
        unknown_label: With logits of classes, the label of rows that belong to none of them, such
            as -1. Any answer on such a row is wrong.
        seed: With a ``confidence``, it draws any rows that are set aside. Choose it at random,
            and only once, and the guarantee is exact. By default a hash of the rows draws them.

    Keyword Args:
        coverage: Make the fewest errors while deciding at least this share of the rows.
        risk: Decide the most rows while at most this share of them is wrong.
        miss_rate: Rule out at most this share of positives.
        npv: At least this share of the rows ruled out is negative.
        false_alarm_rate: Rule in at most this share of negatives.
        ppv: At least this share of the rows ruled in is positive; with many classes, of the rows
            decided as each class. A target for one edge alone gives a single cut.
        costs: The least mean cost, for ``dict(miss=, false_alarm=, abstain=)``, or with many
            classes ``dict(error=, abstain=)``.
        prevalence: The share of positives where the band will be used; with many classes, each
            class's share.
        confidence: The confidence level, for ``risk`` and the targets for the edges. With at least
            this probability, the target holds on new rows from the same distribution. Each task has
            that promise on its own. Without it, a target holds on these rows only.
        error_rate: At most this share of all rows is decided wrongly.
        gamma: The penalty of the paper's linear program, as in ``cutoff_interval``.

    Returns:
        A ``Band`` for scores, or a ``ClassRule`` for logits of classes. Both have ``decide``.

    Raises:
        UncertifiableError: If the rows cannot certify the target at that ``confidence``.

    Examples:
        >>> import torch
        >>> calibrate(torch.arange(1.0, 7.0), [0, 0, 1, 0, 1, 1], coverage=0.6)
        Band(lower=tensor(3.), upper=tensor(4.))
    """
    goal = read_target(target, seed=seed)
    require_same_order(scores=scores, labels=labels, weight=weight, groups=groups)
    score = as_floats(scores, "scores")
    label, unknown = number_labels(labels, pos_label, unknown_label, weight)
    options = Options(rank_by=rank_by, per_class=per_class, unknown=unknown)
    if has_many_classes(score, label):
        require_class_order(scores, "scores")
        names = column_names(scores)
        name_classes(label, weight, names, unknown_label, lambda: score.argmax(1))  # it may refuse
        options = options._replace(kind="classes", names=names)
    else:
        options = options._replace(kind="tasks", names=column_names(scores, labels))
    return calibrate_arrays(options, score, label, goal, weight, groups, class_dim).rule
