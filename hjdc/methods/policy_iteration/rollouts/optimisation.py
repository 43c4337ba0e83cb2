"""The method of successive approximations (Krylov and Chernousko, 1962).

A sweep rolls out again, with the law acting on the last rollout's costate in place of ∇ψ. Where the
two agree, the path meets Pontryagin's conditions. So ψ only gives the first guess.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.deadline import is_overdue
from hjdc.base.workers import chunks
from hjdc.methods.policy_iteration.rollouts.adjoint import with_costate
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop, Shift
from hjdc.methods.policy_iteration.rollouts.records import Rollouts
from hjdc.ode import length
from hjdc.problem import ENERGY, H_P

# Paths times d in a batch: fewer cost mostly calls, and more outgrow the cache. Then paths alone.
_BATCH_NUMBERS, _MOST_BATCH = (2**12, 2**14), 4096
_PUSHES = (0.2, 20.0)  # times the usual p, between which their sizes are spread
_PUSH_TIMES = (0.1, 2.0)  # of the time to go, likewise
_WEAKEST_MOVE = 0.1  # widths: where the control is at its limit, no push moves a path
_SHARINGS, _FOLLOWERS = 2, 4  # rounds in which neighbours try a better way, and how many for each
_RESTS_TRIED = 2  # from each start
ROUGH_TOLERANCE = 2e-2  # of a search: its costs are then right to well within _BETTER
_BETTER = 2e-3  # of the usual cost: a path that gains less is taken for the same one


def path_batches(n: int, dim: int) -> list[slice]:
    """At least two, if that leaves each enough paths to be worth a thread."""
    least, most = (min(numbers // dim + 64, _MOST_BATCH) for numbers in _BATCH_NUMBERS)
    return chunks(n, 1, min(max(math.ceil(n / 2), least), most))


def is_shared(problem: Prepared) -> bool:
    """With no network to evaluate, operations are so short that threads only wait for Python."""
    return problem.is_traced and not problem.is_quadratic


@dataclass
class SuccessiveApproximation:
    """Rollouts of one accuracy: see `ClosedLoop.rollout`."""

    loop: ClosedLoop
    tolerance: float
    most_steps: int

    def __call__(
        self,
        x: Tensor,
        t: Tensor,
        shift: Shift | None = None,
        finer: float = 1,
        laws: Tensor | None = None,
    ) -> Rollouts:
        paths = self.loop.rollout(x, t, self.tolerance / finer, self.most_steps, shift, laws=laws)
        return with_costate(self.loop, paths)

    def rough(self, usual_rows: int) -> "SuccessiveApproximation":
        """For a search. A rollout of over twice the usual steps is far off, and is given up."""
        return SuccessiveApproximation(
            self.loop, ROUGH_TOLERANCE, min(usual_rows + 30, self.most_steps)
        )

    def threshold(self, cost: Tensor) -> Tensor:
        """Below it, a path is clearly another and a better one."""
        return (cost - _BETTER * self.loop.scales.size_of(cost)).nan_to_num(math.inf, math.inf)

    def gain(self, paths: Rollouts) -> Tensor:
        """What each path would save, to second order, if its law acted on its costate."""
        problem, nodes = self.loop.problem, paths.nodes
        t = self.loop.to_go(paths.t[paths.owner], nodes.elapsed)
        energy, _, H_p = problem.hamiltonian.derivatives(nodes.x, nodes.p, t)
        rise = problem.hamiltonian.only((ENERGY,), nodes.x, nodes.costate, t)[0] - energy
        rise = rise - (H_p * (nodes.costate - nodes.p)).sum(-1)
        weights = paths.durations.clamp(max=problem.T) * (-problem.discount * nodes.elapsed).exp()
        return paths.total(rise * weights).nan_to_num(math.inf)

    def again(self, old: Rollouts, rate: Tensor, finer: float = 1) -> Rollouts:
        """With p moved by this share (n,) of the way to the costate."""
        pull = (old.nodes.costate - old.nodes.p).nan_to_num(0, 0, 0)
        shifts = old.nodes.shift + rate[old.owner, None] * pull
        return self(old.start.x, old.t, functools.partial(old.at, shifts), finer, old.laws)

    def improved(
        self,
        paths: Rollouts,
        sweeps: int,
        is_done: Callable[[Tensor, Rollouts, Tensor], Tensor] | None = None,
        done: Tensor | bool = False,
    ) -> tuple[Rollouts, Tensor]:
        """The paths after some sweeps with a line search, and which of them are done.

        `is_done` takes rows, their new paths, and the change of each one's ∇u.
        """
        rate = torch.ones_like(paths.t)
        done = (paths.t == 0) | done
        gain = self.gain(paths) if sweeps else rate
        scales, is_open = self.loop.scales, paths.finished & ~done
        for sweep in range(sweeps):
            if not len(rows := is_open.nonzero()[:, 0]) or is_overdue():
                break
            old = paths.take(rows)
            # The steps change from sweep to sweep, so that they cannot fake convergence.
            finer = 1 + (sweep + 1) % 2 * bool(is_done)
            new = self.again(old, rate[rows], finer)
            # Within the error of the steps, the path with less left to gain is the better.
            slack = 0.03 * self.tolerance * scales.size_of(old.cost)
            left = self.gain(new)
            saved = old.cost - new.cost
            took = (saved > slack) | ((saved > -30 * slack) & (left < gain[rows] + 0.01 * slack))
            took &= new.start.costate.isfinite().all(-1)
            # The next step length is the top of the parabola through the expected and real saving.
            own = rate[rows]
            top = own / (2 - saved / (own * gain[rows])).nan_to_num(30, 30).clamp(0.3, 30)
            top = top.where(gain[rows] * own > 3 * slack, 1.5 * own)
            gain[rows] = left.where(took, gain[rows])
            if is_done:
                change = (new.start.costate - old.start.costate) / rate[rows, None]
                done[rows] = took & is_done(rows, new, change)
            rate[rows] = top.minimum(torch.where(took, 1.0, own / 2))
            paths = paths.replaced(rows[took], new.take(took.nonzero()[:, 0]))
            is_open &= ~done & (rate > 1e-3)
        return paths, done

    def multistart(
        self, x: Tensor, t: Tensor, cost: Tensor, pairs: int, sweeps: int, seed: int
    ) -> Rollouts:
        """For each point, the best of some other paths. Neighbours try one that beats `cost`."""
        best, scales = self._perturbed(x, t, pairs, sweeps, seed), self.loop.scales
        where = torch.cat([x / scales.width, 3 * t[:, None] / self.loop.problem.T], 1)
        for _ in range(_SHARINGS):
            wins = (best.cost < self.threshold(cost)) & (t > 0)
            finders = wins.nonzero()[:, 0]
            rows = (~wins).nonzero()[:, 0]
            if not (len(finders) and len(rows)):
                break
            distance, nearest = torch.cdist(where[rows], where[finders]).min(1)
            near = distance.argsort()[: max(_FOLLOWERS * len(finders), len(x) // 2)]
            rows, others = rows[near], best.take(finders[nearest[near]])
            pace = (others.t / t[rows]).nan_to_num(1, 1)
            shift = functools.partial(_shift_of, others, pace)
            tried = self.improved(self(x[rows], t[rows], shift, laws=others.laws), sweeps)[0]
            better = (tried.cost < best.cost[rows]).nonzero()[:, 0]
            best = best.replaced(rows[better], tried.take(better))
        return best

    def _perturbed(self, x: Tensor, t: Tensor, pairs: int, sweeps: int, seed: int) -> Rollouts:
        """For each point, the best of some rollouts whose p gets a random push at first.

        If the loop knows other states of rest, rollouts to the nearest of those take part too.
        """
        (n, d), generator = x.shape, torch.Generator().manual_seed(seed)
        noise = torch.randn(pairs * n, d, generator=generator, dtype=x.dtype).to(x)
        draws = torch.rand(2, pairs * n, generator=generator, dtype=x.dtype).to(x)
        size, lasts = (
            a * (b / a) ** u for (a, b), u in zip((_PUSHES, _PUSH_TIMES), draws, strict=True)
        )
        loop, starts, times = self.loop, x, t
        push = noise / length(noise)[:, None] * loop.scales.momentum
        x = x.repeat(pairs, 1)
        t = t.repeat(pairs)
        p = loop.fit(x, t)[1]
        lasts = lasts * t
        here, there = (loop.problem.hamiltonian.only((H_P,), x, q, t)[0] for q in (p, p + push))
        # Where the usual p moves a path less than a width, the push is that much stronger.
        moved = lasts * length((there - here) / loop.scales.width)
        push = push * (size / moved.clamp(_WEAKEST_MOVE, 1))[:, None]
        laws = torch.full((2 * pairs, n), -1, device=x.device)
        if loop.rests is not None:
            laws = torch.cat([laws, loop.rests.to_try(starts, _RESTS_TRIED)])
        tries = len(laws)
        unpushed = tries * n - 2 * len(push)
        push = torch.cat([push, -push, push.new_zeros(unpushed, d)])
        lasts = torch.cat([lasts, lasts, lasts.new_zeros(unpushed)]) + 1e-300

        def shift(rows: Tensor, elapsed: Tensor) -> Tensor:
            return push[rows] * (-((elapsed / lasts[rows]) ** 2)).exp()[:, None]

        paths = self(starts.repeat(tries, 1), times.repeat(tries), shift, laws=laws.flatten())
        paths = self.improved(paths, sweeps)[0]
        return paths.take(paths.cost.view(-1, n).argmin(0) * n + torch.arange(n, device=x.device))


def _shift_of(paths: Rollouts, pace: Tensor, rows: Tensor, elapsed: Tensor) -> Tensor:
    """What these paths added to ∇ψ, for rollouts that run through it at another pace."""
    return paths.at(paths.nodes.shift, rows, elapsed * pace[rows])
