"""The rivals that give a network a head of its own for abstaining, written from their papers."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training.rivals import as_classes, greatest_class


class HeadLoss(nn.Module, ABC):
    """A loss with weights of its own, which read the features under the network's last layer."""

    def __init__(self, setting: float) -> None:
        super().__init__()
        self.setting = setting

    @abstractmethod
    def prepare(self, features: int, classes: int, rows: int) -> None: ...

    @abstractmethod
    def loss(self, logits: Tensor, labels: Tensor, features: Tensor, drawn: Tensor) -> Tensor: ...

    @abstractmethod
    def confidence(self, logits: Tensor, features: Tensor) -> Tensor: ...

    def forward(self, logits: Tensor, labels: Tensor, features: Tensor, drawn: Tensor) -> Tensor:
        """``drawn`` holds the numbers of the batch's rows."""
        return self.loss(*as_classes(logits, labels), features, drawn)


class SelectiveNet(HeadLoss):
    """Geifman and El-Yaniv (2019). Its setting is the coverage that it trains for."""

    PENALTY, SELECTIVE_SHARE, HIDDEN = 32.0, 0.5, 32

    def prepare(self, features: int, classes: int, rows: int) -> None:
        hidden = nn.Linear(features, self.HIDDEN), nn.ReLU(), nn.BatchNorm1d(self.HIDDEN)
        self.selector = nn.Sequential(*hidden, nn.Linear(self.HIDDEN, 1), nn.Flatten(0))
        self.auxiliary = nn.Linear(features, classes)

    def loss(self, logits: Tensor, labels: Tensor, features: Tensor, drawn: Tensor) -> Tensor:
        selected = self.selector(features).sigmoid()
        losses = functional.cross_entropy(logits, labels, reduction="none")
        risk = (selected * losses).sum() / selected.sum()
        selective = risk + self.PENALTY * (self.setting - selected.mean()).relu() ** 2
        auxiliary = functional.cross_entropy(self.auxiliary(features), labels)
        return torch.lerp(auxiliary, selective, self.SELECTIVE_SHARE)

    def confidence(self, logits: Tensor, features: Tensor) -> Tensor:
        return self.selector(features)


class AbstainingClass(HeadLoss):
    """One more logit, whose class stands for abstaining."""

    def prepare(self, features: int, classes: int, rows: int) -> None:
        self.head = nn.Linear(features, 1)

    def log_p(self, logits: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Of the real classes, and of abstaining."""
        log_p = torch.cat([logits, self.head(features)], 1).log_softmax(1)
        return log_p[:, :-1], log_p[:, -1:]

    def confidence(self, logits: Tensor, features: Tensor) -> Tensor:
        return logits.logsumexp(1) - self.head(features)[:, 0]


class DeepGamblers(AbstainingClass):
    """Liu et al. (2019). Its payoff, from 1 to the number of classes, is that to the setting."""

    def loss(self, logits: Tensor, labels: Tensor, features: Tensor, drawn: Tensor) -> Tensor:
        bets, kept = self.log_p(logits, features)
        log_payoff = self.setting * torch.tensor(logits.shape[1]).log()
        log_wealth = torch.logaddexp(bets, kept - log_payoff)
        if labels.is_floating_point():
            return -(labels * log_wealth).sum(1).mean()
        return functional.nll_loss(log_wealth, labels)


class SelfAdaptive(AbstainingClass):
    """Huang, Zhang and Zhang (2020). Its setting is the momentum of each row's target."""

    def prepare(self, features: int, classes: int, rows: int) -> None:
        super().prepare(features, classes, rows)
        self.targets = torch.ones(rows)  # the true class's share, which is all that the loss reads

    def loss(self, logits: Tensor, labels: Tensor, features: Tensor, drawn: Tensor) -> Tensor:
        log_p, abstains = self.log_p(logits, features)
        own = logits.detach().softmax(1).gather(1, greatest_class(labels)[:, None])[:, 0]
        self.targets[drawn] = target = torch.lerp(own, self.targets[drawn], self.setting)
        if labels.is_floating_point():
            answers = (labels * log_p).sum(1)
        else:
            answers = log_p.gather(1, labels[:, None])[:, 0]
        return -torch.lerp(abstains[:, 0], answers, target).mean()
