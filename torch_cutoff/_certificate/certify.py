"""From scores and labels to a certificate."""

from typing import Any, Unpack

from torch_cutoff._calibration.by_subgroup import Calibrated
from torch_cutoff._calibration.calibrators import Options, calibrate_arrays
from torch_cutoff._calibration.ranked_rows import Ranking
from torch_cutoff._certificate.arguments import Arguments, read_arguments
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.labelling import certify_pool, read_pool
from torch_cutoff._certificate.make_record import make_record
from torch_cutoff._certificate.score_format import Form, contents_of, survey_of, with_scale
from torch_cutoff._input.arrays import Values, as_floats, require_same_order
from torch_cutoff._input.groups import are_named
from torch_cutoff._input.labels import read_unknown
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.scales import Scale, read_scale
from torch_cutoff._input.targets import (
    SampleTargets,
    read_target,
    require_one_population,
    spell_out_targets,
)
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.record import read_record


@spell_out_targets
def certify(
    scores: Values,
    labels: Values | None = None,
    *,
    correct: Values | None = None,
    confidence: float | None = 0.95,
    scale: Scale | None = None,
    classes: Any = None,
    weight: Values | None = None,
    groups: Any = None,
    by: Any = None,
    pos_label: Any = None,
    rank_by: Ranking = "fitted",
    per_class: bool = False,
    class_dim: int | None = None,
    unknown_label: Any = None,
    seed: int | None = None,
    rule: Band | ClassRule | None = None,
    budget: int | None = None,
    first_cut: float | None = None,
    **target: Unpack[SampleTargets],
) -> Certificate:
    """Choose which rows to abstain on, and keep that rule together with its promise.

    It takes the targets and options of ``calibrate``, and finds the same rule. Its edges also keep
    clear of tied scores, which another precision could otherwise carry across them.

    Args:
        scores: The scores of held-out rows: one for each row and task, or the logits or the
            probabilities of the classes. With ``correct``, any number that rises with how sure an
            answer is.
        labels: Each row's class, as an index or a name.
        correct: In place of ``labels``, whether each generated answer was right. A decision's
            ``accepted`` then means "give this answer", and ``risk`` is the share of the given
            answers that are wrong.
        confidence: The confidence level: the probability that the target holds on new rows. With
            None, it holds on these rows only, and may be one that cannot be certified, such as
            ``coverage``.
        scale: What the scores are: ``"logits"``, ``"probabilities"``, or ``"scores"`` of any other
            kind. By default it is inferred from all these rows, and printed. The rule for
            probabilities of classes is on their logarithms.
        classes: The names of the classes or tasks, in the columns' order, or as a dict like
            ``id2label``. By default a data frame's columns. With one score, the negative class and
            then the positive one.
        weight: How many rows each row counts for. A weight of 0 leaves a row out. With a
            ``confidence``, every weight must be 0 or 1.
        groups: An identifier for each row, where rows belong together, as a patient's samples do.
            With a ``confidence``, the groups are then the independent units. Each image or sequence
            of a dense input is a group, unless this is False.
        by: Each row's subgroup, such as its site or age group. Each gets its own edges, and the
            promise holds in all of them at once. One that cannot be certified abstains, with a
            warning. ``decide`` then needs ``by`` too.
        pos_label: The positive one of two named classes.
        rank_by: With many classes, the confidence score, as for ``calibrate``.
        per_class: Whether each class gets an edge of its own, as for ``calibrate``.
        class_dim: For images or sequences, the dimension of the classes. By default it is 1.
        unknown_label: With scores of classes, the label of rows that belong to none of them, such
            as -1 or ``"other"``. Any answer on such a row is wrong.
        seed: With a ``confidence``, it draws any rows that are set aside. Choose it at random,
            and only once, and the guarantee is exact. By default a hash of the rows draws them.
        rule: A ``Band`` or ``ClassRule`` that was fixed before these rows were seen. It is tested
            as it is, and no other is searched for.
        budget: For a pool that ``rows_to_label`` chose rows from, the budget that it was given.
        first_cut: With ``budget``, the first cut that it was given, if any.
        **target: One target, such as ``risk=0.05``. ``calibrate`` lists them.

    Returns:
        A ``Certificate``, which can ``decide``, ``save`` and be printed.

    Raises:
        UncertifiableError: If the rows cannot certify the target at that ``confidence``.

    Examples:
        >>> certificate = certify(range(100), correct=[n > 20 for n in range(100)], risk=0.05)
        >>> certificate.decide([10, 90]).accepted
        tensor([False,  True])
    """
    goal = read_target({**target, "confidence": confidence}, seed=seed)
    require_same_order(
        scores=scores, labels=labels, correct=correct, weight=weight, groups=groups, by=by
    )
    require_one_population(goal, by)
    options = Options(
        rank_by=rank_by,
        per_class=per_class,
        unknown=read_unknown(unknown_label),
        scale=read_scale(scale),
        rule=rule,
        is_for_certificate=True,
    )
    given = Arguments(
        scores=scores,
        values=as_floats(scores, "scores"),
        labels=labels,
        classes=classes,
        options=options,
        weight=weight,
        pos_label=pos_label,
    )
    if budget is not None:
        _require_none_beside_budget(
            weight=weight, groups=groups, by=by, class_dim=class_dim, rule=rule, per_class=per_class
        )
        pool = read_pool(given, correct, goal, budget, first_cut)
        return certify_pool(pool, goal, options, budget)
    if first_cut is not None:
        raise ValueError("first_cut belongs to a pool's budget. Pass budget= too, or leave it out.")
    options, values, numbers, weight, form = read_arguments(given, correct, class_dim)
    calibrated = calibrate_arrays(options, values, numbers, goal, weight, groups, class_dim, by)
    if isinstance(calibrated.rule, Band):  # the scale of classes had to be known beforehand
        assert isinstance(calibrated.rows, Rows)
        form = with_scale(form, scale, survey_of(calibrated.rows), has_classes=False)
    return certificate_of(calibrated, form, groups)


def certificate_of(calibrated: Calibrated, form: Form, groups: Any) -> Certificate:
    record = read_record(make_record(calibrated, are_named(groups)))
    return Certificate(record, contents_of(calibrated.rule, form))


def _require_none_beside_budget(per_class: bool, **options: Any) -> None:
    options["per_class"] = per_class or None
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(
            f"budget= takes no {given[0]}: it is for a pool of independent rows that count once "
            "each. Label a random sample instead, and leave budget out."
        )
