"""The root x of ``sum(mass * sigmoid((x - scores) / t)) = level``, at any temperature t.

At a low temperature the sum is a staircase, on which Newton's method stalls. So the rows are split
at the hard quantile, and the equation becomes a balance: what the later rows have gained equals
what the earlier rows still lack, up to a remainder of at most half a row. The logarithm of that
ratio is almost linear in x, and Newton's method solves it in a few steps.
"""

import torch
from torch import Tensor

from torch_cutoff._runtime.tracing import is_on_host

NEWTON_STEPS = 10  # six sufficed on 6,000 random problems with ties, heavy tails and weights
# In temperatures. A wider gap is closed to this, which keeps sigmoids from underflowing and moves
# the root by less than exp(-25) temperatures.
WIDEST_HALF_GAP = 25.0


def soft_quantile(
    scores: Tensor, mass: Tensor, level: Tensor, temperature: float, rounding: float
) -> tuple[Tensor, Tensor]:
    """The root along the last dimension, and each row's margin ``(root - score) / t``."""
    if torch.compiler.is_compiling():
        return _opaque(scores, mass, level, temperature, rounding)
    return _solve(scores, mass, level, temperature, rounding)


def _solve(
    scores: Tensor, mass: Tensor, level: Tensor, temperature: float, rounding: float
) -> tuple[Tensor, Tensor]:
    dtype, level = scores.dtype, level.unsqueeze(-1)
    tiny = torch.finfo(dtype).tiny
    order = scores.argsort(-1)
    ordered = mass.gather(-1, order)
    early = torch.add(ordered.cumsum(-1), ordered, alpha=-0.5) <= level
    early = torch.empty_like(early).scatter(-1, order, early)
    sides = torch.stack([early.logical_not(), early]) * mass
    remainder = level - sides.select(0, 1).sum(-1, keepdim=True)
    remainder = remainder.masked_fill(remainder.abs() <= rounding * level, 0)

    # Measure each row from the nearest score of its own side, in temperatures.
    signed = torch.stack([scores, -scores]).masked_fill(sides == 0, torch.inf)
    high, low = signed.amin(-1, keepdim=True).unbind()
    low = -low
    half_gap = ((high - low) / (2 * temperature)).clamp(max=WIDEST_HALF_GAP)
    lean = remainder.sign().to(dtype)  # the root is near `high`, `low` or the middle
    depth = (torch.where(early, low - scores, scores - high) / temperature).clamp(min=0)
    direction = 1 - 2 * early.to(dtype)
    offset = direction * lean * half_gap - half_gap - depth
    origin = torch.where(lean > 0, high, torch.where(lean < 0, low, low / 2 + high / 2))

    scale = level.masked_fill(level == 0, 1)
    sides = (sides / scale).to(dtype)
    constant = (torch.stack([-remainder, remainder]) / scale).clamp(min=tiny).to(dtype)
    shift = torch.zeros_like(origin)
    may_stop = is_on_host(scores)
    tolerance = torch.finfo(dtype).eps ** 0.5  # convergence is quadratic
    for _ in range(NEWTON_STEPS):
        tail = torch.addcmul(offset, direction, shift).sigmoid()
        terms = sides * tail
        amount = terms.sum(-1, keepdim=True) + constant
        slope = (torch.addcmul(terms, terms, tail, value=-1) / amount).sum((0, -1))
        gained, lacking = amount.log().unbind()
        step = (gained - lacking) / slope.unsqueeze(-1).clamp(min=0.25)
        shift = shift - step
        if may_stop and not float(step.abs().max()) > tolerance:
            break
    root = torch.add(origin, shift, alpha=temperature).nan_to_num(0.0).squeeze(-1)
    return root, torch.addcmul(shift, direction, offset).nan_to_num(0.0)


# One opaque call compiles in seconds; the unrolled Newton steps would take minutes.
_opaque = torch.library.custom_op("torch_cutoff::soft_quantile", _solve, mutates_args=())
_opaque.register_fake(_solve)
