"""Format version 2: the buffers that a layer saves, and how older or narrower ones become them.

No band ever changes a buffer's shape or dtype, so ranks can always broadcast them. Only a
certificate that does not fit, as one for many subgroups does not, makes ``record`` longer.

- ``lower``, ``upper``: the edges, in float32 or wider. With no band they are 0, since NaN would
  stay in an average of models for ever.
- ``filled``: 1 where there is a band, else 0. The edges are divided by it, which gives NaN for no
  band, and keeps the models that had none out of an average.
- ``precise``: both edges in float64. It counts only while it rounds to ``lower`` and ``upper``.
- ``is_float64``: 1 if the band was given in float64, and so is reported in it.
- ``pinned``: 1 from when a band is calibrated or assigned until training moves it.
- ``record``: the certificate.
- ``ranking``, with many classes: the weights of the confidence, or all 0 for the user's own
  function or for the layer's ``memory``. The two edges are then equal.
"""

import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_cutoff._rules.band import Band, round_outwards
from torch_cutoff._rules.confidence import (
    TRUST,
    FeatureConfidence,
    Meaning,
    margin_weights,
    read_meaning,
)
from torch_cutoff._rules.edge_table import EdgeTable
from torch_cutoff._rules.record import read_record
from torch_cutoff._runtime.internals import version_of
from torch_cutoff._runtime.tracing import at_least_float32, is_real, widest_float

FORMAT_VERSION = 2
GARBAGE = 1000  # a version or a flag this high is uninitialised memory
Buffers = dict[str, Tensor]

SEAL = b"torch_cutoff"  # tells a record from uninitialised memory
CHECKSUM_BYTES = 4
END = b"z"  # of a document that had to be compressed, whose own last byte may be a 0
DAMAGED: dict[str, Any] = {"damaged": True}

MEMORY_VERSION = 1
MEMORY_KEYS = ("prototypes", "weights", "gate", "record")


@torch.inference_mode(False)  # training could not update an inference tensor
def blank_buffers(like: Tensor, ranked: bool = False) -> Buffers:
    """No band, for edges of this shape, on this device, in this dtype or float32."""
    edge = torch.zeros_like(at_least_float32(like))
    flag = edge.new_zeros((), dtype=torch.float32)
    ranking = {"ranking": margin_weights(len(edge), edge.device)} if ranked else {}
    return {
        **ranking,
        "lower": edge,
        "upper": edge.clone(),
        "filled": torch.zeros_like(edge, dtype=torch.float32),
        "precise": edge.new_zeros(2, *edge.shape, dtype=widest_float(edge.device)),
        "is_float64": flag,
        "pinned": flag.clone(),
        "record": encode_record(None, record_size(edge)).to(edge.device),
        "format_version": edge.new_full((), FORMAT_VERSION, dtype=torch.int64),
    }


def record_size(edge: Tensor) -> int:
    return 768 + 64 * edge.numel()


def precise_edges(lower: Tensor, upper: Tensor, precise: Tensor) -> Tensor:
    edges = torch.stack([lower, upper])
    return precise.where(precise.to(edges.dtype) == edges, edges)


def read_edges(buffers: Mapping[str, Tensor], is_float64: bool) -> Band:
    """New tensors, which are NaN where there is no band."""
    lower, upper, filled = buffers["lower"], buffers["upper"], buffers["filled"]
    if is_float64:
        return Band(*(precise_edges(lower, upper, buffers["precise"]) / filled).unbind())
    return Band(lower / filled, upper / filled)


def converted(buffers: Mapping[str, Tensor], like: Tensor, keep_float64: bool = True) -> Buffers:
    """The same state in new buffers for ``like``. Edges that lose precision round outwards."""
    result = blank_buffers(like, "ranking" in buffers)
    result["record"] = resized(result["record"], len(buffers["record"]))
    if like.is_meta or buffers["lower"].is_meta:
        return result
    # Either device may lack float64, so the dtypes change on the CPU.
    buffers = {name: buffer.cpu() for name, buffer in buffers.items()}
    edges = precise_edges(buffers["lower"], buffers["upper"], buffers["precise"])
    is_float64 = buffers["lower"].dtype == torch.float64 or bool(buffers["is_float64"] > 0.5)
    if is_float64 and not (keep_float64 and result["precise"].dtype == torch.float64):
        edges, is_float64 = round_outwards(edges), False
    values = {**buffers, "lower": edges[0], "upper": edges[1], "precise": edges}
    for name in result.keys() - {"format_version"}:
        result[name].copy_(values[name].to(result[name].dtype))
    result["is_float64"].fill_(is_float64)
    return result


@torch.inference_mode(False)
def resized(record: Tensor, size: int) -> Tensor:
    """The same one if it has that size, and otherwise a blank one."""
    return record if len(record) == size else encode_record(None, size).to(record.device)


def from_edges(lower: Tensor, upper: Tensor, version: Tensor | None = None) -> Buffers:
    """Version 1 has only the edges, NaN for no band. It may have been calibrated, so pin it."""
    filled = lower <= upper
    if version is not None and is_real(version) and version == FORMAT_VERSION:
        filled &= (lower != 0) | (upper != 0)  # the other keys were dropped, and 0 is no band
    edges = torch.stack([lower, upper]).where(filled, 0)
    values = {"lower": edges[0], "upper": edges[1], "precise": edges, "filled": filled}
    return converted(blank_buffers(lower) | values | {"pinned": filled.all()}, lower)


@dataclass(frozen=True, eq=False)
class Facts:
    """What ``forward`` must know of the buffers, and cannot read without waiting for a device."""

    are_read: bool = False  # not while the buffers have no values, or a loader is filling them
    has_band: bool = False
    is_bounded: bool = True
    is_float64: bool = False
    is_pinned: bool = False
    is_certified: bool = False
    meaning: Meaning | None = None  # of ``ranking``
    ranking: Tensor | None = None  # the tensor that had that meaning, and its version at the time
    ranking_version: int | None = None
    may_need_memory: bool = False  # its rule ranks by a function, and recorded no probe of one
    table: EdgeTable | None = None  # on the buffers' device, if the certificate has subgroups


# So that a program which allows the layer for ``weights_only=True`` need not know of this class.
torch.serialization.add_safe_globals([Facts])


def read_facts(buffers: Buffers) -> Facts:
    """Of buffers that are whole."""
    has_band, is_pinned = bool(buffers["filled"].all()), bool(buffers["pinned"])
    fields = decode_record(buffers["record"]) if is_pinned else None
    record = read_record(fields or {})
    ranking = buffers.get("ranking")
    meaning = None if ranking is None else read_meaning(ranking)
    return Facts(
        are_read=True,
        has_band=has_band,
        is_bounded=has_band and bool((buffers["upper"] - buffers["lower"]).isfinite().all()),
        is_float64=bool(buffers["is_float64"] > 0.5),
        is_pinned=is_pinned,
        is_certified=fields is not None,
        meaning=meaning,
        ranking=ranking,
        ranking_version=version_of(ranking),
        may_need_memory=meaning == "function" and fields is not None and not record.probe,
        table=None if record.table is None else record.table.to(buffers["lower"].device),
    )


def made_whole(buffers: Buffers, are_new: bool) -> Buffers:
    """What a loader or an average has left, repaired. Only the buffers that change are new."""
    whole = _rebuilt(buffers, are_new) or dict(buffers)
    if whole["format_version"] != FORMAT_VERSION:  # averaging rounds it down
        whole["format_version"] = torch.full_like(whole["format_version"], FORMAT_VERSION)
    # Edges that were written straight into the buffers are a band too.
    is_written = (whole["filled"] == 0) & ((whole["lower"] != 0) | (whole["upper"] != 0))
    if is_written.any():
        whole["filled"] = whole["filled"].masked_fill(is_written, 1)
    return whole


def _rebuilt(buffers: Buffers, are_new: bool) -> Buffers | None:
    """New buffers, if a loader that sets them one by one has left some out or cast them."""
    lower, version = buffers["lower"], buffers["format_version"]
    ranked, has_seal = "ranking" in buffers, is_sealed(buffers["record"])
    if not has_seal and not ranked and _was_loaded(version):
        return from_edges(lower, buffers["upper"], version)
    # Uninitialised memory often still holds the sealed record of a layer that was freed.
    if not has_seal or (are_new and not (_was_loaded(version) and _has_flags(buffers))):
        return blank_buffers(lower, ranked)
    narrow = any(b.is_floating_point() and b.element_size() < 4 for b in buffers.values())
    if narrow or lower.is_inference() or buffers["precise"].dtype != widest_float(lower.device):
        return converted(buffers, lower)
    return None


def _was_loaded(version: Tensor) -> bool:
    return not version.is_meta and version.item() in (1, FORMAT_VERSION)


def _has_flags(buffers: Buffers) -> bool:
    """Merging models can take a flag a little past 0 or 1, but not far."""
    return all((buffers[name].abs() < GARBAGE).all() for name in ("filled", "pinned", "is_float64"))


def require_same_kind(edge: Tensor, ranked: bool, given: Buffers, given_is_ranked: bool) -> None:
    for name in given.keys() & {"lower", "upper"}:
        if given[name].shape != edge.shape:
            raise RuntimeError(
                f"The state_dict's band has {given[name].numel()} task(s) or classes, but the "
                f"layer has {edge.numel()}. Build it with that num_tasks or num_classes."
            )
    if given.keys() >= {"lower", "upper"} and ranked != given_is_ranked:
        raise RuntimeError("The state_dict and the layer differ in kind: only one has num_classes.")


def require_known_version(version: Tensor) -> None:
    if is_real(version) and FORMAT_VERSION + 0.5 < float(version) < GARBAGE:
        raise ValueError(
            f"The state_dict has format version {version.item()}, and this torch_cutoff reads "
            f"version {FORMAT_VERSION}. Upgrade torch_cutoff."
        )


def encode_record(document: dict[str, Any] | None, size: int) -> Tensor:
    """A JSON document as a tensor, so that it travels with the weights. It has ``size`` if it fits.

    Each byte is a float32. Averaging equal records, or casting them to half precision, then leaves
    them readable, where integers would be truncated. Any other change breaks the checksum.
    """
    text = b"" if document is None else json.dumps(document, separators=(",", ":")).encode()
    if len(SEAL) + CHECKSUM_BYTES + len(text) > size:
        text = zlib.compress(text) + END
    body = SEAL + _checksum(text) + text
    return torch.tensor(list(body.ljust(size, b"\0")), dtype=torch.float32, device="cpu")


def decode_record(record: Tensor) -> dict[str, Any] | None:
    body = _bytes(record)[len(SEAL) :]
    checksum, text = body[:CHECKSUM_BYTES], body[CHECKSUM_BYTES:].rstrip(b"\0")
    if checksum != _checksum(text):
        return DAMAGED
    if text.endswith(END):
        text = zlib.decompress(text.removesuffix(END))
    return json.loads(text) if text else None


def is_sealed(record: Tensor) -> bool:
    return not record.is_meta and _bytes(record[: len(SEAL)]) == SEAL


def _bytes(record: Tensor) -> bytes:
    return record.cpu().float().nan_to_num().clamp(0, 255).round().byte().numpy().tobytes()


def _checksum(text: bytes) -> bytes:
    return zlib.crc32(text).to_bytes(CHECKSUM_BYTES)


class Source(NamedTuple):
    head: str  # the name of the scorer's layer whose input is the features
    gate: float | None  # the share of right rows that calibration should gate
    scorer: str  # a digest of the weights that made the prototypes
    rows: int  # how many were remembered
    margins: float  # the sum of their top margins, by which the same rows can be recognised


class Memory(nn.Module):
    """What a layer saves once its model has remembered its training rows, in format version 1.

    - ``prototypes``, ``weights``, ``gate``: those of a ``FeatureConfidence``, in float32. They
      decide only while the layer's ``ranking`` is all 0.
    - ``record``: this version, and the fields of a ``Source``.
    """

    prototypes: Tensor
    weights: Tensor
    gate: Tensor

    def __init__(self, prototypes: Tensor, source: Source) -> None:
        super().__init__()
        self.source = source
        fields = {"version": MEMORY_VERSION, **source._asdict()}
        record = encode_record(fields, 320 + 6 * len(source.head))
        weights = prototypes.new_zeros(len(prototypes), TRUST + 2)
        gate = weights.new_zeros(())
        self._keep(gate.device, prototypes=prototypes, weights=weights, gate=gate, record=record)

    def confidence(self) -> FeatureConfidence:
        return FeatureConfidence(self.prototypes, self.weights, self.gate)

    def adopt(self, confidence: FeatureConfidence) -> None:
        """Take its weights and its gate."""
        self._keep(self.prototypes.device, weights=confidence.weights, gate=confidence.gate)

    def extra_repr(self) -> str:
        return f"prototypes={tuple(self.prototypes.shape)}, layer={self.source.head!r}"

    @torch.inference_mode(False)  # autograd could not use an inference tensor
    def _keep(self, device: torch.device, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.detach().to(device, torch.float32, copy=True))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` in device alone."""
        for name, buffer in self.named_buffers():
            moved = fn(buffer)
            setattr(self, name, moved.float() if buffer.is_meta else buffer.to(moved.device))
        return self


def read_memory(state_dict: Mapping[str, Any], prefix: str, classes: int) -> Memory | None:
    """A memory that has room for the saved one. None if none was saved."""
    missing = [prefix + key for key in MEMORY_KEYS if prefix + key not in state_dict]
    if len(missing) == len(MEMORY_KEYS):
        return None
    if missing:
        raise RuntimeError(f"The state_dict holds part of a model's prototypes, but not {missing}.")
    record = decode_record(state_dict[prefix + "record"]) or {}
    if record.get("version", 0) > MEMORY_VERSION:
        raise ValueError(
            f"The state_dict's prototypes have format version {record['version']}, and this "
            f"torch_cutoff reads version {MEMORY_VERSION}. Upgrade torch_cutoff."
        )
    prototypes = state_dict[prefix + "prototypes"]
    if "head" not in record or prototypes.ndim != 3 or len(prototypes) != classes:
        raise RuntimeError(
            f"The state_dict's prototypes are damaged, or are not for {classes} classes. Drop the "
            f"keys {prefix}*, load the rest, and then call remember and calibrate again."
        )
    return Memory(prototypes, Source._make(record[name] for name in Source._fields))
