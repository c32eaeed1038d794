"""What the user asks of a band: one target, in range, and the errors if it is out of reach."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import read_count, read_number, read_share
from torch_cutoff._input.columns import Names, Several, in_column_order, is_several, read_several
from torch_cutoff._input.labels import Unknown
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._runtime.tracing import is_readable

Function = TypeVar("Function", bound=Callable[..., Any])
TINY = 1e-25  # a smaller gamma or rate gives the same hard band, and would overflow
RULE_OUT, RULE_IN = ("miss_rate", "npv"), ("false_alarm_rate", "ppv")
RATES = RULE_OUT[0], RULE_IN[0]
MODIFIERS = "confidence", "prevalence"
# The shares that a promise bounds. The first may be 0, and the others 1.
AT_MOST, AT_LEAST = ("risk", *RATES, "error_rate"), ("coverage", "ppv", "npv")
ROUNDED_SHARES = 0.011  # how far from 1 the classes' shares may add up, as three of 0.33 do
TWO_CLASS_COSTS, MANY_CLASS_COSTS = {"miss", "false_alarm", "abstain"}, {"error", "abstain"}


class LinearTargets(TypedDict, total=False):
    """The keywords that the LP meets."""

    gamma: float | Tensor | None
    error_rate: float | None
    miss_rate: float | None
    false_alarm_rate: float | None


class LossTargets(TypedDict, total=False):
    """Those that a loss can train for."""

    risk: float | None
    coverage: float | None
    miss_rate: float | None
    npv: float | None
    false_alarm_rate: float | None
    ppv: float | None


class LayerTargets(LinearTargets, LossTargets, total=False):
    """A layer takes both kinds."""


class SampleTargets(TypedDict, total=False):
    """Those that a band can meet on the rows at hand. Each task may have its own value."""

    gamma: float | Tensor | None
    error_rate: float | Several | None
    miss_rate: float | Several | None
    false_alarm_rate: float | Several | None
    coverage: float | Several | None
    risk: float | Several | None
    npv: float | Several | None
    ppv: float | Several | None
    costs: Mapping[str, float] | None
    prevalence: float | Several | None


class Targets(SampleTargets, total=False):
    confidence: float | None


class SharedTargets(TypedDict, total=False):
    """Those for two classes and for many. Any other tells a type checker to expect a ``Band``."""

    gamma: float | Tensor | None
    error_rate: float | None
    coverage: float | None
    risk: float | None
    ppv: float | None
    costs: Mapping[str, float] | None
    prevalence: Several | None
    confidence: float | None


NAMES = tuple(Targets.__annotations__)


LINEAR = tuple(LinearTargets.__annotations__)


class Target:
    """One checked target. Each keyword of ``Targets`` is an attribute, None unless it was given."""

    def __init__(self, **given: Any) -> None:
        self.keywords = {name: value for name, value in given.items() if value is not None}
        for name in (*NAMES, "seed"):
            setattr(self, name, given.get(name))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def is_linear(self) -> bool:
        """Whether the LP alone meets it."""
        names = self.keywords.keys() - {"prevalence"}
        return names <= set(LINEAR) and len(self.edges) != 1

    @property
    def needs_ranking(self) -> bool:
        """Whether the LP's budget of errors depends on the order of a batch's rows."""
        return any(name not in LINEAR for name in self.keywords)

    @property
    def edges(self) -> tuple[str, ...]:
        """The targets for single edges, the lower's first."""
        return tuple(name for name in RULE_OUT + RULE_IN if name in self.keywords)

    @property
    def only_side(self) -> int | None:
        """For a target of one edge alone: 0 if that is the lower edge, and 1 if the upper."""
        return int(self.edges[0] in RULE_IN) if len(self.edges) == 1 else None

    def require_both_edges(self) -> None:
        if self.only_side is not None:
            raise ValueError(
                f"miss_rate and false_alarm_rate go together here, got only {self.edges[0]}. "
                "For a single cut, use calibrate, or in training a CutoffLayer."
            )

    @property
    def several(self) -> list[str]:
        """The keywords that hold a share for each task or class."""
        given = self.keywords.items()  # below, torch 2.9 cannot compile a union
        return [n for n, value in given if n != "costs" and isinstance(value, (tuple, dict))]

    def for_tasks(self, tasks: int, names: Names = None) -> "Target":
        """The target for two classes in so many tasks, with several values in the tasks' order."""
        if self.costs is not None and self.costs.keys() != TWO_CLASS_COSTS:
            raise ValueError(
                f"A band takes costs=dict(miss=, false_alarm=, abstain=), got {self.costs}."
            )
        if isinstance(self.gamma, Tensor):
            _require_gamma_for(self.gamma, (tasks,))
        ordered = {
            name: in_column_order(self.keywords[name], tasks, names, name, "task")
            for name in self.several
        }
        if 0 in ordered.get("prevalence", ()):
            raise ValueError(f"Each task's prevalence must be above 0, got {self.prevalence}.")
        return Target(**self.keywords | ordered)

    def of_task(self, task: int) -> "Target":
        """One task's own, of a target that ``for_tasks`` gave."""
        of_task = {name: self.keywords[name][task] for name in self.several}
        if isinstance(self.gamma, Tensor) and self.gamma.numel() > 1:
            of_task["gamma"] = self.gamma[task]
        return Target(**self.keywords | of_task)

    def for_classes(
        self, classes: int, names: Names = None, unknown: Unknown | None = None
    ) -> "Target":
        """The target for logits of so many classes, with a prevalence in the classes' order.

        Unknown rows have the last share.
        """
        self.require_many_classes()
        if self.prevalence is None:
            return self
        shares = self.prevalence
        if unknown is not None:
            names, classes = (*(names or range(classes)), unknown.label), classes + 1
            if isinstance(shares, float) or len(shares) != classes:
                raise ValueError(
                    f"prevalence must hold {classes} shares: one for each class, and a last one "
                    f"for unknown rows. Got {shares}."
                )
        if isinstance(shares, float) and classes > 2:
            raise ValueError(
                f"With {classes} classes, prevalence must list each one's share, got {shares}."
            )
        if isinstance(shares, float):
            shares = (1 - shares, shares)
        shares = in_column_order(shares, classes, names, "prevalence", "class")
        if abs(sum(shares) - 1) > ROUNDED_SHARES:
            raise ValueError(f"prevalence must add up to 1 over the classes, got {sum(shares):g}.")
        return Target(**self.keywords | {"prevalence": shares})

    def require_many_classes(self) -> None:
        if names := self.keywords.keys() & {*RATES, "npv"}:
            raise ValueError(
                f"{' and '.join(sorted(names))} needs one score for each row, got logits of "
                "classes. Choose coverage, risk, ppv, costs, error_rate or gamma; for two classes, "
                "pass logits[:, 1] - logits[:, 0]."
            )
        if names := set(self.several) - {"prevalence"}:
            raise ValueError(
                f"Many classes share one {names.pop()}, got several. Only tasks may differ in it."
            )
        if self.costs is not None and self.costs.keys() != MANY_CLASS_COSTS:
            raise ValueError(f"Many classes take costs=dict(error=, abstain=), got {self.costs}.")
        if isinstance(self.gamma, Tensor) and self.gamma.numel() != 1:
            raise ValueError(f"Many classes share one gamma, got shape {tuple(self.gamma.shape)}.")

    def class_budget(self, total: Tensor, classes: int, per_class: bool) -> Tensor:
        """The weight of errors that the many-class LP allows each edge, of ``total`` rows."""
        if self.error_rate is not None:
            return total * (self.error_rate / (classes if per_class else 1))
        each_class, _ = self.budgets(total, total)
        return each_class if per_class else each_class * classes

    def budgets(self, positives: Any, negatives: Any) -> tuple[Any, Any]:
        """The weight of errors that the LP allows below the band and above it: 1 / (2 gamma).

        The classes' total weights may be numbers or tensors, and the budgets follow them.
        """
        if self.miss_rate is not None:
            rates = self.miss_rate, self.false_alarm_rate
            misses, alarms = (r.to(positives) if isinstance(r, Tensor) else r for r in rates)
            return misses * positives, alarms * negatives
        if self.error_rate is not None:
            budget = (positives + negatives) * (self.error_rate / 2)
        elif isinstance(self.gamma, Tensor):
            _require_gamma_for(self.gamma, positives.shape)
            budget = 0.5 / self.gamma.to(positives).clamp(min=TINY).squeeze().expand_as(positives)
        else:
            budget = 0.5 / max(self.gamma, TINY)
            if isinstance(positives, Tensor):
                budget = torch.full_like(positives, budget)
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
    keywords: Mapping[str, Any], kind: type = Targets, check_values: bool = True, seed: Any = None
) -> Target:
    """Check the target keywords of a call that takes this ``kind``, and the user's seed if any."""
    choices = ", ".join(name for name in kind.__annotations__ if name not in MODIFIERS)
    if unknown := [name for name in keywords if name not in kind.__annotations__]:
        raise TypeError(
            f"Got an unexpected keyword argument {unknown[0]!r}. Targets here: {choices}."
        )
    given = Target(**keywords).keywords
    names = [name for name in given if name not in MODIFIERS]
    is_pair = len(names) == 2 and all(set(names) & set(side) for side in (RULE_OUT, RULE_IN))
    if len(names) != 1 and not is_pair:
        raise ValueError(
            f"Pass exactly one target, got {' and '.join(names) or 'none'}. Choose from {choices}. "
            "Only a target for the lower edge and one for the upper combine."
        )
    if "confidence" in given and names[0] not in ("risk", *RULE_OUT, *RULE_IN):
        raise ValueError(
            f"confidence certifies risk, miss_rate, false_alarm_rate, npv or ppv, got {names[0]}. "
            "Choose one of those targets, or pass confidence=None."
        )
    for name, value in given.items():
        if name == "gamma":
            given[name] = _read_gamma(value, check_values)
        elif name == "costs":
            given[name] = _read_costs(value)
        elif kind in (Targets, SampleTargets) and name != "confidence" and is_several(value):
            zero = name in (*AT_MOST, "prevalence")  # a class may have no share
            read_one = partial(read_share, name=name, zero=zero, one=name in AT_LEAST)
            given[name] = read_several(value, read_one)
        else:
            given[name] = read_share(value, name, zero=name in AT_MOST, one=name in AT_LEAST)
    seed = None if seed is None else read_count(seed, "seed", least=0)
    if seed is not None and "confidence" not in given:
        warn_of_unused("seed", "without a confidence, no rows are set aside")
        seed = None
    return Target(**given, seed=seed)


def require_one_population(target: Target, by: Any) -> None:
    if by is not None and target.prevalence is not None:
        raise ValueError(
            "by= takes no prevalence, since each subgroup has its own. Choose miss_rate or "
            "false_alarm_rate, which need none, or certify each subgroup on its own rows."
        )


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


def _require_gamma_for(gamma: Tensor, tasks: tuple[int, ...]) -> None:
    if gamma.numel() != 1 and gamma.shape != tasks:
        raise ValueError(
            f"gamma must be one value or one for each of {math.prod(tasks)} task(s), "
            f"got shape {tuple(gamma.shape)}."
        )


def _allows_no_errors(target: Target) -> bool:
    if isinstance(target.gamma, float):
        return target.gamma > 1 / TINY
    rates = (target.keywords[name] for name in AT_MOST if name in target.keywords)
    return any(rate < TINY for rate in rates) or 1 in (target.ppv, target.npv)


def _read_costs(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping) or value.keys() not in (TWO_CLASS_COSTS, MANY_CLASS_COSTS):
        raise ValueError(
            "costs must be dict(miss=, false_alarm=, abstain=), or with many classes "
            f"dict(error=, abstain=), got {value!r}."
        )
    costs = {name: read_number(cost, f"costs[{name!r}]") for name, cost in value.items()}
    if not all(0 <= cost < math.inf for cost in costs.values()):
        raise ValueError(f"costs must be finite and at least 0, got {value!r}.")
    return costs


def _read_gamma(value: Any, check_values: bool) -> float | Tensor:
    gamma: float | Tensor
    if isinstance(value, np.float32):
        value = torch.tensor(value)  # its dtype tells the solver how much rounding to forgive
    if isinstance(value, Tensor):
        gamma = value
        may_read = check_values and is_readable(value)
        valid = not may_read or bool(((value > 0) & value.isfinite()).all())
    else:
        gamma = read_number(value, "gamma")
        valid = 0 < gamma < math.inf
    if not valid:
        raise ValueError(
            f"gamma must be positive and finite, got {value}. It allows 1 / (2 gamma) errors on "
            "each side, so gamma=1 allows none."
        )
    return gamma


REASONS_SHOWN = 3  # in one refusal


class UnreachableError(ValueError):
    """No band meets the target on these rows."""


class UncertifiableError(UnreachableError):
    """The rows cannot certify the target. The message says why, and what they can certify.

    Attributes:
        rows_needed: If the rows are too few, about how many would do; with groups, how many
            groups. None if more would not help, because the scorer is not good enough.
    """

    def __init__(self, message: str, rows_needed: int | None = None) -> None:
        super().__init__(message)
        self.rows_needed = rows_needed
