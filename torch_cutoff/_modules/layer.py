"""The paper's linear program as a layer."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torch_cutoff._band import Band, moved_edges
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import Rows, has_both_classes, read_rows, require_rows
from torch_cutoff._input.targets import (
    LINEAR,
    LinearTargets,
    Target,
    read_count,
    read_share,
    read_target,
    read_temperature,
    spell_out_targets,
)
from torch_cutoff._modules.stored_band import StoredBand
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.tracing import is_on_host, is_real, is_transformed
from torch_cutoff._solvers.exact import exact_edges


class CutoffLayer(StoredBand):
    """Solve for the band on each training batch, and keep a running band, like BatchNorm.

    The target, ``temperature`` and ``validate_args`` are those of ``cutoff_interval``. In eval
    mode the layer returns the stored band and never looks at labels.

    A batch with one class defines no band, and gets the stored one (at first, the point 0). One
    with a non-finite score gets a NaN band, so that its loss and gradients are not finite either.
    Neither changes the stored band.

    Args:
        relative: Measure the temperature in standard deviations of the batch's scores, so that
            the band follows their scale. ``CutoffLoss`` trains best with it.
        solver: ``"cvxpylayers"`` solves the same problem, far more slowly, and takes constraints.
        constraints: Maps a band of cvxpy expressions to a list of convex constraints, for
            instance ``lambda band: [band.half_width <= 0.5, band.lower <= 4]``.
        num_tasks: The number of columns of scores, each with a band of its own.
        momentum: How far each batch moves the stored band.
        sync: Under ``torch.distributed``, solve and calibrate on the rows of all ranks.

    >>> import torch
    >>> layer = CutoffLayer(gamma=1.0)
    >>> _ = layer(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.tensor([0, 1, 0, 1]))
    >>> layer.eval()(torch.tensor([9.0]))
    Band(lower=tensor(2.), upper=tensor(3.))
    """

    @spell_out_targets
    def __init__(
        self,
        *,
        temperature: float = 0.0,
        relative: bool = False,
        solver: Literal["exact", "cvxpylayers"] = "exact",
        constraints: Callable[[Any], Sequence[Any]] | None = None,
        num_tasks: int = 1,
        momentum: float = 0.1,
        sync: bool = False,
        validate_args: bool = True,
        **target: Unpack[LinearTargets],
    ) -> None:
        super().__init__(read_count(num_tasks, "num_tasks"))
        goal = read_target(target, LinearTargets)
        _check_solver(solver, constraints)
        # A plain attribute, so that an nn.Parameter is registered and learned.
        self.gamma = goal.gamma
        self._rates = tuple(getattr(goal, name) for name in LINEAR[1:])
        self.temperature, self.relative = temperature, relative
        self.solver, self.constraints = solver, constraints
        self.num_tasks = int(num_tasks)
        self.momentum = read_share(momentum, "momentum", zero=True)
        self.sync, self.validate_args = sync, validate_args

    @property
    def temperature(self) -> float:
        """Assign to it to follow a schedule."""
        return self._temperature

    @temperature.setter
    def temperature(self, value: float) -> None:
        self._temperature = read_temperature(value, self._target())
        self._is_smooth = self._temperature > 0
        self._heat = torch.tensor(self._temperature, dtype=torch.float64, device="cpu")

    def forward(
        self, scores: Values, labels: Values | None = None, weight: Values | None = None
    ) -> Band:
        if not self.training:
            return self._deployed(scores)
        if is_real(self.lower) and self._has_band is None:
            self._refresh()
        device = scores.device if isinstance(scores, Tensor) else self.lower.device
        rows = distributed.read_together(
            lambda: self._read_batch(scores, labels, weight), device, self.sync
        )
        require_rows(rows.scores)
        dtype, rows = rows.scores.dtype, rows.widened()
        # A tensor, so that one compiled graph serves a whole schedule.
        is_traced = torch.compiler.is_compiling() and self._is_smooth
        edges = solve(self, rows, self._target(), self._heat if is_traced else self.temperature)
        overflow = (rows.scores.detach() * 0).sum()  # NaN if any score is not finite, else 0
        has_band = has_both_classes(rows)
        usable, solved = has_band > overflow, edges
        if not (is_on_host(usable) and usable.all()):
            stored = torch.stack([self.lower, self.upper]).to(edges).nan_to_num(0, 0, 0)
            edges = edges.where(has_band, stored) + overflow
            solved = solved.detach().nan_to_num(0, 0, 0)
        if not is_transformed():
            self._track(solved, self.momentum, usable)
        return Band(*edges.to(dtype).unbind())

    def extra_repr(self) -> str:
        names = "temperature", "relative", "solver", "num_tasks", "sync"
        options = self._target().keywords | {name: getattr(self, name) for name in names}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.temperature = self._temperature  # version 1 has only the number

    def _target(self) -> Target:
        return Target(**dict(zip(LINEAR, (self.gamma, *self._rates), strict=True)))

    def _deployed(self, scores: Values) -> Band:
        is_checked = is_real(self.lower) and (self.validate_args or self._has_band is None)
        if is_checked and not self._has_band:
            self._refresh()
        is_saved = torch.compiler.is_exporting() or torch.jit.is_tracing()
        if (is_saved or (is_checked and self.validate_args)) and self._has_band is False:
            raise RuntimeError(
                "The layer is in eval mode but has no band yet. Call calibrate(), train on a "
                "batch with both classes in every task, or load a state_dict."
            )
        band = self._band_for(scores.dtype if isinstance(scores, Tensor) else self.lower.dtype)
        if isinstance(scores, Tensor) and scores.device != band.lower.device:
            return Band(*moved_edges(torch.stack(band), scores.device).unbind())
        return band

    def _read_batch(self, scores: Values, labels: Values | None, weight: Values | None) -> Rows:
        if labels is None:
            raise ValueError(
                "Training mode solves for the band on the batch and needs labels, got None. "
                "Pass labels, or call .eval() to use the stored band."
            )
        if isinstance(self.gamma, Tensor):  # it may have been learned out of range
            read_target({"gamma": self.gamma}, check_values=self.validate_args)
        rows = read_rows(scores, labels, weight, check_values=self.validate_args)
        tasks = rows.scores.shape[0] if rows.scores.ndim > 1 else 1
        if tasks != self.num_tasks:
            raise ValueError(
                f"scores has {tasks} column(s), but the layer has num_tasks={self.num_tasks}. "
                "Pass one score for each task, or build the CutoffLayer with that num_tasks."
            )
        return rows


def solve(layer: CutoffLayer, rows: Rows, target: Target, temperature: float | Tensor) -> Tensor:
    """The stacked edges of checked rows, by the layer's solver."""
    if layer.solver == "exact":
        return exact_edges(rows, target, temperature, layer.relative)
    from torch_cutoff._solvers.convex import convex_edges  # slow to import

    return convex_edges(rows, target, temperature, layer.relative, layer.constraints)


def _check_solver(solver: str, constraints: Callable[..., Any] | None) -> None:
    if solver not in ("exact", "cvxpylayers"):
        raise ValueError(f'solver must be "exact" or "cvxpylayers", got {solver!r}.')
    if constraints is None:
        return
    if solver != "cvxpylayers":
        raise ValueError(f'constraints need solver="cvxpylayers", got solver={solver!r}.')
    if not callable(constraints):
        raise TypeError(
            f"constraints must be a function of the band, got {constraints!r}. "
            "For instance: lambda band: [band.half_width <= 0.5]."
        )
    from torch_cutoff._solvers.constraints import Rule  # slow to import

    Rule(constraints)
