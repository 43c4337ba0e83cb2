"""All characteristics that reach a point, by Newton's method on their feet.

A fixed set of particles supplies the first guesses. Each answers for the feet around its own: if
its Newton step towards the point is short, a sheet is near. So a sheet that has been stretched thin
gets as many guesses as one that has been compressed.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.base.streams import stream
from hjdc.base.workers import chunks, concatenated, in_batches
from hjdc.methods.cloud.sheets.flow_map import FlowMap
from hjdc.ode import Rows, length

_SEED = stream(0, "sheets")
_GUIDES, _GUIDE_NUMBERS = (1024, 4096, 8192), 2**21  # for k = 1, 2 and more; and in their bundles
_WIDENED_SHARE, _WIDENING = 0.5, 2.0  # of them start further out, where a tail may have a sheet
_NEIGHBOUR = 6  # each answers for the feet up to its so-manieth neighbour
_MOST_GUESSES, _MOST_TRIES = 192, 48  # for a point: those looked at, and those followed
_EPOCHS = 64  # times to which the guides are moved, if points have more times than that
_ITERATIONS, _LONGEST_STEP, _SETTLED = 16, 0.5, 1e-5  # Newton's; steps are in widths of ρ₀
_SAME = 1e-3  # two feet that are nearer than this, and have the same orientation, are one


@dataclass
class Arrivals(Rows):
    """A row for each characteristic that was found, in the order of the points."""

    point: Tensor  # the index of the point that it reaches
    foot: Tensor
    p: Tensor
    action: Tensor
    log_volume: Tensor  # log|det ∂x/∂x₀|

    def weights(self, log_rho0: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """Each one's share of its point's density; and log ρ at the n points."""
        logs = log_rho0 - self.log_volume
        top = logs.new_full((n,), -1e300).scatter_reduce(0, self.point, logs, "amax")
        masses = (logs - top[self.point]).exp()
        totals = torch.zeros_like(top).index_add(0, self.point, masses)
        return masses / totals[self.point], totals.log() + top

    def mean(self, log_rho0: Tensor, n: int) -> Tensor:
        """The density-weighted mean of the momenta at the n points."""
        parts = self.weights(log_rho0, n)[0][:, None] * self.p
        return parts.new_zeros(n, parts.shape[1]).index_add(0, self.point, parts)


class _Guides(NamedTuple):
    """Particles at one time. `steps` maps (x − centre, the time since then, 1) to their steps."""

    rows: Tensor  # of those that have not been lost
    steps: Tensor  # (d + 2, k, S), in single precision
    is_flipped: Tensor  # their determinant is negative
    centre: Tensor
    low: Tensor
    high: Tensor


class SheetFinder:
    def __init__(self, flow_map: FlowMap) -> None:
        self.flow_map, self.problem = flow_map, flow_map.problem
        k, n = flow_map.k, self.count_guides(flow_map)
        feet = self.problem.density.draw(n, _SEED, sobol=True).to(self.problem.device)
        wide = slice(int(_WIDENED_SHARE * n))
        if not self.problem.density.is_bounded:
            feet[wide] = feet.mean(0).lerp(feet[wide], _WIDENING)
        self._feet = feet
        self._coordinates = feet / flow_map.width @ flow_map.basis[:, :k]
        # A step is short if the map is nearly linear along it, so a direction counts as it bends.
        self._metric = (flow_map.strengths / flow_map.strengths[:1]).float() ** 2
        places = (self._coordinates - self._coordinates.mean(0)).float() * self._metric
        self._reach = torch.cat(
            [
                torch.cdist(places[rows], places).topk(_NEIGHBOUR + 1, largest=False).values[:, -1]
                for rows in chunks(n, n, 2**22)
            ]
        ).clamp(min=1e-6)
        self._guides = functools.lru_cache(2)(self._guides_at)

    @staticmethod
    def count_guides(flow_map: FlowMap) -> int:
        k, d = flow_map.k, flow_map.problem.dim
        return min(_GUIDES[min(k, 3) - 1], max(_GUIDE_NUMBERS // ((k + 1) * d), 16)) if k else 16

    def __call__(self, x: Tensor, t: Tensor) -> Arrivals:
        """At points (n, d) and their times (n,)."""
        times, span = t.unique(), 0.0
        if len(times) > _EPOCHS:  # then each point asks the guides before and after its time
            span = self.problem.T / _EPOCHS
            times = span * torch.cat([(t / span).floor(), (t / span).ceil()]).unique()
        guesses = [(t[:0].long(), x[:0], x[:0])]
        for time in times.tolist():
            rows, guides = ((t - time).abs() <= span).nonzero()[:, 0], self._guides(time)
            index, images = self._images(x[rows], guides)
            which, feet = self._guesses(images, t[rows[index]] - time, guides)
            guesses.append((rows[index[which]], images[which], feet))
        point, targets, feet = concatenated(guesses)

        def solve(rows: slice) -> tuple[Tensor, ...]:
            return self._newton(point[rows], targets[rows], t[point[rows]], feet[rows])

        batches = chunks(len(point), self.problem.dim**2 + 256, 2**21)
        *found, is_flipped = in_batches(solve, batches, self.problem.is_traced)
        return self._distinct(Arrivals(*found), is_flipped)

    def log_rho0(self, found: Arrivals) -> Tensor:
        if not len(found.foot):
            return found.action
        return self.problem.density.log_prob(found.foot.cpu()).to(found.foot)

    def has_own(self, found: Arrivals, feet: Tensor) -> Tensor:
        """For particles (n, d) that started at these feet: whether their own sheet was found."""
        gaps = length((found.foot - feet[found.point]) / self.flow_map.width)
        return found.point[gaps < 10 * _SAME].bincount(minlength=len(feet)) > 0

    def _guides_at(self, time: float) -> _Guides:
        flow_map, t = self.flow_map, torch.full_like(self._feet[:, 0], time)
        ends = flow_map(self._feet, t)
        linear = flow_map.linear_columns(t[:1]).dx.expand(len(t), -1, -1)
        factors = torch.linalg.lu_factor_ex(torch.cat([ends.dx, linear], 2))
        first = torch.eye(self.problem.dim).to(t)[: flow_map.k].expand(len(t), -1, -1)
        inverse = torch.linalg.lu_solve(factors.LU, factors.pivots, first, left=False)
        velocity = self.problem.hamiltonian.derivatives(ends.x, ends.p, t)[2]
        centre = ends.x.nanmedian(0).values
        offsets = torch.stack([velocity, ends.x - centre], 2)
        steps = torch.cat([inverse, -inverse @ offsets], 2).float()
        rows = (steps.isfinite().all((1, 2)) & ends.action.isfinite()).nonzero()[:, 0]
        low, high = torch.cat([ends.x[rows], centre[None].nan_to_num()]).aminmax(dim=0)
        is_flipped = _determinant(factors.LU, factors.pivots)[1][rows]
        return _Guides(
            rows, steps[rows].permute(2, 1, 0).contiguous(), is_flipped, centre, low, high
        )

    def _images(self, x: Tensor, guides: _Guides) -> tuple[Tensor, Tensor]:
        """Each point in every period that the cloud reaches: the point's index, and the image."""
        index = torch.arange(len(x), device=x.device)
        for axis, period in self.problem.periodic.items():
            low, high = (float(v[axis]) for v in (guides.low, guides.high))
            low, high = 1.05 * low - 0.05 * high, 1.05 * high - 0.05 * low
            turns = torch.arange(min(math.ceil((high - low) / period), _MOST_TRIES)).to(x)
            places = low + ((x[:, axis] - low) % period)[:, None] + period * turns
            rows, turn = (places <= high).nonzero().T
            index, x = index[rows], x[rows]
            x[:, axis] = places[rows, turn]
        return index, x

    def _guesses(self, x: Tensor, delay: Tensor, guides: _Guides) -> tuple[Tensor, Tensor]:
        """For each guess, the index of its point and a foot."""
        flow_map, (_, k, S) = self.flow_map, guides.steps.shape
        inputs = torch.column_stack([x - guides.centre, delay, torch.ones_like(delay)]).float()
        scale = self._metric[:, None] / self._reach[guides.rows]

        def guess(rows: slice) -> tuple[Tensor, Tensor]:
            steps = (inputs[rows] @ guides.steps.flatten(1)).view(len(inputs[rows]), k, S)
            sizes = (steps * scale).square_().sum(1)
            most = int((sizes < 1).sum(1).max().clamp(2, _MOST_GUESSES)) if len(sizes) else 0
            sizes, nearest = sizes.topk(min(most, S), largest=False)
            steps = steps.take_along_dim(nearest[:, None], 2).mT
            guide = guides.rows[nearest]
            is_open = sizes < 1
            is_open[:, :2] = True  # even for a point that is far from the cloud
            ends = (self._coordinates[guide].float() + steps) * self._metric
            doubt = length(steps * self._metric)
            point, rank = _unlike(ends, doubt, guides.is_flipped[nearest], is_open).nonzero().T
            moves = _limited(steps[point, rank].double()) @ flow_map.directions[:, :k].T
            return rows.start + point, self._feet[guide[point, rank]] + moves

        return in_batches(guess, chunks(len(x), (k + 1) * S + 1, 2**21))

    def _newton(self, point: Tensor, x: Tensor, t: Tensor, feet: Tensor) -> tuple[Tensor, ...]:
        """The fields of `Arrivals` for the guesses that converge, and their orientation."""
        flow_map, k, feet = self.flow_map, self.flow_map.k, feet.clone()
        times, epoch = t.unique(return_inverse=True)
        linear = flow_map.linear_columns(times)
        p, action, log_volume = torch.zeros_like(x), torch.zeros_like(t), torch.zeros_like(t)
        is_found, is_flipped = t < 0, t < 0
        rows, before = torch.arange(len(x), device=x.device), torch.full_like(t, math.inf)
        strikes = torch.zeros_like(t)
        for _ in range(_ITERATIONS):
            if not len(rows) or is_overdue():
                break
            ends = flow_map(feet[rows], t[rows])
            LU, pivots, _ = torch.linalg.lu_factor_ex(
                torch.cat([ends.dx, linear.dx[epoch[rows]]], 2)
            )
            miss = x[rows] - ends.x
            step = torch.linalg.lu_solve(LU, pivots, miss[..., None])[..., 0]
            size = length(step)
            feet[rows] += torch.cat([_limited(step[:, :k]), step[:, k:]], 1) @ flow_map.directions.T
            done = (size < _SETTLED) & ends.action.isfinite()
            own = rows[done]
            slopes = torch.cat([ends.dp[done], linear.dp[epoch[own]]], 2)
            p[own] = ends.p[done] + (slopes @ step[done, :, None])[..., 0]
            action[own] = ends.action[done] + (ends.p * miss).sum(1)[done]
            log_volume[own], is_flipped[own] = _determinant(LU[done], pivots[done])
            is_found[own] = True
            # Just outside a caustic there is no root, and the steps stop shrinking.
            strikes[rows] += size > before[rows]
            before[rows] = size
            rows = rows[~done & size.isfinite() & (strikes[rows] < 2)]
        log_volume -= flow_map.width.log().sum()
        return tuple(v[is_found] for v in (point, feet, p, action, log_volume, is_flipped))

    def _distinct(self, found: Arrivals, is_flipped: Tensor) -> Arrivals:
        order = found.point.argsort(stable=True)
        found, is_flipped = found.take(order), is_flipped[order]
        places, is_repeat = found.foot / self.flow_map.width, torch.zeros_like(is_flipped)
        for gap in range(1, len(order)):
            rows = (found.point[gap:] == found.point[:-gap]).nonzero()[:, 0]
            if not len(rows):
                break
            is_near = length(places[rows + gap] - places[rows]) < _SAME
            is_repeat[rows + gap] |= is_near & (is_flipped[rows + gap] == is_flipped[rows])
        return found.take(~is_repeat)


def _limited(steps: Tensor) -> Tensor:
    if not steps.numel():
        return steps
    return steps * (_LONGEST_STEP / steps.abs().amax(1, True)).clamp(max=1)


def _determinant(LU: Tensor, pivots: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of its size, and whether it is negative."""
    diagonal = LU.diagonal(dim1=1, dim2=2)
    swaps = pivots != torch.arange(1, LU.shape[1] + 1, device=LU.device)
    return diagonal.abs().log().sum(1), (swaps.sum(1) + (diagonal < 0).sum(1)) % 2 == 1


def _unlike(ends: Tensor, doubt: Tensor, is_flipped: Tensor, is_open: Tensor) -> Tensor:
    """Which guesses (n, K) to follow: from the best on, those that aim at no earlier one's foot."""
    chosen, is_open = torch.zeros_like(is_open), is_open.clone()
    for _ in range(_MOST_TRIES):
        if not len(rows := is_open.any(1).nonzero()[:, 0]):
            break
        best = is_open[rows].int().argmax(1)
        chosen[rows, best] = True
        gaps = length(ends[rows] - ends[rows, best, None])
        is_alike = (gaps <= doubt[rows] / 2) & (is_flipped[rows] == is_flipped[rows, best, None])
        is_open[rows] &= ~is_alike & ~chosen[rows]
    return chosen
