"""Serve a Hugging Face model with its certificate."""

import copy
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_cutoff._certificate.certificate import (
    Certificate,
    common_rule,
    detached,
    model_of,
    naming_of,
    parts_of,
    table_for,
)
from torch_cutoff._certificate.decide import decide_scores
from torch_cutoff._certificate.fingerprint import served_digest
from torch_cutoff._certificate.score_format import Form
from torch_cutoff._input.arrays import require_same_order
from torch_cutoff._input.columns import frame_columns, placeholder_names
from torch_cutoff._input.mistakes import ROUNDED_SUM
from torch_cutoff._model.classifier import SelectiveClassifier
from torch_cutoff._model.heads import read_hidden, stored_head, tapped
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, count_columns
from torch_cutoff._rules.confidence import FeatureConfidence, RankBy
from torch_cutoff._rules.decisions import AnyDecision, note_naming
from torch_cutoff._runtime.notices import needs_extra, warn
from torch_cutoff._served_folder import (
    IMAGE_PROCESSOR_FILE,
    LAYER_FILE,
    has_processor,
    whole_model_in,
)
from torch_cutoff._training.stored_band import memory_of

TEXTS, IMAGES = "text-classification", "image-classification"
TASKS = (TEXTS, "sentiment-analysis", IMAGES)
PROCESSORS = ("tokenizer", "image_processor", "feature_extractor", "processor")
NEEDS_PROCESSOR = (
    "Save the model's own with it, as in save_pretrained(model, folder, tokenizer), or pass it as "
    "tokenizer= or image_processor=."
)
OTHER_WEIGHTS = (
    "The pipeline's weights are not those that were certified. Serve that checkpoint, at the "
    "precision that it was certified at, or certify this one."
)


class SelectivePipeline:
    """A text or image classification pipeline that returns a label's name, or None to abstain.

    With several binary tasks, it returns a dict of True, False or None for each.

    Args:
        pipeline: From ``transformers.pipeline``.
        certificate: Made from that model's logits or probabilities. Its classes are matched to the
            model's ``id2label`` by name, if both have names. If it is a model's, or was saved from
            one, then other weights are refused now. Later changes to them are not noticed.

    Attributes:
        certificate: The ``Certificate``, as for a ``Monitor``.
    """

    _detached: Certificate | None = None  # a model's own would hash the weights at every call
    _features: tuple[ClassRule, str] | None = None  # the rule, and the layer that it reads
    _autocast: str | None = None  # the dtype that it was certified under, if any
    _is_numbered = False  # if the results name their columns by number, since names repeat

    def __init__(self, pipeline: Any, certificate: Certificate) -> None:
        if not isinstance(certificate, Certificate):
            raise TypeError(f"Pass a Certificate, as from Certificate.load, got {certificate!r}.")
        if getattr(pipeline, "task", None) not in TASKS:
            raise ValueError(
                f"The pipeline's task must be one of {TASKS}, got "
                f"{getattr(pipeline, 'task', None)!r}. Give other logits to certificate.decide."
            )
        if pipeline.task != IMAGES and _is_empty(pipeline.tokenizer):
            raise ValueError(f"The pipeline's tokenizer knows no words. {NEEDS_PROCESSOR}")
        if pipeline.model.training:
            warn("The model is in training mode, which voids the promise. Call model.eval().")
        self.pipeline, self.certificate = pipeline, certificate
        self._detached = detached(certificate)
        rule, (record, contents) = common_rule(self._detached), parts_of(self._detached)
        if record.weights is not None and record.weights != served_digest(pipeline.model):
            raise ValueError(OTHER_WEIGHTS)
        self._autocast = record.autocast
        self._tasks = count_columns(rule) if isinstance(rule, Band) else 0
        self._activation = _activation_for(contents.form, self._tasks, pipeline.model.config)
        self._names = self._line_up(contents.form, count_columns(rule))
        if contents.uses_features:
            self._features = _rule_with_features(certificate, pipeline.model)

    @classmethod
    def from_pretrained(
        cls, folder: str | os.PathLike[str], *, rank_by: RankBy | None = None, **options: Any
    ) -> Self:
        """Load a model, its certificate and any prototypes from one folder.

        Args:
            folder: One that ``save_pretrained`` wrote, or a model's with a ``certificate.json``.
            rank_by: Your own confidence score, if the rule was certified with one.
            **options: They go to ``transformers.pipeline``, as ``device`` does.

        Returns:
            The pipeline.

        Raises:
            ValueError: If the weights or the prototypes are not those that were certified, or if
                there is no tokenizer or image processor.
        """
        with needs_extra("huggingface", "transformers"):
            import transformers

        if not Path(folder).is_dir():
            raise FileNotFoundError(
                f"{folder} is no folder. Fetch a model on the Hub with snapshot_download first."
            )
        files = whole_model_in(folder)
        certificate = Certificate.load(files, rank_by=rank_by)
        defaults = _task_and_processor(files if has_processor(files) else Path(folder), options)
        pipeline = transformers.pipeline(model=os.fspath(files), **defaults | options)
        if parts_of(certificate)[1].uses_features:
            certificate = _with_prototypes(certificate, pipeline.model, files / LAYER_FILE)
        return cls(pipeline, certificate)

    def __call__(self, inputs: Any, *, by: Any = None, **options: Any) -> Any:
        """Answer, or abstain.

        Args:
            inputs: One text or image, or a list, tuple or generator of them. Within those, a
                tuple of two texts is a pair, as is a dict with ``"text"`` and ``"text_pair"``.
            by: If the certificate has subgroups, each input's, or one name for all the inputs.
            **options: They go to the pipeline, as ``batch_size`` does.

        Returns:
            An answer for one input, and a list of answers for several.
        """
        decision, is_one = self._decide(inputs, by, options)
        answers = self.answers(decision)
        return answers[0] if is_one else answers

    def decide(self, inputs: Any, *, by: Any = None, **options: Any) -> Decision | ClassDecision:
        """Decide, for a ``Monitor`` or ``summarize``.

        Args:
            inputs: One text or image, or a list, tuple or generator of them.
            by: If the certificate has subgroups, each input's, or one name for all the inputs.
            **options: They go to the pipeline, as ``batch_size`` does.

        Returns:
            A decision on the CPU, with a row for each input.
        """
        return self._decide(inputs, by, options)[0]

    def answers(self, decision: Decision | ClassDecision) -> list[Any]:
        """Put a decision in words, so that one pass can both answer and feed a monitor.

        Args:
            decision: From ``decide``.

        Returns:
            An answer for each of its rows.
        """
        rows = zip(decision.label.tolist(), decision.accepted.tolist(), strict=True)
        if self._tasks > 1:
            named = (zip(self._names, *row, strict=True) for row in rows)
            return [{name: yes if sure else None for name, yes, sure in row} for row in named]
        return [self._names[label] if accepted else None for label, accepted in rows]

    def _line_up(self, form: Form, columns: int) -> list[Any]:
        """The names to answer with. It also lists the results' labels in the certified order."""
        id2label, classes = self.pipeline.model.config.id2label, form.classes
        labels = self._columns = [id2label[index] for index in range(len(id2label))]
        has_two_logits = self._tasks == 1 and form.layout == "model" and len(labels) == 2
        if form.answers or len(labels) != (2 if has_two_logits else columns):
            raise ValueError(
                f"The certificate is not for the logits of this model, whose labels are "
                f"{labels[:12]}. Certify all of them, as trainer.predict gives them."
            )
        if len(labels) == 1:
            return list(classes or (False, True))
        if len(set(labels)) < len(labels):
            if self._tasks > 1:
                raise ValueError(
                    "Each task's answer goes by its name, so id2label must not repeat."
                )
            self._is_numbered, self._columns = True, list(map(str, range(len(labels))))
        if classes is None or list(classes) == labels:
            return labels
        # A model's own certificate was made from the logits in the model's order.
        if set(classes) == set(labels) and not self._is_numbered and form.layout != "model":
            self._columns = list(classes)
        elif tuple(labels) != placeholder_names(len(classes)):
            raise ValueError(
                f"The certificate is for the classes {list(classes)[:12]}, but the model has "
                f"{labels[:12]}. Load the certificate that was made for this model."
            )
        return list(classes)

    def _decide(self, inputs: Any, by: Any, options: dict[str, Any]) -> tuple[AnyDecision, bool]:
        """Also whether that was one input, rather than several."""
        if taken := options.keys() & {"top_k", "function_to_apply"}:
            raise TypeError(f"The certificate needs every score, so leave out {taken.pop()}.")
        certificate = self._detached or self.certificate
        table = table_for(certificate, by)  # which may refuse, before the model runs
        require_same_order(inputs=inputs, by=by)
        if isinstance(inputs, tuple) or getattr(inputs, "ndim", None) == 1:
            inputs = list(inputs)  # which a pipeline would take for one input
        if frame_columns(inputs):
            raise TypeError("Pass one column of the frame, or for pairs two of them .to_numpy().")
        if self.pipeline.task != IMAGES:
            is_one_text = isinstance(inputs, str | Mapping)
            inputs = _as_text(inputs) if is_one_text else list(map(_as_text, inputs))
        results: list[Any] = []
        hidden: list[Tensor] = []
        if not isinstance(inputs, list) or inputs:
            every_score = {"top_k": len(self._columns), "function_to_apply": self._activation}
            with self._certified_precision():
                results = list(self._pipeline(hidden.append)(inputs, **every_score, **options))
        is_one = bool(results) and isinstance(results[0], dict)
        scores = self._scores([results] if is_one else results)
        if self._features is None:
            return certificate.decide(scores, by=by), is_one
        rule, _ = self._features
        assert isinstance(rule.rank_by, FeatureConfidence)
        no_rows = scores.new_empty(0, rule.rank_by.prototypes.shape[-1])
        decision = decide_scores(rule, scores, 1, table, by, torch.cat([no_rows, *hidden]))
        note_naming(decision, naming_of(certificate))
        return decision, is_one

    def _certified_precision(self) -> AbstractContextManager[Any]:
        if self._autocast is None:
            return nullcontext()
        return torch.autocast(self.pipeline.device.type, getattr(torch, self._autocast))

    def _pipeline(self, keep_features: Callable[[Tensor], None]) -> Any:
        """The user's own, or a shallow copy of it that also tells what the rule needs."""
        if not (self._is_numbered or self._features):
            return self.pipeline
        pipeline = copy.copy(self.pipeline)
        if self._is_numbered:
            pipeline.model = copy.copy(pipeline.model)
            pipeline.model.config = copy.copy(pipeline.model.config)
            pipeline.model.config.id2label = dict(enumerate(self._columns))
        if self._features is not None:
            heads = stored_head(pipeline.model, self._features[1])

            def forward(*args: Any, **keywords: Any) -> Any:
                with tapped(heads) as calls:
                    outputs = self.pipeline.forward(*args, **keywords)
                with torch.inference_mode():
                    logits = outputs["logits"].to(calls[-1][1].device if calls else "cpu")
                    keep_features(read_hidden(calls, heads, logits, 1).cpu().float())
                return outputs

            pipeline.forward = forward
        return pipeline

    def _scores(self, results: list[list[dict[str, Any]]]) -> Tensor:
        """A pipeline sorts each row by score, so put the columns back."""
        rows = [{entry["label"]: entry["score"] for entry in result} for result in results]
        values = [[row[name] for name in self._columns] for row in rows]
        scores = torch.tensor(values, dtype=torch.float32, device="cpu")
        return scores.view(len(rows), len(self._columns)).squeeze(1)


def _task_and_processor(folder: Path, options: dict[str, Any]) -> dict[str, Any]:
    """Given no files, transformers would make up an empty tokenizer."""
    given = [name for name in PROCESSORS if options.get(name) is not None]
    if not (given or has_processor(folder)):
        raise ValueError(f"{folder} has no tokenizer or image processor. {NEEDS_PROCESSOR}")
    is_for_images = "image_processor" in given or (folder / IMAGE_PROCESSOR_FILE).exists()
    task = options.get("task", IMAGES if is_for_images else TEXTS)
    processor = {} if given else {"image_processor" if task == IMAGES else "tokenizer": str(folder)}
    return {"task": task, **processor}


def _is_empty(tokenizer: Any) -> bool:
    return tokenizer is not None and len(tokenizer) <= len(set(tokenizer.all_special_ids))


def _as_text(item: Any) -> Any:
    """One text, or a pair. A pipeline takes anything else for a batch, and scores its first."""
    if isinstance(item, str):
        return item
    pair = item
    if not isinstance(item, Mapping):
        texts = np.ravel(np.array(item, object))
        if not any(isinstance(text, str) for text in texts):
            return item  # for the pipeline to judge
        pair = dict(zip(("text", "text_pair"), texts, strict=False)) if len(texts) <= 2 else {}
    if not (isinstance(pair.get("text"), str) and isinstance(pair.get("text_pair"), str | None)):
        raise TypeError(f"Each input must be a text, or a pair of two, got {item!r:.80}.")
    return dict(pair)


def _activation_for(form: Form, tasks: int, config: Any) -> str:
    """The ``function_to_apply`` that makes scores on the certified scale from a model's logits."""
    survey = form.survey
    if tasks:
        return "sigmoid" if form.scale == "probabilities" else "none"
    if survey is None:
        return "softmax" if form.scale == "probabilities" else "none"
    if form.scale == "logits" or not survey.is_within_unit:
        return "none"
    if survey.adds_up_to_one:
        return "softmax"
    if getattr(config, "problem_type", None) == "multi_label_classification":
        return "sigmoid"
    if form.scale == "probabilities" and survey.greatest_sum <= 1 + ROUNDED_SUM:
        return "softmax"
    raise ValueError(
        "The certificate is for scores between 0 and 1 that do not add up to 1, and it is not "
        "clear how to make those. Certify the model's logits, or if these were their sigmoids, "
        'set config.problem_type = "multi_label_classification".'
    )


def _with_prototypes(saved: Certificate, scorer: nn.Module, file: Path) -> Certificate:
    """The certificate of a model that is rebuilt from this scorer and its layer's file."""
    from safetensors import SafetensorError  # which transformers has installed
    from safetensors.torch import load_file

    if not file.exists():
        raise FileNotFoundError(
            f"The certificate's rule uses prototypes, and {file} is missing. Save the model with "
            "torch_cutoff.huggingface.save_pretrained."
        )
    record, (rule, form, _) = parts_of(saved)
    if record.weights not in (None, served_digest(scorer)):
        raise ValueError(OTHER_WEIGHTS)
    classes = count_columns(rule)
    model = SelectiveClassifier(scorer, num_classes=classes, class_dim=form.class_dim).eval()
    try:
        model.cutoff.load_state_dict(load_file(file))
    except (RuntimeError, SafetensorError) as error:
        raise ValueError(f"{file} is damaged, or is another model's: {error}") from error
    rebuilt = model.certificate
    if rebuilt is None or not rebuilt.valid or detached(rebuilt) != saved:
        raise ValueError(
            f"{file} and the model beside it are not those that were certified. Save both with "
            "save_pretrained. If you cast the model with .to(), that also rounded buffers which "
            "are not saved: load it with dtype= instead, and certify again."
        )
    return rebuilt


def _rule_with_features(certificate: Certificate, served: nn.Module) -> tuple[ClassRule, str]:
    """A copy of it on the CPU, and the name in the served model of the layer that it reads."""
    model = model_of(certificate)
    if model is None:
        raise ValueError(
            "This certificate's rule uses prototypes, which its file does not hold. Pass "
            "model.certificate, or use save_pretrained and SelectivePipeline.from_pretrained."
        )
    layer = copy.deepcopy(model.cutoff).cpu()
    memory = memory_of(layer)
    assert memory is not None
    head = model.scorer.get_submodule(memory.source.head)
    names = [name for name, module in served.named_modules() if module is head]
    (name,) = stored_head(served, next(iter(names), memory.source.head))
    return layer.band, name
