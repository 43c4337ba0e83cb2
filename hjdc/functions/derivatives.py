"""Gradients by autograd, and Jacobians by finite differences."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.base.modes import ordinary, own_modes

NUDGE = 1e-7  # the step of a forward difference, in units of the argument


def differentiate(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
    """A pointwise scalar function and its gradient in each input, all without a graph."""
    with own_modes(), torch.enable_grad():
        leaves = [ordinary(tensor).detach().requires_grad_() for tensor in inputs]
        value = function(*leaves)
        if not value.requires_grad:  # a constant, such as g = 0
            return value, *(torch.zeros_like(tensor) for tensor in inputs)
        gradients = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    return value.detach(), *gradients


def linearise(function: Callable[[Tensor], Tensor], at: Tensor, steps: Tensor) -> Tensor:
    """The Jacobians (n, out, in) of a function of rows at (n, in), by central differences."""
    ahead, behind = (function((at[:, None] + s * steps.diag()).flatten(0, 1)) for s in (1, -1))
    return (ahead - behind).unflatten(0, at.shape).mT / (2 * steps)


def forward_jacobian(function: Callable[[Tensor], Tensor], z: Tensor, unit: Tensor) -> Tensor:
    """Forward differences (n, out, in) of a function on bundles (n, in + 1, in)."""
    nudges = torch.cat([unit[None] * 0, unit.diag()]) * NUDGE
    values = function(z[:, None] + nudges)
    return (values[:, 1:] - values[:, :1]).mT / (unit * NUDGE)
