"""The paper's linear program as a layer."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torch_cutoff._decisions.band import Band, moved_edges
from torch_cutoff._decisions.rule import ClassRule, RankBy, read_rule
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.classes import read_class_batch
from torch_cutoff._input.gathering import gather_rows
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.numbers import read_count, read_share
from torch_cutoff._input.rows import Rows, read_rows, require_rows
from torch_cutoff._input.targets import (
    LINEAR,
    LinearTargets,
    Target,
    read_target,
    read_temperature,
    spell_out_targets,
)
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_real, is_transformed, widest_float
from torch_cutoff._solvers.choice import check_solver, solve_band, solve_classes
from torch_cutoff._solvers.exact.classes import find_rivals
from torch_cutoff._solvers.heat import Temperature
from torch_cutoff._solvers.rivals import pose_rivals
from torch_cutoff._storage.layout import stored_weights
from torch_cutoff._storage.stored_band import StoredBand, store

NO_BAND_REMEDY = "Calibrate it, train it on a batch with both classes, or load a state_dict."


class CutoffLayer(StoredBand):
    """Solve for the band on each training batch, and keep a running band, like BatchNorm.

    The target, ``temperature`` and ``validate_args`` are those of ``cutoff_interval``. In eval
    mode the layer returns the stored band and never looks at labels.

    A batch with one class defines no band, and gets the stored one (at first, the point 0). One
    with a non-finite score gets a NaN band, so that its loss and gradients are not finite either.
    Neither changes the stored band. With ``num_classes`` the band is a ``ClassRule``.

    Args:
        relative: Measure the temperature in standard deviations of the batch's scores, so that
            the band follows their scale. ``CutoffLoss`` trains best with it.
        solver: ``"cvxpylayers"`` solves the same problem, far more slowly, and takes constraints.
        constraints: Maps a band of cvxpy expressions to a list of convex constraints, for
            instance ``lambda band: [band.half_width <= 0.5, band.lower <= 4]``.
        num_tasks: The number of columns of scores, each with a band of its own.
        num_classes: Take ``(n, num_classes)`` logits and class indices.
        per_class: Give each class an edge of its own. It needs many more rows than a shared one.
        rank_by: Your own confidence, from ``(n, num_classes)`` logits, for ``model.calibrate``.
        momentum: How far each batch moves the stored band.
        sync: Under ``torch.distributed``, solve and calibrate on the rows of all ranks.

    Examples:
        >>> import torch
        >>> layer = CutoffLayer(gamma=1.0)
        >>> _ = layer(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.tensor([0, 1, 0, 1]))
        >>> layer.eval()(torch.tensor([9.0]))
        Band(lower=tensor(2.), upper=tensor(3.))
    """

    _has_warned = False

    @spell_out_targets
    def __init__(
        self,
        *,
        temperature: float = 0.0,
        relative: bool = False,
        solver: Literal["exact", "cvxpylayers"] = "exact",
        constraints: Callable[[Any], Sequence[Any]] | None = None,
        num_tasks: int = 1,
        num_classes: int | None = None,
        per_class: bool = False,
        rank_by: RankBy | None = None,
        momentum: float = 0.1,
        sync: bool = False,
        validate_args: bool = True,
        **target: Unpack[LinearTargets],
    ) -> None:
        goal = read_target(target, LinearTargets)
        if num_classes is None:
            if per_class or rank_by is not None:
                raise ValueError("per_class and rank_by need num_classes.")
        elif num_tasks != 1:
            raise ValueError("Pass num_classes or num_tasks, not both.")
        else:
            goal.require_many_classes()
            num_classes = read_count(num_classes, "num_classes", least=2)
        if not (rank_by is None or callable(rank_by)):
            raise TypeError(
                f"A layer's rank_by must be a function, got {rank_by!r}. Name others in calibrate."
            )
        super().__init__(num_classes or read_count(num_tasks, "num_tasks"), num_classes is not None)
        self.num_classes, self.per_class, self.rank_by = num_classes, per_class, rank_by
        check_solver(solver, constraints, num_classes, per_class)
        # A plain attribute, so that an nn.Parameter is registered and learned.
        self.gamma = goal.gamma
        self._rates = tuple(getattr(goal, name) for name in LINEAR[1:])
        self.temperature, self.relative = temperature, relative
        self.solver, self.constraints = solver, constraints
        self.num_tasks = int(num_tasks)
        self.momentum = read_share(momentum, "momentum", zero=True)
        self.sync, self.validate_args = sync, validate_args

    @property
    def band(self) -> Any:
        """A copy of the stored ``Band`` or ``ClassRule``, NaN if there is none. Assignable."""
        self._refresh()
        return self._stored(self.lower.dtype)

    @band.setter
    def band(self, band: Band | ClassRule) -> None:
        deploy(self, band)

    @property
    def is_bounded(self) -> bool:
        """Whether every task has a band of finite width, as of the last ``eval()`` or change."""
        return self._is_bounded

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
    ) -> Any:
        """The batch's own band in training mode, and the stored one in eval mode."""
        # Without labels or gradients nothing can train, as in ``update_bn``.
        if not self.training or (labels is None and not torch.is_grad_enabled()):
            return self._deployed(scores)
        if is_real(self.lower) and self._has_band is None:
            self._refresh()
        device = scores.device if isinstance(scores, Tensor) else self.lower.device
        with distributed.failing_together(device, self.sync):
            rows = self._read_batch(scores, labels, weight)
        rows = gather_rows(rows, self.sync)
        require_rows(rows.scores)
        dtype, rows = rows.scores.dtype, rows.widened()
        is_traced = torch.compiler.is_compiling() and self._is_smooth
        temperature = Temperature(self._heat if is_traced else self.temperature, self.relative)
        if self.num_classes is None:
            edges, has_band = solve_band(self, rows, self._target(), temperature)
            return Band(*self._checked(edges, rows.scores, has_band).to(dtype).unbind())
        total = rows.weight.sum(dtype=widest_float(rows.scores.device))  # type: ignore[union-attr]
        rivals = pose_rivals(rows, total, self._target(), self.num_classes, self.per_class)
        edges = solve_classes(self, rivals, temperature).expand(2, self.num_classes)
        return ClassRule(self._checked(edges, rows.scores, total > 0).select(0, 1))

    def _checked(self, edges: Tensor, scores: Tensor, has_band: Tensor) -> Tensor:
        """Track a batch's edges, and replace those that it does not define. It reads no device."""
        is_finite = scores.detach().abs().amax() < torch.inf
        stored = torch.stack([self.lower, self.upper]).to(edges).nan_to_num(0, 0, 0)
        if not is_transformed():
            self._track(edges.detach(), self.momentum, has_band & is_finite)
        # An overflow must reach the gradient too, so that a GradScaler skips the step.
        overflow = torch.where(is_finite, 1.0, torch.nan)
        return torch.where(has_band, edges, stored) * overflow

    def extra_repr(self) -> str:
        names = (
            "temperature",
            "relative",
            "solver",
            *(("num_classes", "per_class") if self.num_classes else ("num_tasks",)),
            "sync",
        )
        options = self._target().keywords | {name: getattr(self, name) for name in names}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.temperature = self._temperature  # version 1 has only the number
        if not hasattr(self, "num_classes"):
            self.num_classes, self.per_class, self.rank_by = None, False, None

    def _target(self) -> Target:
        return Target(**dict(zip(LINEAR, (self.gamma, *self._rates), strict=True)))

    def _deployed(self, scores: Values) -> Band | ClassRule:
        if is_real(self.lower) and (
            self._has_band is None or (self.validate_args and not self._has_band)
        ):
            self._refresh()
        if (torch.compiler.is_exporting() or torch.jit.is_tracing()) and self._has_band is False:
            raise RuntimeError(f"A model cannot be exported while it has no band. {NO_BAND_REMEDY}")
        if is_real(self.lower) and not (self.training or self._has_band or self._has_warned):
            self._has_warned = True
            warn(f"The layer has no band yet, so it abstains on every row. {NO_BAND_REMEDY}")
        if isinstance(scores, Tensor):
            return self._stored(scores.dtype, scores.device)
        return self._stored(self.lower.dtype)

    def _stored(self, dtype: torch.dtype, device: torch.device | None = None) -> Band | ClassRule:
        band = self._band_for(dtype)
        if device is not None and device != band.lower.device:
            band = Band(*moved_edges(torch.stack(band), device).unbind())
        return (
            band
            if self.num_classes is None
            else ClassRule(band.upper, self.ranking.clone(), self.rank_by)
        )

    def _read_batch(self, scores: Values, labels: Values | None, weight: Values | None) -> Rows:
        if labels is None:
            raise ValueError(
                "Training mode solves for the band on the batch and needs labels, got None. "
                "Pass labels, or call .eval() to use the stored band."
            )
        if isinstance(self.gamma, Tensor):  # it may have been learned out of range
            read_target({"gamma": self.gamma}, check_values=self.validate_args)
        if self.num_classes is not None:
            batch = read_class_batch(scores, labels, weight, self.num_classes, self.validate_args)
            warn_if_probabilities(batch[0], 1)
            return find_rivals(*batch)
        rows = read_rows(scores, labels, weight, check_values=self.validate_args, soft=True)
        tasks = rows.scores.shape[0] if rows.scores.ndim > 1 else 1
        if tasks != self.num_tasks:
            raise ValueError(
                f"scores has {tasks} column(s), but the layer has num_tasks={self.num_tasks}. "
                "Pass one score for each task, or build the CutoffLayer with that num_tasks."
            )
        return rows


def deploy(
    layer: CutoffLayer, band: Band | ClassRule, record: dict[str, Any] | None = None
) -> None:
    if isinstance(band, ClassRule) != (layer.num_classes is not None):
        raise TypeError("A layer with num_classes takes a ClassRule, and any other a Band.")
    if not isinstance(band, ClassRule):
        return store(layer, band, record)
    band = read_rule(band)
    if band.rank_by not in (None, layer.rank_by):
        raise ValueError(
            "A checkpoint cannot hold a function: build the model with the rule's rank_by."
        )
    weights = stored_weights(band)
    if weights.shape != layer.ranking.shape:
        raise ValueError(
            f"The rule has {len(weights)} classes, but the layer has {layer.num_classes}."
        )
    store(layer, Band(band.edge, band.edge), record)
    layer.ranking.copy_(weights)
