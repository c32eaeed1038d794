"""The paper's measures of a set of decisions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_cutoff._band import Decision, require_decision
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import read_rows, require_one_task, require_rows
from torch_cutoff._runtime.tracing import widest_float


@dataclass(frozen=True)
class Summary:
    """How a band did on some rows. A share of no rows is NaN.

    Attributes:
        rows: How many rows there were.
        coverage: The share that was decided.
        accuracy_decided: The share of decided rows that was right.
        accuracy_all: The share of all rows whose best guess was right, decided or not.
        miss_rate: The share of all positives that was decided negative.
        false_alarm_rate: The share of all negatives that was decided positive.
    """

    rows: int
    coverage: float
    accuracy_decided: float
    accuracy_all: float
    miss_rate: float
    false_alarm_rate: float

    @property
    def risk(self) -> float:
        """The share of decided rows that was wrong."""
        return 1 - self.accuracy_decided

    def __str__(self) -> str:
        shares = {
            "coverage": self.coverage,
            "accuracy on decided rows": self.accuracy_decided,
            "accuracy on all rows": self.accuracy_all,
            "miss rate": self.miss_rate,
            "false-alarm rate": self.false_alarm_rate,
        }
        lines = [
            f"{name:<25}{share:>8.1%}".replace("nan%", " n/a") for name, share in shares.items()
        ]
        return "\n".join([f"{'rows':<25}{self.rows:>8,}", *lines])


def summarize(decision: Decision, labels: Values) -> Summary:
    """Measure the decisions of one task against their labels."""
    counts = count_outcomes(decision, labels)
    require_one_task(counts[0, 0, 0][..., None], "summarize")
    require_rows(decision.score.flatten())
    shares = {name: float(share) for name, share in measures(counts).items()}
    return Summary(int(counts.sum()), **shares)


def count_outcomes(decision: Decision, labels: Values) -> Tensor:
    """The number of rows at ``[label, guess, accepted, task]``, without the last for one task."""
    require_decision(decision)
    truth = read_rows(decision.score, labels).labels
    guess, accepted = (
        part.reshape(len(part), *truth.shape[:-1]).movedim(0, -1)
        for part in (decision.label, decision.accepted)
    )
    outcome = 4 * truth.long() + 2 * guess.long() + accepted.long()
    counts = torch.stack([(outcome == code).sum(-1) for code in range(8)])
    return counts.unflatten(0, (2, 2, 2))


def measures(counts: Tensor) -> dict[str, Tensor]:
    counts = counts.to(widest_float(counts.device))
    negatives, positives = counts.sum((1, 2))
    decided = counts[:, :, 1].sum((0, 1))
    right = counts[0, 0] + counts[1, 1]
    return {
        "coverage": decided / (negatives + positives),
        "accuracy_decided": right[1] / decided,
        "accuracy_all": right.sum(0) / (negatives + positives),
        "miss_rate": counts[1, 0, 1] / positives,
        "false_alarm_rate": counts[0, 1, 1] / negatives,
    }
