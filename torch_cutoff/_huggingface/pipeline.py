"""Serve a classification pipeline under a certificate."""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._decisions.band import Band
from torch_cutoff._runtime.notices import warn

TASKS = ("text-classification", "sentiment-analysis", "image-classification")


class SelectivePipeline:
    """A text or image classification pipeline that returns a label's name, or None to abstain.

    With several binary tasks, it returns a dict of True, False or None for each.

    Args:
        pipeline: From ``transformers.pipeline``.
        certificate: Made from that model's logits or probabilities. Its classes are matched to the
            model's ``id2label`` by name, if both have names.
    """

    def __init__(self, pipeline: Any, certificate: Certificate) -> None:
        if not isinstance(certificate, Certificate):
            raise TypeError(f"Pass a Certificate, as from Certificate.load, got {certificate!r}.")
        if getattr(pipeline, "task", None) not in TASKS:
            raise ValueError(
                f"The pipeline's task must be one of {TASKS}, got "
                f"{getattr(pipeline, 'task', None)!r}. Give other logits to certificate.decide."
            )
        if pipeline.model.training:
            warn("The model is in training mode, which voids the promise. Call model.eval().")
        self.pipeline, self.certificate = pipeline, certificate
        rule, form, _ = certificate._usable()
        self._tasks = rule.lower.numel() if isinstance(rule, Band) else 0
        self._activation = "none"
        if form.scale == "probabilities":
            self._activation = "sigmoid" if self._tasks else "softmax"

        id2label = pipeline.model.config.id2label
        self._columns = [id2label[index] for index in range(len(id2label))]
        has_two_logits = self._tasks == 1 and form.layout == "model" and len(id2label) == 2
        needed = 2 if has_two_logits else rule[0].numel()
        if form.answers or len(set(self._columns)) != needed or len(id2label) != needed:
            raise ValueError(
                f"The certificate is not for the logits of this model, whose labels are "
                f"{self._columns[:12]}. Certify all of them, as trainer.predict gives them."
            )
        self._names = self._line_up(form.classes, is_one_score=needed == 1)

    def __call__(self, inputs: Any, **options: Any) -> Any:
        """Answer, or abstain.

        Args:
            inputs: One text or image, or a list of them.
            **options: They go to the pipeline, as ``batch_size`` does.

        Returns:
            An answer for one input, and a list of answers for several.
        """
        if taken := options.keys() & {"top_k", "function_to_apply"}:
            raise TypeError(f"The certificate needs every score, so leave out {taken.pop()}.")
        every_score = {"top_k": len(self._columns), "function_to_apply": self._activation}
        if isinstance(inputs, list) and not inputs:
            return []
        results = list(self.pipeline(inputs, **every_score, **options))
        if isinstance(results[0], dict):
            return self._answers([results])[0]
        return self._answers(results)

    def _line_up(self, classes: tuple[Any, ...] | None, is_one_score: bool) -> list[Any]:
        """The names to answer with. It also puts the columns in the certificate's order."""
        if is_one_score:
            return list(classes or (False, True))
        if classes is None:
            return self._columns
        if set(classes) == set(self._columns):
            self._columns = list(classes)
        elif self._columns != [f"LABEL_{index}" for index in range(len(classes))]:
            raise ValueError(
                f"The certificate is for the classes {list(classes)[:12]}, but the model has "
                f"{self._columns[:12]}. Load the certificate that was made for this model."
            )
        return list(classes)

    def _answers(self, results: list[list[dict[str, Any]]]) -> list[Any]:
        out = self.certificate.decide(self._scores(results))
        rows = zip(out.label.tolist(), out.accepted.tolist(), strict=True)
        if self._tasks > 1:
            return [
                {
                    name: yes if sure else None
                    for name, yes, sure in zip(self._names, *row, strict=True)
                }
                for row in rows
            ]
        return [self._names[label] if accepted else None for label, accepted in rows]

    def _scores(self, results: list[list[dict[str, Any]]]) -> Tensor:
        """A pipeline sorts each row by score, so put the columns back."""
        rows = [{entry["label"]: entry["score"] for entry in result} for result in results]
        scores = [[row[name] for name in self._columns] for row in rows]
        return torch.tensor(scores, dtype=torch.float32, device="cpu").squeeze(1)
