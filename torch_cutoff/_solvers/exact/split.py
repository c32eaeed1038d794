"""Split the mass in two: the top scores that fill a level, and the rest.

The row at which the level is reached gives each side a part. With a level on a step no row is
shared, and a gap may lie between the sides.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_cutoff._solvers.exact import selection


class Split(NamedTuple):
    scores: Tensor
    rows: Tensor  # where they came from
    sides: Tensor  # (2, ..., n): the mass in the top, and in the rest
    outside: Tensor  # (2, ..., n): the rows that are not on that side, whatever ``sides`` holds


def split_by_sort(scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor) -> Split:
    ordered, order = scores.sort(descending=True)
    step, rows = mass.gather(-1, order), scores.shape[-1]
    reached = pad(step, (1, 0)).cumsum(-1, dtype=level.dtype)
    before, after = reached.narrow(-1, 0, rows), reached.narrow(-1, 1, rows)
    # At each row, the top has room for what the level still lacks, and the rest for the excess.
    room = torch.stack([level - before, after - level])
    return Split(ordered, order, room.to(step.dtype).minimum(step), room <= slack)


def split_by_selection(
    scores: np.ndarray, mass: np.ndarray, level: float, slack: float
) -> Split | None:
    """The same in linear time for one root, with tied rows as one step. None if a side is empty."""
    rows = (mass > 0).nonzero()[0]
    scores, mass = scores.take(rows), mass.take(rows)
    if not slack < level < selection.weigh(mass) - slack:
        return None
    bounds = np.nextafter(level - slack, 0), level + slack  # apart, however small the slack
    ladder = selection.ladder_around(scores, mass, *bounds, sign=-1)
    ends = [ladder.first_above(bound) for bound in bounds]
    sides = np.stack([mass, mass])
    for side, end in enumerate(ends):
        before, after = ladder.mass_to(end, "left"), ladder.mass_to(end, "right")
        room = after - level if side else level - before
        sides[side, (scores == -end).nonzero()[0]] *= min(room / (after - before), 1)
    outside = np.stack([scores < -ends[0], scores > -ends[1]])
    return Split(*map(torch.from_numpy, (scores, rows, sides, outside)))
