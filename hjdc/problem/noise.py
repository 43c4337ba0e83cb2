"""The noise σ in dx = … + σ dW, which adds ½ tr(σσᵀ∇²u) to the right of the equation."""

import math
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.problem.family import padded
from hjdc.problem.parts import Part
from hjdc.problem.system import System
from hjdc.reading.formula import Formula
from hjdc.reading.names import with_names


class Noise:
    """σ(x, t, c): a number, a diagonal (d,) or a matrix (d, k), for k Brownian motions.

    Here t is the time to go. In a controlled `system`, the user's function takes the physical time.
    """

    def __init__(
        self, source: Any, dim: int, parameters: dict[str, Any], system: System | None
    ) -> None:
        horizon, usual = None, torch.zeros(0)
        if system:
            horizon = system.horizon
        if system and system.controls and (system.control_names or "c" not in parameters):
            parameters, usual = with_names(parameters, "c", system.control_names), system.usual
        if horizon is None and not callable(source):
            source = Formula(source, ("x", "t"), dim, parameters, "noise")
        self.part = part = Part(source, "noise", dim, parameters, usual)
        formula, self._dim, self._horizon = part.formula, part.dim, horizon
        if part.takes_time and horizon == math.inf:
            raise InputError("noise: cannot depend on time, since the horizon is infinite.")
        shape = part.shape()
        part.is_one_matrix = shape[:1] != (part.dim + 2,)
        self._shape = shape if part.is_one_matrix else shape[1:]
        if len(self._shape) > 2 or self._shape[:1] not in ((), (dim,)) or 0 in self._shape:
            raise InputError(
                f"noise: needs one number, {dim} of them for a diagonal, or a matrix with {dim} "
                f"rows and a column for each Brownian motion. It has shape {self._shape}."
            )
        self.size = self._shape[1] if len(self._shape) == 2 else part.dim
        self.is_additive = part.is_one_matrix or bool(formula and not formula.uses("x"))
        self.is_additive &= not part.takes_control
        self.constant: Tensor | None = None  # (1, d) or (1, d, k)
        if self.is_additive and not part.takes_time:
            x = torch.zeros(part.dim + 2, part.dim, dtype=torch.float64)
            self.constant = self(x, x[:, 0])[:1].detach()
        elif part.is_one_matrix:
            raise InputError(
                "noise: with a time or a control for each point, it must give σ for each point."
            )

    def __call__(self, x: Tensor, t: Tensor, c: Tensor | None = None) -> Tensor:
        """The diagonals (n, d), or the matrices (n, d, k). If it is constant, n is 1."""
        if self.constant is not None:
            return self.constant.to(x)
        time = t if self._horizon is None or not self.part.takes_time else self._horizon - t
        entries = self.part(x, time, c).to(x).reshape(-1, *self._shape or (1,))
        if entries.ndim == 2:
            return padded(entries.expand(-1, self.part.states), self._dim)
        return padded(entries, self._dim, -2)

    def kick(self, x: Tensor, t: Tensor, increments: Tensor, c: Tensor | None = None) -> Tensor:
        """σ·ΔW (n, d), for increments (n, k)."""
        sigma = self(x, t, c)
        if sigma.ndim == 2:
            return sigma * increments
        if self.constant is not None:
            return increments @ sigma[0].T
        return (sigma * increments[:, None]).sum(-1)

    def across(self, x: Tensor, t: Tensor, p: Tensor, c: Tensor | None = None) -> Tensor:
        """σᵀp (n, k)."""
        sigma = self(x, t, c)
        return sigma * p if sigma.ndim == 2 else (p[:, None] @ sigma)[:, 0]

    def matrix(self, x: Tensor, t: Tensor, c: Tensor | None = None) -> Tensor:
        """(n, d, k), in whichever form it was given."""
        sigma = self(x, t, c)
        return (sigma.diag_embed() if sigma.ndim == 2 else sigma).expand(len(x), -1, -1)

    def variances(self, x: Tensor, t: Tensor, c: Tensor | None = None) -> Tensor:
        """The diagonal (n, d) of σσᵀ."""
        squares = self(x, t, c).square()
        # A copy, since torch's median along an expanded axis reads past the tensor's memory.
        return (squares if squares.ndim == 2 else squares.sum(-1)).expand_as(x).contiguous()


def read_noise(
    source: Any, dim: int, parameters: dict[str, Any], system: System | None
) -> Noise | None:
    """None if there is no noise, or if it is 0."""
    if source is None or isinstance(source, Noise):
        return source
    noise = Noise(source, dim, parameters, system)
    if (sigma := noise.constant) is None:
        return noise
    if sigma.ndim == 2 and (sigma < 0).any():
        raise InputError(
            f"noise: is a standard deviation, and cannot be negative, but got {source!r:.60}."
        )
    return noise if sigma.any() else None
