"""Tell the user if a model is on its way to serving with a certificate that is no longer valid.

A forward pass never hashes the weights. So they are hashed once when the model is loaded, pickled
or exported.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from torch_cutoff._certificate.fingerprint import find_change
from torch_cutoff._rules.record import read_record
from torch_cutoff._runtime.internals import (
    is_a_shard,
    is_deep_copying,
    is_export_reading_parameters,
    without_load_hook,
)
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_real
from torch_cutoff._training.stored_band import facts_of, stored_fields


class CheckedModule(nn.Module):
    """The base of ``SelectiveClassifier``."""

    def __init__(self) -> None:
        super().__init__()
        self.register_load_state_dict_post_hook(_warn_if_changed)

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        # No hook runs before an export, and by its forward pass the weights have no values.
        may_be_export = not (remove_duplicate or torch.compiler.is_compiling())
        if may_be_export and is_export_reading_parameters():
            _warn_if_changed(self)
        return super().named_modules(memo, prefix, remove_duplicate)

    def __getstate__(self) -> dict[str, Any]:
        if not is_deep_copying():
            _warn_if_changed(self)
        return without_load_hook(super().__getstate__(), _warn_if_changed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.register_load_state_dict_post_hook(_warn_if_changed)


def _warn_if_changed(model: Any, incompatible_keys: Any = None) -> None:
    """Weights that are sharded or offloaded are not read: only some ranks may have come here."""
    tensors = itertools.chain(model.scorer.parameters(), model.scorer.buffers())
    are_at_hand = (is_real(tensor) and not is_a_shard(tensor) for tensor in tensors)
    if not (facts_of(model.cutoff).is_certified and all(are_at_hand)):
        return
    if change := find_change(model, read_record(stored_fields(model.cutoff) or {})):
        warn(
            f"The model's certificate is not valid: {change} has changed since it was calibrated. "
            "Its rule promises nothing now. Undo that, or calibrate again."
        )
