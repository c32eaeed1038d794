"""Test a rule that was fixed beforehand. No row is set aside, and nothing is searched.

Each of its promises is tested with the whole failure probability. The rule is certified only if all
pass, so a false certificate needs a broken promise to pass its own test.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_cutoff._calibration.certified.advice import (
    FARTHEST,
    MARGIN,
    as_named,
    least_rate,
    refusal,
    round_up,
)
from torch_cutoff._calibration.certified.evidence import Evidence
from torch_cutoff._calibration.certified.procedures import ALWAYS_RIGHT, rate_evidence
from torch_cutoff._calibration.certified.tally import tally
from torch_cutoff._calibration.prevalence import staked, weighed, with_classes
from torch_cutoff._calibration.sample import Sample
from torch_cutoff._input.columns import Names, name_of
from torch_cutoff._input.targets import AT_LEAST, RATES, REASONS_SHOWN, Target, UncertifiableError


class Claim(NamedTuple):
    name: str  # of the target
    evidence: Evidence
    place: str = ""


def check_band(sample: Sample, target: Target, lower: float, upper: float) -> None:
    """Raise an ``UncertifiableError`` unless the rows certify this band."""
    _check(_claims_of_band(sample, target, lower, upper), sample, target)


def check_class_rule(
    sample: Sample,
    target: Target,
    accepted: np.ndarray,
    top: np.ndarray,
    answered: Iterable[int],
    names: Names,
) -> None:
    """The same for the rows that a rule has ``accepted``, where it may give these classes."""

    def evidence(rows: np.ndarray, always_right: int | None) -> Evidence:
        marked = replace(sample, scores=rows.astype(np.float32))
        return _tally(marked, -np.inf, 0.5, target.prevalence, always_right)

    if target.ppv is None:
        return _check([Claim("risk", evidence(accepted, None))], sample, target)
    claims = (
        Claim("ppv", evidence(accepted & (top == k), k), f" of class {name_of(k, names)}")
        for k in answered
    )
    _check(claims, sample, target)


def _claims_of_band(sample: Sample, target: Target, lower: float, upper: float) -> Iterator[Claim]:
    shares = None
    if target.prevalence is not None:
        shares = (1 - target.prevalence, target.prevalence)
    for name in target.edges or ("risk",):
        if name in RATES:
            of_class = sample.take(sample.labels == (name == "miss_rate"))
            scores = of_class.scores.astype(np.float64)  # or NumPy would round the edge
            past = scores < lower if name == "miss_rate" else scores > upper
            yield Claim(name, rate_evidence(of_class, name)(int(past.sum())))
            continue
        rows = sample if shares is None else with_classes(sample, sample.labels.astype(np.uint8))
        edges = -np.inf if name == "ppv" else lower, np.inf if name == "npv" else upper
        side = {"risk": "both", "npv": "below", "ppv": "above"}[name]
        yield Claim(name, _tally(rows, *edges, shares, ALWAYS_RIGHT[side]))


def _tally(
    sample: Sample,
    lower: float,
    upper: float,
    shares: Sequence[float] | None,
    always_right: int | None,
) -> Evidence:
    if shares is not None:
        sample = staked(weighed(sample, np.zeros_like(sample.labels), shares), always_right)
    return tally(sample, np.array([lower]), np.array([upper]))


def _check(claims: Iterable[Claim], sample: Sample, target: Target) -> None:
    failure, problems = 1 - target.confidence, []
    for claim in claims:
        share = target.keywords[claim.name]
        rate = 1 - share if claim.name in AT_LEAST else share
        if claim.evidence.p_values(rate).item() > failure:
            problems.append(_explain(claim, sample, rate, failure))
    if problems:
        problems.sort(key=lambda problem: -(problem.rows_needed or np.inf))
        raise refusal(target.confidence, problems[:REASONS_SHOWN])


def _explain(claim: Claim, sample: Sample, rate: float, failure: float) -> UncertifiableError:
    name, evidence, place = claim
    unit, asked = "rows" if sample.groups is None else "groups", as_named(name, rate)
    seen, multiple = evidence.rates().item(), evidence.multiples_needed(rate, failure).item()
    best = least_rate(lambda level: evidence.p_values(level).item() <= failure, rate)
    if best is None and seen == 0:
        return UncertifiableError(
            f"The rule decides none of the rows that its {name}{place} is about."
        )
    shown, needed = 1 - seen if name in AT_LEAST else seen, None
    reason = f"The rule's {name}{place} is {shown:.3g} on these rows"
    if seen >= rate:
        reason += f", which does not meet {asked}."
    elif multiple < FARTHEST:
        needed = round_up(sample.units * max(multiple, MARGIN))
        reason += f", but {asked} takes about {needed:,} {unit} like these, got {sample.units:,}."
    else:
        reason += f", which is too near to {asked} to certify."
    if best is not None:
        reason += f" These {unit} can certify {as_named(name, best)}."
    return UncertifiableError(reason, needed)
