"""What a model was calibrated for, and whether it is still that model."""

import hashlib
import textwrap
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_cutoff._input.targets import Target

PROMISES = {
    "coverage": "at least {} of rows are decided",
    "risk": "at most {} of the decided rows are wrong",
    "miss_rate": "at most {} of positives are decided negative",
    "false_alarm_rate": "at most {} of negatives are decided positive",
    "error_rate": "at most {} of all rows are decided wrongly",
}


class Certificate:
    """The record of ``model.calibrate``. Print it for an auditor.

    Attributes:
        target: The keywords that were given.
        rows: How many rows calibrated the model.
    """

    def __init__(self, record: dict[str, Any], fingerprint: Callable[[], str]) -> None:
        self._record, self._fingerprint = record, fingerprint
        self.target: dict[str, Any] = record.get("target", {})
        self.rows: int = record.get("rows", 0)

    @property
    def valid(self) -> bool:
        """Whether the scorer and the band are, bit for bit, those calibrated. It reads them all."""
        return self._record.get("fingerprint") == self._fingerprint()

    def __repr__(self) -> str:
        return f"Certificate(target={self.target}, rows={self.rows})"

    def __str__(self) -> str:
        if "fingerprint" not in self._record:
            return "NOT VALID: the record was altered, as by averaging models. Calibrate again."
        sentences = [*self._promise(), self._sample(), self._status()]
        return "\n".join(textwrap.fill(sentence, 92) for sentence in sentences)

    def _promise(self) -> list[str]:
        claim = " and ".join(
            text.format(f"{100 * self.target[name]:.10g}%")
            for name, text in PROMISES.items()
            if name in self.target
        )
        claim = claim or f"the linear program is solved at gamma={self.target['gamma']}"
        if self._record["constrained"]:
            claim += ", as far as the layer's constraints allow"
        if "confidence" not in self.target:
            return [f"On the calibration rows, {claim}. Nothing is promised for new rows."]
        each = " Each task has this promise on its own." * (len(self._record["classes"]) > 1)
        return [
            f"With {100 * self.target['confidence']:.10g}% confidence, on new rows, {claim}.{each}",
            "This assumes that calibration rows and new rows are independent draws from one "
            "distribution, that the calibration rows played no part in training or choosing the "
            "scorer or the target, and that the model runs in eval mode, at the same precision.",
        ]

    def _sample(self) -> str:
        tasks = (f"{no:,} negative and {yes:,} positive" for no, yes in self._record["classes"])
        return f"Calibrated on {self.rows:,} rows: {'; '.join(tasks)}."

    def _status(self) -> str:
        mark = f"fingerprint {self._record['fingerprint'][:16]}"
        if self.valid:
            return f"Valid: the scorer and the band are those that were calibrated ({mark})."
        return f"NOT VALID: the scorer or the band has changed since ({mark}). Calibrate again."


def make_record(
    target: Target, classes: Tensor, constrained: bool, fingerprint: str
) -> dict[str, Any]:
    """``classes`` counts the rows of each class, ``(tasks, classes)``."""
    keywords = target.keywords.items()
    return {
        "target": {name: v.tolist() if isinstance(v, Tensor) else v for name, v in keywords},
        "rows": int(classes.sum(-1).max()),
        "classes": classes.tolist(),
        "constrained": constrained,
        "fingerprint": fingerprint,
    }


def fingerprint(scorer: nn.Module, *deployed: Tensor) -> str:
    """A SHA-256 of the scorer's tensors and the deployed ones. Wrappers change names: omit them."""
    digest = hashlib.sha256()

    def absorb(value: Any) -> None:
        if isinstance(value, dict | list | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                absorb(item)
        elif isinstance(value, Tensor) and not (value.is_meta or nn.parameter.is_lazy(value)):
            digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
            whole = value.full_tensor() if hasattr(value, "full_tensor") else value  # a DTensor
            plain = whole.dequantize() if whole.is_quantized else whole.detach().to_dense()
            digest.update(plain.cpu().contiguous().flatten().view(torch.uint8).numpy().data)

    absorb(scorer.state_dict())
    absorb(list(scorer.buffers()))  # some are not in the state_dict
    absorb([tensor.cpu().double() for tensor in deployed if not tensor.is_meta])
    return digest.hexdigest()
