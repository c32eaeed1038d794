"""The band that a layer keeps, through whatever frameworks do to buffers.

Reading it changes nothing. The buffers are repaired, and their ``Facts`` replaced, only when the
layer is loaded, moved, given a band, or switched between training and eval mode, and by a forward
pass that finds them unread. Other files reach its state through the functions at the end.
"""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_cutoff._rules.band import Band, read_band
from torch_cutoff._rules.confidence import Meaning, is_margin, margin_weights, read_meaning
from torch_cutoff._rules.edge_table import EdgeTable
from torch_cutoff._runtime.internals import require_overridden_methods, version_of
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_on_host, is_real
from torch_cutoff._training.buffers import (
    Buffers,
    Facts,
    Memory,
    blank_buffers,
    converted,
    decode_record,
    encode_record,
    from_edges,
    made_whole,
    precise_edges,
    read_edges,
    read_facts,
    read_memory,
    record_size,
    require_known_version,
    require_same_kind,
    resized,
)

OLD_FLAGS = ("has_band", "is_bounded", "is_float64", "is_pinned", "is_certified")

_only_scores = contextvars.ContextVar("only_scores", default=False)


class StoredBand(nn.Module):
    """A module whose buffers are those that the file ``buffers`` describes."""

    lower: Tensor
    upper: Tensor
    filled: Tensor
    precise: Tensor
    is_float64: Tensor
    pinned: Tensor
    record: Tensor
    ranking: Tensor
    format_version: Tensor
    _facts: Facts

    def __init__(self, edges: int, ranked: bool) -> None:
        require_overridden_methods()
        super().__init__()
        self._adopt(blank_buffers(torch.empty(() if edges == 1 else (edges,)), ranked))

    def reset_parameters(self) -> None:
        """Forget the stored band and its certificate."""
        self._adopt(blank_buffers(self.lower, hasattr(self, "ranking")))

    def train(self, mode: bool = True) -> Self:
        self._repair()
        return super().train(mode)

    @property
    def _is_hf_initialized(self) -> bool:
        return vars(self).get("_is_hf_initialized", False)

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, value: bool) -> None:
        """transformers 5 sets this after loading, when it has marked each tensor that it filled.

        It leaves the others uninitialised, and such memory can look like a band.
        """
        vars(self)["_is_hf_initialized"] = value
        version = getattr(sys.modules.get("transformers"), "__version__", "0")
        was_just_loaded = not self._facts.are_read and is_real(self.lower)
        if not was_just_loaded or int(version.split(".")[0]) < 5:
            return
        if not getattr(self.lower, "_is_hf_initialized", False):
            self._adopt(blank_buffers(self.lower, hasattr(self, "ranking")))
        elif not getattr(self.record, "_is_hf_initialized", False):
            self.record.zero_()  # only the edges were saved, and this may be a freed layer's

    def _held_buffers(self) -> Buffers:
        return dict(self.named_buffers(recurse=False))

    def _whole_buffers(self) -> Buffers:
        """As a repair would leave them."""
        held = self._held_buffers()
        return made_whole(held, are_new=not self._facts.are_read) if is_real(self.lower) else held

    def _read(self) -> tuple[Buffers, Facts]:
        """The whole buffers and their present facts. It waits for the device."""
        buffers = self._whole_buffers()
        return buffers, read_facts(buffers) if is_real(self.lower) else self._facts

    def _edges_for(self, dtype: torch.dtype) -> Band:
        """The band as scores of this dtype should meet it. It does not wait for the device."""
        buffers = {name: getattr(self, name) for name in ("lower", "upper", "filled", "precise")}
        return read_edges(buffers, dtype == torch.float64 or self._facts.is_float64)

    def _known_meaning(self) -> Meaning | None:
        """What ``ranking`` stands for. None if telling would wait for a device."""
        facts = self._facts
        if torch.compiler.is_compiling():
            return facts.meaning
        if facts.ranking is self.ranking and facts.ranking_version == version_of(self.ranking):
            return facts.meaning
        return read_meaning(self.ranking) if is_on_host(self.ranking) else None

    def _track(self, edges: Tensor, momentum: float, usable: Tensor) -> None:
        """Move towards a batch's edges in the tasks where they are usable. The first are copied."""
        edges, usable = edges.to(self.lower.device), usable.to(self.lower.device)
        if not torch.is_grad_enabled():
            if self._facts.is_pinned:
                return
            usable = usable & (self.pinned == 0)  # another rank may have pinned it
        elif self._facts.is_pinned:
            self._unpin()
        if edges.dtype == torch.float64 and not self._facts.is_float64:
            self._facts = replace(self._facts, is_float64=True)
        dtype = self.precise.dtype if self._facts.is_float64 else self.lower.dtype
        # The momentum where a band is stored, 1 where none is, and 0 where the batch has none.
        rate = torch.where(usable, 1 - (1 - momentum) * self.filled.to(dtype), 0.0)
        edges = edges.to(dtype).nan_to_num(0, 0, 0)
        if self._facts.is_float64:
            stored = precise_edges(self.lower, self.upper, self.precise)
        else:
            stored = torch.stack([self.lower, self.upper])
        # No step leads away from an infinite edge, as in copied buffers. That band starts anew.
        is_open = stored.isinf().any(0)
        anew, moved = edges.where(usable, stored), stored.lerp(edges, rate)
        if self._facts.is_float64:
            self._write(anew.where(is_open, moved), is_float64=True)
        else:
            for side, buffer in enumerate((self.lower, self.upper)):
                torch.where(is_open, anew.select(0, side), moved.select(0, side), out=buffer)
        self.filled.lerp_(torch.ones_like(self.filled), rate.float())

    def _write(self, edges: Tensor, is_float64: bool) -> None:
        for stored, edge in zip((self.lower, self.upper), edges.unbind(), strict=True):
            stored.copy_(edge)
        self.precise.copy_(edges)
        self.is_float64.fill_(is_float64)

    def _unpin(self) -> None:
        if self._facts.is_certified:
            warn(
                "Training moves the calibrated band, so its certificate is no longer valid. "
                "Call .eval() to use the band, or calibrate again when training is over."
            )
        self.pinned.zero_()
        restarts = self.lower.isinf() | self.upper.isinf()  # nothing could move it
        meaning: Meaning | None = None
        if hasattr(self, "ranking"):  # training's edges are margins, whatever was calibrated
            restarts = restarts | is_margin(self.ranking).logical_not()
            self.ranking.copy_(margin_weights(len(self.lower), self.lower.device))
            meaning = "margin"
        for buffer in (self.lower, self.upper, self.filled):
            buffer.masked_fill_(restarts, 0)
        self._facts = replace(
            self._facts, is_pinned=False, is_certified=False, meaning=meaning, table=None
        )

    def _set_memory(self, memory: Memory | None) -> None:
        if memory is not None:
            self.memory = memory if self.lower.is_meta else memory.to(self.lower.device)
            memory.train(self.training)
        elif memory_of(self) is not None:
            del self.memory

    def _adopt(self, buffers: Buffers) -> None:
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self._facts = Facts()
        self._repair()

    def _repair(self) -> None:
        """Make the buffers whole, and read their facts anew."""
        if not is_real(self.lower):
            return
        held, whole = self._held_buffers(), self._whole_buffers()
        for name, buffer in whole.items():
            if whole["lower"] is not held["lower"]:
                self.register_buffer(name, buffer)
            elif buffer is not held[name]:  # in place, since a framework may hold that tensor
                held[name].copy_(buffer)
        self._facts = read_facts(self._held_buffers())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` in device and dtype, but never in values: ``fn`` may drop them."""
        self._repair()
        buffers, like = self._held_buffers(), fn(self.lower)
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

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        held = self._held_buffers()
        for name, buffer in self._whole_buffers().items():
            if buffer is not held[name]:
                destination[prefix + name] = buffer

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        names = self._held_buffers().keys()
        given = {name: state_dict[prefix + name] for name in names if prefix + name in state_dict}
        require_same_kind(self.lower, "ranking" in names, given, prefix + "ranking" in state_dict)
        if given.keys() - {"format_version"} == set(Band._fields):  # its number may be garbage
            given = from_edges(given["lower"], given["upper"], given.get("format_version"))
        elif "format_version" in given:
            require_known_version(given["format_version"])
        memory = read_memory(state_dict, prefix + "memory.", self.lower.numel())
        is_whole = given.keys() == names and is_real(given["lower"])
        if is_whole:
            if self._facts.is_certified and decode_record(given["record"]) != stored_fields(self):
                warn(
                    "Loading this state_dict replaces the calibrated band and its certificate. "
                    "Load the checkpoint first, and calibrate afterwards."
                )
            takes_its_place = metadata.get("assign_to_params_buffers") or self.lower.is_meta
            given = converted(given, given["lower"] if takes_its_place else self.lower)
            self.record = resized(self.record, len(given["record"]))
        if is_whole or memory is not None:
            self._set_memory(memory)
        state_dict.update({prefix + name: value for name, value in given.items()})
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self._facts = replace(self._facts, are_read=False, has_band=False, meaning=None)
        if is_whole:
            self._repair()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_facts" not in state:
            state["_facts"] = _facts_of_flags(state)
        super().__setstate__(state)
        if not hasattr(self, "record"):
            self._adopt(from_edges(self.lower, self.upper))
        elif getattr(self._facts, "subgroups", None):  # an older pickle, which has no table
            self._repair()


def _facts_of_flags(state: dict[str, Any]) -> Facts:
    """Older pickles hold an attribute for each fact. This takes them out of the state."""
    flags = {name: state.pop(f"_{name}", None) for name in OLD_FLAGS}
    facts = {name: flag for name, flag in flags.items() if flag is not None}
    kind = state.pop("_ranking_kind", None)
    facts["meaning"] = "function" if kind == "own" else kind
    facts["ranking"], facts["ranking_version"] = state.pop("_ranking_read", (None, None))
    return Facts(are_read="has_band" in facts, **facts)


def facts_of(layer: StoredBand) -> Facts:
    return layer._facts


def memory_of(layer: StoredBand) -> Memory | None:
    """A child that exists only once a model has remembered its training rows."""
    return getattr(layer, "memory", None)


def memory_in_use(layer: StoredBand, meaning: Meaning | None) -> Memory | None:
    """The memory, if a ``ranking`` of this meaning needs it, or may."""
    return None if _wants_only_scores() or meaning in ("margin", "fitted") else memory_of(layer)


def table_in_use(layer: StoredBand) -> EdgeTable | None:
    table = layer._facts.table
    return None if table is None or _wants_only_scores() else table


def _wants_only_scores() -> bool:
    return not torch.compiler.is_compiling() and _only_scores.get()


def uses_memory(layer: StoredBand) -> bool:
    has_one = memory_of(layer) is not None
    return has_one and memory_in_use(layer, layer._known_meaning()) is not None


@contextlib.contextmanager
def all_or_nothing(layer: StoredBand) -> Iterator[None]:
    """If the block is interrupted, the layer is put back as it was.

    New buffers cannot simply be swapped in, since a framework may hold the old ones.
    """
    layer._repair()
    memory, facts = memory_of(layer), layer._facts
    copies = [(name, buffer, buffer.clone()) for name, buffer in layer._held_buffers().items()]
    remembered = {} if memory is None else dict(memory.named_buffers())
    try:
        yield
    except BaseException:
        for name, buffer, before in copies:
            layer.register_buffer(name, buffer.copy_(before))
        if memory is not None:
            for name, buffer in remembered.items():
                memory.register_buffer(name, buffer)
        layer._set_memory(memory)
        layer._facts = facts
        layer._repair()
        raise


def without_memory(score: Callable[[], Tensor]) -> Tensor:
    """Run a model for its scores alone, without its prototypes or subgroups, which may not fit."""
    context = contextvars.copy_context()  # which leaves nothing to undo
    context.run(_only_scores.set, True)
    return context.run(score)


def store(
    layer: StoredBand, band: Band, record: dict[str, Any] | None, ranking: Tensor | None
) -> None:
    """Keep a band that only training may move, with the record of its calibration."""
    layer._repair()
    given = torch.stack(read_band(band, layer.lower))
    if given[0].numel() != layer.lower.numel():
        raise ValueError(
            f"band has {given[0].numel()} task(s), but the layer has {layer.lower.numel()}. "
            "Build the layer with that num_tasks."
        )
    if is_real(given) and not (given[0] <= given[1]).all():
        raise ValueError(f"band must have lower <= upper, and no NaN edges, got {band}.")
    encoded = encode_record(record, record_size(layer.lower))
    # Plain numbers have no dtype: scores of each precision meet them in their own.
    edges = torch.stack(read_band(band, layer.precise)).detach().reshape_as(layer.precise)
    layer._write(edges, given.dtype == torch.float64)
    if ranking is not None:
        layer.ranking.copy_(ranking.detach())
    layer.record = resized(layer.record, len(encoded))
    layer.record.copy_(encoded)
    layer.filled.fill_(1)
    layer.pinned.fill_(1)
    layer._repair()


def replace_memory(layer: StoredBand, memory: Memory) -> None:
    with all_or_nothing(layer):
        old = memory_of(layer)
        if old is not None and layer._known_meaning() == "function":
            warn("The calibrated rule was for the old prototypes. Calibrate the model again.")
            memory.adopt(old.confidence())
        layer._set_memory(memory)


def stored_fields(layer: StoredBand) -> dict[str, Any] | None:
    """Those of the certificate's record, if there is one."""
    return decode_record(layer._whole_buffers()["record"]) if is_real(layer.lower) else None
