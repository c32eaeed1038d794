"""Refit without the rows that are surely wrong out of fold, if nested folds show a gain.

These are the rows with the most slack, whose weights the paper's dual holds at its cap.
docs/formulas.md gives the method.
"""

import math
from itertools import combinations

import numpy as np
from torch import Tensor

from torch_cutoff._evaluation.areas import weighted_augrc
from torch_cutoff._refit.judge import Judge, Verdicts
from torch_cutoff._refit.result import Outcome
from torch_cutoff._refit.trainer import Labels, Trainer, count_folds, require_two_classes_left
from torch_cutoff._runtime.notices import warn

SUREST_SHARE = 0.3  # of the guesses; their error rate estimates the share of wrong labels
LEAST_FOLDS = 3  # one judges, one is searched for suspects, and one is fitted on
SAME_SCORE = 1e-4  # a relative difference that another size of batch can make

NOT_OUT_OF_FOLD = (
    "Fits on other rows gave the same scores. If fit returns a model that was already trained on "
    "these rows, the scores were not out of fold, and it may have memorised their wrong labels."
)


def refit_without_suspects(judge: Judge, fold: np.ndarray) -> Outcome:
    trainer, labels = judge.trainer, judge.trainer.labels
    if (folds := count_folds(fold)) < LEAST_FOLDS:
        raise ValueError(f'drop="suspects" needs at least {LEAST_FOLDS} folds, got {folds}.')
    require_two_classes_left(labels, fold, held_out=2)
    trainer.expect(2 * folds + math.comb(folds, 2) + 2)
    table = trainer.cross_fit(trainer.everyone, fold, judge.table)
    plain = Verdicts.of(table)
    _warn_if_blind(plain.take(labels.counted))
    suspects = find_suspects(plain, _can_be_judged(labels, fold, trainer.everyone))
    kept, spared = _without(suspects, labels, trainer.everyone)

    if kept.all():
        is_better, finding = False, "Kept the plain fit, and dropped nothing."
        scorer = trainer.fit(kept)
        other = Verdicts.of(judge.table(scorer, kept))
    else:
        refitted, other = _nested(judge, fold, table)
        is_better, finding = _compare(plain, refitted, labels.weight, np.sum(~kept))
        kept = kept if is_better else trainer.everyone
        scorer = trainer.fit(kept)
    first = trainer.fit(trainer.everyone) if is_better else scorer

    if len(spared):
        finding += (
            f" Dropping every suspect would lose the whole of {labels.in_words(spared)}, so those "
            "rows stay."
        )
    if _learns_nothing(trainer, plain, other):
        finding += f" {NOT_OUT_OF_FOLD}"
    elif not len(suspects):
        finding += " No row is surely wrong out of fold."
    rule = judge.rule_for_scorer()
    return Outcome(scorer, first, rule, kept, finding, (), suspects, plain.guess[suspects])


def _learns_nothing(trainer: Trainer, plain: Verdicts, other: Verdicts) -> bool:
    """Whether fits on other rows gave the same scores. New trees too may agree on 0 and 1."""
    is_telling = trainer.has_one_estimator or len(np.unique(plain.confidence)) > 2
    return is_telling and np.allclose(plain.lead, other.lead, rtol=SAME_SCORE, atol=0)


def find_suspects(verdicts: Verdicts, can_be_judged: np.ndarray) -> np.ndarray:
    """Their places among the verdicts, worst first.

    Among the rows that are guessed to be one class, it takes the wrong ones with the most slack, as
    many as the errors among the surest guesses imply.
    """
    surest_first = np.flatnonzero(can_be_judged)
    if not len(surest_first):
        return surest_first
    surest_first = surest_first[np.argsort(-verdicts.confidence[surest_first], kind="stable")]
    by_guess = surest_first[np.argsort(verdicts.guess[surest_first], kind="stable")]
    starts = np.flatnonzero(np.diff(verdicts.guess[by_guess])) + 1
    is_wrong, found = verdicts.is_wrong, []

    def errors_at_top(rows: np.ndarray) -> np.ndarray:
        return is_wrong[rows[: math.ceil(SUREST_SHARE * len(rows))]]

    def worst_first(rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(verdicts.lead[rows], kind="stable")]

    overall = errors_at_top(surest_first).mean()
    for rows in np.split(by_guess, starts):
        count = round(_share_of_wrong_labels(errors_at_top(rows), overall) * len(rows))
        found.append(worst_first(rows[is_wrong[rows]])[:count])
    return worst_first(np.concatenate(found))


def _share_of_wrong_labels(errors: np.ndarray, overall: float) -> float:
    """A class's own, only if it lies two standard errors from that of all classes."""
    of_class = errors.mean()
    pooled = (of_class + overall) / 2
    differs = abs(of_class - overall) > 2 * math.sqrt(pooled * (1 - pooled) / len(errors))
    return of_class if differs else overall


def _can_be_judged(labels: Labels, fold: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mask's rows that count, and whose class it has in another fold, for a model to learn."""
    mask, folds = mask & labels.counted, count_folds(fold)
    pairs = np.unique(labels.indices[mask] * folds + fold[mask])
    folds_of_class = np.bincount(pairs // folds, minlength=len(labels.known))
    return mask & (folds_of_class[labels.indices] > 1)


def _without(
    suspects: np.ndarray, labels: Labels, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mask's rows to keep, and the classes that keep their suspects, having no others."""
    kept = mask.copy()
    kept[suspects] = False
    spared = np.intersect1d(labels.lost_by(kept), labels.indices[suspects])
    return kept | (mask & np.isin(labels.indices, spared)), spared


def _nested(judge: Judge, fold: np.ndarray, plain: Tensor) -> tuple[Verdicts, Verdicts]:
    """Each fold's verdicts from a refit whose suspects were found without that fold.

    The second verdicts are from plain fits on fewer folds.
    """
    trainer, labels, folds = judge.trainer, judge.trainer.labels, range(count_folds(fold))
    # without[k] has the other folds' verdicts, from models that saw neither those nor fold k.
    without, refitted = [plain.clone() for _ in folds], plain.clone()
    for one, other in combinations(folds, 2):
        held_out = (fold == one) | (fold == other)
        table = judge.table(trainer.fit(~held_out), held_out)
        without[one][held_out] = without[other][held_out] = table
    for left_out in folds:
        rest = fold != left_out
        suspects = find_suspects(Verdicts.of(without[left_out]), _can_be_judged(labels, fold, rest))
        kept, _ = _without(suspects, labels, rest)
        if (kept != rest).any():
            refitted[~rest] = judge.table(trainer.fit(kept), ~rest)
    return Verdicts.of(refitted), Verdicts.of(without[0])


def _compare(
    plain: Verdicts, refitted: Verdicts, weight: np.ndarray | None, dropped: int
) -> tuple[bool, str]:
    """The refit must err less, both on all rows and as the unsure ones are left out."""
    errors = [np.average(each.is_wrong, weights=weight) for each in (plain, refitted)]
    areas = [weighted_augrc(each.confidence, ~each.is_wrong, weight) for each in (plain, refitted)]
    is_better = bool(errors[1] < errors[0] and areas[1] < areas[0])
    verdict = "Kept the refit" if is_better else "Kept the plain fit, since both must fall"
    return is_better, (
        f"{verdict}: in nested folds, dropping suspects took the error rate from {errors[0]:.1%} "
        f"to {errors[1]:.1%}, and the AUGRC from {areas[0]:.4f} to {areas[1]:.4f}. "
        f"{dropped:,} rows {'were' if is_better else 'would have been'} dropped."
    )


def _warn_if_blind(verdicts: Verdicts) -> None:
    """Against guesses that are as common as these, but have nothing to do with the labels."""
    size, classes = len(verdicts.label), max(verdicts.label.max(), verdicts.guess.max()) + 1
    labels, guesses = (np.bincount(part, minlength=classes) / size for part in verdicts[:2])
    accuracy, chance = 1 - verdicts.is_wrong.mean(), labels @ guesses
    if accuracy <= chance + 2 * math.sqrt(chance * (1 - chance) / size) and guesses.max() < 1:
        warn(
            f"Out of fold, the scorer is right on {accuracy:.0%} of the rows, which is no better "
            "than chance, so its suspects mean little. If its columns are not the classes in "
            "sorted order, list them with classes=."
        )
