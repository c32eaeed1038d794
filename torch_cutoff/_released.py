"""Names that whole pickled models and exported programs of released versions refer to."""

import sys

import torch
from torch import Tensor

from torch_cutoff._certificate import certificate
from torch_cutoff._decisions import band, rule
from torch_cutoff._loss import module as loss
from torch_cutoff._modules import classifier, layer
from torch_cutoff._solvers.exact import soft_quantile as roots

MOVED = {
    "_band": band,
    "_rule": rule,
    "_classifier": classifier,
    "_layer": layer,
    "_modules.loss": loss,
    "_modules.certificate": certificate,
}
sys.modules.update({f"torch_cutoff.{path}": module for path, module in MOVED.items()})


def soft_quantile(
    scores: Tensor, mass: Tensor, level: Tensor, temperature: float, rounding: float
) -> tuple[Tensor, Tensor]:
    level, heat = level.unsqueeze(-1), scores.new_full((1,), temperature)
    slack = level.minimum(mass.sum(-1, keepdim=True, dtype=level.dtype) - level) * rounding
    root = -roots.soft_quantile(-scores, mass, level, slack, heat).nan_to_num(0.0)
    return root.squeeze(-1), (root - scores) / heat


def soft_root(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor, inwards: Tensor
) -> tuple[Tensor, Tensor]:
    root, pull = roots.solve(scores, mass, level, slack, heat)
    return root.contiguous(), pull.contiguous()


# Programs that were exported in training mode call these: version 1 the first, version 2 the other.
for operator in (soft_quantile, soft_root):
    name = f"torch_cutoff::{operator.__name__}"
    torch.library.custom_op(name, operator, mutates_args=()).register_fake(operator)
