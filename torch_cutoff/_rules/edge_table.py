"""The edges of a certificate's subgroups, as one table in which each row looks up its own.

The subgroups share one confidence score, and differ only in their edges. The certificate's common
rule abstains on every row, so that any code which is not told the subgroups does too.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.columns import plain_name
from torch_cutoff._input.groups import names_of_items
from torch_cutoff._rules.band import Band, moved_edges
from torch_cutoff._rules.class_rule import ClassRule, count_columns
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_exporting, is_readable


class EdgeTable(NamedTuple):
    """A line for each subgroup, and a last line that abstains, for any that was never seen.

    ``edges`` is ``(2, lines, columns)``: the lower and the upper edge of each task or class. A rule
    for classes has only an upper edge, and one column if all its classes share that.
    """

    names: tuple[Any, ...]
    edges: Tensor

    def rule_in(self, line: int, common: Band | ClassRule) -> Band | ClassRule:
        """One subgroup's rule, which takes its kind and its confidence from the common one."""
        edges = self.edges[:, line].expand(2, count_columns(common))
        lower, upper = edges.reshape(2, *common[0].shape).clone()
        return Band(lower, upper) if isinstance(common, Band) else common._replace(edge=upper)

    def to(self, device: torch.device) -> "EdgeTable":
        return self._replace(edges=moved_edges(self.edges, device))

    def look_up(self, by: Any, scores: Tensor, dim: int | None) -> Tensor:
        """The stacked edges of each item's subgroup, shaped to broadcast against the scores.

        ``dim`` holds the classes or tasks, if there are several.
        """
        items = scores.shape[0] if scores.ndim else 1
        columns = 1 if dim is None else scores.shape[dim]
        shape = [items, *[1] * (scores.ndim - 1)][: scores.ndim]
        if dim is not None:
            shape[dim] = columns
        lines = self._find_lines(by, items).to(scores.device)
        edges = self.to(scores.device).edges.index_select(1, lines)
        return edges.expand(2, items, columns).view(2, *shape)

    def _find_lines(self, by: Any, items: int) -> Tensor:
        is_traced = isinstance(by, Tensor) and not is_readable(by)
        if is_traced and not by.is_floating_point() and all(map(_is_whole, self.names)):
            return self._lines_of_numbers(by, items)
        if is_exporting() or torch.jit.is_tracing():
            raise ValueError(
                "An exported program takes by= as a tensor of integers, so the subgroups must have "
                f"been certified as whole numbers. They are {list(self.names)[:12]}, and by is "
                f"{getattr(by, 'dtype', type(by).__name__)}."
            )
        return self._lines_of_names(by, items)

    def _lines_of_names(self, by: Any, items: int) -> Tensor:
        line_of = {name: line for line, name in enumerate(self.names)}
        names, codes = names_of_items(by, items, line_of)
        if unseen := [plain_name(name) for name in names if name not in line_of]:
            warn(
                f"The subgroup(s) {unseen[:12]} were never seen in certifying, so their rows "
                f"abstain. The certificate knows {list(self.names)[:12]}."
            )
        lines = np.array([line_of.get(name, len(self.names)) for name in names], np.int64)
        return torch.from_numpy(lines[codes])

    def _lines_of_numbers(self, by: Tensor, items: int) -> Tensor:
        """It reads no value, so it can be traced, but cannot warn of a number that it lacks."""
        if by.ndim and not by.shape[0] == by.numel() == items:
            raise ValueError(f"by must hold a number for each of {items} rows, got {by.shape}.")
        numbers = torch.tensor([int(name) for name in self.names], device=by.device)
        lines, last = torch.arange(len(self.names), device=by.device), len(self.names)
        is_its_line = by.long().reshape(-1, 1) == numbers
        return lines.where(is_its_line, last).amin(1).expand(items)


# So that a program which allows a layer for ``weights_only=True`` need not know of this class.
torch.serialization.add_safe_globals([EdgeTable])


def _is_whole(name: Any) -> bool:
    return not isinstance(name, str) and name % 1 == 0 and abs(name) < 2**63


def abstaining_rule(rule: Band | ClassRule) -> Band | ClassRule:
    """One of the same kind that abstains on every row."""
    far = torch.full_like(rule[0], math.inf)
    return Band(-far, far) if isinstance(rule, Band) else rule._replace(edge=far)


def write_edges(edges: Tensor) -> Any:
    """Exactly, for JSON, which has no infinite numbers."""
    if edges.ndim:
        return [write_edges(edge) for edge in edges.cpu()]
    return str(edges.item()) if edges.isinf() else edges.item()


def write_line(rule: Band | ClassRule) -> dict[str, Any]:
    """A subgroup's edges, as a record holds them."""
    if isinstance(rule, Band):
        return {"lower": write_edges(rule.lower), "upper": write_edges(rule.upper)}
    is_shared = bool((rule.edge == rule.edge[0]).all())
    return {"edge": write_edges(rule.edge[0] if is_shared else rule.edge)}


@torch.inference_mode(False)  # it outlives the call that made it
def read_table(lines: Mapping[Any, Mapping[str, Any] | None]) -> EdgeTable:
    """From what ``write_line`` gave for each subgroup, or None for one that abstains."""
    written = [line or {} for line in (*lines.values(), None)]
    uppers = [line.get("upper", line.get("edge", math.inf)) for line in written]
    edges = np.empty((2, len(written), max(map(np.size, uppers))))
    for place, line in enumerate(written):
        edges[0, place], edges[1, place] = line.get("lower", -math.inf), uppers[place]
    wide = torch.from_numpy(edges)
    fits_float32 = (wide.float() == wide).all()  # as the edges of most scores do
    return EdgeTable(tuple(lines), wide.float() if fits_float32 else wide)
