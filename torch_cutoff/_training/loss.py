"""The loss as a module: cross-entropy, and a term for the default band or for a target."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import torch
from torch import Tensor, nn

from torch_cutoff._input.arrays import (
    Values,
    as_floats,
    read_count,
    read_share,
    require_class_order,
)
from torch_cutoff._input.labels import IGNORE
from torch_cutoff._input.rows import Rows, gather_rows, require_rows
from torch_cutoff._input.targets import NAMES, LossTargets, Target, read_target, spell_out_targets
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.marks import CONSTRAINED, LEARNED_GAMMA, has_mark
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import has_gradient
from torch_cutoff._solvers.problem import mean, shares
from torch_cutoff._solvers.solver import Solver, default_band, default_edge
from torch_cutoff._training.class_batch import ClassBatch
from torch_cutoff._training.default_term import (
    SMOOTHING,
    Mean,
    many_class_entropy,
    many_class_rightness,
    many_class_term,
    two_class_entropy,
    two_class_term,
)
from torch_cutoff._training.layer import ConstraintFunction, SolverName
from torch_cutoff._training.loss_input import Reader, Weights, read_input, read_weights
from torch_cutoff._training.recent import Recent
from torch_cutoff._training.target_term import Term, many_class_target, two_class_target

WEIGHTS = "weight", "class_weight", "pos_weight"


class CutoffLoss(nn.Module):
    """Train a network to answer more rows: cross-entropy, and a term that goes through the band.

    It takes plain logits as ``CrossEntropyLoss`` and ``BCEWithLogitsLoss`` do, or a
    ``SelectiveClassifier``'s output. The term is the soft share of rows that are not decided
    rightly, and its gradient also flows through the linear program that places the edge.

    With a target, the loss solves for the edge that meets it on each batch, which it fills up to
    256 rows with the last ones. While the target is out of reach on the training rows, or there is
    nothing to gain, ``reach`` or ``room`` is 0 and the term is off. ``stats`` tells how it goes.
    Without a target, it uses the model's band, or a default one.

    The term's value need not fall as the model improves. So the loss is the cross-entropy alone
    under ``no_grad``, in eval mode, and for a model's band that has no gradient.

    Args:
        weight: As in torch's loss: one for each class, or for binary tasks one that broadcasts
            against the logits. Its mean over a task's rows then scales that task's term too.
        pos_weight: As in ``BCEWithLogitsLoss``.
        class_weight: One weight for each class, whatever the logits' shape; for two, the negative's
            first. Weights of classes do not weigh the band's term, and nor does ``pos_weight``.
        ignore_index: A label that leaves its row out, as -100 always does.
        label_smoothing: As in ``cross_entropy``. By default none, but for a little in training with
            many classes and no target.
        reduction: ``"mean"``, or ``"sum"`` for that times the rows' weight.
        multilabel: For plain logits with labels of the same shape: True for a binary task in each
            column, and False for shares of classes. By default the first batch settles it:
            fractions that add up to 1 in every row are shares, and any other labels are tasks.
        num_tasks: The number of binary tasks. With a target, it fixes the shape of the loss's
            state, which weight averaging and distributed checkpoints need.
        solver: ``"cvxpylayers"`` solves the same problem on the CPU, and takes constraints.
        constraints: As for a ``CutoffLayer``.
        sync: Under ``torch.distributed``, the loss of the rows of all ranks. DDP's gradients then
            equal one process's on the joined batch, if any layer has ``sync=True`` too.
        validate_args: False skips the checks of values, which wait for the device. Bad labels
            then make the loss NaN.
        **target: The promise to train for, if any: ``risk``, ``coverage``, ``miss_rate``, ``npv``,
            ``false_alarm_rate`` or ``ppv``, or one for each edge. ``calibrate`` describes them.

    Examples:
        >>> import torch
        >>> logits = torch.randn(64, 10, requires_grad=True)
        >>> criterion = CutoffLoss(risk=0.02)
        >>> criterion(logits, torch.arange(64) % 10).backward()
        >>> criterion.reach  # random logits are far from the target
        tensor(0.)
    """

    # Older pickles lack these.
    label_smoothing: float | None = None
    multilabel: bool | None = None
    num_tasks: int | None = None
    ignore_index, reduction = IGNORE, "mean"
    solver: SolverName = "exact"
    constraints: ConstraintFunction | None = None
    _target: tuple[tuple[str, float], ...] = ()

    weight: Tensor | None
    class_weight: Tensor | None
    pos_weight: Tensor | None

    @spell_out_targets
    def __init__(
        self,
        weight: Values | None = None,
        *,
        pos_weight: Values | None = None,
        class_weight: Values | None = None,
        ignore_index: int = IGNORE,
        label_smoothing: float | None = None,
        reduction: Literal["mean", "sum"] = "mean",
        multilabel: bool | None = None,
        num_tasks: int | None = None,
        solver: SolverName = "exact",
        constraints: ConstraintFunction | None = None,
        sync: bool = False,
        validate_args: bool = True,
        **target: Unpack[LossTargets],
    ) -> None:
        super().__init__()
        if multilabel not in (None, True, False):
            raise TypeError(f"multilabel must be True, False or None, got {multilabel!r}.")
        if type(ignore_index) is not int:
            raise TypeError(f"ignore_index must be a whole number, got {ignore_index!r}.")
        if class_weight is not None and not (weight is None and pos_weight is None):
            raise ValueError("class_weight takes the place of weight and pos_weight. Pass one.")
        if num_tasks is not None:
            self.num_tasks = read_count(num_tasks, "num_tasks")
        if self.num_tasks not in (None, 1):
            if multilabel is False:
                raise ValueError("multilabel=False is for classes, and num_tasks for binary tasks.")
            multilabel = True
        _check_reduction(reduction)
        Solver(solver, constraints)  # the constraints' names depend on the logits, which come later
        self.ignore_index, self.reduction, self.multilabel = ignore_index, reduction, multilabel
        self.solver, self.constraints = solver, constraints
        self.sync, self.validate_args = sync, validate_args
        if label_smoothing is not None:
            self.label_smoothing = read_share(label_smoothing, "label_smoothing", zero=True)
        for name, given in zip(WEIGHTS, (weight, class_weight, pos_weight), strict=True):
            self.register_buffer(name, _read_weights(given, name), persistent=False)
        self._guesses: dict[int, bool] = {}
        if any(value is not None or name not in NAMES for name, value in target.items()):
            self._target = _read_target(target)
            self.recent = Recent(len(self._target), self.num_tasks)

    @property
    def reach(self) -> Tensor:
        """From 0 to 1 for each task: how far the surest of the recent rows met the target.

        At 0 the target is out of reach, and the band's term is off. It needs a target.
        """
        return self.recent.reach().squeeze(0)

    @property
    def room(self) -> Tensor:
        """From 0 to 1 for each task: how much the recent rows' errors leave to gain.

        At 0 they are few, or look like wrong labels, and the band's term is off.
        """
        return self.recent.room().squeeze(0)

    def stats(self) -> dict[str, Tensor]:
        """How the last few thousand training rows have done, for a logger. It needs a target.

        It does not wait for the device. Training rows flatter a network, so choose checkpoints by
        a ``SelectiveMetrics`` on other rows.

        Returns:
            ``"reach"`` and ``"room"``, and the ``"coverage"``, ``"risk"`` and ``"edge"`` of the
            rule that meets the target on those rows. The edge is the top class's margin, a single
            cut's score, or half of a band's width. A single cut counts only the rows on its own
            side as decided. Each has a value for each task, and a share of no rows is NaN.
        """
        if not self._target:
            raise ValueError("stats needs a loss with a target, such as CutoffLoss(risk=0.02).")
        return {name: value.squeeze(0) for name, value in self.recent.stats().items()}

    def forward(
        self, decision: AnyDecision | Tensor, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """Compute the loss of a batch.

        Args:
            decision: Plain logits, or a ``SelectiveClassifier``'s output.
            labels: Class indices, 0s and 1s, or soft labels. The label -100 leaves a row out.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.

        Returns:
            The mean over its rows and tasks, as a scalar.
        """
        is_training = self.training and torch.is_grad_enabled()
        if not isinstance(decision, Tensor):
            decision = as_decision(decision, trains_band=is_training and not self._target)
        # A band that was not solved on the batch has no gradient, and its term would only harm.
        with_term = is_training and has_gradient(self._source_of_band(decision))
        return self._loss(decision, labels, weight, with_entropy=True, with_term=with_term)

    if TYPE_CHECKING:  # to a type checker, calling a module returns Any
        __call__ = forward

    def band_term(
        self, decision: AnyDecision | Tensor, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """The band's term alone, to add to a loss of your own in training.

        Args:
            decision: Plain logits, or a ``SelectiveClassifier``'s output.
            labels: Class indices, 0s and 1s, or soft labels. The label -100 leaves a row out.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.

        Returns:
            That term, as a scalar.
        """
        if not isinstance(decision, Tensor):
            decision = as_decision(decision, trains_band=not self._target)
        return self._loss(decision, labels, weight, with_entropy=False, with_term=True)

    def __repr__(self) -> str:
        if not self._target:
            return super().__repr__()
        target = ", ".join(f"{name}={value}" for name, value in self._target)
        return f"{type(self).__name__}({target})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES and (self._target or type(self) is CutoffLoss):  # else a subclass's own
            raise AttributeError(f"A loss keeps its target. Build a new CutoffLoss({name}=...).")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_guesses": {}} | state)
        for name in WEIGHTS:
            if not hasattr(self, name):
                self.register_buffer(name, None, persistent=False)

    def _goal(self) -> Target:
        return Target(**dict(self._target))

    def _source_of_band(self, given: AnyDecision | Tensor) -> Tensor:
        if isinstance(given, Tensor):
            return given
        if self._target:
            return given.score
        return given.edge if isinstance(given, ClassDecision) else given.band.lower

    def _loss(
        self,
        given: AnyDecision | Tensor,
        labels: Values,
        weight: Values | None,
        with_entropy: bool,
        with_term: bool,
    ) -> Tensor:
        _check_reduction(self.reduction)
        smoothing = self.label_smoothing or 0.0
        if self.label_smoothing is None and with_entropy and with_term and not self._target:
            smoothing = SMOOTHING  # only many classes take it
        reader = Reader(
            self.multilabel, self._guesses, self.ignore_index, self.validate_args, smoothing > 0
        )
        scores = given if isinstance(given, Tensor) else given.score
        with distributed.failing_together(scores.device, self.sync):
            reading = read_input(reader, given, labels, weight)
            self._check_tasks(reading.batch)
            weights = read_weights(
                reading, given, labels, self.weight, self.class_weight, self.pos_weight
            )

        batch, edges = reading.batch, reading.edges
        if with_term and edges is not None:
            self._check_models_band(edges[0])
        if isinstance(batch, Rows):
            return self._two_classes(batch, edges, weights, with_entropy, with_term)
        if self._target:
            self._goal().require_many_classes()
        if not distributed.is_shared(self.sync):
            require_rows(batch.weight)
        entropy = many_class_entropy(batch, smoothing, weights, self.sync)
        if with_term and self._target:
            hard, solver = batch.with_hard_labels(), Solver(self.solver, self.constraints)
            term = many_class_target(hard, self._goal(), solver, self.recent, self.sync)
            loss = _combined(entropy, term, with_entropy)
            if with_entropy:
                rightness = many_class_rightness(hard, smoothing, weights, self.sync)
                loss = loss + term.rightness_share * rightness
        else:
            default = self._default_class_term(batch, edges) if with_term else None
            loss = _combined(entropy, default, with_entropy)
        return loss * entropy.divisor if self.reduction == "sum" else loss

    def _two_classes(
        self,
        local: Rows,
        edges: Sequence[Tensor] | None,
        weights: Weights,
        with_entropy: bool,
        with_term: bool,
    ) -> Tensor:
        rows, weights = gather_rows(local, self.sync).widened(), weights.gathered(local, self.sync)
        require_rows(rows.scores)
        entropy = two_class_entropy(rows, self.label_smoothing or 0.0, weights)
        term = self._two_class_term(rows, edges) if with_term else None
        if term is not None and weights.by_score is not None:  # a light task's term is light too
            scale = mean(weights.by_score, shares(rows.scores, rows.weight))
            term = Term(scale * term.value, term.entropy_share)
        losses = _combined(entropy, term, with_entropy)
        if self.reduction == "sum":
            return (losses * entropy.divisor).sum()
        if rows.weight is None or rows.scores.ndim == 1:
            return losses.mean()
        return (losses.squeeze(-1) * shares(losses.squeeze(-1), rows.weight.sum(-1))).sum()

    def _two_class_term(self, rows: Rows, edges: Sequence[Tensor] | None) -> Term:
        solver = Solver(self.solver, self.constraints)
        if self._target:
            return two_class_target(rows, self._goal(), solver, self.recent)
        if edges is None:
            return Term(two_class_term(rows, Band(*default_band(rows, solver).unbind())))
        tasks, dtype = rows.scores.shape[:-1], rows.scores.dtype
        return Term(two_class_term(rows, Band(*(_one_set(e, tasks).to(dtype) for e in edges))))

    def _default_class_term(self, batch: ClassBatch, edges: Sequence[Tensor] | None) -> Term:
        solver, logits = Solver(self.solver, self.constraints), batch.logits
        if edges is None:
            edge = default_edge(gather_rows(batch.rivals(), self.sync), logits.shape[1], solver)
        else:
            edge = _one_set(edges[0], logits.shape[1:]).to(logits.dtype)
        return Term(many_class_term(batch, edge, self.sync))

    def _check_tasks(self, batch: Rows | ClassBatch) -> None:
        tasks = batch.count_tasks() if isinstance(batch, Rows) else 1
        if self.num_tasks is not None and tasks != self.num_tasks:
            raise ValueError(
                f"The logits have {tasks} task(s), but the loss has num_tasks={self.num_tasks}."
            )

    def _check_models_band(self, edge: Tensor) -> None:
        if self._target:
            if self.constraints is None and has_mark(edge, CONSTRAINED):
                warn(
                    "The model's layer has constraints, but a loss with a target solves for its "
                    "own edge, and so trains without them. Give the loss the same solver= and "
                    "constraints=, or give the target to the layer and use CutoffLoss()."
                )
            return
        if self.solver != "exact":
            raise ValueError(
                "Without a target, the loss takes a model's band as it is. Give solver and "
                "constraints to the model's CutoffLayer, or pass the loss plain logits."
            )
        if has_mark(edge, LEARNED_GAMMA):
            warn(
                "CutoffLoss cannot learn gamma: allowing more errors always lowers it, so gamma "
                "falls until it is refused. Fix gamma, or train for a target, as in "
                "CutoffLoss(risk=0.02). The manual's page on the layer shows how to learn it."
            )


def _combined(entropy: Mean, term: Term | None, with_entropy: bool) -> Tensor:
    if term is None:
        return entropy.value
    return term.entropy_share * entropy.value + term.value if with_entropy else term.value


def _one_set(edge: Tensor, shape: torch.Size) -> Tensor:
    """An edge for each task or class: the mean of DataParallel's replicas, and 0 for no band."""
    if edge.shape != shape and edge.numel() == 1:
        edge = edge.reshape(()).expand(shape)
    elif edge.shape != shape:
        edge = edge.reshape(-1, *shape).mean(0)
    return edge if has_gradient(edge) else edge.nan_to_num(0.0, 1e4, -1e4)


def _check_reduction(reduction: str) -> None:
    if reduction not in ("mean", "sum"):
        raise ValueError(
            f'reduction must be "mean" or "sum", got {reduction!r}. The band is solved on the '
            "whole batch, so a row has no loss of its own. Weigh rows with the call's weight."
        )


def _read_target(keywords: Mapping[str, Any]) -> tuple[tuple[str, float], ...]:
    given = read_target(keywords, LossTargets).keywords
    for name, share in given.items():
        if name != "coverage" and share in (0, 1):
            raise ValueError(
                f"{name}={share:g} allows no errors, and a smooth edge for that is infinite. "
                "Allow a few."
            )
    return tuple(given.items())


def _read_weights(given: Values | None, name: str) -> Tensor | None:
    if given is None:
        return None
    require_class_order(given, name)
    weights = as_floats(given, name).detach()
    if not ((weights >= 0) & weights.isfinite()).all():
        raise ValueError(f"{name} must hold finite weights from 0 up, got {given}.")
    if name == "class_weight" and weights.ndim != 1:
        raise ValueError(f"class_weight must be a list with a weight for each class, got {given}.")
    return weights.float()
