"""The band that a layer keeps, through whatever frameworks do to buffers."""

from collections.abc import Callable
from typing import Any, Literal, Self, cast

import torch
from torch import Tensor, nn

from torch_cutoff._rules.band import Band, read_band
from torch_cutoff._rules.confidence import RankBy, is_margin, margin_weights
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_on_host, is_real, version_of
from torch_cutoff._training.buffers import (
    FORMAT_VERSION,
    Buffers,
    Memory,
    blank_buffers,
    converted,
    decode_record,
    encode_record,
    from_edges,
    precise_edges,
    read_memory,
    repaired,
    require_known_version,
    require_same_kind,
)


class StoredBand(nn.Module):
    """A module whose buffers are those that ``buffers`` describes."""

    lower: Tensor
    upper: Tensor
    filled: Tensor
    precise: Tensor
    is_float64: Tensor
    pinned: Tensor
    record: Tensor
    ranking: Tensor
    format_version: Tensor
    rank_by: RankBy | None
    _is_certified: bool
    _is_float64: bool
    _is_pinned: bool
    # What ``ranking`` held when it was last read, and that tensor with its version at the time.
    _ranking_kind: Literal["margin", "own", "fitted"] | None = None
    _ranking_read: tuple[Tensor | None, int | None] = (None, None)

    def __init__(self, edges: int, ranked: bool) -> None:
        super().__init__()
        self._adopt(blank_buffers(torch.empty(() if edges == 1 else (edges,)), ranked))

    def reset_parameters(self) -> None:
        """Forget the stored band and its certificate."""
        self._adopt(blank_buffers(self.lower, hasattr(self, "ranking")))

    def train(self, mode: bool = True) -> Self:
        self._refresh()
        return super().train(mode)

    def _band_for(self, dtype: torch.dtype) -> Band:
        """The band as scores of this dtype should meet it."""
        if dtype == torch.float64 or self._is_float64:
            edges = precise_edges(self.lower, self.upper, self.precise)
            return Band(*(edges / self.filled).unbind())
        return Band(self.lower / self.filled, self.upper / self.filled)

    def _memory(self) -> Memory | None:
        """A child that exists only once a model has remembered its training rows."""
        return cast("Memory | None", self._modules.get("memory"))

    def _set_memory(self, memory: Memory | None) -> None:
        self._modules.pop("memory", None)
        if memory is not None:
            self.memory = memory if self.lower.is_meta else memory.to(self.lower.device)
            memory.train(self.training)

    def _known_ranking(self) -> str | None:
        """What kind of confidence is stored. None if telling would wait for a device."""
        if torch.compiler.is_compiling():
            return self._ranking_kind
        tensor, version = self._ranking_read
        if tensor is not self.ranking or version != version_of(tensor):
            if not is_on_host(self.ranking):
                return None
            self._read_ranking()
        return self._ranking_kind

    def _read_ranking(self) -> None:
        if is_margin(self.ranking):
            self._ranking_kind = "margin"
        else:
            self._ranking_kind = "fitted" if self.ranking.any() else "own"
        self._ranking_read = self.ranking, version_of(self.ranking)

    def _track(self, edges: Tensor, momentum: float, usable: Tensor) -> None:
        """Move towards a batch's edges in the tasks where they are usable. The first are copied."""
        edges, usable = edges.to(self.lower.device), usable.to(self.lower.device)
        if not torch.is_grad_enabled():
            if self._is_pinned:
                return
            usable = usable & (self.pinned == 0)  # another rank may have pinned it
        elif self._is_pinned:
            self._unpin()
        is_float64 = edges.dtype == torch.float64 or self._is_float64
        dtype = self.precise.dtype if is_float64 else self.lower.dtype
        # The momentum where a band is stored, 1 where none is, and 0 where the batch has none.
        rate = torch.where(usable, 1 - (1 - momentum) * self.filled.to(dtype), 0.0)
        edges = edges.to(dtype).nan_to_num(0, 0, 0)
        if is_float64:
            stored = precise_edges(self.lower, self.upper, self.precise)
            self._write(stored.lerp(edges, rate), is_float64)
        else:
            for buffer, edge in zip((self.lower, self.upper), edges.unbind(), strict=True):
                buffer.lerp_(edge, rate)
        self.filled.lerp_(torch.ones_like(self.filled), rate.float())

    def _write(self, edges: Tensor, is_float64: bool) -> None:
        for stored, edge in zip((self.lower, self.upper), edges.unbind(), strict=True):
            stored.copy_(edge)
        self.precise.copy_(edges)
        self.is_float64.fill_(is_float64)
        self._is_float64 = is_float64

    def _unpin(self) -> None:
        if self._is_certified:
            warn(
                "Training moves the calibrated band, so its certificate is no longer valid. "
                "Call .eval() to use the band, or calibrate again when training is over."
            )
        self._is_certified = self._is_pinned = False
        self.pinned.zero_()
        restarts = self.lower.isinf() | self.upper.isinf()  # nothing could move it
        if hasattr(self, "ranking"):  # training's edges are margins, whatever was calibrated
            plain = margin_weights(len(self.lower), self.lower.device)
            restarts = restarts | is_margin(self.ranking).logical_not()
            self.ranking.copy_(plain)
            self._ranking_kind = "margin"
        for buffer in (self.lower, self.upper, self.filled):
            buffer.masked_fill_(restarts, 0)

    def _own_buffers(self) -> Buffers:
        return dict(self.named_buffers(recurse=False))

    def _adopt(self, buffers: Buffers) -> None:
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self._has_band: bool | None = None  # not known while the buffers have no values
        self._is_float64 = self._is_pinned = self._is_certified = False
        self._is_bounded, self._ranking_kind = True, None
        self._refresh()

    def _refresh(self) -> None:
        """Repair the buffers, and note the facts that ``forward`` must not wait to read."""
        if not is_real(self.lower):
            return
        if whole := repaired(self._own_buffers(), are_new=self._has_band is None):
            return self._adopt(whole)
        self.format_version.fill_(FORMAT_VERSION)  # averaging rounds it down
        # Edges that were written straight into the buffers are a band too.
        self.filled.masked_fill_((self.filled == 0) & ((self.lower != 0) | (self.upper != 0)), 1)
        self._has_band = bool(self.filled.all())
        self._is_float64, self._is_pinned = bool(self.is_float64 > 0.5), bool(self.pinned)
        self._is_bounded = self._has_band and bool((self.upper - self.lower).isfinite().all())
        self._is_certified = self._is_pinned and decode_record(self.record) is not None
        if hasattr(self, "ranking"):
            self._read_ranking()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` in device and dtype, but never in values: ``fn`` may drop them."""
        self._refresh()
        buffers, like = self._own_buffers(), fn(self.lower)
        keep_float64 = fn(blank_buffers(like)["precise"]).dtype == torch.float64
        if like is not self.lower or not keep_float64:
            buffers = converted(buffers, like, keep_float64)
        for name, buffer in buffers.items():
            setattr(self, name, None)
            if like.is_cpu and like.is_shared():
                buffer.share_memory_()
        try:
            return super()._apply(fn, recurse)
        finally:
            self._adopt(buffers)

    def _save_to_state_dict(self, *args: Any) -> None:
        self._refresh()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        names = self._own_buffers().keys()
        given = {name: state_dict[prefix + name] for name in names if prefix + name in state_dict}
        require_same_kind(self.lower, "ranking" in names, given, prefix + "ranking" in state_dict)
        if given.keys() - {"format_version"} == set(Band._fields):  # its number may be garbage
            given = from_edges(given["lower"], given["upper"], given.get("format_version"))
        elif "format_version" in given:
            require_known_version(given["format_version"])
        memory = read_memory(state_dict, prefix + "memory.", self.lower.numel())
        is_whole = given.keys() == names and is_real(given["lower"])
        if is_whole:
            if self._is_certified and decode_record(given["record"]) != read_record(self):
                warn(
                    "Loading this state_dict replaces the calibrated band and its certificate. "
                    "Load the checkpoint first, and calibrate afterwards."
                )
            takes_its_place = metadata.get("assign_to_params_buffers") or self.lower.is_meta
            given = converted(given, given["lower"] if takes_its_place else self.lower)
        if is_whole or memory is not None:
            self._set_memory(memory)
        state_dict.update({prefix + name: value for name, value in given.items()})
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self._has_band = self._ranking_kind = None
        if is_whole:
            self._refresh()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "record"):
            self._adopt(from_edges(self.lower, self.upper))


def store(
    layer: StoredBand, band: Band, record: dict[str, Any] | None, ranking: Tensor | None = None
) -> None:
    """Deploy a band that only training may move, with the record of its calibration."""
    layer._refresh()
    given = torch.stack(read_band(band, layer.lower))
    if given[0].numel() != layer.lower.numel():
        raise ValueError(
            f"band has {given[0].numel()} task(s), but the layer has {layer.lower.numel()}. "
            "Build the layer with that num_tasks."
        )
    if is_real(given) and not (given[0] <= given[1]).all():
        raise ValueError(f"band must have lower <= upper, and no NaN edges, got {band}.")
    encoded = encode_record(record, len(layer.record))
    # Plain numbers have no dtype: scores of each precision meet them in their own.
    edges = torch.stack(read_band(band, layer.precise)).detach().reshape_as(layer.precise)
    layer._write(edges, given.dtype == torch.float64)
    if ranking is not None:
        layer.ranking.copy_(ranking.detach())
    layer.record.copy_(encoded)
    layer.filled.fill_(1)
    layer.pinned.fill_(1)
    layer._refresh()


def read_record(layer: StoredBand) -> dict[str, Any] | None:
    layer._refresh()
    return decode_record(layer.record) if is_real(layer.lower) else None
