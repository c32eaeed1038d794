"""The paper's linear program as a layer."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, Unpack, cast, overload

import torch
from torch import Tensor

from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._input.arrays import Values, read_count, read_share
from torch_cutoff._input.targets import (
    LINEAR,
    LinearTargets,
    Target,
    read_target,
    read_temperature,
    spell_out_targets,
)
from torch_cutoff._modules.kind import Kind, Rule
from torch_cutoff._modules.many_classes import ManyClasses
from torch_cutoff._modules.two_classes import TwoClasses
from torch_cutoff._rules.band import Band, moved_edges
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.confidence import RankBy
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_exporting, is_real, is_transformed
from torch_cutoff._solvers.choice import check_solver, is_finite, settled
from torch_cutoff._training.stored_band import StoredBand

Solver = Literal["exact", "cvxpylayers"]
Constraints = Callable[[Any], Sequence[Any]]
NO_BAND_REMEDY = "Calibrate it, train it on a batch with both classes, or load a state_dict."


class CutoffLayer(StoredBand, Generic[Rule]):
    """Solve for the band on each training batch, and keep a running band, like BatchNorm.

    In eval mode the layer returns the stored band and never looks at labels. With ``num_classes``
    the band is a ``ClassRule``.

    A batch with one class defines no band, so it gets the stored one, which at first is the point
    0. A batch with a score that is not finite gets a NaN band, so that its loss and gradients are
    not finite either. Neither changes the stored band.

    Args:
        temperature: Above 0, it smooths the band so that every row has a gradient.
        relative: Measure the temperature in standard deviations of the batch's scores, so that the
            band follows their scale. ``CutoffLoss`` trains best with it.
        solver: ``"cvxpylayers"`` solves the same problem, far more slowly, and takes constraints.
        constraints: Maps a band of cvxpy expressions to a list of convex constraints, for instance
            ``lambda band: [band.half_width <= 0.5, band.lower <= 4]``.
        num_tasks: The number of columns of scores, each with a band of its own.
        num_classes: Take ``(n, num_classes)`` logits and class indices.
        per_class: Give each class an edge of its own. It needs many more rows than a shared one.
        rank_by: Your own confidence score, from ``(n, num_classes)`` logits, for
            ``model.calibrate``.
        momentum: How far each batch moves the stored band.
        sync: Under ``torch.distributed``, solve and calibrate on the rows of all ranks.
        validate_args: False skips the checks of values, which wait for the device.
        **target: ``gamma``, ``error_rate``, or both ``miss_rate`` and ``false_alarm_rate``, as in
            ``cutoff_interval``.

    Examples:
        >>> import torch
        >>> layer = CutoffLayer(gamma=1.0)
        >>> _ = layer(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.tensor([0, 1, 0, 1]))
        >>> layer.eval()(torch.tensor([9.0]))
        Band(lower=tensor(2.), upper=tensor(3.))
    """

    _has_warned = False

    @overload
    def __init__(
        self: "CutoffLayer[Band]",
        *,
        temperature: float = ...,
        relative: bool = ...,
        solver: Solver = ...,
        constraints: Constraints | None = ...,
        num_tasks: int = ...,
        num_classes: None = ...,
        momentum: float = ...,
        sync: bool = ...,
        validate_args: bool = ...,
        **target: Unpack[LinearTargets],
    ) -> None: ...

    @overload
    def __init__(
        self: "CutoffLayer[ClassRule]",
        *,
        temperature: float = ...,
        relative: bool = ...,
        solver: Solver = ...,
        constraints: Constraints | None = ...,
        num_classes: int,
        per_class: bool = ...,
        rank_by: RankBy | None = ...,
        momentum: float = ...,
        sync: bool = ...,
        validate_args: bool = ...,
        **target: Unpack[LinearTargets],
    ) -> None: ...

    @spell_out_targets
    def __init__(
        self,
        *,
        temperature: float = 0.0,
        relative: bool = False,
        solver: Solver = "exact",
        constraints: Constraints | None = None,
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
        self.momentum = read_share(momentum, "momentum", zero=True, one=True)
        self.sync, self.validate_args = sync, validate_args

    @property
    def band(self) -> Rule:
        """A copy of the stored ``Band`` or ``ClassRule``, NaN if there is none. Assignable."""
        self._refresh()
        return self._kind().stored(self._band_for(self.lower.dtype))

    @band.setter
    def band(self, band: Band | ClassRule) -> None:
        if isinstance(band, Certificate):
            raise TypeError("A layer's band cannot be a Certificate: pass its .rule.")
        self._kind().deploy(band, record=None)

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
    ) -> Rule:
        """Find the band for a batch.

        Args:
            scores: One for each row and task, or ``(n, num_classes)`` logits.
            labels: The rows' labels. Only training mode needs them.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.

        Returns:
            The batch's own band in training mode, and the stored one in eval mode.
        """
        # Without labels or gradients nothing can train, as in ``update_bn``.
        if not self.training or (labels is None and not torch.is_grad_enabled()):
            return self._deployed(scores)
        if is_real(self.lower) and self._has_band is None:  # compiled code must not guard on it
            self._refresh()
        return self._kind().solve(scores, labels, weight)

    if TYPE_CHECKING:  # to a type checker, calling a module returns Any

        def __call__(
            self, scores: Values, labels: Values | None = None, weight: Values | None = None
        ) -> Rule: ...

    def _kind(self) -> Kind[Rule]:
        kind = TwoClasses if self.num_classes is None else ManyClasses
        return cast("Kind[Rule]", kind(self))

    def _require_trainable(self, labels: Values | None) -> Values:
        if labels is None:
            raise ValueError(
                "Training mode solves for the band on the batch and needs labels, got None. "
                "Pass labels, or call .eval() to use the stored band."
            )
        if isinstance(self.gamma, Tensor):  # it may have been learned out of range
            read_target({"gamma": self.gamma}, check_values=self.validate_args)
        return labels

    def _settle(self, edges: Tensor, scores: Tensor, has_band: Tensor) -> Tensor:
        """Track a batch's edges, and replace those that it does not define. It reads no device."""
        finite = is_finite(scores)
        stored = torch.stack([self.lower, self.upper]).to(edges).nan_to_num(0, 0, 0)
        if not is_transformed():
            self._track(edges.detach(), self.momentum, has_band & finite)
        return settled(edges, has_band, stored, finite)

    def extra_repr(self) -> str:
        common = {name: getattr(self, name) for name in ("temperature", "relative", "solver")}
        options = self._target().keywords | common | self._kind().options | {"sync": self.sync}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.temperature = self._temperature  # version 1 has only the number
        if not hasattr(self, "num_classes"):
            self.num_classes, self.per_class, self.rank_by = None, False, None

    def _target(self) -> Target:
        return Target(**dict(zip(LINEAR, (self.gamma, *self._rates), strict=True)))

    def _deployed(self, scores: Values) -> Rule:
        if is_real(self.lower):
            may_look_again = self.validate_args and not self._has_band
            if self._has_band is None or may_look_again:
                self._refresh()
        if (is_exporting() or torch.jit.is_tracing()) and self._has_band is False:
            raise RuntimeError(f"A model cannot be exported while it has no band. {NO_BAND_REMEDY}")
        if is_real(self.lower) and not (self.training or self._has_band or self._has_warned):
            self._has_warned = True
            warn(f"The layer has no band yet, so it abstains on every row. {NO_BAND_REMEDY}")
        like = scores if isinstance(scores, Tensor) else self.lower
        edges = self._band_for(like.dtype)
        if like.device != edges.lower.device:
            edges = Band(*moved_edges(torch.stack(edges), like.device).unbind())
        return self._kind().deployed(edges)

    @contextlib.contextmanager
    def _watching(self) -> Iterator[list[Tensor]]:
        """For calibration: a list of the scores that reach the layer, which needs no band yet."""
        seen: list[Tensor] = []

        def note(_: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
            seen.append(args[0] if args else keywords["scores"])

        had_warned, self._has_warned = self._has_warned, True
        try:
            with self.register_forward_pre_hook(note, with_kwargs=True):
                yield seen
        finally:
            self._has_warned = had_warned
