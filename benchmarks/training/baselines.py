"""The rival losses, written from their published definitions. Head 0 is always the logit."""

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.functional import logsigmoid, softplus

from torch_cutoff import ClassRule

GAMBLERS_WARM_UP = 3  # epochs of cross-entropy, without which a low payoff stalls at "abstain"


def row_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return softplus(torch.where(labels, -logits, logits))


def by_logit(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[..., 0].abs(), outputs[..., 0] > 0


def by_own_head(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Head 1 is the log-odds of accepting."""
    return outputs[..., 1], outputs[..., 0] > 0


def by_softmax(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return ClassRule(torch.zeros(outputs.shape[-1])).rank(outputs)


def cross_entropy(outputs: Tensor, labels: Tensor, epoch: int, smoothing: float = 0.0) -> Tensor:
    if labels.dtype != torch.bool:
        return functional.cross_entropy(
            outputs.flatten(0, 1), labels.flatten(), label_smoothing=smoothing
        )
    return functional.binary_cross_entropy_with_logits(
        outputs[..., 0], labels * (1 - smoothing) + smoothing / 2
    )


def selective_net(outputs: Tensor, labels: Tensor, epoch: int, coverage: float) -> Tensor:
    """Geifman and El-Yaniv (2019), with their lambda = 32 and alpha = 1/2."""
    logits, selection, auxiliary = outputs.unbind(-1)
    accept = selection.sigmoid()
    covered = accept.mean(-1)
    risk = (accept * row_entropy(logits, labels)).mean(-1) / covered
    selective = risk + 32 * (coverage - covered).relu() ** 2
    return (selective.mean() + row_entropy(auxiliary, labels).mean()) / 2


def by_auxiliary_logit(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return by_logit(outputs[..., 2:])


def deep_gamblers(outputs: Tensor, labels: Tensor, epoch: int, payoff: float) -> Tensor:
    """Liu et al. (2019): ``-log(p_label + p_abstain / payoff)``.

    Their softmax over two classes and abstention is written as accept or not, then the class.
    """
    logits, accept = outputs.unbind(-1)
    if epoch < GAMBLERS_WARM_UP:
        return cross_entropy(outputs, labels, epoch)
    bet = logsigmoid(accept) - row_entropy(logits, labels)
    return -torch.logaddexp(bet, logsigmoid(-accept) - torch.tensor(payoff).log()).mean()
