"""Format version 2: the buffers that a layer saves, and how older or narrower ones become them.

No band ever changes a buffer's shape or dtype, so ranks can always broadcast them.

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

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_cutoff._rules.band import round_outwards
from torch_cutoff._rules.confidence import margin_weights
from torch_cutoff._runtime.tracing import at_least_float32, is_real, widest_float
from torch_cutoff._storage import records

FORMAT_VERSION = 2
GARBAGE = 1000  # a version or a flag this high is uninitialised memory
Buffers = dict[str, Tensor]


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
        "record": records.encode(None, 768 + 64 * edge.numel()).to(edge.device),
        "format_version": edge.new_full((), FORMAT_VERSION, dtype=torch.int64),
    }


def precise_edges(lower: Tensor, upper: Tensor, precise: Tensor) -> Tensor:
    edges = torch.stack([lower, upper])
    return precise.where(precise.to(edges.dtype) == edges, edges)


def converted(buffers: Mapping[str, Tensor], like: Tensor, keep_float64: bool = True) -> Buffers:
    """The same state in new buffers for ``like``. Edges that lose precision round outwards."""
    result = blank_buffers(like, "ranking" in buffers)
    if like.is_meta or buffers["lower"].is_meta:
        return result
    edges = precise_edges(buffers["lower"], buffers["upper"], buffers["precise"])
    is_float64 = buffers["lower"].dtype == torch.float64 or bool(buffers["is_float64"] > 0.5)
    if is_float64 and not (keep_float64 and result["precise"].dtype == torch.float64):
        edges, is_float64 = round_outwards(edges), False
    values = {**buffers, "lower": edges[0], "upper": edges[1], "precise": edges}
    for name in result.keys() - {"format_version"}:
        result[name].copy_(values[name].to(result[name].dtype))
    result["is_float64"].fill_(is_float64)
    return result


def from_edges(lower: Tensor, upper: Tensor, version: Tensor | None = None) -> Buffers:
    """Version 1 has only the edges, NaN for no band. It may have been calibrated, so pin it."""
    filled = lower <= upper
    if version is not None and is_real(version) and version == FORMAT_VERSION:
        filled &= (lower != 0) | (upper != 0)  # the other keys were dropped, and 0 is no band
    edges = torch.stack([lower, upper]).where(filled, 0)
    values = {"lower": edges[0], "upper": edges[1], "precise": edges, "filled": filled}
    return converted(blank_buffers(lower) | values | {"pinned": filled.all()}, lower)


def repaired(buffers: Buffers, are_new: bool) -> Buffers | None:
    """What a loader that sets buffers one by one has left, made whole. None if it is whole."""
    lower, version = buffers["lower"], buffers["format_version"]
    ranked, is_sealed = "ranking" in buffers, records.is_sealed(buffers["record"])
    if not is_sealed and not ranked and _was_loaded(version):
        return from_edges(lower, buffers["upper"], version)
    # Uninitialised memory often still holds the sealed record of a layer that was freed.
    if not is_sealed or (are_new and not (_was_loaded(version) and _has_flags(buffers))):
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
