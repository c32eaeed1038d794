"""The paper's two steps: find the band for a target, drop the rows in it, and fit again."""

import numpy as np
from torch import Tensor

from torch_cutoff._calibration.calibrators import Options, calibrate_arrays
from torch_cutoff._evaluation.summary import summarize
from torch_cutoff._input.targets import Target
from torch_cutoff._refit.result import Outcome, RefitError, Round
from torch_cutoff._refit.trainer import Labels, TooFewClassesError, Trainer, count_folds
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._runtime.notices import warn


class NoBandError(ValueError):
    """No band meets the target on these scores."""


def refit_in_rounds(
    trainer: Trainer, target: Target, rounds: int, fold: np.ndarray | None
) -> Outcome:
    everyone, labels = trainer.everyone, trainer.labels
    classes = len(labels.known)
    target = target.for_tasks(1) if classes == 2 else target.for_classes(classes)
    trainer.expect(1 + rounds * (1 + count_folds(fold)))
    kept, first = everyone, trainer.fit(everyone)
    scorer = first
    fitted_scores = trainer.score(scorer, everyone)
    done: list[Round] = []
    try:
        for _ in range(rounds):
            scores = fitted_scores if fold is None else trainer.cross_fit(kept, fold, trainer.score)
            band = _find_band(scores, labels, target)
            decision = band.decide(scores)
            previous, kept = kept, decision.accepted.numpy()
            changed = (kept != previous).any()
            if changed:
                scorer = trainer.fit(kept)
                fitted_scores = trainer.score(scorer, everyone)
            summary = summarize(decision, labels.indices, labels.weight)
            done.append(Round(band, decision.accepted, summary))
            if not changed:
                break
        band = _find_band(fitted_scores, labels, target)
    except (TooFewClassesError, NoBandError) as error:
        is_too_few = isinstance(error, TooFewClassesError)
        remedy = " Choose a target that decides more rows." if is_too_few else ""
        raise RefitError(
            f"refit stopped after {len(done)} completed round(s): {error}{remedy} See this error's "
            ".rounds and .scorer.",
            scorer,
            tuple(done),
        ) from error
    first_fit = None if trainer.overwrites else first
    return Outcome(scorer, first_fit, band, kept, _explain(kept, labels), tuple(done))


def _find_band(scores: Tensor, labels: Labels, target: Target) -> Band | ClassRule:
    # A confidence fitted to training rows would mislead, and a band that decides none stops it.
    for_classes = Options("classes", rank_by="softmax")
    options = for_classes if scores.ndim > 1 else Options("tasks", warns_of_gaps=False)
    try:
        return calibrate_arrays(options, scores, labels.indices, target, labels.weight).rule
    except ValueError as error:
        raise NoBandError(str(error)) from error


def _explain(kept: np.ndarray, labels: Labels) -> str:
    if kept.all():
        return (
            "Kept the fit on all rows: the target's band dropped nothing. If the model memorises "
            "its training rows, pass folds=."
        )
    finding = (
        f"Kept the refit without the {np.sum(~kept):,} rows in the target's band. With a target, "
        "it is not compared with the first fit."
    )
    if not len(lost := labels.lost_by(kept)):
        return finding
    loss = f"The refit lost the whole of {labels.in_words(lost)}, and has learned nothing of it."
    warn(f"{loss} Choose a target that decides more rows.")
    return f"{finding} {loss}"
