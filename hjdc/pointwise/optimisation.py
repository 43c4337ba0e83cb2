"""The method of successive approximations (Krylov and Chernousko, 1962), and its reference.

A sweep rolls out again, with the law acting on the last rollout's costate in place of ∇ψ. Where the
two agree, the path meets Pontryagin's conditions. So ψ only gives the first guess.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared, other_rests
from hjdc.deadline import is_overdue
from hjdc.ode import length
from hjdc.pointwise.closed_loop import ClosedLoop, Shift, tolerance_for
from hjdc.pointwise.reference import Approximation, Found
from hjdc.pointwise.trajectories import Rollouts
from hjdc.problem import ENERGY, H_P
from hjdc.streams import stream
from hjdc.workers import chunks, in_batches

# Paths times d in a batch: fewer cost mostly calls, and more outgrow the cache. Then paths alone.
_BATCH_NUMBERS, _MOST_BATCH = (2**12, 2**14), 4096
_PUSHES = (0.2, 20.0)  # times the usual p, between which their sizes are spread
_PUSH_TIMES = (0.1, 2.0)  # of the time to go, likewise
_WEAKEST_MOVE = 0.1  # widths: where the control is at its limit, no push moves a path
_SHARINGS, _FOLLOWERS = 2, 4  # rounds in which neighbours try a better way, and how many for each
_RESTS_TRIED = 2  # from each start
_ROUGH = 2e-2  # the tolerance of a search: its costs are then right to well within _BETTER
_NO_GAIN = 5e-3  # of the usual cost, times the fit's relative error
_CREEPING_GAIN = (
    0.2  # of the cost: `ClosedLoop.values` takes it off, and leaves an error of second order
)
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
        return self.loop.with_costate(paths)

    def rough(self, usual_rows: int) -> "SuccessiveApproximation":
        """For a search. A rollout of over twice the usual steps is far off, and is given up."""
        return SuccessiveApproximation(self.loop, _ROUGH, min(usual_rows + 30, self.most_steps))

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


class OptimisationReference:
    description = "optimised paths"
    failure = (
        "From there the closed loop blows up, does not settle or could not be optimised. Try a "
        "larger train.effort, or a smaller region."
    )
    uses_rollouts = True

    def __init__(self, problem: Prepared, fit: Approximation, accuracy: float) -> None:
        self.loop, self._accuracy = fit.closed_loop(problem), accuracy
        if problem.infinite_horizon:  # a search of its own, which shares no start with the solver's
            rests = other_rests(self.loop.problem, self.loop.rest, stream(0, "other rests"))
            self.loop.rests = rests.with_idleness()
        self._precise = copy.copy(self.loop)
        self._precise.fit = fit.in_float64()

    def _optimiser(self, tolerance: float | None) -> SuccessiveApproximation:
        if tolerance is None:
            return SuccessiveApproximation(
                self.loop, min(tolerance_for(self._accuracy), 6e-3), 1000
            )
        return SuccessiveApproximation(self._precise, min(tolerance_for(tolerance), 1e-3), 6000)

    def _polished(
        self,
        paths: Rollouts,
        gradient: Tensor,
        tolerance: float | None,
        is_first: bool = False,
    ) -> Found:
        """`gradient` is the fit's. With no tolerance, its error need only be told to a tenth."""
        optimiser, scales = self._optimiser(tolerance), self.loop.scales
        if tolerance:  # rough sweeps come as near as they can

            def is_near(rows: Tensor, new: Rollouts, change: Tensor) -> Tensor:
                return length(change / scales.momentum) < 1e-4

            paths = self._optimiser(None).improved(paths, 10, is_near)[0]
            paths = optimiser.again(paths, 0 * paths.t)
        fine = tolerance or self._accuracy

        def is_done(rows: Tensor, new: Rollouts, change: Tensor) -> Tensor:
            costate = new.start.costate / scales.momentum
            size = scales.size_of(new.cost)
            error = length(costate - gradient[rows] / scales.momentum)
            allowed = 10 * fine * (0.1 + length(costate))
            if not tolerance:
                allowed = 0.3 * error + fine * (1 + length(costate))
            is_least = optimiser.gain(new) < fine * size
            return is_least & (length(change / scales.momentum) < allowed)

        # A path with almost nothing left to gain needs no sweep: its costate is then far better
        # than the fit that it is to score.
        error = length((paths.start.costate - gradient) / scales.momentum)
        # In a linear loop, what is left is the noise of the steps.
        share = 1 if self.loop.problem.is_quadratic else _NO_GAIN
        done = optimiser.gain(paths) < share * (error + fine) * paths.cost.abs().clamp(
            min=scales.cost
        )
        if is_first:  # sweeps do little for a path that creeps
            done |= self.loop.creeps(paths)
        paths, done = optimiser.improved(paths, 5 if is_first else 10, is_done, done & is_first)
        # A path that cannot gain much more tells u well enough, if not to the tolerance.
        size, start = scales.size_of(paths.cost), paths.start
        gap = (self.loop.fit(start.x, paths.t)[0] - start.value).abs()
        negligible = (10 * self._accuracy * size).maximum(0.5 * gap)
        negligible = negligible.where(~self.loop.creeps(paths), _CREEPING_GAIN * size)
        done &= ~(self.loop.creeps(paths) & is_first)
        known = paths.finished & (done | (optimiser.gain(paths) < negligible))
        known &= start.costate.isfinite().all(-1)
        return Found(self.loop.values(paths)[paths.first], start.costate, done & known, known)

    def _in_batches(self, work: Callable[[slice], Found], n: int, copies: int = 1) -> Found:
        problem = self.loop.problem
        size = math.ceil(path_batches(n * copies, problem.dim)[0].stop / copies)
        return in_batches(work, chunks(n, 1, size), is_shared(problem))

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        value, gradient = self.loop.fit(x, t)

        def work(part: slice) -> Found:
            paths = self._optimiser(None)(x[part], t[part])
            return self._polished(paths, gradient[part], tolerance, not tolerance)

        found = self._in_batches(work, len(x))
        return found._replace(
            value=found.value.where(found.known, value),
            gradient=found.gradient.where(found.known[:, None], gradient),
        )

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        if self.loop.problem.is_quadratic:  # then there is one optimum
            return own, t < 0
        few = slice(None, None, 1 + len(x) // 16)
        usual = self.loop.rollout(x[few], t[few], _ROUGH, 400).sizes.double().quantile(0.8)
        pairs = 1 + at_kinks
        rough = self._optimiser(None).rough(int(usual))
        threshold = rough.threshold(own.value).where(own.known, math.inf)

        def work(part: slice) -> Found:
            others = rough.multistart(
                x[part], t[part], own.value[part], pairs, sweeps=2 + at_kinks, seed=part.start
            )
            found = own.take(part).clone()
            rows = (others.cost < threshold[part]).nonzero()[:, 0]
            if len(rows):
                other = self._polished(others.take(rows), found.gradient[rows], tolerance)
                # A path that is clearly better leaves u unknown, if it cannot be made optimal.
                wins = (other.value < threshold[part][rows]) & (other.known | found.known[rows])
                found.put(rows[wins], other.take(wins))
            return found

        found = self._in_batches(work, len(x), 2 * pairs)
        return found, own.known & (found.value < threshold)
