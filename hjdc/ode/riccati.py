"""Linear-quadratic control over steps of any length, by doubling, which stiffness does not harm.

The state is z = (1, y), so that one matrix S holds a whole quadratic ½zᵀSz.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.ode.rows import Rows


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    """(I + matrix)⁻¹·right."""
    return torch.linalg.solve_ex(matrix + torch.eye(matrix.shape[-1]).to(matrix), right).result


@dataclass
class Leg(Rows):
    """Over a step, z₁ = E·z₀ − G·λ₁ and λ₀ = P·z₀ + Eᵀλ₁, where λ is the costate."""

    E: Tensor
    G: Tensor
    P: Tensor

    @classmethod
    def of(cls, system: tuple[Tensor, ...], h: Tensor) -> "Leg":
        """For ż = Az − Cλ at a cost of ½zᵀQz + ½λᵀCλ. `system` is A, C and Q (K, ·, ·)."""
        A, C, Q = system
        size, h = A.shape[-1], h[:, None, None]
        ratio = ((Q.abs().amax() + 1e-150) / (C.abs().amax() + 1e-150)).sqrt().clamp(1e-30, 1e30)
        generator = h * torch.cat(
            [torch.cat([A, -C * ratio], 2), torch.cat([-Q / ratio, -A.mT], 2)], 1
        )
        largest = float(generator.abs().sum(-1).nan_to_num(0, 0, 0).max())
        doublings = math.ceil(math.log2(max(largest / 2, 1)))
        flow = torch.linalg.matrix_exp(generator.nan_to_num(0, 0, 0) / 2**doublings)
        back = torch.linalg.inv_ex(flow[:, size:, size:]).inverse
        E = back.mT
        G = -flow[:, :size, size:] @ back
        P = -back @ flow[:, size:, :size]
        for _ in range(doublings):
            onward, spread = _solve(G @ P, torch.cat([E, G], 2)).chunk(2, 2)
            E, G, P = E @ onward, G + E @ spread @ E.mT, P + E.mT @ P @ onward
        return cls(E, G / ratio, P * ratio)

    def before(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """From S at the step's end: S at its start, and the matrix that takes z₀ to z₁."""
        onward = _solve(self.G @ S, self.E)
        earlier = self.P + self.E.mT @ S @ onward
        return (earlier + earlier.mT) / 2, onward
