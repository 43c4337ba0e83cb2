"""A problem whose u is a function of one or two coordinates, plus a quadratic in the others."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.base.streams import stream
from hjdc.base.workers import chunks, in_parallel
from hjdc.functions import differentiate
from hjdc.methods.cloud.sheets.flow_map import FlowMap, row_space
from hjdc.problem import Density, Uniform

MOST_AXES = 2  # a grid in more would cost minutes
_SEED = stream(0, "reduction")
_TABLE = {1: 4096, 2: 1024}  # cells on an axis of the density's table
_DRAWS, _DRAWS_AT_ONCE = 2**21, 2**16  # behind an estimated density, which is then good to 0.3%
_RINGING = 1e-6  # of the largest density: less is what a Fourier series leaves outside a box
_MARGIN = 0.01  # of the draws' range: few of them reach a corner of a box


@dataclass
class Reduction:
    """The coordinates x·axes move on their own. All is on the CPU.

    Unless ρ₀ `is_product` of their density and another, the mean over sheets also changes across
    the axes, at the edges of ρ₀. The marginal density averages over that, as the paper does.
    """

    axes: Tensor  # (d, k), orthonormal
    periods: list[float]  # of the axes; infinite if there is none
    rho0: Density
    centre: Tensor  # (d,), where ρ₀ is positive
    is_product: bool

    @property
    def has_only_gradients(self) -> bool:
        """On a line every field is one, but not on a circle."""
        return self.periods == [math.inf]

    @property
    def averages_edges(self) -> bool:
        return not self.is_product and self.rho0.is_bounded

    def lift(self, feet: Tensor) -> Tensor:
        """Points (n, d) with these coordinates (n, k)."""
        return self.centre + (feet - self.centre @ self.axes) @ self.axes.T

    def draw(self, n: int, seed: int, power: float) -> Tensor:
        """Coordinates (n, k) from this power of the marginal. One below 1 favours its tails."""
        generator, k = torch.Generator().manual_seed(seed), len(self.periods)
        totals = (self._table.flatten() ** power).cumsum(0)
        strata = (
            torch.randperm(n, generator=generator) + torch.rand(n, generator=generator).double()
        )
        cells = torch.searchsorted(totals, strata / n * totals[-1]).clamp(max=len(totals) - 1)
        index = torch.stack(torch.unravel_index(cells, [_TABLE[k]] * k), 1)
        shares = (index + torch.rand(n, k, generator=generator).double()) / _TABLE[k]
        return self.bounds[0].lerp(self.bounds[1], shares)

    def _from_rho0(self, seed: int) -> Tensor:
        return self.rho0.draw(_DRAWS_AT_ONCE, seed, sobol=True) @ self.axes

    @functools.cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = self._from_rho0(_SEED).aminmax(dim=0)
        return low.lerp(high, -_MARGIN), high.lerp(low, -_MARGIN)

    def density(self, feet: Tensor) -> Tensor:
        """The marginal of ρ₀ at the coordinates (n, k), up to a factor."""
        cells, is_inside = self._cells(feet)
        return self._table.flatten()[cells] * is_inside

    def _cells(self, feet: Tensor) -> tuple[Tensor, Tensor]:
        (low, high), size = self.bounds, _TABLE[len(self.periods)]
        index = ((feet - low) / (high - low) * size).floor().long()
        inner = index.clamp(0, size - 1)
        cells = inner[:, 0] if len(self.periods) == 1 else inner[:, 0] * size + inner[:, 1]
        return cells, (inner == index).all(1)

    @functools.cached_property
    def _table(self) -> Tensor:
        if not self.is_product:
            return self._of_a_box(self.rho0) if type(self.rho0) is Uniform else self._estimated()
        (low, high), k = self.bounds, len(self.periods)
        steps = (torch.arange(_TABLE[k], dtype=torch.float64) + 0.5) / _TABLE[k]
        feet = low + torch.cartesian_prod(*[steps] * k).view(-1, k) * (high - low)
        batches = chunks(len(feet), len(self.centre), 2**18)
        logs = torch.cat(in_parallel(lambda r: self.rho0.log_prob(self.lift(feet[r])), batches))
        return (logs - logs.max()).exp()

    def _of_a_box(self, box: Uniform) -> Tensor:
        """Exactly: the marginal's Fourier transform is a product of one sinc for each side."""
        (low, high), k = self.bounds, len(self.periods)
        size, cell = _TABLE[k], (high - low) / _TABLE[k]
        cycles = torch.fft.fftfreq(2 * size, dtype=torch.float64)  # padded, so no tail wraps round
        frequencies = torch.cartesian_prod(*[cycles] * k).view(-1, k) / cell
        offset = (box.low + box.high) / 2 @ self.axes - low - cell / 2
        transform = (-2j * math.pi * (frequencies @ offset)).exp()
        for side in (box.high - box.low)[:, None] * self.axes:
            transform *= torch.sinc(frequencies @ side)
        table = torch.fft.ifftn(transform.view([2 * size] * k)).real[(slice(size),) * k]
        return table.where(table > _RINGING * table.max(), 0.0)

    def _estimated(self) -> Tensor:
        """A kernel estimate, with the width at which half of the draws best predict the others."""
        k = len(self.periods)
        size = _TABLE[k]

        def histogram(i: int) -> Tensor:
            cells, is_inside = self._cells(self._from_rho0(stream(_SEED, i)))
            return cells[is_inside].bincount(minlength=size**k).view([size] * k).double()

        parts = in_parallel(histogram, range(_DRAWS // _DRAWS_AT_ONCE))
        first, second = sum(parts[::2]), sum(parts[1::2])
        assert isinstance(first, Tensor) and isinstance(second, Tensor)

        def squared_error(width: float) -> float:
            estimate = _blurred(first, width)
            return float((estimate * (estimate - 2 * second)).sum())

        best = min((size / 2 ** (i / 2) for i in range(8, 19)), key=squared_error)
        return _blurred(first + second, best).clamp(min=0)


def _blurred(table: Tensor, width: float) -> Tensor:
    """By a kernel of order 4: a normal one of this many cells, and again for what that leaves."""
    size = len(table)
    normal = (-2 * (math.pi * width * torch.fft.rfftfreq(2 * size).double()) ** 2).exp()
    damping = normal * (2 - normal)
    for _ in range(table.ndim):
        table = torch.fft.irfft(torch.fft.rfft(table, 2 * size) * damping)[..., :size].t()
    return table


def find_reduction(flow_map: FlowMap) -> Reduction | None:
    """None if the mean over sheets varies in over two directions, or if ρ₀ has no density."""
    problem = flow_map.problem
    rho0, d = problem.density, problem.dim
    if not rho0.has_density or not 0 < flow_map.k <= MOST_AXES:
        return None
    feet = rho0.draw(1024, _SEED)
    centre = feet[rho0.log_prob(feet).argmax()]
    if problem.periodic:  # other axes than the coordinates' own would not be periodic
        periods = [problem.periodic.get(i, math.inf) for i in range(d)]
        identity = torch.eye(d, dtype=torch.float64)
        return Reduction(identity, periods, rho0, centre, True) if d <= MOST_AXES else None
    needed = _needed_directions(flow_map, feet)
    if (k := needed.shape[1]) > MOST_AXES:
        return None
    basis = torch.linalg.qr(_aligned(needed, flow_map), "complete").Q
    basis *= basis.gather(0, basis.abs().argmax(0, True)).sign()
    is_product = _is_product(rho0, basis[:, :k], feet)
    if not is_product and d <= MOST_AXES:
        k, is_product = d, True
    return Reduction(basis[:, :k], [math.inf] * k, rho0, centre, is_product)


def _needed_directions(flow_map: FlowMap, feet: Tensor) -> Tensor:
    """(d, k), in units of the width: those in which the sheets vary, or their shares of mass."""
    rho0, width, d = flow_map.problem.density, flow_map.width.cpu(), flow_map.problem.dim
    usual = [own[0].cpu() for own in flow_map.jacobians if len(own)]
    # The feet of two sheets at one point differ only in these directions.
    bends = [bend[:, :d].cpu() for bend in flow_map.bends() if len(bend)]
    moves = [torch.linalg.pinv(J[:d]) @ bend for J, bend in zip(usual, bends, strict=True)]
    apart = _span(torch.cat(moves).mT.flatten(0, 1))
    others = feet + 0.1 * (feet.roll(1, 0) - feet) / width @ apart @ apart.T * width
    here, there = (differentiate(rho0.log_prob, x)[1] * width for x in (feet, others))
    rows = torch.cat([flow_map.basis[:, : flow_map.k].T.cpu(), (there - here).nan_to_num(0, 0, 0)])
    found = _span(rows)
    # The other coordinates must not drive these, or their momenta.
    for _ in range(MOST_AXES):
        of_p = torch.linalg.qr(found / width[:, None] ** 2).Q  # p has the inverse units of x
        rows = torch.cat([torch.block_diag(found, of_p).T @ J / J.abs().max() for J in usual])
        found = torch.cat([found, _span(rows - rows @ found @ found.T)], 1)
    return found


def _span(rows: Tensor) -> Tensor:
    axes, strengths = row_space(rows)
    return axes[:, : len(strengths)]


def _aligned(directions: Tensor, flow_map: FlowMap) -> Tensor:
    """Axes with the same span, along which caustics may lie: a grid across them is less accurate.

    Those are the principal axes of the bending, unless the span singles out some coordinates.
    """
    width = flow_map.width.cpu()[:, None]
    axes = torch.linalg.qr(directions / width).Q
    weights, coordinates = axes.square().sum(1).topk(axes.shape[1])
    if len(weights) < len(axes) and (weights > 1 - 1e-9).all():
        return torch.eye(len(axes)).to(axes)[:, coordinates.sort().values]
    bends = axes.T @ (width * flow_map.bends()[0][:, : len(axes)].cpu() / width.T) @ axes
    if not len(bends):
        return axes
    bend = bends[bends.flatten(1).std(1, correction=0).argmax()]
    return axes @ torch.linalg.eigh(bend + bend.T).eigenvectors


def _is_product(rho0: Density, axes: Tensor, feet: Tensor) -> bool:
    """Then two points can swap their coordinates along the axes, and be as likely as before."""
    others = feet.roll(1, 0)
    swap = (others - feet) @ axes @ axes.T
    before = rho0.log_prob(feet) + rho0.log_prob(others)
    after = rho0.log_prob(feet + swap) + rho0.log_prob(others - swap)
    return bool(((after - before).abs() < 1e-3).all())
