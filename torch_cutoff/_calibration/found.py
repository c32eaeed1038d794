"""The result of a calibration, with all that a certificate says about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule


class Found(NamedTuple):
    band: Band | ClassRule
    target: Target
    rows: Rows | RankedRows  # the latter ranked as the rule ranks
    groups: np.ndarray | None
    abstaining: Sequence[int] = ()  # the tasks that could not meet their target
    unknown: Unknown | None = None
