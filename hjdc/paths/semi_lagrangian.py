"""The semi-Lagrangian step: u(x, t) = min over paths to x of [ψ(foot) + the action on the way].

All paths here are traced back from (x, t) with a trial momentum p. At the foot y their momentum
differs from the earlier gradient by some r. For convex H, moving p along r lowers the action
ψ(y) + ∫L, and any such path bounds the viscosity solution from above, also inside a fan.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.ode import Initial, Integrator, State, join, length
from hjdc.problem import Derived, Hamiltonian


class Rounded(Hamiltonian):
    """For an H with a corner at p = 0, such as |p|: lets a path move at less than full speed.

    For |p| < radius, velocity and Lagrangian are mixed with those at p = 0. By convexity the action
    remains an upper bound.
    """

    def __init__(self, original: Hamiltonian, radius: float) -> None:
        self.original, self.radius = original, radius

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        H, H_x, H_p = (v.nan_to_num() for v in self.original.derivatives(x, p, t))
        rest, rest_x, rest_p = (v.nan_to_num() for v in self.original.derivatives(x, 0 * p, t))
        share = (length(p) / self.radius).clamp(max=1)
        lagrangian = (-rest).lerp((p * H_p).sum(-1) - H, share)
        velocity = rest_p.lerp(H_p, share[..., None])
        return (p * velocity).sum(-1) - lagrangian, rest_x.lerp(H_x, share[..., None]), velocity


def rounded_if_cornered(problem: Prepared) -> Derived:
    H, (x, p, t) = problem.hamiltonian, problem.probe

    def jump(size: float) -> Tensor:
        ahead, behind = (H.derivatives(x, sign * size * p, t)[2] for sign in (1, -1))
        return (ahead - behind).norm(dim=-1).nanmean()

    if not jump(1e-9) > 1e-2 * jump(1.0):
        return H
    rounded = Derived(Rounded(H.original, 0.01 * float(p.norm(dim=-1).mean())), x, p, t)
    rounded.breaks = H.breaks
    return rounded


@dataclass
class SemiLagrangian:
    """Characteristics between the time `start`, where `earlier` holds, and later times t (n,)."""

    H: Derived
    earlier: Initial
    start: float
    integrator: Integrator
    steps: int

    def _move(self, state: State, t: Tensor, span: Tensor, steps: int) -> State:
        lifted = self.integrator.lift(state)
        return self.integrator.project(self.integrator.advance(self.H, lifted, t, span, steps))

    def back(self, x: Tensor, p: Tensor, t: Tensor, steps: int) -> tuple[State, Tensor, Tensor]:
        """The foot, with the earlier gradient and value; r; and the action at x."""
        foot = self._move(State(x, p, torch.zeros_like(t)), t, self.start - t, steps)
        value, gradient = self.earlier(foot.x.nan_to_num(0, 0, 0))
        action = (value - foot.action).where(foot.finite(), torch.inf)
        action = action.nan_to_num(torch.inf, torch.inf)
        return State(foot.x, gradient, value), (gradient - foot.p).nan_to_num(0, 0, 0), action

    def forward(self, foot: State, t: Tensor) -> State:
        return self._move(foot, torch.full_like(t, self.start), t - self.start, self.steps)

    def aim(self, x: Tensor, p: Tensor, t: Tensor, width: Tensor) -> tuple[State, Tensor]:
        """Exact characteristics that end near x, from a guess p; and their miss in widths."""
        p, best = p.clone(), State(x.clone(), p.clone(), torch.zeros_like(t))
        miss = torch.full_like(t, torch.inf)
        rate = torch.full_like(t, 0.5)
        best_p = p.clone()
        best_r = torch.zeros_like(p)
        rows = torch.arange(len(x), device=x.device)
        rough_steps = max(min(self.steps, 2), self.steps // 3)
        for _ in range(10):
            foot, r, _ = self.back(x[rows], p[rows], t[rows], rough_steps)
            landed = self.forward(foot, t[rows])
            distance = ((landed.x - x[rows]) / width).square().mean(-1).sqrt()
            better = landed.finite() & (distance < miss[rows])
            took = rows[better]
            best.put(took, landed.take(better))
            miss[took], best_p[took], best_r[took] = distance[better], p[took], r[better]
            rate[rows[~better]] /= 3
            rows = rows[miss[rows] > 0.2]
            if len(rows) <= 0.05 * len(x):  # the last few would cost as much as all the rest
                break
            p[rows] = best_p[rows] + rate[rows, None] * best_r[rows]
        return best, miss

    def descend(self, x: Tensor, p: Tensor, t: Tensor, iterations: int) -> State:
        """A local minimum of the action over p.

        Each coordinate halves its step when r changes sign, so that the search also settles on a
        kink of the earlier solution, where r never vanishes.
        """
        rate = torch.full_like(p, 0.6)
        previous = torch.zeros_like(p)
        best_p, least = p, torch.full_like(t, torch.inf)
        for _ in range(iterations):
            foot, r, action = self.back(x, p, t, self.steps)
            # On a tie the later p wins: for H = |p| the action does not fix its length.
            slack = 1e-4 * ((x - foot.x) * p).sum(-1).abs()
            best_p = p.where((action <= least + slack)[:, None], best_p)
            least = least.minimum(action)
            rate = torch.where(r * previous < 0, rate * 0.45, (rate * 1.15).clamp(max=2))
            if isinstance(H := self.H.original, Rounded):  # do not step over the corner
                room = 0.9 * p.norm(dim=-1) + 0.3 * H.radius
                rate = rate * (room / (rate * r).norm(dim=-1)).clamp(max=1)[:, None]
            p, previous = p + rate * r, r
        return State(x, best_p, least)

    def least(self, x: Tensor, guesses: list[Tensor], t: Tensor, iterations: int) -> State:
        """The least action over several guesses of p. Only the most promising is polished."""
        found = join((self.descend(x, p, t, iterations // 3) for p in guesses), torch.stack)
        best = found.take((found.action.argmin(0), torch.arange(len(x), device=x.device)))
        return self.descend(x, best.p, t, iterations)


def guesses_around(
    gradient: Callable[[Tensor], Tensor], x: Tensor, reach: Tensor, count: int, seed: int
) -> list[Tensor]:
    """Momenta from x itself and from opposite pairs of points within `reach` (n, d) of it."""
    generator = torch.Generator().manual_seed(seed)
    guesses = [gradient(x)]
    for _ in range(count // 2):
        shift = torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device)
        shift = shift * torch.rand(len(x), 1, generator=generator, dtype=x.dtype).to(x.device)
        guesses += [gradient(x + reach * shift), gradient(x - reach * shift)]
    return guesses
