"""Fit, drop some rows, and fit again: the door to the three recipes."""

from typing import Any, Literal, Unpack

import numpy as np

from torch_cutoff._input.arrays import Values, read_count, require_same_order
from torch_cutoff._input.targets import SampleTargets, Target, read_target, spell_out_targets
from torch_cutoff._refit.adapters import is_estimator
from torch_cutoff._refit.containers import Collate, require_usable
from torch_cutoff._refit.judge import Judge
from torch_cutoff._refit.result import Outcome, RefitResult
from torch_cutoff._refit.rounds import refit_in_rounds
from torch_cutoff._refit.scoring import Scoring
from torch_cutoff._refit.suspects import refit_without_suspects
from torch_cutoff._refit.trainer import Trainer, assign_folds, read_labels
from torch_cutoff._refit.widest_gap import refit_to_widest_gap
from torch_cutoff._runtime.notices import each_warning_once, progress_bar, warn_of_unused

FOLDS = 5


@each_warning_once()
@spell_out_targets
def refit(
    fit: Any,
    inputs: Any,
    labels: Values,
    *,
    drop: Literal["band", "suspects"] = "band",
    weight: Values | None = None,
    rounds: int = 1,
    folds: int | None = None,
    groups: Any = None,
    classes: Any = None,
    pos_label: Any = None,
    scale: Literal["logits", "probabilities"] | None = None,
    seed: int = 0,
    batch_size: int = 1024,
    collate_fn: Collate | None = None,
    progress: bool = True,
    **target: Unpack[SampleTargets],
) -> RefitResult:
    """Fit a model, and then fit it again without the rows that may have misled it.

    Without a target, it chooses those rows itself, and keeps the plain fit unless the refit is
    better. With one, it always refits outside that target's band. The result's band comes from
    training rows. To deploy, certify on held-out ones.

    Args:
        fit: A scikit-learn estimator, or ``fit(inputs, labels)``, which trains a new model and
            returns it: a module, a fitted estimator or any function from inputs to scores. Fits may
            share only parts that are frozen.
        inputs: A tensor, array, sparse matrix, data frame, list or map-style dataset, torch's or
            Hugging Face's. ``fit`` gets the same kind, or a ``Subset`` for torch's dataset. Of
            tuples, the first item is scored. An estimator may take a precomputed kernel.
        labels: One for each row of ``inputs``: of two classes, class indices, or names. An
            estimator gets names as they are, and a function gets their indices.
        drop: ``"band"`` drops the rows nearest to the boundary. ``"suspects"`` drops those whose
            labels are surely wrong out of fold, and takes no target.
        weight: How many rows each row counts for. An estimator gets those of its rows as
            ``sample_weight``, and a function as a third argument. They also weigh a target and the
            comparison of fits. A row with a weight of 0 is never a suspect.
        rounds: With a target, the most refits. Every round judges all rows afresh, and the loop
            stops when the kept rows stay the same.
        folds: Judge each row by a model that was fitted on the other folds. Use it for a model that
            memorises its training rows. It is 5 for suspects, and for ``groups`` without a target.
        groups: An identifier for each row. Rows that share one stay in one fold.
        classes: The labels' values, in the order of the scorer's columns. By default they are
            sorted. Of two, the second is positive.
        pos_label: The positive one of two named classes. ``fit`` then gets bool labels.
        scale: Without a target, whether your function's scorer gives ``"logits"`` or
            ``"probabilities"``. By default that is inferred once, from its first scores.
        seed: It fixes the folds.
        batch_size: How many rows are scored at once, for a dataset or a module.
        collate_fn: It makes a batch to score from a list of rows, as a ``DataLoader``'s does. Pass
            it for graphs, or for rows of unequal length.
        progress: Whether a long run shows a progress bar.
        **target: At most one target, such as ``risk=0.05``. ``calibrate`` lists them. It takes no
            ``confidence``.

    Returns:
        A result that prints its reason, and unpacks as ``scorer, band, rounds``. It has these
        attributes:

        - ``scorer``: The model that was kept. An estimator is at ``scorer.estimator``.
        - ``first``: The plain fit on all rows, in the same form, to compare it with. It is None if
            ``fit`` trained one model in place, which only a target without folds allows.
        - ``band``: The rule for its own scores on all rows. If no band was asked for or chosen, it
            decides every row that is not exactly on the boundary.
        - ``rounds``: For each band that led to the scorer, that ``band``, the mask of the rows that
            it ``kept``, and a ``summary``.
        - ``refitted``, ``reason`` and ``fits``: Whether the refit was kept, why, and how many fits
            it all took.
        - ``dropped``: The positions of the rows that the scorer was not fitted on.
        - ``suspects`` and ``suggested``: With ``drop="suspects"``, the positions of the labels to
            review, worst first, and the label that each seems to deserve.
        - ``classes``: The labels in the order of the scorer's columns, unless they are indices.

    Raises:
        RefitError: A target's band left one class or none, or no band met the target.

    Examples:
        >>> import torch
        >>> def fit(inputs, labels):
        ...     middle = (inputs[labels == 0].mean() + inputs[labels == 1].mean()) / 2
        ...     return lambda new: new - middle
        >>> result = refit(fit, torch.arange(6.0), torch.tensor([0, 0, 1, 0, 1, 1]), coverage=0.6)
        >>> result.dropped
        array([2, 3])
        >>> labels = (torch.arange(40) >= 20).long()
        >>> labels[1] = 1
        >>> refit(fit, torch.arange(40.0), labels, drop="suspects").suspects[0].item()
        1
    """
    goal = _read_goal(target)
    rounds, batch_size = read_count(rounds, "rounds"), read_count(batch_size, "batch_size")
    _require_one_recipe(goal, drop, rounds, scale)
    truth = read_labels(fit, inputs, labels, pos_label, classes, has_target=goal is not None)
    require_same_order(inputs=inputs, labels=labels, weight=weight, groups=groups)
    truth = truth.with_weight(weight)
    require_usable(inputs, collate_fn, fit if is_estimator(fit) else None)
    if folds is None and groups is not None and goal is not None:
        raise ValueError("groups only shapes the folds, got folds=None. Pass folds too.")
    if folds is None and (groups is not None or drop == "suspects"):
        folds = FOLDS
    fold = None if folds is None else assign_folds(truth.indices, folds, groups, seed)

    with progress_bar("refitting", "fit", progress) as bar:
        scoring = Scoring(len(truth.known), batch_size, collate_fn, progress)
        compares = goal is None or fold is not None
        trainer = Trainer(fit, inputs, truth, scoring, bar, compares)
        if goal is not None:
            outcome = refit_in_rounds(trainer, goal, rounds, fold)
        elif drop == "band":
            outcome = refit_to_widest_gap(Judge(trainer, scale), fold)
        else:
            assert fold is not None
            outcome = refit_without_suspects(Judge(trainer, scale), fold)
    return _result_of(outcome, trainer)


def _read_goal(keywords: SampleTargets) -> Target | None:
    given = {name for name, value in keywords.items() if value is not None}
    has_strangers = keywords.keys() - SampleTargets.__annotations__.keys()
    return read_target(keywords, SampleTargets) if given or has_strangers else None


def _require_one_recipe(goal: Target | None, drop: str, rounds: int, scale: str | None) -> None:
    if drop not in ("band", "suspects"):
        raise ValueError(f'drop must be "band" or "suspects", got {drop!r}.')
    if scale not in (None, "logits", "probabilities"):
        raise ValueError(f'scale must be "logits" or "probabilities", got {scale!r}.')
    if goal is None and rounds != 1:
        raise ValueError(
            "rounds repeats the two steps for a target. Pass one, or leave rounds out."
        )
    if goal is not None and drop == "suspects":
        raise ValueError(
            f'drop="suspects" chooses its rows without a band, so it takes no target, got '
            f"{goal.keywords}. Leave that out, and certify the result's scorer on held-out rows."
        )
    if goal is not None and scale is not None:
        warn_of_unused("scale", "a target's band is found on the scores as they are")


def _result_of(outcome: Outcome, trainer: Trainer) -> RefitResult:
    result = RefitResult(outcome.scorer, outcome.band, outcome.rounds)
    result.first, result.dropped = outcome.first, np.flatnonzero(~outcome.kept)
    result.refitted, result.reason = len(result.dropped) > 0, outcome.reason
    result.fits, result.classes = trainer.fits, trainer.labels.names
    if outcome.suggested is not None:
        result.suspects = outcome.suspects
        result.suggested = trainer.labels.named(outcome.suggested)
    return result
