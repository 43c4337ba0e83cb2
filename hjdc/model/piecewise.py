"""Piecewise polynomials in time, with array values."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_DEGREE = 5


@dataclass
class Piecewise:
    """`knots` (K + 1,) and `coefficients` (K, degree + 1, ...) of powers of s ∈ [−1, 1]."""

    knots: Tensor
    coefficients: Tensor

    @classmethod
    def constant(cls, value: Tensor, start: float, end: float) -> "Piecewise":
        return cls(value.new_tensor([start, end]), value[None, None])

    @classmethod
    def fit(
        cls,
        function: Callable[[float], Tensor],
        start: float,
        end: float,
        shortest: float,
        rtol: float,
        atol: float = 0.0,
    ) -> "Piecewise":
        """Interpolate, halving pieces until they fit or are `shortest`: a pole stays local."""
        angles = torch.arange(_DEGREE + 1, dtype=torch.float64) * math.pi / _DEGREE
        nodes, checks = -angles.cos(), torch.tensor([-0.93, 0.0, 0.93], dtype=torch.float64)
        inverse = torch.linalg.inv(torch.linalg.vander(nodes))

        def pieces(a: float, b: float) -> list[tuple[float, Tensor]]:
            def sample(points: Tensor) -> Tensor:
                return torch.stack([function(a + (b - a) * (s + 1) / 2) for s in points.tolist()])

            values = sample(nodes)
            coefficients = torch.tensordot(inverse.to(values), values, 1)
            if b - a > shortest:
                powers = torch.linalg.vander(checks, N=_DEGREE + 1).to(values)
                error = (torch.tensordot(powers, coefficients, 1) - sample(checks)).abs().max()
                if error > rtol * values.reshape(_DEGREE + 1, -1).abs().amax(1).median() + atol:
                    return pieces(a, (a + b) / 2) + pieces((a + b) / 2, b)
            return [(b, coefficients)]

        ends, blocks = zip(*pieces(start, end), strict=True)
        return cls(blocks[0].new_tensor([start, *ends]), torch.stack(blocks))

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        index = (t[:, None] >= self.knots[1:]).sum(1).clamp(max=len(self.knots) - 2)
        low, high = self.knots[index], self.knots[index + 1]
        s, powers = (2 * t - low - high) / (high - low), [torch.ones_like(t)]
        for _ in range(self.coefficients.shape[1] - 1):
            powers.append(powers[-1] * s)
        return index, torch.stack(powers, 1)

    def __call__(self, t: Tensor) -> Tensor:
        """(n,) -> (n, ...)."""
        index, powers = self._locate(t)
        flat = self.coefficients.reshape(*self.coefficients.shape[:2], -1)
        return (powers[:, None] @ flat[index]).reshape(-1, *self.coefficients.shape[2:])

    def apply(self, x: Tensor, t: Tensor, transposed: bool = False) -> Tensor:
        """Rows x (n, d) times the matrices at t, which is (n,) or (1,)."""
        if torch.compiler.is_exporting() or len(t) == 1:
            matrices = self(t).mT if transposed else self(t)
            return (
                (x[:, None] @ matrices)[:, 0] if torch.compiler.is_exporting() else x @ matrices[0]
            )
        # A piece at a time, so that no matrix is formed for each point.
        (index, powers), result = self._locate(t), torch.zeros_like(x)
        for piece in index.unique().tolist():
            rows, matrices = index == piece, self.coefficients[piece]
            terms = x[rows] @ (matrices.mT if transposed else matrices)
            result[rows] = (powers[rows].T[..., None] * terms).sum(0)
        return result
