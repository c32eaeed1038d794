"""The exact edges of the many-class LP, which are quantiles of the rivals' margins."""

import torch
from torch import Tensor

from torch_cutoff._solvers.exact.hard import Select
from torch_cutoff._solvers.exact.soft_quantile import soft_quantile
from torch_cutoff._solvers.heat import Temperature, find_heat
from torch_cutoff._solvers.rivals import Rivals


def class_edges(rivals: Rivals, temperature: Temperature) -> Tensor:
    """The optimum, ``(edges,)``. Of many, the lowest."""
    return _smooth_edges(rivals, temperature) if temperature.is_smooth() else _hard_edges(rivals)


def _smooth_edges(rivals: Rivals, temperature: Temperature) -> Tensor:
    margins, mass, budget, rounding = rivals
    heat = find_heat(margins, mass.sum(0), temperature)
    roots = soft_quantile(margins.expand_as(mass), mass, budget, budget * rounding, heat)
    is_raised = roots > 0  # False too if the budget covers every rival, so that the root is NaN
    return torch.where(is_raised, roots, 0.0).squeeze(-1)


def _hard_edges(rivals: Rivals) -> Tensor:
    margins, mass, budget, rounding = rivals
    with torch.no_grad():
        ordered, order = margins.sort(descending=True)
        wrong = mass.index_select(-1, order).cumsum(-1, dtype=budget.dtype)
        places = (wrong <= budget * (1 + rounding)).sum(-1)
        edges = ordered.gather(0, places.clamp(max=len(margins) - 1))
    edges = Select.apply(margins, edges, edges, mass, edges.new_zeros((), dtype=torch.bool))
    return edges.masked_fill(places == len(margins), 0).relu()
