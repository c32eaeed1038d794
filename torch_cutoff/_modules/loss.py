"""The loss as a module."""

from torch import Tensor, nn

from torch_cutoff._band import Decision, require_decision
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import read_rows, require_rows
from torch_cutoff._modules.loss_formula import selective_loss
from torch_cutoff._runtime import distributed


class CutoffLoss(nn.Module):
    """Cross-entropy, plus the soft share of rows in the band.

    That share is measured in the batch's own deviation, so inflating the logits gains nothing. It
    falls when the worst errors, which hold the edges apart, move in. Under label noise those are
    the rows to ignore: as more of the confident rows are wrong, the term gives way to a bounded
    count of errors. Both fade as one class gets rare. Tasks are averaged.

    Args:
        sync: Under ``torch.distributed``, the loss of the rows of all ranks. With a layer that has
            ``sync=True`` too, DDP's gradients equal one process's on the joined batch.
        validate_args: False skips the checks of values, which wait for the device.
    """

    def __init__(self, *, sync: bool = False, validate_args: bool = True) -> None:
        super().__init__()
        self.sync, self.validate_args = sync, validate_args

    def forward(self, decision: Decision, labels: Values, weight: Values | None = None) -> Tensor:
        require_decision(decision)
        rows = distributed.read_together(
            lambda: read_rows(
                decision.score, labels, weight, check_values=self.validate_args, poison=True
            ),
            decision.score.device,
            self.sync,
        )
        require_rows(rows.scores)
        return selective_loss(rows.widened(), decision.band)
