"""Hamiltonians, and the derivatives of users' functions."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hjdc.reading.formula import Formula


def differentiate(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
    """A pointwise scalar function and its gradient in each input, all without a graph."""
    with torch.enable_grad():
        leaves = [tensor.detach().requires_grad_() for tensor in inputs]
        value = function(*leaves)
        if not value.requires_grad:  # a constant, such as g = 0
            return value, *(torch.zeros_like(tensor) for tensor in inputs)
        gradients = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
    return value.detach(), *gradients


class Hamiltonian:
    """H(x, p, t), with x and p of shape (..., d) and t of shape (...).

    Subclass it and override `derivatives` to replace autograd with closed forms.
    """

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, ∂H/∂x and ∂H/∂p."""
        H, H_x, H_p = differentiate(lambda x, p: self(x, p, t), x, p)
        return H, H_x, H_p

    def spec(self) -> dict[str, Any] | None:
        """Plain data that rebuilds this Hamiltonian, or None if it is code."""
        return None


class FunctionHamiltonian(Hamiltonian):
    """A formula, or a callable of (x, p) or (x, p, t)."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self._takes_time = isinstance(function, Formula) or _takes_time(function)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return self.function(x, p, t) if self._takes_time else self.function(x, p)

    def spec(self) -> dict[str, Any] | None:
        return formula_spec(self.function)


class Mirrored(Hamiltonian):
    """−H(x, −p, t): the Hamiltonian of −u. It is convex in p where H is concave."""

    def __init__(self, original: Hamiltonian) -> None:
        self.original = original

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return -self.original(x, -p, t)

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        H, H_x, H_p = self.original.derivatives(x, -p, t)
        return -H, -H_x, H_p


def formula_spec(function: object) -> dict[str, Any] | None:
    if not isinstance(function, Formula):
        return None
    return {"formula": function.text, "parameters": function.parameters}


def _takes_time(function: Callable[..., Tensor]) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    positional = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    if len(positional) < 3:
        return False
    # A third argument with a default is a coefficient, unless it is called t.
    return positional[2].default is inspect.Parameter.empty or positional[2].name in ("t", "time")
