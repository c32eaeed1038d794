"""Names that whole pickled models and exported programs of released versions refer to."""

import sys

import torch
from torch import Tensor

from torch_cutoff._modules import classifier, layer, loss
from torch_cutoff._solvers.smooth import STEPS
from torch_cutoff._solvers.soft_quantile import solve

MOVED = {"_classifier": classifier, "_layer": layer, "_loss": loss, "_loss.module": loss}
sys.modules.update({f"torch_cutoff.{path}": module for path, module in MOVED.items()})


def soft_quantile(
    scores: Tensor, mass: Tensor, level: Tensor, temperature: float, rounding: float
) -> tuple[Tensor, Tensor]:
    sharpness = scores.new_full((1,), 1 / temperature)
    root, margin = solve(scores, mass, level.unsqueeze(-1), sharpness, rounding, STEPS)
    return root.squeeze(-1), margin


torch.library.custom_op(
    "torch_cutoff::soft_quantile", soft_quantile, mutates_args=()
).register_fake(soft_quantile)
