"""Get a scored batch's rule from a model's layer, and decide by it."""

from typing import Any

from torch import nn

from torch_cutoff._certificate.decide import decide_scores
from torch_cutoff._input.arrays import as_floats
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import Batch, as_rows
from torch_cutoff._input.scorer import takes_keyword
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import decide_ranked
from torch_cutoff._rules.confidence import Ranked
from torch_cutoff._runtime.notices import warn
from torch_cutoff._training.class_batch import share_batch, shared_batch
from torch_cutoff._training.layer import CutoffLayer
from torch_cutoff._training.stored_band import facts_of, table_in_use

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
    if table_in_use(layer) is None or (layer.training and labels is not None):
        if "by" in inputs and not takes_keyword(scorer, "by"):
            warn(NO_SUBGROUPS)
        return None
    if inputs.get("by") is None:
        warn(NEEDS_SUBGROUPS)
    return inputs.pop("by", None)


def decide_batch(layer: CutoffLayer[Any], batch: Batch, by: Any) -> Any:
    scores, dim, labels, weight, hidden = batch
    is_solved = layer.training and labels is not None
    rows = as_rows(scores, labels, weight, dim) if is_solved else (scores, labels, weight)
    rule = layer(*rows)
    table = None if by is None else facts_of(layer).table
    if isinstance(rule, Band):
        if dim is None and scores.ndim == 2:  # edges of shape (1,) tell the loss of one task
            rule = Band(rule.lower.view(1), rule.upper.view(1))
        return decide_scores(rule, scores, dim, table, by, None, is_solved or layer.is_bounded)

    assert dim is not None
    logits = as_floats(scores, "logits")
    if not is_solved:
        warn_if_probabilities(logits, dim)
    elif (shared := shared_batch(rule.edge, rows, needs_check=False)) is not None:
        # The layer has ranked these rows already, and the loss will want its work too.
        decision = decide_ranked(logits, rule.edge, dim, Ranked(*shared.top_margin()))
        share_batch(decision.edge, shared, (logits, labels, weight), layer.validate_args)
        return decision
    return decide_scores(rule, logits, dim, table, by, hidden)
