"""What a loss with a target remembers: its last rows, and running counts of how rows have done.

Rows run along the last dimension, and sums keep that dimension.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_cutoff._runtime.internals import is_checkpointed, is_transformed
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_on_host, lasting_copy
from torch_cutoff._training.budgets import row_sum, row_weight
from torch_cutoff._training.gates import ErrorCheck

WINDOW = 256  # a smaller batch is filled up to this many rows with the last ones
MEMORY = 4096  # rows, after which a batch counts 1 / e as much
DOUBT = 4.0  # in allowed errors: the evidence against the target that training starts with
MOST_VALUES = 4  # that are kept of a row, besides its weight and its number of classes
# The loss is idle below this strength. It says so after this many steps, if each has so many rows.
IDLE, IDLE_STEPS, FULL_STEP = 0.1, 300, 32

CHECKPOINTED = (
    "A CutoffLoss with a target cannot run inside checkpoint(use_reentrant=False), which would "
    "count each batch twice and give a wrong gradient. Checkpoint the network, and call the loss "
    "outside it."
)
ONE_CLASS = "the recent rows are all of one class. Shuffle the rows, or draw the rare class more."
OUT_OF_REACH = (
    "the target is out of reach: even the surest rows make twice the errors that it allows. Train "
    "for longer, ask for less, or look for wrong labels."
)
NO_ROOM = (
    "there is no room to gain: the network answers most training rows already, or its errors look "
    "like wrong labels. Certify it as it is."
)


class Window(NamedTuple):
    """A batch, and then the last rows before it. Those that it does not need have no weight."""

    values: Tensor  # (values, ..., n + WINDOW)
    weight: Tensor
    classes: int
    batch_share: Tensor  # of the weight
    batch_rows: Tensor  # that are not masked


class AtEdge(NamedTuple):
    """Of a window's rows, at the hard edge that meets the target."""

    decided: Tensor
    wrong: Tensor
    edge: Tensor


class Recent(nn.Module):
    """Each buffer has a column for each task in its last dimension, or before its rows.

    - ``counts`` is ``(2, checks, tasks)``: the errors that were seen, and those that were allowed.
    - ``outcomes`` is ``(4, tasks)``: sums of an ``AtEdge``, and the rows that they are over.
    - ``rows`` is ``(2 + MOST_VALUES, tasks, WINDOW)``, with the newest row first.

    Only the counts are saved, since the others fill up again within a few batches.
    """

    counts: Tensor
    outcomes: Tensor
    rows: Tensor
    # Older pickles lack these.
    has_fixed_tasks = _has_warned = False
    _idle_steps = 0.0

    def __init__(self, edges: int, tasks: int | None) -> None:
        super().__init__()
        self.has_fixed_tasks = tasks is not None
        self._start(_doubting_counts((1 + edges, tasks or 1), torch.device("cpu")))

    def reset_parameters(self) -> None:
        self._start(_doubting_counts(self.counts.shape[1:], self.counts.device))

    def room(self) -> Tensor:
        return ErrorCheck(*self.counts).passed()[0]

    def reach(self) -> Tensor:
        return ErrorCheck(*self.counts).passed()[1:].amin(0)

    def stats(self) -> dict[str, Tensor]:
        decided, wrong, edge, rows = self.outcomes
        shares = {"coverage": decided / rows, "risk": wrong / decided, "edge": edge / rows}
        return shares | {"reach": self.reach(), "room": self.room()}

    def window(self, values: list[Tensor], weight: Tensor, classes: int) -> Window:
        """Join the last rows to a batch, which has these values for each row."""
        if is_checkpointed():
            raise RuntimeError(CHECKPOINTED)
        tasks = weight.shape[:-1]
        self._check_tasks(tasks[0] if tasks else 1)
        last = self.rows.to(weight).narrow(0, 0, 2 + len(values))
        last = last.expand(-1, *tasks, -1) if tasks else last.squeeze(1)
        last_classes, last_weight, *_ = last.unbind()
        rows = row_sum(weight > 0)
        is_needed = torch.arange(WINDOW, device=weight.device) < WINDOW - rows
        joined = torch.cat([weight, last_weight * is_needed * (last_classes == classes)], -1)
        share = (row_sum(weight) / row_sum(joined)).detach().nan_to_num(0.0)
        stacked = torch.cat([torch.stack(values), last.narrow(0, 2, len(values))], -1)
        return Window(stacked, joined, classes, share, rows)

    def update(
        self, window: Window, checks: list[ErrorCheck], outcome: AtEdge, is_finite: Tensor
    ) -> Tensor:
        """Count a finite batch, and return how far each task passes its worst check."""
        is_training = torch.is_grad_enabled() and not is_transformed()
        with torch.no_grad():
            counts, outcomes = self._with_batch(window, checks, outcome, is_finite)
            if is_training:
                self._store("counts", counts)
                self._store("outcomes", outcomes)
                self._store("rows", self._last_rows(window, is_finite))
        return ErrorCheck(*counts.unbind()).passed().amin(0)

    def explain_idleness(self, window: Window, strength: Tensor, has_classes: Tensor) -> None:
        """Warn once of a loss that stays off. On a device, looking would mean waiting for it."""
        if self._has_warned or not (torch.is_grad_enabled() and is_on_host(strength)):
            return
        step = min(int(window.batch_rows.max()) / FULL_STEP, 1)
        self._idle_steps = self._idle_steps + step if strength.max() < IDLE else 0.0
        if self._idle_steps >= IDLE_STEPS:
            self._has_warned = True
            reason = OUT_OF_REACH if self.reach().max() <= self.room().max() else NO_ROOM
            reason = reason if has_classes.any() else ONE_CLASS
            warn(f"CutoffLoss has not trained for its target in hundreds of steps, since {reason}")

    def _check_tasks(self, tasks: int) -> None:
        known = self.counts.shape[-1]
        if known != tasks and known != 1:  # ``in`` fails on compiled dynamic sizes
            raise ValueError(
                f"This loss has been training {known} tasks, got {tasks}. Give each head a "
                "CutoffLoss of its own."
            )
        if known != tasks and torch.is_grad_enabled():
            warn(
                "This batch has several tasks, which reshapes the loss's state. That breaks weight "
                "averaging and distributed checkpoints, so give CutoffLoss its num_tasks=."
            )

    def _with_batch(
        self, window: Window, checks: list[ErrorCheck], outcome: AtEdge, is_finite: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The running sums, in rows. A window counts only for its batch, so none counts twice."""
        total = row_sum(window.weight)
        of_checks = [check.errors for check in checks] + [check.allowed for check in checks]
        of_outcome = outcome.decided, outcome.wrong, outcome.edge * total, total
        sums = torch.stack([*of_checks, *of_outcome])
        seen = (sums * (window.batch_share / row_weight(window.weight))).float().flatten(1)
        before = torch.cat([self.counts.flatten(0, 1), self.outcomes]).to(seen.device)
        kept = torch.exp(window.batch_rows.view(-1) / -MEMORY).float()
        after = torch.where(is_finite & seen.isfinite().all(0), kept * before + seen, before)
        counts, outcomes = after.split([len(of_checks), len(self.outcomes)])
        return counts.unflatten(0, (2, len(checks))), outcomes

    def _last_rows(self, window: Window, is_finite: Tensor) -> Tensor:
        weight = window.weight
        values = window.values * (weight > 0)  # a masked row may hold a score that overflows
        described = torch.stack([torch.full_like(weight, window.classes), weight])
        rows = torch.cat([described, values]).view(2 + len(values), -1, weight.shape[-1])
        masked_last = (weight == 0).to(torch.uint8).argsort(stable=True).narrow(-1, 0, WINDOW)
        rows = rows.gather(-1, masked_last.expand(len(rows), rows.shape[1], -1)).float()
        rows = nn.functional.pad(rows, (0, 0, 0, 0, 0, MOST_VALUES - len(values)))
        return torch.where(is_finite, rows, self.rows.to(rows.device))

    def _store(self, name: str, value: Tensor) -> None:
        buffer = getattr(self, name)
        if value.shape == buffer.shape and value.device == buffer.device:
            buffer.copy_(value)
        else:  # the first batch tells the tasks and the device
            setattr(self, name, lasting_copy(value))

    @torch.inference_mode(False)  # training could not update an inference tensor
    def _start(self, counts: Tensor) -> None:
        """From these counts, and with no rows."""
        tasks = counts.shape[-1]
        self.register_buffer("counts", counts.clone())
        self.register_buffer("outcomes", counts.new_zeros(4, tasks), persistent=False)
        rows = counts.new_zeros(2 + MOST_VALUES, tasks, WINDOW)
        self.register_buffer("rows", rows, persistent=False)

    @torch.inference_mode(False)
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` in device alone."""
        device = fn(self.counts).device
        if self.counts.is_meta:
            self._start(_doubting_counts(self.counts.shape[1:], device))
        for name, buffer in self.named_buffers():
            setattr(self, name, buffer.to(device))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A checkpoint without the counts, or for a target with other edges, starts them anew."""
        key, (_, checks, tasks) = prefix + "counts", self.counts.shape
        if key not in state_dict or state_dict[key].shape[:-1] != (2, checks):
            state_dict[key] = _doubting_counts((checks, 1), self.counts.device)
        saved = state_dict[key].float()
        if not self.has_fixed_tasks:
            self._start(self.counts.new_zeros(saved.shape))
        elif saved.shape[-1] == 1:  # of a loss that had not learned its tasks yet
            saved = saved.expand(-1, -1, tasks)
        state_dict[key] = saved
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._start(self.counts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "rows") or self.counts.is_inference():
            self._start(self.counts)


def _doubting_counts(checks_and_tasks: Sequence[int], device: torch.device) -> Tensor:
    counts = torch.tensor([2 * DOUBT, DOUBT], dtype=torch.float32, device=device)
    return counts.view(2, 1, 1).repeat(1, *checks_and_tasks)
