"""All states of rest of an infinite-horizon problem, each with a regulator that steers to it.

Policy iteration improves the way to the end that its first policy leads to, and never finds another
end. So these are sought apart, by the proximal point method: from many starts, solve the linearised
problem with a cost for leaving the present point, and move to where its closed loop rests.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.methods.policy_iteration.lqr.linearisation import Linearisation
from hjdc.ode import Leg, length

_STARTS, _NUMBERS = 128, 2**14  # at most; and starts times d², since each takes Riccati solutions
_FARTHEST = 3.0  # times the region's size, for the starts
_ROUNDS, _WEAKEST = 30, 1e-8  # over these, the cost for leaving falls from q's usual size to this
_STRENGTH = 0.3  # of that size, in a regulator: it must also overcome a drift on its way
_LONG = 100  # times T: over this horizon a Riccati solution has settled
_APART, _MOST_RESTS = 0.3, 32  # widths between two that are kept, and their number
_NEGLIGIBLE = 1e-5  # of the usual running cost, or of the usual speed squared


@dataclass
class Rests:
    """K affine laws. Near `centres` (K, d), u is `levels` + `momenta`·y + ½yᵀ`hessians`y."""

    centres: Tensor
    levels: Tensor
    momenta: Tensor
    hessians: Tensor
    periodic: dict[int, float]
    rate: float  # of the slowest mode, under the quickest of the laws

    def __len__(self) -> int:
        """The number of states of rest, which idleness is not."""
        return int(self.levels.isfinite().sum())

    def __call__(self, which: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the costate at x (n, d), by the laws with these numbers (n,)."""
        y, momenta = _wrapped(x - self.centres[which], self.periodic), self.momenta[which]
        bent = (self.hessians[which] @ y[..., None])[..., 0]
        return self.levels[which] + ((momenta + bent / 2) * y).sum(-1), momenta + bent

    def to_try(self, x: Tensor, count: int) -> Tensor:
        """The numbers (·, n) of the `count` laws that promise least from each x, and idleness."""
        numbers = torch.arange(len(self.centres), device=x.device)
        values = torch.stack([self(k.expand(len(x)), x)[0] for k in numbers])
        count += int(self.levels.isinf().sum())
        return values.topk(min(count, len(numbers)), 0, largest=False).indices

    def with_idleness(self) -> "Rests":
        """And the law that does nothing, which needs no state of rest and is always tried."""
        parts = (self.centres, self.levels, self.momenta, self.hessians)
        centres, levels, momenta, hessians = (
            torch.cat([v, v.new_zeros(1, *v.shape[1:])]) for v in parts
        )
        levels[-1] = -math.inf
        return Rests(centres, levels, momenta, hessians, self.periodic, self.rate)


def _wrapped(offsets: Tensor, periodic: dict[int, float]) -> Tensor:
    for index, period in periodic.items():
        offsets[..., index] = (offsets[..., index] + period / 2) % period - period / 2
    return offsets


def other_rests(problem: Prepared, known: Tensor, seed: int) -> Rests:
    """Those that the state `known` (d,) is not one with. The horizon must be infinite."""
    linear, d = Linearisation(problem), problem.dim
    n = 0 if problem.is_quadratic else min(_STARTS, _NUMBERS // d**2)
    x = problem.density.draw(n + 1, seed).to(known)
    middle, reach = linear.sample.mean(0), torch.linspace(-_FARTHEST, _FARTHEST, n + 1).to(x)
    x = middle + reach.clamp(min=1)[:, None] * (x - middle)
    x[0] = known
    c = x.new_zeros(len(x), linear.plant.controls)
    for round_ in range(_ROUNDS if n else 0):
        x, c = _moved(linear, x, c, _WEAKEST ** (round_ / (_ROUNDS - 1)))
    kept = _distinct(linear, x, c, known)
    rows = [0, *kept]
    S, loops = (v[1:] for v in _regulators(linear, x[rows], c[rows], _STRENGTH))
    own = loops[:, 1:, 1:][:, problem.matters][..., problem.matters].nan_to_num(0, 0, 0)
    rate = float((-torch.linalg.eigvals(own.cpu()).real).amin(1).max()) if kept else 0.0
    x = x[rows][1:]
    z = torch.cat([torch.ones_like(x[:, :1]), x - linear.centre], 1)
    bent = (S @ z[..., None])[..., 0]
    # Without a discount every state of rest is free.
    levels = (z * bent).sum(-1) / 2 * bool(problem.discount)
    return Rests(x, levels, bent[:, 1:], S[:, 1:, 1:], problem.periodic, rate)


def _regulators(
    linear: Linearisation, x: Tensor, c: Tensor, strength: float
) -> tuple[Tensor, Tensor]:
    """S (K, d + 1, d + 1) of the problem linearised at each x, and its closed loop's matrix."""
    problem, zero = linear.problem, 0 * x[:, 0]
    A, C, Q = (v.nan_to_num(0, 0, 0) for v in linear.system(x, c, 0 * x, zero, strength))
    S = Leg.of((A, C, Q), zero + _LONG * problem.T).P
    return S, A - C @ S + problem.discount / 2 * torch.eye(S.shape[-1]).to(S)


def _moved(linear: Linearisation, x: Tensor, c: Tensor, strength: float) -> tuple[Tensor, Tensor]:
    """Towards where each closed loop rests, by at most a width; and the control there."""
    S, loop = (v.nan_to_num(0, 0, 0) for v in _regulators(linear, x, c, strength))
    width, matters = linear.width, linear.problem.matters
    velocity = loop[:, 1:, :1] + loop[:, 1:, 1:] @ (x - linear.centre)[..., None]
    scaled = loop[:, 1:, 1:] * width * (matters / width)[:, None]
    move = -(torch.linalg.pinv(scaled, rtol=1e-12) @ (velocity * (matters / width)[:, None]))[
        ..., 0
    ]
    x = x + width * move / length(move).clamp(min=1)[:, None]
    return x, linear.control(x, S, 0 * x[:, 0])[0]


def _distinct(linear: Linearisation, x: Tensor, c: Tensor, known: Tensor) -> list[int]:
    """The rows that rest, far from each other, and not on one line of rests with row 0."""
    problem, plant = linear.problem, linear.plant
    scale, usual_cost = problem.matters / linear.width, linear.size + 1e-300
    usual_speed = (
        float(length(plant.dynamics.drift(linear.sample) * scale).median()) + 1 / problem.T
    )

    def rests(y: Tensor, control: Tensor, cost: Tensor | float | None) -> Tensor:
        velocity, running = plant.rates(y, control, 0 * y[:, 0])
        is_still = (length(velocity * scale) / usual_speed).square() < _NEGLIGIBLE
        excess = 0 * running if cost is None else running - cost
        return is_still & (excess.abs() < _NEGLIGIBLE * usual_cost)

    is_new = rests(x, c, None if problem.discount else 0.0)
    first_cost = plant.running_cost(x[:1], c[:1], 0 * x[:1, 0])
    between = (rests(x.lerp(x[:1], s), c.lerp(c[:1], s), first_cost) for s in (0.2, 0.43, 0.71))
    is_new &= ~torch.stack(list(between)).all(0)
    distance = length((x - linear.sample.mean(0)) * scale)
    kept: list[int] = []
    for row in distance.argsort()[is_new[distance.argsort()]].tolist():
        others = torch.cat([known[None], x[kept]])
        if length(_wrapped(others - x[row], problem.periodic) * scale).min() > _APART:
            kept.append(row)
    return kept[:_MOST_RESTS]
