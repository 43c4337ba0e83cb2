"""Optimal paths from played ones. They owe a fit only their start, and the pace of the descent.

A sweep plays again, with the law acting on the last play's costate in place of ∇ψ. Where the two
agree, the path meets Pontryagin's conditions.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.prepared import Prepared
from hjdc.ode.state import Fitted, length
from hjdc.pointwise.closed_loop import ClosedLoop, Shift, tolerance_for
from hjdc.pointwise.reference import Found
from hjdc.pointwise.trajectories import AdaptiveTrajectories
from hjdc.problem.derived import ENERGY, H_P
from hjdc.workers import chunks, in_parallel

# Paths times d in a thread's piece: fewer cost mostly calls, and more outgrow the cache. And paths.
_PIECE_NUMBERS, _MOST_PIECE = (2**12, 2**14), 4096
_KICKS = (0.2, 20.0)  # times the usual p, between which their sizes are spread
_KICK_TIMES = (0.1, 2.0)  # of the time to go, likewise
_WEAKEST_MOVE = 0.1  # widths: where the control is at its limit, no push moves a path
_SHARINGS, _FOLLOWERS = 2, 4  # rounds in which neighbours try a better way, and how many for each
_ROUGH = 2e-2  # the tolerance of a search: its costs are then right to well within _BETTER
_NO_GAIN = 5e-3  # of the usual cost, times the fit's relative error
_BETTER = 2e-3  # of the usual cost: a path that gains less is taken for the same one


def pieces(n: int, dim: int) -> list[slice]:
    """At least two, if that leaves each enough paths to be worth a thread."""
    least, most = (min(numbers // dim + 64, _MOST_PIECE) for numbers in _PIECE_NUMBERS)
    return chunks(n, 1, min(max(-(-n // 2), least), most))


def is_shared(problem: Prepared) -> bool:
    """With no network to evaluate, operations are so short that threads only wait for Python."""
    return problem.is_traced and not problem.is_quadratic


@dataclass
class SuccessiveApproximation:
    """Plays of one accuracy: see `ClosedLoop.play`."""

    loop: ClosedLoop
    tolerance: float
    most_steps: int

    def __call__(
        self, x: Tensor, t: Tensor, shift: Shift | None = None, finer: float = 1
    ) -> AdaptiveTrajectories:
        loop = self.loop
        return loop.priced(loop.play(x, t, self.tolerance / finer, self.most_steps, shift))

    def rough(self, usual_rows: int) -> "SuccessiveApproximation":
        """For a search. A play of over twice the usual steps is far off, and is given up."""
        return SuccessiveApproximation(self.loop, _ROUGH, min(usual_rows + 30, self.most_steps))

    def bar(self, cost: Tensor) -> Tensor:
        """Below it, a path is clearly another and a better one."""
        return (cost - _BETTER * self.loop.scales.size_of(cost)).nan_to_num(math.inf, math.inf)

    def gain(self, plays: AdaptiveTrajectories) -> Tensor:
        """What each path would save, to second order, if its law acted on its costate."""
        problem, nodes = self.loop.problem, plays.nodes
        t = self.loop.to_go(plays.t[plays.owner], nodes.elapsed)
        energy, _, H_p = problem.hamiltonian.derivatives(nodes.x, nodes.p, t)
        rise = problem.hamiltonian.only((ENERGY,), nodes.x, nodes.costate, t)[0] - energy
        rise = rise - (H_p * (nodes.costate - nodes.p)).sum(-1)
        weights = plays.durations.clamp(max=problem.T) * (-problem.discount * nodes.elapsed).exp()
        return plays.total(rise * weights).nan_to_num(math.inf)

    def again(
        self, old: AdaptiveTrajectories, rate: Tensor, finer: float = 1
    ) -> AdaptiveTrajectories:
        """With p moved by this share (n,) of the way to the costate."""
        pull = (old.nodes.costate - old.nodes.p).nan_to_num(0, 0, 0)
        shifts = old.nodes.shift + rate[old.owner, None] * pull
        return self(old.start.x, old.t, lambda paths, s: old.at(shifts, paths, s), finer)

    def improved(
        self,
        plays: AdaptiveTrajectories,
        sweeps: int,
        is_done: Callable[[Tensor, AdaptiveTrajectories, Tensor], Tensor] | None = None,
        done: Tensor | bool = False,
    ) -> tuple[AdaptiveTrajectories, Tensor]:
        """And which are done. `is_done` takes paths, their plays, and the change of each ∇u."""
        rate, done = torch.ones_like(plays.t), (plays.t == 0) | done
        gain = self.gain(plays) if sweeps else rate
        scales, is_open = self.loop.scales, plays.finished & ~done
        for sweep in progress.counted("sweeps", range(sweeps)):
            if not len(rows := is_open.nonzero()[:, 0]):
                break
            # On other steps each time, so that what stays the same is no artefact of the steps.
            old, finer = plays.take(rows), 1 + (sweep + 1) % 2 * bool(is_done)
            new = self.again(old, rate[rows], finer)
            # Within the error of the steps, the play that has less left to gain is the better.
            slack, left = (
                0.03 * self.tolerance * scales.size_of(old.cost),
                self.gain(new),
            )
            saved = old.cost - new.cost
            took = (saved > slack) | ((saved > -30 * slack) & (left < gain[rows] + 0.01 * slack))
            took &= new.start.costate.isfinite().all(-1)
            # The parabola through the saving that was foreseen, and the one made, has its top here.
            own = rate[rows]
            top = own / (2 - saved / (own * gain[rows])).nan_to_num(30, 30).clamp(0.3, 30)
            top = top.where(gain[rows] * own > 3 * slack, 1.5 * own)
            gain[rows] = left.where(took, gain[rows])
            if is_done:
                change = (new.start.costate - old.start.costate) / rate[rows, None]
                done[rows] = took & is_done(rows, new, change)
            rate[rows] = top.minimum(torch.where(took, 1.0, own / 2))
            plays = plays.replaced(rows[took], new.take(took.nonzero()[:, 0]))
            is_open &= ~done & (rate > 1e-3)
        return plays, done

    def rivals(
        self, x: Tensor, t: Tensor, cost: Tensor, pairs: int, sweeps: int, seed: int
    ) -> AdaptiveTrajectories:
        """For each point, the best of some other ways. Those that beat `cost` spread."""
        best, scales = self._kicked(x, t, pairs, sweeps, seed), self.loop.scales
        where = torch.cat([x / scales.width, 3 * t[:, None] / self.loop.problem.T], 1)
        for _ in range(_SHARINGS):
            wins = (best.cost < self.bar(cost)) & (t > 0)
            finders, rows = wins.nonzero()[:, 0], (~wins).nonzero()[:, 0]
            if not (len(finders) and len(rows)):
                break
            distance, nearest = torch.cdist(where[rows], where[finders]).min(1)
            near = distance.argsort()[: max(_FOLLOWERS * len(finders), len(x) // 2)]
            rows, distant = rows[near], best.take(finders[nearest[near]])
            pace = (distant.t / t[rows]).nan_to_num(1, 1)

            def shift(
                paths: Tensor, s: Tensor, of: tuple[AdaptiveTrajectories, Tensor] = (distant, pace)
            ) -> Tensor:
                return of[0].at(of[0].nodes.shift, paths, s * of[1][paths])

            tried = self.improved(self(x[rows], t[rows], shift), sweeps)[0]
            better = (tried.cost < best.cost[rows]).nonzero()[:, 0]
            best = best.replaced(rows[better], tried.take(better))
        return best

    def _kicked(
        self, x: Tensor, t: Tensor, pairs: int, sweeps: int, seed: int
    ) -> AdaptiveTrajectories:
        """For each point, the best of some plays that a random push sends other ways at first."""
        (n, d), generator = x.shape, torch.Generator().manual_seed(seed)
        noise = torch.randn(pairs * n, d, generator=generator, dtype=x.dtype).to(x)
        draws = torch.rand(2, pairs * n, generator=generator, dtype=x.dtype).to(x)
        size, lasts = (
            a * (b / a) ** u for (a, b), u in zip((_KICKS, _KICK_TIMES), draws, strict=True)
        )
        loop = self.loop
        push = noise / length(noise)[:, None] * loop.scales.momentum
        x, t = x.repeat(pairs, 1), t.repeat(pairs)
        p, lasts = loop.fit(x, t)[1], lasts * t
        here, there = (loop.problem.hamiltonian.only((H_P,), x, q, t)[0] for q in (p, p + push))
        # Where the usual p moves a path less than a width, the push is that much stronger.
        moved = lasts * length((there - here) / loop.scales.width)
        push = push * (size / moved.clamp(_WEAKEST_MOVE, 1))[:, None]
        push, lasts = torch.cat([push, -push]), lasts.repeat(2) + 1e-300

        def shift(paths: Tensor, elapsed: Tensor) -> Tensor:
            return push[paths] * (-((elapsed / lasts[paths]) ** 2)).exp()[:, None]

        plays = self.improved(self(x.repeat(2, 1), t.repeat(2), shift), sweeps)[0]
        return plays.take(plays.cost.view(-1, n).argmin(0) * n + torch.arange(n, device=x.device))


class OptimisationReference:
    """u and ∇u at any points, for a fit that was made by playing. It answers as `ShootingReference` does."""

    def __init__(self, loop: ClosedLoop, precise_fit: Fitted, accuracy: float) -> None:
        self.loop, self._precise, self._accuracy = loop, copy.copy(loop), accuracy
        self._precise.fit = precise_fit
        self.can_search = not loop.problem.is_quadratic  # then there is one optimum

    def _descent(self, tolerance: float | None) -> SuccessiveApproximation:
        if tolerance is None:
            return SuccessiveApproximation(
                self.loop, min(tolerance_for(self._accuracy), 6e-3), 1000
            )
        return SuccessiveApproximation(self._precise, min(tolerance_for(tolerance), 1e-3), 6000)

    def _polished(
        self,
        plays: AdaptiveTrajectories,
        gradient: Tensor,
        tolerance: float | None,
        is_first: bool = False,
    ) -> Found:
        """`gradient` is the fit's. With no tolerance, its error need only be told to a tenth."""
        descent, scales = self._descent(tolerance), self.loop.scales
        if tolerance:  # rough sweeps come as near as they can

            def is_near(rows: Tensor, new: AdaptiveTrajectories, change: Tensor) -> Tensor:
                return length(change / scales.momentum) < 1e-4

            plays = self._descent(None).improved(plays, 10, is_near)[0]
            plays = descent.again(plays, 0 * plays.t)
        fine = tolerance or self._accuracy

        def is_done(rows: Tensor, new: AdaptiveTrajectories, change: Tensor) -> Tensor:
            costate, size = new.start.costate / scales.momentum, scales.size_of(new.cost)
            error = length(costate - gradient[rows] / scales.momentum)
            allowed = 10 * fine * (0.1 + length(costate)) if tolerance else 0.3 * error + fine
            is_least = descent.gain(new) < fine * size
            return is_least & (length(change / scales.momentum) < allowed)

        # The costate is off by the slope of what could be gained, which is mostly far too little
        # to hide the fit's error.
        error = length((plays.start.costate - gradient) / scales.momentum)
        done = descent.gain(plays) < _NO_GAIN * (error + fine) * scales.cost
        plays, done = descent.improved(plays, 5 if is_first else 10, is_done, done & is_first)
        # A path that cannot gain much more tells u well enough, if not to the tolerance.
        size, start = scales.size_of(plays.cost), plays.start
        known = plays.finished & (done | (descent.gain(plays) < 10 * self._accuracy * size))
        known &= start.costate.isfinite().all(-1)
        return Found(start.value, start.costate, done & known, known)

    def _in_pieces(self, work: Callable[[slice], Found], n: int, copies: int = 1) -> Found:
        problem = self.loop.problem
        parts = chunks(n, 1, -(-pieces(n * copies, problem.dim)[0].stop // copies))
        found = in_parallel(work, parts, is_shared(problem))
        return Found(*map(torch.cat, zip(*found, strict=True)))

    def nearest(
        self, x: Tensor, t: Tensor, tolerance: float | None = None, fitted: Sequence[Tensor] = ()
    ) -> Found:
        """The optimal path that the fit's own play leads to."""
        value, gradient = fitted or self.loop.fit(x, t)

        def work(part: slice) -> Found:
            return self._polished(
                self._descent(None)(x[part], t[part]), gradient[part], tolerance, not tolerance
            )

        with progress.stage("optimising"):
            found = self._in_pieces(work, len(x))
        return found._replace(
            value=found.value.where(found.known, value),
            gradient=found.gradient.where(found.known[:, None], gradient),
        )

    def least(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """The least cost found, and where it clearly beats `own`."""
        few = slice(None, None, 1 + len(x) // 16)
        usual = self.loop.play(x[few], t[few], _ROUGH, 400).sizes.double().quantile(0.8)
        pairs, rough = 1 + at_kinks, self._descent(None).rough(int(usual))
        bar = rough.bar(own.value).where(own.known, math.inf)

        def work(part: slice) -> Found:
            distant = rough.rivals(
                x[part], t[part], own.value[part], pairs, sweeps=2 + at_kinks, seed=part.start
            )
            found = Found(*map(torch.clone, own.take(part)))
            rows = (distant.cost < bar[part]).nonzero()[:, 0]
            if len(rows):
                other = self._polished(distant.take(rows), found.gradient[rows], tolerance)
                # A path that is clearly better leaves u unknown, if it cannot be made optimal.
                wins = (other.value < bar[part][rows]) & (other.known | found.known[rows])
                for mine, theirs in zip(found, other, strict=True):
                    mine[rows[wins]] = theirs[wins]
            return found

        with progress.stage("searching"):
            found = self._in_pieces(work, len(x), 2 * pairs)
        return found, own.known & (found.value < bar)
