"""A scorer and its band as one model."""

from collections.abc import Iterable
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from torch_cutoff._band import Band, Decision, decide
from torch_cutoff._calibration.calibrate import calibrate_rows, warn_if_idle
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import Rows, check_sample, read_rows
from torch_cutoff._input.scoring import as_pair, as_scores, evaluating, only_device, to_device
from torch_cutoff._input.targets import Targets, read_target, spell_out_targets
from torch_cutoff._modules.certificate import Certificate, fingerprint, make_record
from torch_cutoff._modules.layer import CutoffLayer, solve
from torch_cutoff._modules.stored_band import read_record, store
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.progress import with_progress
from torch_cutoff._runtime.tracing import at_least_float32


class SelectiveClassifier(nn.Module):
    """A classifier that abstains on a band of its scorer's logits.

    Args:
        scorer: Returns ``(n,)`` or ``(n, 1)`` logits, ``(n, 2)`` two-class logits, or
            ``(n, tasks)`` for a layer with that many tasks.
        cutoff: By default ``CutoffLayer(error_rate=0.04, temperature=0.4, relative=True)``.
    """

    _is_scoring = False  # while calibrating, ``forward`` needs no band

    def __init__(self, scorer: nn.Module, cutoff: CutoffLayer | None = None) -> None:
        super().__init__()
        if not isinstance(scorer, nn.Module):
            raise TypeError(f"scorer must be an nn.Module, got {type(scorer).__name__}.")
        if cutoff is None:
            with only_device(scorer) or torch.get_default_device():
                cutoff = CutoffLayer(error_rate=0.04, temperature=0.4, relative=True)
        elif not isinstance(cutoff, CutoffLayer):
            raise TypeError(f"cutoff must be a CutoffLayer, got {type(cutoff).__name__}.")
        # The layer comes first, so that a state_dict it refuses leaves the scorer untouched.
        self.cutoff = cutoff
        self.scorer = scorer

    @property
    def certificate(self) -> Certificate | None:
        """What ``calibrate`` promised, and whether it still holds. None before calibration."""
        record = read_record(self.cutoff)
        return None if record is None else Certificate(record, self._fingerprint)

    def forward(
        self, x: Any, labels: Values | None = None, weight: Values | None = None
    ) -> Decision:
        """Decide with the batch's own band in training mode, and the stored one in eval mode."""
        cutoff = self.cutoff
        if cutoff.sync and cutoff.training and distributed.is_running():
            with distributed.failing_together(self._device()):
                scores = as_scores(self.scorer(x), cutoff.num_tasks)
        else:
            scores = as_scores(self.scorer(x), cutoff.num_tasks)
        if self._is_scoring:
            return decide(scores, Band(*scores.new_full((2,), torch.nan)))
        return decide(scores, cutoff(scores, labels, weight))

    @spell_out_targets
    def calibrate(
        self,
        batches: Iterable[tuple[Any, Values]],
        *,
        progress: bool = True,
        **target: Unpack[Targets],
    ) -> Band:
        """Store and return the band for held-out ``(inputs, labels)`` batches.

        The targets are those of ``calibrate``. Inputs are moved to the scorer's device and only
        their scores are kept. The model's mode is restored, and an error leaves its band as it was.
        Further training moves the band again. A layer with ``sync=True`` needs this call on every
        rank.
        """
        cutoff = self.cutoff

        def score_batches() -> Rows:
            # Checked before the slow part, and where a failure reaches every rank.
            if not read_target(target).is_linear and cutoff.constraints:
                raise ValueError(
                    "The layer's constraints can be kept only with an LP target and no "
                    "confidence. Choose such a target, or use a layer without them."
                )
            return self._score(with_progress(batches, "calibrating", progress))

        rows = distributed.read_together(score_batches, self._device(), cutoff.sync)
        check_sample(rows)
        goal = read_target(target)
        band = calibrate_rows(rows, goal)
        if cutoff.constraints:
            band = Band(*solve(cutoff, rows, goal, temperature=0.0).detach())
        warn_if_idle(rows, band, goal)
        positives = rows.labels.sum(-1).reshape(-1)
        classes = torch.stack([rows.labels.shape[-1] - positives, positives], -1)
        mark = fingerprint(self.scorer, *(edge.reshape_as(cutoff.lower) for edge in band))
        store(cutoff, band, make_record(goal, classes, bool(cutoff.constraints), mark))
        return cutoff.band

    def _fingerprint(self) -> str:
        return fingerprint(self.scorer, *self.cutoff.band)

    def _device(self) -> torch.device:
        """Where the scores will be, as far as one can tell before there are any."""
        return next(self.scorer.parameters(), self.cutoff.lower).device

    def _score(self, batches: Iterable[Any]) -> Rows:
        device, home = only_device(self.scorer), self._device()
        nothing = torch.empty(*self.cutoff.lower.shape, 0, device=home, dtype=torch.float32)
        scores, labels = [nothing], [nothing.bool()]
        with evaluating(self):
            for inputs, label in map(as_pair, batches):
                rows = read_rows(self._scores_of(to_device(inputs, device)), label)
                # Copies, since a view would keep the batch alive and a loader may reuse it.
                scores.append(at_least_float32(rows.scores).to(home, copy=True))
                labels.append(rows.labels.to(home, copy=True))
        return Rows(torch.cat(scores, -1), torch.cat(labels, -1))

    def _scores_of(self, inputs: Any) -> Tensor:
        """Through ``self(...)``, since its hooks may gather shards or prepare the inputs."""
        if type(self).forward is not SelectiveClassifier.forward:  # it may take or return anything
            return as_scores(self.scorer(inputs), self.cutoff.num_tasks)
        self._is_scoring = True
        try:
            return self(inputs).score
        finally:
            del self._is_scoring
