"""A scorer and its band as one model."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.fingerprint import Deployment, find_change
from torch_cutoff._decisions.band import Band, decide
from torch_cutoff._decisions.rule import ClassRule, RankBy, decide_classes
from torch_cutoff._input import loaders
from torch_cutoff._input.arrays import Values, as_floats, as_tensor
from torch_cutoff._input.dense import as_rows, is_dense
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.outputs import as_logits, as_scores, with_batch_dimension
from torch_cutoff._input.positional import (
    KEYWORD_REMEDY,
    require_fitting_shapes,
    require_fitting_values,
)
from torch_cutoff._input.scoring import (
    DATASET_REMEDY,
    as_batch,
    evaluating,
    may_depend_on_mode,
    only_device,
    to_device,
)
from torch_cutoff._input.signatures import bind_inputs, takes_several_inputs
from torch_cutoff._input.targets import Targets, spell_out_targets
from torch_cutoff._modules.calibration import Scored, calibrate_layer
from torch_cutoff._modules.layer import CutoffLayer
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.progress import with_progress
from torch_cutoff._runtime.tracing import is_readable
from torch_cutoff._storage.stored_band import read_record

TWO_CLASS_LAYER: dict[str, Any] = {"error_rate": 0.04, "temperature": 0.4, "relative": True}
MANY_CLASS_LAYER: dict[str, Any] = {"error_rate": 0.02, "temperature": 0.4, "relative": True}


class SelectiveClassifier(nn.Module):
    """A classifier that abstains on a band of its scorer's logits.

    Args:
        scorer: Returns logits, or an output with ``.logits``: ``(n,)``, ``(n, 1)`` or ``(n, 2)``
            for two classes, or a column for each class or task. With more dimensions, every
            position is a row.
        cutoff: By default a smooth ``CutoffLayer`` that suits ``CutoffLoss``.
        num_classes: For the default layer. The model then returns a ``ClassDecision``.
        num_tasks: For the default layer: the number of binary tasks.
        rank_by: For the default layer: your own confidence, from ``(n, num_classes)`` logits.
        class_dim: Where dense logits hold their classes or tasks; by default dimension 1.
    """

    class_dim: int | None = None
    _scored: list[Any] | None = None  # while calibrating, ``forward`` leaves its scores here
    _has_warned_of_mode = False

    def __init__(
        self,
        scorer: nn.Module,
        cutoff: CutoffLayer | None = None,
        *,
        num_classes: int | None = None,
        num_tasks: int | None = None,
        rank_by: RankBy | None = None,
        class_dim: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(scorer, nn.Module):
            raise TypeError(f"scorer must be an nn.Module, got {type(scorer).__name__}.")
        given: dict[str, Any] = {
            "num_classes": num_classes,
            "num_tasks": num_tasks,
            "rank_by": rank_by,
        }
        options = {name: value for name, value in given.items() if value is not None}
        if cutoff is None:
            with only_device(scorer) or torch.get_default_device():
                cutoff = CutoffLayer(
                    **(MANY_CLASS_LAYER if num_classes else TWO_CLASS_LAYER), **options
                )
        elif not isinstance(cutoff, CutoffLayer):
            raise TypeError(f"cutoff must be a CutoffLayer, got {type(cutoff).__name__}.")
        elif others := [name for name, value in options.items() if getattr(cutoff, name) != value]:
            raise ValueError(f"{others[0]} is for the default layer. Give it to your CutoffLayer.")
        # The layer comes first, so that a state_dict it refuses leaves the scorer untouched.
        self.cutoff = cutoff
        self.scorer = scorer
        self.class_dim = class_dim

    @property
    def certificate(self) -> Certificate | None:
        """What ``calibrate`` promised, and whether it still holds. None before calibration."""
        record = read_record(self.cutoff)
        return None if record is None else Certificate(record, self._find_change)

    def forward(
        self,
        x: Any = None,
        labels: Values | None = None,
        weight: Values | None = None,
        **inputs: Any,
    ) -> Any:
        """Decide with the batch's own band in training mode, and the stored one in eval mode.

        ``x`` and other keywords go to the scorer. A label of -100, or a weight of 0, masks a row.
        """
        cutoff, args = self.cutoff, () if x is None and inputs else (x,)
        # The device is looked up only if needed, since that walks the scorer.
        is_shared = distributed.is_shared(cutoff.sync and cutoff.training)
        with distributed.failing_together(self._device(), True) if is_shared else nullcontext():
            scores, dim = self._score(args, inputs, labels)
            self._check_labels(scores, dim, labels, weight)
        self._warn_if_not_in_eval_mode()
        if self._scored is not None:  # and abstains on all, so that hooks still see a decision
            self._scored += scores, dim
            nothing = scores.new_full((cutoff.num_classes or 2,), torch.nan)
            if cutoff.num_classes is None:
                return Band(*nothing).decide(scores)
            return ClassRule(nothing).decide(scores, class_dim=dim)

        batch = scores, labels, weight
        band = cutoff(*(as_rows(*batch, dim) if cutoff.training else batch))
        is_solved = cutoff.training and labels is not None
        if cutoff.num_classes is not None:
            assert dim is not None
            if not is_solved:  # or the layer has looked
                warn_if_probabilities(scores, dim)
            return decide_classes(as_floats(scores, "logits"), band, dim)
        if is_dense(scores, dim) and (dim is not None or scores.ndim == 2):
            # Edges broadcast against the scores, and so tell the loss what their dimensions mean.
            shape = (1,) if dim is None else (-1, *[1] * (scores.ndim - 1 - dim))
            band = Band(band.lower.view(shape), band.upper.view(shape))
        return decide(scores, band, is_solved or cutoff.is_bounded)

    @spell_out_targets
    def calibrate(
        self,
        batches: Iterable[Any],
        *,
        groups: Any = None,
        rank_by: Literal["fitted", "softmax"] | None = None,
        progress: bool = True,
        **target: Unpack[Targets],
    ) -> Any:
        """Store and return the band for held-out batches, and record its ``certificate``.

        The targets are those of ``calibrate``. Inputs are moved to the scorer's device, and only a
        few numbers are kept for each row. The model's mode is restored, and an error leaves its
        band as it was. A layer with ``sync=True`` needs this call on every rank.

        Args:
            batches: Of ``(inputs, labels)``, ``(inputs, labels, weight)``, or dicts with
                ``"labels"`` and perhaps ``"weight"``, whose other keys go to the scorer.
            groups: An identifier for each item, which needs a loader that keeps their order; or
                each dict batch brings its own as ``"groups"``. By default each image or sequence
                is a group. False makes every row independent.
            rank_by: With many classes: by default the model's own function, or else ``"fitted"``.
        """
        has_identifiers = groups is not None and groups is not False
        with distributed.failing_together(self._device(), self.cutoff.sync):
            if has_identifiers:
                loaders.require_fixed_order(batches)
            if target.get("confidence") is not None:
                loaders.require_no_repeats(batches)
        needs_groups = groups is None and target.get("confidence") is not None
        scored = self._score_batches(batches, needs_groups, progress)
        with evaluating(self):
            calibrate_layer(
                self.cutoff,
                self.scorer,
                self.class_dim,
                scored,
                target,
                groups,
                rank_by,
                self._device(),
            )
        self._has_warned_of_mode = False
        return self.cutoff.band

    def _find_change(self, record: dict[str, Any]) -> str | None:
        deployment = Deployment(self.scorer, self.cutoff, self.cutoff.band, self.class_dim)
        return find_change(deployment, record)

    _fingerprint = _find_change  # the name that certificates were pickled with

    def _check_labels(self, scores: Tensor, dim: int | None, labels: Any, weight: Any) -> None:
        """Refuse an input of the scorer that was passed in the place of labels or weights."""
        cutoff = self.cutoff
        require_fitting_shapes(scores, dim, cutoff.num_classes is not None, labels, weight)
        if labels is None:
            return
        if torch.compiler.is_exporting() and not cutoff.training:
            warn(f"The exported program will ignore its labels: leave them out. {KEYWORD_REMEDY}")
        if cutoff.validate_args and is_readable(scores) and takes_several_inputs(self.scorer):
            require_fitting_values(scores, dim, cutoff.num_classes, labels, weight)

    def _warn_if_not_in_eval_mode(self) -> None:
        if self._has_warned_of_mode or not (self.scorer.training and self.cutoff._is_certified):
            return
        if self.cutoff.training and torch.is_grad_enabled():
            return  # the layer warns that training voids the certificate
        for module in self.scorer.modules():
            if module.training and may_depend_on_mode(module):
                self._has_warned_of_mode = True
                return warn(
                    "The model is calibrated, but its scorer is in training mode, where dropout "
                    "and batch statistics void the certificate's promise. Call model.eval()."
                )

    def _device(self) -> torch.device:
        """Where the scores will be, as far as one can tell before there are any."""
        return next(self.scorer.parameters(), self.cutoff.lower).device

    def _score(
        self, args: tuple[Any, ...], inputs: dict[str, Any], labels: Any
    ) -> tuple[Tensor, int | None]:
        columns = self.cutoff.num_classes or self.cutoff.num_tasks
        if not torch.compiler.is_compiling():
            args, inputs = bind_inputs(self.scorer, args, inputs)
        first = next(iter((*args, *inputs.values())))
        logits = with_batch_dimension(as_logits(self.scorer(*args, **inputs)), first, columns)
        shape = (
            as_tensor(labels, "labels").shape if logits.ndim > 2 and labels is not None else None
        )
        return as_scores(logits, columns, self.class_dim, shape)

    def _score_batches(
        self, batches: Iterable[Any], needs_groups: bool, progress: bool
    ) -> Iterator[Scored]:
        device = only_device(self.scorer)
        for index, item in enumerate(with_progress(batches, "calibrating", progress)):
            args, keywords, labels, weight = as_batch(item)
            groups = keywords.pop("groups", None)
            if index == 0 and needs_groups and groups is None and not args:
                loaders.require_no_lost_groups(batches)
            args, keywords = to_device((args, keywords), device)
            try:
                scores, dim = self._score_as_deployed(args, keywords, labels)
            except ValueError as error:
                if isinstance(batches, Dataset):
                    raise ValueError(
                        f"{DATASET_REMEDY} As a batch, an item gave: {error}"
                    ) from error
                raise
            yield Scored(len(scores), groups, *as_rows(scores, labels, weight, dim))

    def _score_as_deployed(
        self, args: tuple[Any, ...], keywords: dict[str, Any], labels: Any
    ) -> tuple[Tensor, int | None]:
        """Through ``self(...)``, since hooks or a subclass may gather shards or prepare inputs."""
        self._scored = []
        try:
            for given in ({"labels": labels}, {}):
                if _accepts(type(self).forward, self, *args, **keywords, **given):
                    self(*args, **keywords, **given)
                    break
            scored = self._scored
        finally:
            del self._scored
        if len(scored) == 2:
            return scored[0], scored[1]
        if not type(self).forward.__module__.startswith("torch_cutoff."):
            warn(
                f"{type(self).__name__}.forward does not pass these batches to "
                "SelectiveClassifier.forward once, so the scorer is calibrated on them as they "
                "are. If it changes the inputs or the logits, move that into the scorer."
            )
        return self._score(args, keywords, labels)


def _accepts(function: Any, /, *args: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*args, **keywords)
    except TypeError:
        return False
    return True
