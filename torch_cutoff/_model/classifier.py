"""A scorer and its band as one model."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar, Unpack, cast, overload

import torch
from torch import nn

from torch_cutoff._certificate.certificate import Certificate, ModelCertificate
from torch_cutoff._certificate.fingerprint import find_change
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.class_rows import read_classes
from torch_cutoff._input.rows import Batch, as_rows, read_rows
from torch_cutoff._input.scales import Scale
from torch_cutoff._input.scorer import (
    KEYWORD_REMEDY,
    evaluating,
    may_depend_on_mode,
    only_device,
    require_shape,
    takes_several_inputs,
    with_flat_keywords,
)
from torch_cutoff._input.targets import SampleTargets, Targets, spell_out_targets
from torch_cutoff._model.batches import device_of, remembered_head, score_inputs
from torch_cutoff._model.calibrate_model import Settings, calibrate_model
from torch_cutoff._model.checked import CheckedModule
from torch_cutoff._model.deciding import decide_batch, take_subgroups
from torch_cutoff._model.heads import read_hidden, tapped
from torch_cutoff._model.remember import remember
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule
from torch_cutoff._rules.confidence import RankBy
from torch_cutoff._rules.record import Fields, read_record
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_exporting, is_readable
from torch_cutoff._solvers.solver import default_layer
from torch_cutoff._training.layer import CutoffLayer, Rule
from torch_cutoff._training.stored_band import facts_of, stored_fields, uses_memory

Output = TypeVar("Output", Decision, ClassDecision)


class SelectiveClassifier(CheckedModule, Generic[Rule, Output]):
    """A network and its rule for abstaining, as one module.

    Args:
        scorer: Your network. It returns logits, or an output with ``.logits``. Their shape is
            ``(n,)``, ``(n, 1)`` or ``(n, 2)`` for two classes, and otherwise has a column for each
            class or task. With more dimensions, every position is a row.
        cutoff: The layer that holds the rule. By default it is a smooth ``CutoffLayer`` that suits
            ``CutoffLoss``.
        num_classes: The number of classes, for the default layer. The model then returns a
            ``ClassDecision``.
        num_tasks: The number of yes-or-no tasks, for the default layer.
        rank_by: Your own confidence score, from ``(n, num_classes)`` logits, for the default layer.
        class_dim: For images or sequences, the dimension that holds the classes or tasks. By
            default it is 1.

    Examples:
        >>> import torch
        >>> model = SelectiveClassifier(torch.nn.Identity(), num_classes=3).eval()
        >>> logits = torch.tensor([[5.0, 0, 0], [0, 4, 0], [0, 0, 1]])
        >>> _ = model.calibrate([(logits, torch.tensor([0, 1, 0]))], risk=0.1)
        >>> model(logits).accepted
        tensor([ True,  True, False])
    """

    class_dim: int | None = None
    cutoff: CutoffLayer[Rule]
    _has_warned_of_mode = _has_checked_modes = False

    @overload
    def __init__(
        self: "SelectiveClassifier[Band, Decision]",
        scorer: nn.Module,
        cutoff: CutoffLayer[Band] | None = ...,
        *,
        num_classes: None = ...,
        num_tasks: int | None = ...,
        class_dim: int | None = ...,
    ) -> None: ...

    @overload
    def __init__(
        self: "SelectiveClassifier[ClassRule, ClassDecision]",
        scorer: nn.Module,
        cutoff: CutoffLayer[ClassRule] | None = ...,
        *,
        num_classes: int | None = ...,
        rank_by: RankBy | None = ...,
        class_dim: int | None = ...,
    ) -> None: ...

    def __init__(
        self,
        scorer: nn.Module,
        cutoff: CutoffLayer[Any] | None = None,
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
                cutoff = CutoffLayer(**default_layer(num_classes is not None), **options)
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
        """What was promised, and whether it still holds. None before calibration."""
        fields = stored_fields(self.cutoff)
        return None if fields is None else ModelCertificate(read_record(fields), self)

    @with_flat_keywords
    def forward(
        self,
        x: Any = None,
        labels: Values | None = None,
        weight: Values | None = None,
        **inputs: Any,
    ) -> Output:
        """Score a batch, and decide it.

        Training mode decides with the batch's own band, and eval mode with the stored one.

        Args:
            x: The scorer's input.
            labels: The rows' labels. Only training mode needs them. The label -100 leaves a row
                out.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.
            **inputs: Any further inputs of the scorer, such as ``attention_mask``. A model that was
                certified with ``by`` takes each row's subgroup here, as ``by=``.

        Returns:
            A ``ClassDecision`` for a model with ``num_classes``, and otherwise a ``Decision``.
        """
        cutoff, by = self.cutoff, take_subgroups(self.cutoff, self.scorer, inputs, labels)
        args = () if x is None and inputs else (x,)
        # The device is looked up only if needed, since that walks the scorer.
        is_shared = distributed.is_shared(cutoff.sync and cutoff.training)
        with distributed.failing_together(device_of(self), True) if is_shared else nullcontext():
            batch = self._read_batch(args, inputs, labels, weight)
            self._check_labels(batch)
        self._warn_if_not_in_eval_mode()
        try:
            return decide_batch(cutoff, batch, by)
        except ValueError:
            self._check_label_values(batch)  # if they are the cause, it gives the remedy
            raise

    if TYPE_CHECKING:  # to a type checker, calling a module returns Any

        def __call__(
            self,
            x: Any = None,
            labels: Values | None = None,
            weight: Values | None = None,
            **inputs: Any,
        ) -> Output: ...

    @spell_out_targets
    def certify(
        self,
        batches: Iterable[Any],
        *,
        confidence: float | None = 0.95,
        classes: Any = None,
        scale: Scale | None = None,
        groups: Any = None,
        by: Any = None,
        rank_by: Literal["features", "fitted", "softmax"] | None = None,
        unknown_label: Any = None,
        seed: int | None = None,
        rule: Band | ClassRule | None = None,
        progress: bool = True,
        **target: Unpack[SampleTargets],
    ) -> Certificate:
        """Choose which rows to abstain on, from held-out batches, with a promise about new rows.

        It is ``calibrate`` with a confidence level, and that describes its arguments in full.

        Args:
            batches: A ``DataLoader`` or another iterable of ``(inputs, labels)``.
            confidence: The confidence level: the probability that the target holds on new rows.
            classes: The names of the classes or tasks.
            scale: What the scorer returns, such as ``"logits"``.
            groups: An identifier for each item of the batches, where they belong together.
            by: The subgroup of each item of the batches, or the key under which dict batches bring
                theirs. The promise then holds in every subgroup at once, and the model must be
                called with ``by=``.
            rank_by: With many classes, the confidence score.
            unknown_label: The label of rows that belong to none of the classes.
            seed: It draws any rows that are set aside.
            rule: A rule that was fixed before these rows were seen. It is tested as it is, and if
                it passes, the model stores it.
            progress: Whether a long run shows a progress bar.
            **target: One target, such as ``risk=0.05``.

        Returns:
            The ``Certificate``, which the model has also stored.

        Raises:
            UncertifiableError: If the rows cannot certify the target at that ``confidence``.
        """
        keywords = {**target, "confidence": confidence}
        settings = Settings(
            keywords, groups, rank_by, unknown_label, classes, scale, seed, rule, by
        )
        self._calibrate(batches, settings, progress)
        return cast("Certificate", self.certificate)

    @spell_out_targets
    def calibrate(
        self,
        batches: Iterable[Any],
        *,
        classes: Any = None,
        scale: Scale | None = None,
        groups: Any = None,
        rank_by: Literal["features", "fitted", "softmax"] | None = None,
        unknown_label: Any = None,
        seed: int | None = None,
        progress: bool = True,
        **target: Unpack[Targets],
    ) -> Rule:
        """Choose which rows to abstain on, from held-out batches, and record the ``certificate``.

        Inputs are moved to the scorer's device, and only a few numbers are kept for each row. The
        model's mode is restored, and an error leaves its band as it was. A layer with ``sync=True``
        needs this call on every rank.

        Args:
            batches: A ``DataLoader`` or another iterable. It yields ``(inputs, labels)``,
                ``(inputs, labels, weight)``, or dicts with ``"labels"`` and perhaps ``"weight"``,
                whose other keys go to the scorer.
            classes: The names of the classes or tasks, in order, or as a dict like ``id2label``.
                With one score, the negative class and then the positive one. Labels may then be
                those names. Labels that are numbers are indices, as they are in training. By
                default they are those in a Hugging Face scorer's configuration.
            scale: What the scorer returns: ``"logits"``, ``"probabilities"`` of tasks, or
                ``"scores"`` of any other kind. By default it is inferred from all the rows.
            groups: An identifier for each item of the batches, which must then keep their order.
                Each dict batch may instead bring its own as ``"groups"``. By default each image or
                sequence is a group, and False makes every row independent.
            rank_by: With many classes, the confidence score. By default it is ``"features"`` after
                ``remember``, and otherwise the model's own function or ``"fitted"``.
            unknown_label: With many classes, the label of rows that belong to none of them, such as
                -1. Any answer on such a row is wrong.
            seed: With a ``confidence``, it draws any rows that are set aside, as for ``certify``.
            progress: Whether a long run shows a progress bar.
            **target: One target, such as ``risk=0.05``, and ``confidence=0.95`` to certify it. The
                function ``calibrate`` lists them.

        Returns:
            The ``Band`` or ``ClassRule``, which the model has also stored.
        """
        settings = Settings(target, groups, rank_by, unknown_label, classes, scale, seed)
        self._calibrate(batches, settings, progress)
        return self.cutoff.band

    def remember(
        self,
        batches: Iterable[Any],
        *,
        layer: str | nn.Module | None = None,
        gate: float | None = 0.05,
        progress: bool = True,
    ) -> None:
        """Keep prototypes of the training rows' features, for ``calibrate`` to use afterwards.

        The confidence score then also asks how near a row lies to the rows of its predicted class.
        That usually ranks errors better, and turns away many rows of unknown classes. It needs
        ``num_classes``. The prototypes are derived from training data, and saved with the model.

        Args:
            batches: Of the training rows, in any form that ``calibrate`` takes. They are read once.
                Never pass the rows that you will calibrate on, since that voids the guarantee.
            layer: The scorer's layer whose input is the features, or its name. By default it is
                the last linear layer that runs and has an output for each class.
            gate: For ``risk`` and ``ppv``, the model abstains on the rows that lie farthest from
                their predicted class, however sure it is. This is the share of its right answers
                that it may give up for that. With None there is no gate.
            progress: Whether a long run shows a progress bar.
        """
        with evaluating(self):
            remember(self, batches, layer, gate, progress)

    def train(self, mode: bool = True) -> Self:
        self._has_checked_modes = False
        return super().train(mode)

    def _calibrate(self, batches: Iterable[Any], settings: Settings, progress: bool) -> None:
        with evaluating(self):
            calibrate_model(self, batches, settings, progress)
        self._has_warned_of_mode = self._has_checked_modes = False

    def _find_change(self, fields: Fields) -> str | None:
        """Older certificates were pickled with this method, under either of its names."""
        return find_change(self, read_record(fields))

    _fingerprint = _find_change

    def _read_batch(
        self, args: tuple[Any, ...], inputs: dict[str, Any], labels: Any, weight: Any
    ) -> Batch:
        is_solved = self.cutoff.training and labels is not None
        heads = remembered_head(self) if not is_solved and uses_memory(self.cutoff) else {}
        if not heads:
            return Batch(*score_inputs(self, args, inputs, labels), labels, weight)
        with tapped(heads) as calls:
            scores, dim = score_inputs(self, args, inputs, labels)
        return Batch(scores, dim, labels, weight, read_hidden(calls, heads, scores, dim))

    def _check_labels(self, batch: Batch) -> None:
        """Refuse an input of the scorer that was passed in the place of labels or weights."""
        cutoff, (scores, dim, labels, weight, _) = self.cutoff, batch
        whole = tuple(scores.shape)
        positions = tuple(size for place, size in enumerate(whole) if place != dim)
        # Many classes take indices, or soft labels.
        label_shapes = [whole] if cutoff.num_classes is None else [positions, whole]
        require_shape("labels", labels, label_shapes)
        require_shape("weight", weight, [positions, whole, whole[:1]])
        if labels is None or cutoff.training:  # in training, the layer reads their values
            return
        if is_exporting():
            warn(f"The exported program will ignore its labels: leave them out. {KEYWORD_REMEDY}")
        self._check_label_values(batch)

    def _check_label_values(self, batch: Batch) -> None:
        """Reading them waits for the device, so it is done only if the scorer has more inputs."""
        scores, dim, labels, weight, _ = batch
        may_read = labels is not None and self.cutoff.validate_args and is_readable(scores)
        if may_read and takes_several_inputs(self.scorer):
            try:
                rows = as_rows(scores.detach(), labels, weight, dim)
                if self.cutoff.num_classes is None:
                    read_rows(*rows, soft=True)
                else:
                    read_classes(*rows, self.cutoff.num_classes, None)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{error} {KEYWORD_REMEDY}") from None

    def _warn_if_not_in_eval_mode(self) -> None:
        if self._has_warned_of_mode or not facts_of(self.cutoff).is_certified:
            return
        if self.cutoff.training and torch.is_grad_enabled():
            return  # the layer warns that training voids the certificate
        if not self.scorer.training:
            # Some part of it may be, as for Monte Carlo dropout. Look once after each ``eval()``.
            if torch.compiler.is_compiling() or self._has_checked_modes:
                return
            self._has_checked_modes = True
        for module in self.scorer.modules():
            if module.training and may_depend_on_mode(module):
                self._has_warned_of_mode = True
                return warn(
                    "The model is calibrated, but its scorer is in training mode, where dropout "
                    "and batch statistics void the certificate's promise. Call model.eval()."
                )
