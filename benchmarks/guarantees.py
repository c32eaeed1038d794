"""How often a guarantee fails, on distributions whose true risk is close to the target.

Where the scores take one or two values, the chance is summed over every sample, not simulated.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
from scipy.stats import binom, multinomial

from benchmarks import lopsided, recipes, walks
from benchmarks.populations import JUST_OVER, POPULATIONS, Population
from benchmarks.timing import print_header, print_row
from torch_cutoff import Band, UncertifiableError, calibrate, certify

RISK, CONFIDENCE = 0.1, 0.95
NEGLECTED = 2e-7  # samples less likely than this are not tried, and count as failures


def edges_of(scores: np.ndarray, labels: np.ndarray, **target: float) -> tuple[float, float]:
    try:
        lower, upper = calibrate(scores, labels, **target, confidence=CONFIDENCE).tolist()
    except ValueError:
        return -np.inf, np.inf
    return lower, upper


def breaks_ppv(population: Population, rng: np.random.Generator, size: int) -> bool:
    _, upper = edges_of(*population.draw(rng, size), ppv=1 - RISK)
    return population.risk_above(upper) > RISK


def breaks_risk(population: Population, rng: np.random.Generator, size: int) -> bool:
    """Half of the rows are mirrored, so that the band has two sides."""
    scores, is_right = population.draw(rng, size)
    is_high = rng.random(size) < 0.5
    lower, upper = edges_of(np.where(is_high, scores, -scores), is_right == is_high, risk=RISK)
    decided = errors = 0.0
    for own, other in ((upper, -lower), (-lower, upper)):
        rows, wrong = population.above(own)
        # An edge past the middle decides rows of this half as the other class.
        crossed = np.subtract(population.above(-np.inf), population.above(np.nextafter(-other, -9)))
        decided, errors = decided + rows + crossed[0], errors + wrong + crossed[0] - crossed[1]
    return errors > RISK * decided


def breaks_ppv_at_prevalence(population: Population, rng: np.random.Generator, size: int) -> bool:
    """A case-control sample, with as many negatives as positives."""
    scores, labels = population.draw(rng, 20 * size)
    rows = np.r_[np.flatnonzero(labels)[: size // 2], np.flatnonzero(~labels)[: size // 2]]
    prevalence = 1 - np.mean(population.chances)
    _, upper = edges_of(scores[rows], labels[rows], ppv=1 - RISK, prevalence=prevalence)
    return population.risk_above(upper) > RISK


def exact_with_one_score(size: int) -> float:
    def is_certified(errors: int) -> bool:
        return edges_of(np.ones(size), np.arange(size) >= errors, risk=RISK) != (-np.inf, np.inf)

    passing = [0, *filter(is_certified, range(1, size // 4))]
    return binom.pmf(passing, size, JUST_OVER).sum()


def exact_with_two_scores(size: int) -> float:
    """Each score is equally likely, and just over a tenth of its rows are of the other class."""
    chances = np.array([1 - JUST_OVER, JUST_OVER] * 2) / 2
    kept = 0.0
    for low in range(size + 1):
        for misses, alarms in itertools.product(range(size // 5), repeat=2):
            counts = [low - misses, misses, size - low - alarms, alarms]
            chance = multinomial.pmf(counts, size, chances) if min(counts) >= 0 else 0
            if chance > NEGLECTED:
                rows = np.repeat([0.0, 0.0, 1.0, 1.0], counts), np.repeat([0, 1, 1, 0], counts)
                lower, upper = edges_of(*rows, risk=RISK)
                kept += chance * (lower <= 0 and upper >= 1)
    return 1 - kept


def at_the_boundary(trials: int) -> None:
    checks = {"ppv": breaks_ppv, "risk": breaks_risk, "ppv, prevalence": breaks_ppv_at_prevalence}
    cases = list(itertools.product(checks, (100, 1000)))
    print_header(
        f"Failures in {trials:,} samples, at confidence {CONFIDENCE}",
        *("distribution", *(f"{name}: {size:,} rows" for name, size in cases)),
    )
    for seed, (title, population) in enumerate(POPULATIONS.items()):
        rng = np.random.default_rng(seed)
        shares = [
            np.mean([checks[name](population, rng, size) for _ in range(trials)])
            for name, size in cases
        ]
        print_row(title, *(f"{share:.1%}" for share in shares))

    print_header("Exact chance of failure, for risk", "scores", "rows", "highest")
    print_row("one value", "30 to 400", f"{max(map(exact_with_one_score, range(30, 401))):.2%}")
    sizes = (40, 60, 80, 100, 140)
    print_row(
        "two values", ", ".join(map(str, sizes)), f"{max(map(exact_with_two_scores, sizes)):.2%}"
    )


def errors_at_one_end(trials: int) -> None:
    trials = max(trials // 5, 1)  # summing over the counts leaves less to chance
    print_header(
        f"Failures at each size, over {trials:,} quantiles of the count of errors",
        *("distribution", "risk", "sizes", "mean", "highest"),
    )
    for title, case in lopsided.CASES.items():
        shares = [case.failures(size, trials) for size in case.sizes]
        sizes = f"{len(shares)}, from {min(case.sizes):,} to {max(case.sizes):,}"
        print_row(title, case.risk, sizes, f"{np.mean(shares):.1%}", f"{max(shares):.1%}")


def in_recipes(trials: int) -> None:
    trials = max(trials // 5, 1)
    print_header(f"Failures in {trials:,} samples", "case", "size", "the recipe", "its shortcut")
    for title, (recipe, sizes) in recipes.RECIPES.items():
        rng = np.random.default_rng(0)
        shares = [np.mean([recipe(rng, size) for _ in range(trials)], 0) for size in sizes]
        cells = ("; ".join(f"{share:.1%}" for share in column) for column in np.transpose(shares))
        shown = ("" if "nan" in cell else cell for cell in cells)
        print_row(title, "; ".join(f"{size:,}" for size in sizes), *shown)


def breaks_a_subgroup(population: Population, rng: np.random.Generator, size: int) -> bool:
    """In any of five subgroups, whose shares fall from a half to a sixteenth."""
    scores, is_right = population.draw(rng, size)
    by = rng.geometric(0.5, size).clip(max=5)
    try:
        rules = certify(scores, correct=is_right, risk=RISK, by=by).subgroups.values()
    except UncertifiableError:
        return False
    return any(population.risk_above(rule.upper.item()) > RISK for rule in rules if rule)


def breaks_a_given_rule(population: Population, rng: np.random.Generator, size: int) -> bool:
    """The rule that is bad by the least, among a hundred."""
    edges = np.linspace(-0.005, 0.985, 100)
    risks = population.risk_above(edges)
    edge = edges[np.where(risks > RISK, risks, np.inf).argmin()]
    scores, is_right = population.draw(rng, size)
    try:
        certify(scores, correct=is_right, risk=RISK, rule=Band(-np.inf, edge))
    except UncertifiableError:
        return False
    return True


def in_pools_and_subgroups(trials: int) -> None:
    checks = {
        "100 chosen labels": partial(walks.breaks, risk=RISK, budget=100, is_sorted=False),
        "from a sorted pool": partial(walks.breaks, risk=RISK, budget=100, is_sorted=True),
        "300, sorted": partial(walks.breaks, risk=RISK, budget=300, is_sorted=True),
        "five subgroups": partial(breaks_a_subgroup, size=2000),
        "a given rule": partial(breaks_a_given_rule, size=1000),
    }
    print_header(f"Failures in {trials:,} samples", "distribution", *checks)
    for seed, (title, population) in enumerate(POPULATIONS.items()):
        rng = np.random.default_rng(seed)
        shares = (
            np.mean([check(population, rng) for _ in range(trials)]) for check in checks.values()
        )
        print_row(title, *(f"{share:.1%}" for share in shares))


PARTS = {
    "boundary": at_the_boundary,
    "lopsided": errors_at_one_end,
    "recipes": in_recipes,
    "pools": in_pools_and_subgroups,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2500)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in args.parts:
        PARTS[name](args.trials)


if __name__ == "__main__":
    main()
