"""What ``Summary.contradicts`` reads of a promise, and the exact interval that tests it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from torch_cutoff._certificate.certificate import Certificate, subgroup_names
from torch_cutoff._input.arrays import read_share
from torch_cutoff._input.columns import is_several, read_several
from torch_cutoff._input.groups import names_of_items
from torch_cutoff._input.targets import AT_LEAST, AT_MOST, NAMES


def promised_shares(certificate: Any, task: int | None, task_name: Any) -> dict[str, Any]:
    given = certificate if isinstance(certificate, Mapping) else getattr(certificate, "target", {})
    if unknown := [name for name in given if name not in (*NAMES, "groups")]:
        raise ValueError(
            f"{unknown[0]!r} is no target. Choose from {', '.join(AT_MOST + AT_LEAST)}."
        )

    def share_of_task(name: str, value: Any) -> float:
        read_one = partial(read_share, name=name, zero=True, one=name in AT_LEAST)
        if not is_several(value):
            return read_one(value)
        if task is None:
            raise ValueError(
                f"The promise has a {name} for each task, but this summary is of one. Summarize "
                "all tasks at once, or pass this task's target as a dict."
            )
        values = read_several(value, read_one)
        return values[task_name if isinstance(values, dict) and task_name in values else task]

    return {
        name: share_of_task(name, value) if name in AT_MOST + AT_LEAST else value
        for name, value in given.items()
        if value is not None
    }


def require_one_subgroup(certificate: Any, subgroup: Any) -> None:
    """Rows of several subgroups together can meet a promise that one of them breaks."""
    known = subgroup_names(certificate) if isinstance(certificate, Certificate) else []
    if known and names_of_items(subgroup, 1, known).names[0] not in known:
        raise ValueError(
            f"The certificate's promise is about each of the subgroups {known[:12]}, but this "
            "summary is of none of them. Call summarize with by=, and test each summary that it "
            "gives. If these rows all lie in one subgroup, pass certificate.target."
        )


def sampling_advice(target: Mapping[str, Any]) -> str:
    """How to draw rows from new groups, so that their share is the one that was promised."""
    drawn = {"miss_rate": "positive", "false_alarm_rate": "negative"}
    steps = [
        f"for {name}, one random {drawn.get(name, 'row')} of each"
        for name in AT_MOST + AT_LEAST
        if name in target
    ]
    return (
        f"The promise is averaged over groups, so it needs a sample of new groups: "
        f"{'; '.join(steps)}. Summarize that sample, and pass its target alone, as a dict."
    )


def exact_interval(part: int, whole: int, tail: float) -> tuple[float, float]:
    from scipy.special import betaincinv  # slow to import

    low = betaincinv(part, whole - part + 1, tail) if part > 0 else 0.0
    high = betaincinv(part + 1, whole - part, 1 - tail) if part < whole else 1.0
    return float(low), float(high)
