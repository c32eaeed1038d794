"""What the user asks of a band: exactly one target, in range."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._runtime.tracing import is_readable

Function = TypeVar("Function", bound=Callable[..., Any])
TINY = 1e-25  # a smaller gamma or rate gives the same hard band, and would overflow


class LinearTargets(TypedDict, total=False):
    """The keywords that the LP meets."""

    gamma: float | Tensor | None
    error_rate: float | None
    miss_rate: float | None
    false_alarm_rate: float | None


class SampleTargets(LinearTargets, total=False):
    """Those that a band can meet on the rows at hand."""

    coverage: float | None
    risk: float | None


class Targets(SampleTargets, total=False):
    confidence: float | None


NAMES = tuple(Targets.__annotations__)
LINEAR = tuple(LinearTargets.__annotations__)


class Target:
    """One checked target. Each keyword of ``Targets`` is an attribute, None unless it was given."""

    def __init__(self, **given: Any) -> None:
        self.keywords = {name: value for name, value in given.items() if value is not None}
        for name in NAMES:
            setattr(self, name, given.get(name))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def is_linear(self) -> bool:
        """Whether the LP alone meets it."""
        return all(name in LINEAR for name in self.keywords)

    def budgets(self, positives: Any, negatives: Any) -> tuple[Any, Any]:
        """The weight of errors that the LP allows below the band and above it: 1 / (2 gamma).

        The classes' total weights may be numbers or tensors, and the budgets follow them.
        """
        if self.miss_rate is not None:
            return self.miss_rate * positives, self.false_alarm_rate * negatives
        if self.error_rate is not None:
            budget = (positives + negatives) * (self.error_rate / 2)
        elif isinstance(self.gamma, Tensor):
            if self.gamma.numel() != 1 and self.gamma.shape != positives.shape:
                raise ValueError(
                    f"gamma must be one value or one for each of {positives.numel()} task(s), "
                    f"got shape {tuple(self.gamma.shape)}."
                )
            budget = 0.5 / self.gamma.to(positives).clamp(min=TINY).squeeze().expand_as(positives)
        else:
            budget = positives * 0 + 0.5 / max(self.gamma, TINY)
        return budget, budget


def spell_out_targets(function: Function) -> Function:
    """Show ``**target: Unpack[...]`` as its keywords in ``help()``. Type checkers need no help."""
    signature = inspect.signature(function)
    *fixed, target = signature.parameters.values()
    spelled = [
        inspect.Parameter(name, target.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in get_args(target.annotation)[0].__annotations__.items()
    ]
    function.__signature__ = signature.replace(parameters=[*fixed, *spelled])  # type: ignore[attr-defined]
    return function


def read_target(
    keywords: Mapping[str, Any], kind: type = Targets, check_values: bool = True
) -> Target:
    """Check the target keywords of a call that takes this ``kind``."""
    choices = ", ".join(name for name in kind.__annotations__ if name != "confidence")
    if unknown := [name for name in keywords if name not in kind.__annotations__]:
        raise TypeError(
            f"Got an unexpected keyword argument {unknown[0]!r}. Targets here: {choices}."
        )
    given = Target(**keywords).keywords
    names = [name for name in given if name != "confidence"]
    rates = ["miss_rate", "false_alarm_rate"]
    if len(names) == 1 and names[0] in rates:
        raise ValueError(f"miss_rate and false_alarm_rate go together, got only {names[0]}.")
    if len(names) != 1 and set(names) != set(rates):
        raise ValueError(
            f"Pass exactly one target, got {' and '.join(names) or 'none'}. Choose from {choices}."
        )
    if "confidence" in given and names[0] not in ("risk", *rates):
        raise ValueError(
            f"confidence certifies risk, or miss_rate with false_alarm_rate, got {names[0]}. "
            "Choose one of those targets, or leave confidence out."
        )
    for name, value in given.items():
        if name == "gamma":
            given[name] = _read_gamma(value, check_values)
        else:
            given[name] = read_share(value, name, zero=name not in ("coverage", "confidence"))
    return Target(**given)


def read_share(value: Any, name: str, *, zero: bool = False) -> float:
    """A share below 1, or up to 1 for a coverage."""
    share, one = read_number(value, name), name in ("coverage", "momentum")
    if not (0 < share < 1 or (zero and share == 0) or (one and share == 1)):
        raise ValueError(
            f"{name} must be in {'[' if zero else '('}0, 1{']' if one else ')'}, got {value}. "
            "Pass a share, such as 0.8 for 80%."
        )
    return share


def read_temperature(value: Any, target: Target) -> float:
    temperature = read_number(value, "temperature")
    if not 0 <= temperature < math.inf:
        raise ValueError(
            f"temperature must be finite and at least 0, got {value}. Use 0 for the hard band."
        )
    if temperature > 0 and _allows_no_errors(target):
        raise ValueError(
            f"A smooth band that allows no errors is infinite, got {target.keywords} with "
            f"temperature={value}. Allow more errors, or use temperature=0."
        )
    return temperature


def read_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def read_number(value: Any, name: str) -> float:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        scalar = value.reshape(()).cpu()
        value = (scalar.float() if scalar.dtype == torch.bfloat16 else scalar).numpy()[()]
    if isinstance(value, np.floating):
        return float(str(value))  # float32's 0.1 means 0.1, not 0.10000000149
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a plain number, got {value!r}.")
    return float(value)


def _allows_no_errors(target: Target) -> bool:
    if isinstance(target.gamma, float):
        return target.gamma > 1 / TINY
    rates = target.error_rate, target.miss_rate, target.false_alarm_rate
    return any(rate is not None and rate < TINY for rate in rates)


def _read_gamma(value: Any, check_values: bool) -> float | Tensor:
    gamma: float | Tensor
    if isinstance(value, np.float32):
        value = torch.tensor(value)  # its dtype tells the solver how much rounding to forgive
    if isinstance(value, Tensor):
        gamma = value
        valid = not (check_values and is_readable(value)) or bool(
            ((value > 0) & value.isfinite()).all()
        )
    else:
        gamma = read_number(value, "gamma")
        valid = 0 < gamma < math.inf
    if not valid:
        raise ValueError(
            f"gamma must be positive and finite, got {value}. It allows 1 / (2 gamma) errors on "
            "each side, so gamma=1 allows none."
        )
    return gamma
