"""Decide a scored batch with a model's layer: for tasks, for classes, or by subgroup."""

from typing import Any

from torch import nn

from torch_cutoff._input.arrays import as_floats
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import Batch, as_rows, is_dense
from torch_cutoff._input.scorer import takes_keyword
from torch_cutoff._rules.band import Band, Decision, decide
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, decide_classes, decide_ranked
from torch_cutoff._rules.confidence import Ranked
from torch_cutoff._rules.subgroups import decide_classes_by, decide_tasks_by
from torch_cutoff._runtime.notices import warn
from torch_cutoff._training.class_batch import share_batch, shared_batch
from torch_cutoff._training.layer import CutoffLayer
from torch_cutoff._training.stored_band import facts_of, subgroups_in_use

NEEDS_SUBGROUPS = (
    "The model was certified with by=, so it abstains on every row unless it is told their "
    "subgroups. Call model(x, by=...)."
)
NO_SUBGROUPS = (
    "by= goes to the scorer, since the model is not deciding by a certificate for subgroups. Call "
    "model.certify with by=, and then model.eval()."
)


def take_subgroups(
    layer: CutoffLayer[Any], scorer: nn.Module, inputs: dict[str, Any], labels: Any
) -> Any:
    """Take ``by`` out of the scorer's inputs, if the stored rule needs it."""
    if subgroups_in_use(layer) is None or (layer.training and labels is not None):
        if "by" in inputs and not takes_keyword(scorer, "by"):
            warn(NO_SUBGROUPS)
        return None
    if inputs.get("by") is None:
        warn(NEEDS_SUBGROUPS)
    return inputs.pop("by", None)


def decide_batch(layer: CutoffLayer[Any], batch: Batch, by: Any) -> Any:
    if by is not None:
        return _decide_by(layer, batch, by)
    if layer.num_classes is None:
        return _decide_tasks(layer, batch)
    return _decide_classes(layer, batch)


def _decide_tasks(layer: CutoffLayer[Band], batch: Batch) -> Decision:
    scores, dim, labels, weight, _ = batch
    rows = as_rows(scores, labels, weight, dim) if layer.training else (scores, labels, weight)
    band = layer(*rows)
    if is_dense(scores, dim) and (dim is not None or scores.ndim == 2):
        # Edges broadcast against the scores, and so tell the loss what their dimensions mean.
        shape = (1,) if dim is None else (-1, *[1] * (scores.ndim - 1 - dim))
        band = Band(band.lower.view(shape), band.upper.view(shape))
    is_solved = layer.training and labels is not None
    return decide(scores, band, is_solved or layer.is_bounded)


def _decide_classes(layer: CutoffLayer[ClassRule], batch: Batch) -> ClassDecision:
    scores, dim, labels, weight, hidden = batch
    assert dim is not None
    logits = as_floats(scores, "logits")
    if not layer.training or labels is None:
        warn_if_probabilities(logits, dim)
        return decide_classes(logits, layer(scores, labels, weight), dim, hidden)

    rows = as_rows(scores, labels, weight, dim)
    rule = layer(*rows)
    shared = shared_batch(rule.edge, rows, needs_check=False)
    if shared is None:
        return decide_classes(logits, rule, dim)
    decision = decide_ranked(logits, rule.edge, dim, Ranked(*shared.top_margin()))
    share_batch(decision.edge, shared, (logits, labels, weight), layer.validate_args)
    return decision


def _decide_by(layer: CutoffLayer[Any], batch: Batch, by: Any) -> Decision | ClassDecision:
    scores, dim, _, _, hidden = batch
    common, subgroups = layer(scores), facts_of(layer).subgroups
    assert subgroups is not None
    if isinstance(common, Band):
        return decide_tasks_by(scores, dim, subgroups, by)
    assert dim is not None
    return decide_classes_by(scores, common, dim, subgroups, by, hidden)
