"""A small JSON document, held in a tensor of fixed size so that it travels with the weights.

Each byte is a float32. Averaging equal records, or casting them to half precision, then leaves
them readable, where integers would be truncated. Any other change breaks the checksum.
"""

import json
import zlib
from typing import Any

import torch
from torch import Tensor

SEAL = b"torch_cutoff"  # tells a record from uninitialised memory
CHECKSUM_BYTES = 4
END = b"z"  # of a document that had to be compressed, whose own last byte may be a 0
DAMAGED: dict[str, Any] = {"damaged": True}


def encode(document: dict[str, Any] | None, size: int) -> Tensor:
    text = b"" if document is None else json.dumps(document, separators=(",", ":")).encode()
    if len(SEAL) + CHECKSUM_BYTES + len(text) > size:
        text = zlib.compress(text) + END
    body = SEAL + _checksum(text) + text
    if len(body) > size:
        raise ValueError(f"The certificate takes {len(body)} bytes, and only {size} fit.")
    return torch.tensor(list(body.ljust(size, b"\0")), dtype=torch.float32, device="cpu")


def decode(record: Tensor) -> dict[str, Any] | None:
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
