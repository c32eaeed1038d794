"""The paper's linear program as a layer, which solves for a band and stores it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar, Unpack, cast, overload

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, read_count, read_share
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import gather_rows, read_rows, require_rows
from torch_cutoff._input.targets import (
    RULE_IN,
    RULE_OUT,
    LayerTargets,
    Target,
    read_target,
    read_temperature,
    spell_out_targets,
)
from torch_cutoff._rules.band import Band, moved_edges
from torch_cutoff._rules.class_rule import ClassRule, read_rule, stored_weights
from torch_cutoff._rules.confidence import FeatureConfidence, Meaning, RankBy, is_margin
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.internals import is_transformed
from torch_cutoff._runtime.marks import LEARNED_GAMMA, mark
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_exporting, is_real, sent
from torch_cutoff._solvers.exact import exact_edges
from torch_cutoff._solvers.problem import Temperature
from torch_cutoff._solvers.solver import Solver, is_finite, settled
from torch_cutoff._training.budgets import plan_classes, pose_band, pose_classes
from torch_cutoff._training.buffers import read_edges
from torch_cutoff._training.class_batch import read_class_batch, share_batch
from torch_cutoff._training.stored_band import (
    StoredBand,
    all_or_nothing,
    memory_in_use,
    memory_of,
    store,
)

Rule = TypeVar("Rule", Band, ClassRule)
SolverName = Literal["exact", "cvxpylayers"]
ConstraintFunction = Callable[[Any], Sequence[Any]]
# A layer keeps their values in this order, and an older pickle has only the first three.
SHARES = "error_rate", "miss_rate", "false_alarm_rate", "risk", "coverage", "npv", "ppv"
NO_BAND_REMEDY = "Calibrate it, train it on a batch with both classes, or load a state_dict."
LOST_MEMORY = (
    "The layer abstains on every row: its rule needs prototypes, or a rank_by function, that were "
    "not loaded. from_pretrained drops the keys of prototypes. Call load_state_dict, or serve the "
    "model with SelectivePipeline.from_pretrained."
)


class _Rate:
    """A target as an attribute of the layer. It replaces any that it cannot pair with."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, layer: Any, owner: type | None = None) -> float | None:
        return None if layer is None else getattr(layer._target(), self.name)

    def __set__(self, layer: Any, value: float | None) -> None:
        if isinstance(layer.gamma, torch.nn.Parameter):
            raise ValueError(f"This layer learns its gamma. For a {self.name}, build another.")
        other_edge = RULE_IN if self.name in RULE_OUT else RULE_OUT if self.name in RULE_IN else ()
        kept = {name: getattr(layer, name) for name in other_edge}
        target = read_target(kept | {self.name: value}, LayerTargets)
        read_temperature(layer.temperature, target)
        if layer.num_classes is not None:
            target.require_many_classes()
        layer.gamma, layer._rates = None, tuple(getattr(target, name) for name in SHARES)


class CutoffLayer(StoredBand, Generic[Rule]):
    """Solve for the band on each training batch, and keep a running band, like BatchNorm.

    In eval mode the layer returns the stored band and never looks at labels. With ``num_classes``
    the band is a ``ClassRule``. The stored band follows the target, but promises nothing until a
    model certifies it.

    A batch with one class defines no band, so it gets the stored one. At first that is the point 0,
    or the nearest band that the constraints allow. A batch with a score that is not finite gets a
    NaN band, so that its loss and gradients are not finite either. Neither changes the stored band.

    Args:
        temperature: Above 0, it smooths the band so that every row has a gradient.
        relative: Measure the temperature in standard deviations of the batch's scores, so that the
            band follows their scale. ``CutoffLoss`` trains best with it.
        solver: ``"cvxpylayers"`` solves the same problem on the CPU, and takes constraints. The
            default, ``"exact"``, is several times as fast, and stays on the scores' device.
        constraints: Maps a band of cvxpy expressions to a list of convex constraints, for instance
            ``lambda band: [band.half_width >= 0.5, band.upper >= 2]``.
        num_tasks: The number of columns of scores, each with a band of its own.
        num_classes: Take ``(n, num_classes)`` logits and class indices.
        per_class: Give each class an edge of its own. It needs many more rows than a shared one.
        rank_by: Your own confidence score, from ``(n, num_classes)`` logits, for
            ``model.calibrate``.
        momentum: How far each batch moves the stored band.
        sync: Under ``torch.distributed``, solve and calibrate on the rows of all ranks.
        validate_args: False skips the checks of values, which wait for the device.
        **target: ``gamma`` or ``error_rate``, as in ``cutoff_interval``, or any target of
            ``CutoffLoss``, such as ``risk=0.02``. With two classes, a target for one edge alone
            gives a single cut. Each is also an attribute that you may assign to.

    Examples:
        >>> import torch
        >>> layer = CutoffLayer(gamma=1.0)
        >>> _ = layer(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.tensor([0, 1, 0, 1]))
        >>> layer.eval()(torch.tensor([9.0]))
        Band(lower=tensor(2.), upper=tensor(3.))
    """

    error_rate, miss_rate, false_alarm_rate = _Rate(), _Rate(), _Rate()
    risk, coverage, ppv, npv = _Rate(), _Rate(), _Rate(), _Rate()
    _has_warned = False

    @overload
    def __init__(
        self: "CutoffLayer[Band]",
        *,
        temperature: float = ...,
        relative: bool = ...,
        solver: SolverName = ...,
        constraints: ConstraintFunction | None = ...,
        num_tasks: int = ...,
        num_classes: None = ...,
        momentum: float = ...,
        sync: bool = ...,
        validate_args: bool = ...,
        **target: Unpack[LayerTargets],
    ) -> None: ...

    @overload
    def __init__(
        self: "CutoffLayer[ClassRule]",
        *,
        temperature: float = ...,
        relative: bool = ...,
        solver: SolverName = ...,
        constraints: ConstraintFunction | None = ...,
        num_classes: int,
        per_class: bool = ...,
        rank_by: RankBy | None = ...,
        momentum: float = ...,
        sync: bool = ...,
        validate_args: bool = ...,
        **target: Unpack[LayerTargets],
    ) -> None: ...

    @spell_out_targets
    def __init__(
        self,
        *,
        temperature: float = 0.0,
        relative: bool = False,
        solver: SolverName = "exact",
        constraints: ConstraintFunction | None = None,
        num_tasks: int = 1,
        num_classes: int | None = None,
        per_class: bool = False,
        rank_by: RankBy | None = None,
        momentum: float = 0.1,
        sync: bool = False,
        validate_args: bool = True,
        **target: Unpack[LayerTargets],
    ) -> None:
        goal = read_target(target, LayerTargets)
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
        Solver(solver, constraints).check_constraints(num_classes, per_class)
        # A plain attribute, so that an nn.Parameter is registered and learned.
        self.gamma = goal.gamma
        self._rates = tuple(getattr(goal, name) for name in SHARES)
        self.temperature, self.relative = temperature, relative
        self.solver, self.constraints = solver, constraints
        self.num_tasks = int(num_tasks)
        self.momentum = read_share(momentum, "momentum", zero=True, one=True)
        self.sync, self.validate_args = sync, validate_args

    @property
    def band(self) -> Rule:
        """A copy of the stored ``Band`` or ``ClassRule``, NaN if there is none. Assignable."""
        buffers, facts = self._read()
        edges = read_edges(buffers, self.lower.dtype == torch.float64 or facts.is_float64)
        if self.num_classes is None:
            return edges  # type: ignore[return-value]
        function = self._function(facts.meaning)
        return ClassRule(edges.upper, buffers["ranking"].clone(), function)  # type: ignore[return-value]

    @band.setter
    def band(self, band: Band | ClassRule) -> None:
        if hasattr(type(band), "rule"):
            raise TypeError(_advice_on_certificate(cast("Any", band).scale))
        deploy(self, band, record=None)

    @property
    def is_bounded(self) -> bool:
        """Whether every task has a band of finite width, as of the last ``eval()`` or change."""
        return self._facts.is_bounded

    @property
    def temperature(self) -> float:
        """Assign to it to follow a schedule."""
        return self._temperature

    @temperature.setter
    def temperature(self, value: float) -> None:
        self._temperature = read_temperature(value, self._target())
        # Compiled code takes it as a tensor, so that one graph serves a schedule.
        traced = torch.tensor(self._temperature, dtype=torch.float64, device="cpu")
        self._traced_temperature = traced if self._temperature > 0 else None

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
            return self._deployed(scores)  # type: ignore[return-value]
        if is_real(self.lower) and not self._facts.are_read:  # compiled code must not guard on it
            self._repair()
        if self.num_classes is None:
            return self._solve_tasks(scores, labels, weight)  # type: ignore[return-value]
        return self._solve_classes(scores, labels, weight, self.num_classes)  # type: ignore[return-value]

    if TYPE_CHECKING:  # to a type checker, calling a module returns Any

        def __call__(
            self, scores: Values, labels: Values | None = None, weight: Values | None = None
        ) -> Rule: ...

    def extra_repr(self) -> str:
        sizes: list[str] = ["num_classes", "per_class"] if self.num_classes else ["num_tasks"]
        names = ["temperature", "relative", "solver", *sizes, "sync"]
        options = self._target().keywords | {name: getattr(self, name) for name in names}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({k: v for k, v in state.items() if k not in ("_is_smooth", "_heat")})
        self.temperature = self._temperature  # older pickles have only the number
        if not hasattr(self, "num_classes"):
            self.num_classes, self.per_class, self.rank_by = None, False, None

    def _solve_tasks(self, scores: Values, labels: Values | None, weight: Values | None) -> Band:
        with distributed.failing_together(self._device_of(scores), self.sync):
            labels = self._require_trainable(labels)
            rows = read_rows(scores, labels, weight, check_values=self.validate_args, soft=True)
            if rows.count_tasks() != self.num_tasks:
                raise ValueError(
                    f"scores has {rows.count_tasks()} column(s), but the layer has "
                    f"num_tasks={self.num_tasks}. Pass one score for each task, or build the "
                    "CutoffLayer with that num_tasks."
                )
        rows = gather_rows(rows, self.sync)
        require_rows(rows.scores)
        wide, rates = pose_band(rows.widened(), self._target())
        solver = Solver(self.solver, self.constraints)
        edges, has_band = solver.solve_band(wide, rates, self._smoothing())
        tracked = edges
        if self._keeps_coverage() and self._smoothing().is_smooth():
            tracked, _ = exact_edges(wide, rates, Temperature())  # a smooth band is wider
        edges = self._settle(edges, tracked, wide.scores, has_band)
        return Band(*edges.to(rows.scores.dtype).unbind())

    def _solve_classes(
        self, scores: Values, labels: Values | None, weight: Values | None, classes: int
    ) -> ClassRule:
        with distributed.failing_together(self._device_of(scores), self.sync):
            labels = self._require_trainable(labels)
            batch = read_class_batch(scores, labels, weight, classes, self.validate_args)
        warn_if_probabilities(batch.logits, 1)
        target, solver = self._target(), Solver(self.solver, self.constraints)
        if target.needs_ranking:
            rivals, ranking = plan_classes(batch, target, self.sync, self.per_class)
        else:
            rivals = pose_classes(batch, target, self.sync, self.per_class)
        edge = tracked = solver.solve_classes(rivals, self._smoothing(), classes)
        if self._keeps_coverage():  # a smooth edge is higher, and the LP's never falls below 0
            tracked = edge.minimum(ranking.edge_for(target).squeeze(-1))
        # It is stored as a band whose two edges are equal.
        band, tracked = edge.expand(2, classes), tracked.expand(2, classes)
        edge = self._settle(band, tracked, rivals.margins, rivals.mass.sum() > 0).select(0, 1)
        share_batch(edge, batch, (scores, labels, weight), self.validate_args)
        return ClassRule(edge)

    def _keeps_coverage(self) -> bool:
        """A band that is too wide keeps every other target, but this one it would miss."""
        return self._target().coverage is not None and self.constraints is None

    def _target(self) -> Target:
        if self.gamma is not None:  # it may have been assigned in the place of a rate
            return Target(gamma=self.gamma)
        return Target(**dict(zip(SHARES, self._rates, strict=False)))

    def _smoothing(self) -> Temperature:
        traced = self._traced_temperature if torch.compiler.is_compiling() else None
        return Temperature(self.temperature if traced is None else traced, self.relative)

    def _device_of(self, scores: Values) -> torch.device:
        return scores.device if isinstance(scores, Tensor) else self.lower.device

    def _require_trainable(self, labels: Values | None) -> Values:
        if labels is None:
            raise ValueError(
                "Training mode solves for the band on the batch and needs labels, got None. "
                "Pass labels, or call .eval() to use the stored band."
            )
        if self.gamma is not None or not self._target().keywords:  # it may be assigned or learned
            read_target({"gamma": self.gamma}, LayerTargets, self.validate_args)
        return labels

    def _settle(self, edges: Tensor, tracked: Tensor, scores: Tensor, has_band: Tensor) -> Tensor:
        """Move towards ``tracked``, and replace the edges that the batch does not define.

        It reads no device.
        """
        finite = is_finite(scores)
        stored = torch.stack([self.lower, self.upper]).to(edges).nan_to_num(0, 0, 0)
        if self.constraints is not None:  # 0 may break them, and the solver's placeholder does not
            stored = stored.where(self.filled.to(edges.device) > 0, edges.detach())
        if not is_transformed():
            self._track(tracked.detach(), self.momentum, has_band & finite)
        edges = settled(edges, has_band, stored, finite)
        if isinstance(self.gamma, Tensor) and self.gamma.requires_grad and is_real(edges):
            self._note_learned_gamma(edges)
        return edges

    def _note_learned_gamma(self, edges: Tensor) -> None:
        if not torch.is_grad_enabled():
            return
        if self.temperature == 0:
            warn("A hard band has no gradient in gamma, so it is not learned. Set a temperature.")
        else:
            mark(edges, LEARNED_GAMMA)

    def _deployed(self, scores: Values) -> Band | ClassRule:
        if is_real(self.lower):
            may_look_again = self.validate_args and not self._facts.has_band
            if may_look_again or not self._facts.are_read:
                self._repair()
        facts = self._facts
        if (is_exporting() or torch.jit.is_tracing()) and facts.are_read and not facts.has_band:
            raise RuntimeError(f"A model cannot be exported while it has no band. {NO_BAND_REMEDY}")
        if is_real(self.lower) and not (self.training or facts.has_band or self._has_warned):
            self._has_warned = True
            warn(f"The layer has no band yet, so it abstains on every row. {NO_BAND_REMEDY}")
        has_lost_memory = facts.may_need_memory and facts.is_pinned and memory_of(self) is None
        if has_lost_memory and self.rank_by is None and not self._has_warned:
            self._has_warned = True
            warn(LOST_MEMORY)
        like = scores if isinstance(scores, Tensor) else self.lower
        edges = self._edges_for(like.dtype)
        if like.device != edges.lower.device:
            edges = Band(*moved_edges(torch.stack(edges), like.device).unbind())
        return edges if self.num_classes is None else self._deployed_rule(edges.upper)

    def _deployed_rule(self, edge: Tensor) -> ClassRule:
        """Without weights where they hold no fit, so that its features are not computed."""
        meaning = self._known_meaning()
        function = self._function(meaning)
        if meaning == "margin":
            function, still_holds = None, is_margin(self.ranking)
        elif meaning == "function" and function is not None:
            still_holds = (self.ranking == 0).all()
        else:
            return ClassRule(edge, self.ranking.clone(), function)
        # Compiled code cannot notice a write to the buffer. It then abstains, and never misranks.
        edge = torch.where(sent(still_holds, edge.device), edge, torch.nan)
        return ClassRule(edge, None, function)

    def _function(self, meaning: Meaning | None) -> RankBy | None:
        """The confidence that a ``ranking`` of all 0 stands for."""
        memory = memory_in_use(self, meaning)
        return self.rank_by if memory is None else memory.confidence()


def _advice_on_certificate(scale: str) -> str:
    refusal = "A layer's band cannot be a Certificate. Call model.certify on held-out batches"
    if scale == "logits":
        return f"{refusal}, or if it was made from just what this scorer returns, pass its .rule."
    return f"{refusal}. This one is for {scale}, and its rule would not hold for a scorer's logits."


def count_scores(layer: CutoffLayer[Any]) -> int:
    """How many a row has."""
    return layer.num_classes or layer.num_tasks


def deploy(layer: CutoffLayer[Any], band: Band | ClassRule, record: dict[str, Any] | None) -> None:
    """Store a band that only training may move, with the record of its calibration."""
    with all_or_nothing(layer):
        _deploy(layer, band, record)


def _deploy(layer: CutoffLayer[Any], band: Band | ClassRule, record: dict[str, Any] | None) -> None:
    if layer.num_classes is None:
        if isinstance(band, ClassRule):
            raise TypeError("A layer without num_classes takes a Band, got a ClassRule.")
        return store(layer, band, record, ranking=None)
    if not isinstance(band, ClassRule):
        raise TypeError("A layer with num_classes takes a ClassRule, got a Band.")
    rule, memory = read_rule(band), memory_of(layer)
    function = rule.rank_by
    if isinstance(function, FeatureConfidence):
        if memory is None or not memory.prototypes.cpu().equal(function.prototypes.cpu()):
            raise ValueError("The rule is for other prototypes than this model's. Calibrate it.")
    elif function not in (None, layer.rank_by):
        raise ValueError(
            "A checkpoint cannot hold a function: build the model with the rule's rank_by."
        )
    if len(rule.edge) != layer.num_classes:
        raise ValueError(
            f"The rule has {len(rule.edge)} classes, but the layer has {layer.num_classes}."
        )
    store(layer, Band(rule.edge, rule.edge), record, stored_weights(rule))
    if memory is not None and isinstance(function, FeatureConfidence):
        memory.adopt(function)


@contextlib.contextmanager
def watching(layer: CutoffLayer[Any]) -> Iterator[list[Tensor]]:
    """A list of the scores that reach the layer, which meanwhile does not ask for a band."""
    seen: list[Tensor] = []

    def note(_: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        seen.append(args[0] if args else keywords["scores"])

    had_warned, layer._has_warned = layer._has_warned, True
    try:
        with layer.register_forward_pre_hook(note, with_kwargs=True):
            yield seen
    finally:
        layer._has_warned = had_warned
