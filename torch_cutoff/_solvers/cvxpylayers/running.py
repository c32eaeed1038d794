"""Compile a cvxpy problem into a layer, and run that precisely in both directions."""

import threading
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

SOLVER = "DIFFCP"  # which these options are for, whatever cvxpylayers makes its default
# At Clarabel's default of 1e-8, the gradient can land on the wrong row.
SOLVER_ARGS: dict[str, Any] = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
}
# Clarabel's own long steps stall on some problems, which shorter ones then solve.
STEP_FRACTIONS = (0.99, 0.8, 0.5)
LOCK = threading.Lock()  # neither cvxpy's compiler nor a CvxpyLayer is thread-safe


class Program:
    """A compiled problem. It takes each parameter by its name, and returns the variables.

    Clarabel returns numbers even if it did not finish, so the caller must check them. No module
    holds a program, since a CvxpyLayer breaks deepcopy and would add buffers to the state_dict.
    """

    def __init__(
        self, problem: cp.Problem, *variables: cp.Variable, is_small: bool = False
    ) -> None:
        # The derivative solves a linear system. The iterative way is lean, and less precise.
        self.mode = "dense" if is_small else "lsqr"
        parameters = problem.parameters()
        self.names = [parameter.name() for parameter in parameters]
        self.layer = CvxpyLayer(problem, parameters, list(variables), solver=SOLVER)

    def __call__(self, step_fraction: float, **values: Tensor) -> tuple[Tensor, ...]:
        """Only the first variable has a gradient."""
        options = SOLVER_ARGS | {"max_step_fraction": step_fraction}
        given = [values[name] for name in self.names]
        if torch.is_grad_enabled() and any(value.requires_grad for value in given):
            return _UnitGradient.apply(self.layer, options | {"mode": self.mode}, *given)
        return self.layer(*given, solver_args=options)


class _UnitGradient(torch.autograd.Function):
    """Run the layer's backward pass at unit size: it flushes gradients near 1e-9 to zero."""

    @staticmethod
    def forward(
        ctx: Any, layer: CvxpyLayer, options: dict[str, Any], *values: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.values = [value.detach().requires_grad_() for value in values]
        with torch.enable_grad():
            ctx.point, *others = layer(*ctx.values, solver_args=options)
        others = [other.detach() for other in others]
        ctx.mark_non_differentiable(*others)
        return ctx.point.detach(), *others

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('cvxpylayers has no second derivatives. Use solver="exact".')
        size = grad.abs().max()
        if size == 0 or not size.isfinite():
            return None, None, *(torch.zeros_like(value) * size for value in ctx.values)
        grads = torch.autograd.grad(ctx.point, ctx.values, grad / size, retain_graph=True)
        return None, None, *(part * size for part in grads)
