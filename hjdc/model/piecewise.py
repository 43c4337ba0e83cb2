"""Piecewise polynomials in time, with array values."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from hjdc.base.modes import is_transformed

_DEGREE = 5
_MANY_TIMES = 1024  # for fewer, looking for a shared piece costs more than it may save


@dataclass
class Piecewise:
    """`knots` (K + 1,) and `coefficients` (K, degree + 1, ...) of powers of s ∈ [−1, 1]."""

    knots: Tensor
    coefficients: Tensor

    @classmethod
    def constant(cls, value: Tensor, start: float, end: float) -> Self:
        return cls(value.new_tensor([start, end]), value[None, None])

    @classmethod
    def fit(
        cls,
        function: Callable[[tuple[float, ...]], Tensor],
        start: float,
        end: float,
        shortest: float,
        rtol: float,
        atol: float = 0.0,
    ) -> "Piecewise":
        """Interpolate, halving pieces until they fit or are `shortest`: a pole stays local.

        `function` gives its values at several times at once.
        """
        angles = torch.arange(_DEGREE + 1, dtype=torch.float64) * math.pi / _DEGREE
        nodes, checks = -angles.cos(), torch.tensor([-0.93, 0.0, 0.93], dtype=torch.float64)
        inverse = torch.linalg.inv(torch.linalg.vander(nodes))

        def pieces(a: float, b: float) -> list[tuple[float, Tensor]]:
            times = a + (b - a) * (torch.cat([nodes, checks]) + 1) / 2
            values, others = function(tuple(times.tolist())).split(len(nodes))
            coefficients = torch.tensordot(inverse.to(values), values, 1)
            if b - a > shortest:
                powers = torch.linalg.vander(checks, N=_DEGREE + 1).to(values)
                error = (torch.tensordot(powers, coefficients, 1) - others).abs().max()
                if error > rtol * values.reshape(_DEGREE + 1, -1).abs().amax(1).median() + atol:
                    return pieces(a, (a + b) / 2) + pieces((a + b) / 2, b)
            return [(b, coefficients)]

        ends, blocks = zip(*pieces(start, end), strict=True)
        return cls(blocks[0].new_tensor([start, *ends]), torch.stack(blocks))

    def minus(self, other: "Piecewise") -> "Piecewise":
        return self.plus(other, -1)

    def plus(self, other: "Piecewise", factor: float = 1) -> "Piecewise":
        """On the knots of both."""
        knots = torch.cat([self.knots, other.knots]).unique()
        nodes = -(torch.arange(0.5, _DEGREE + 1).to(knots) * math.pi / (_DEGREE + 1)).cos()
        times = knots[:-1, None].lerp(knots[1:, None], (nodes + 1) / 2).flatten()
        values = self(times) + factor * other(times)
        rows = values.reshape(len(knots) - 1, len(nodes), -1)
        coefficients = torch.linalg.solve(torch.linalg.vander(nodes), rows)
        return Piecewise(knots, coefficients.reshape(*rows.shape[:2], *values.shape[1:]))

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        index = torch.bucketize(t.detach().contiguous(), self.knots[1:-1], right=True)
        low, high = self.knots.index_select(0, index), self.knots[1:].index_select(0, index)
        return index, self._powers((2 * t - low - high) / (high - low))

    def _holding_all(self, t: Tensor) -> "Piecewise":
        """Just the piece in which all these times lie, if there is one; that is far quicker."""
        if len(self.knots) == 2 or len(t) < _MANY_TIMES or is_transformed(t):
            return self
        ends = torch.stack(t.detach().aminmax())
        first, last = torch.bucketize(ends, self.knots[1:-1], right=True).tolist()
        if first != last:
            return self
        return Piecewise(self.knots[first : first + 2], self.coefficients[first : first + 1])

    def _in_first(self, t: Tensor) -> Tensor:
        """The powers, if there is one piece. An exported graph is handed one at a time."""
        return self._powers(
            (2 * t - self.knots[0] - self.knots[1]) / (self.knots[1] - self.knots[0])
        )

    def _powers(self, s: Tensor) -> Tensor:
        """By products, since the second derivative of s**0 is NaN at 0."""
        powers = [torch.ones_like(s), s]
        for _ in range(self.coefficients.shape[1] - 2):
            powers.append(powers[-1] * s)
        return torch.stack(powers[: self.coefficients.shape[1]]).T

    def __call__(self, t: Tensor) -> Tensor:
        """(n,) -> (n, ...)."""
        if not torch.compiler.is_exporting() and (piece := self._holding_all(t)) is not self:
            return piece(t)
        flat = self.coefficients.reshape(*self.coefficients.shape[:2], -1)
        if torch.compiler.is_exporting() or len(flat) == 1 < min(len(t), flat.shape[1]):
            return (self._in_first(t) @ flat[0]).reshape(-1, *self.coefficients.shape[2:])
        if flat.shape[:2] == (1, 1):
            return self.coefficients[0].expand(len(t), *self.coefficients.shape[2:])
        if len(t) == 1:  # as below, in far fewer operations
            knots = self.knots.tolist()
            k = min(max(bisect.bisect_right(knots, t.item()) - 1, 0), len(knots) - 2)
            middle, half = (knots[k] + knots[k + 1]) / 2, (knots[k + 1] - knots[k]) / 2
            if t.requires_grad:
                powers = self._powers((t - middle) / half)
            else:
                s = (t.item() - middle) / half
                powers = t.new_tensor([[s**i for i in range(flat.shape[1])]])
            return (powers @ flat[k]).view(1, *self.coefficients.shape[2:])
        index, powers = self._locate(t)
        terms = powers[..., None] * flat.index_select(0, index)
        return terms.sum(1).reshape(-1, *self.coefficients.shape[2:])

    def apply(self, x: Tensor, t: Tensor, transposed: bool = False) -> Tensor:
        """Rows x (n, d) times the matrices at t, which is (n,) or (1,)."""
        if torch.compiler.is_exporting():
            return self._apply_first(x, t, transposed)
        t = t[:1] if self.coefficients.shape[:2] == (1, 1) else t
        if len(t) == 1:
            return x @ (self(t).mT if transposed else self(t))[0]
        if len((piece := self._holding_all(t)).knots) == 2:
            return piece._apply_first(x, t, transposed)
        # A piece at a time, so that no matrix is formed for each point.
        index, powers = self._locate(t)
        matrices = (self.coefficients.mT if transposed else self.coefficients).flatten(1, 2)
        terms, order = (powers[..., None] * x[:, None]).flatten(1), index.argsort()
        sizes = index.bincount(minlength=len(matrices)).tolist()
        pieces = zip(terms.index_select(0, order).split(sizes), matrices, sizes, strict=True)
        products = [own.mm(matrix) for own, matrix, size in pieces if size or not len(x)]
        return torch.empty_like(x).index_copy(0, order, torch.cat(products))

    def _apply_first(self, x: Tensor, t: Tensor, transposed: bool) -> Tensor:
        """As `apply`, where all times lie in the first piece."""
        matrices = self.coefficients[0].mT if transposed else self.coefficients[0]
        return (self._in_first(t).T[..., None] * (x @ matrices)).sum(0)


@dataclass
class Diagonal(Piecewise):
    """Diagonal matrices, by their entries (d,)."""

    def apply(self, x: Tensor, t: Tensor, transposed: bool = False) -> Tensor:
        return x * self(t)


@dataclass
class Banded(Piecewise):
    """The symmetric parts of sparse matrices, whose entries (d, m) stand in columns `partners`."""

    partners: Tensor

    def apply(self, x: Tensor, t: Tensor, transposed: bool = False) -> Tensor:
        entries, index = self(t).permute(1, 2, 0), self.partners.flatten()
        x = x.T.contiguous()  # so that whole rows of points are gathered
        across = (entries * x.index_select(0, index).unflatten(0, self.partners.shape)).sum(1)
        down = (entries * x[:, None]).flatten(0, 1)
        if torch.compiler.is_exporting():  # ONNX adds at repeated indices only in this form
            return across.scatter_add(0, index[:, None].expand_as(down), down).T / 2
        return across.index_add(0, index, down).T / 2
