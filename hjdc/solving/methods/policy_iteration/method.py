"""A source of points for control problems: play ψ's policy, fit the costs, and play again."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.corners import Corners
from hjdc.errors import SolveError
from hjdc.evaluation.fit import Fit
from hjdc.fitting.data import Slice
from hjdc.fitting.losses import Regression, SquaresOrDistance
from hjdc.fitting.warm_start import anchored, rescaled
from hjdc.model.field import Field
from hjdc.model.support import Support
from hjdc.model.window import Window
from hjdc.ode.state import State, join, length
from hjdc.pointwise.closed_loop import ClosedLoop, tolerance_for
from hjdc.pointwise.optimisation import SuccessiveApproximation, is_shared, pieces
from hjdc.pointwise.trajectories import AdaptiveTrajectories
from hjdc.solving import tuning
from hjdc.solving.method import Group, Part
from hjdc.solving.methods.policy_iteration.lqr_start import LqrStart
from hjdc.solving.plan import PlayPlan
from hjdc.solving.windows import units_in
from hjdc.streams import stream
from hjdc.workers import in_parallel

log = logging.getLogger(__name__)


class PolicyIteration:
    def __init__(self, plan: PlayPlan, lqr: LqrStart) -> None:
        self.plan, self.lqr, self.problem = plan, lqr, lqr.problem
        self.frame = lqr.frame
        self.steps = sum(map(self._iterations, plan.shares))
        self._parts: list[Part] = []
        self._lost = self._longest = 0
        self._hard = (torch.zeros(0),) * 2  # the last round's starts at which ψ was worst
        self._shares_lost = [math.inf] * 2

    def _iterations(self, share: float) -> int:
        return math.ceil(self.plan.training.iterations * share)

    def groups(self) -> Iterator[Group]:
        plan, ones = self.plan, torch.ones(1, dtype=torch.bool, device=self.plan.device)
        objective = Regression(SquaresOrDistance(ones), plan.value_weight)
        for k, share in enumerate(progress.counted("policy", plan.shares)):
            self._parts.append(self._part(k, share))
            lr = plan.training.lr * (tuning.PLAY_RATE if k else 1)
            training = replace(plan.training, iterations=self._iterations(share), lr=lr)
            yield Group(self._parts[-1:], training, lambda _: objective, strays=tuning.PLAY_LABELS)

    def _present(self) -> Window:
        window = self._parts[-1].window
        return anchored(window, tuning.ANCHOR_ERROR) if self.lqr.rests else window

    def _part(self, k: int, share: float) -> Part:
        plan, frame, is_last = self.plan, self.frame, k + 1 == len(self.plan.shares)
        fit = Field([self._present()]) if k else frame.bare
        tolerance = tolerance_for(plan.accuracy * (1 if is_last else tuning.EARLY_LOOSENING))
        loop = ClosedLoop(self.problem, fit, self.frame.rest, frame.onset or 0.0)
        descent = SuccessiveApproximation(loop, tolerance, plan.most_steps)
        N = max(
            math.ceil(plan.N * share / plan.shares[-1]),
            min(plan.N, tuning.LEAST_PLAYS // (1 + plan.explores)),
        )
        held = tuning.PLAY_HELD_OUT
        seed = stream(plan.seed, "plays", k)
        try:
            t, data = self._label(descent, N + held, seed, is_last)
        except SolveError:  # a poor fit can upset a loop that the Riccati solution held
            if not k or self._shares_lost[2] > tuning.MOST_LOST:
                raise
            first = ClosedLoop(self.problem, frame.bare, frame.rest, loop.scales.onset)
            t, data = self._label(replace(descent, loop=first), N + held, seed, is_last)
        held = min(held * tuning.PLAY_LABELS, len(t) // 4)
        order = torch.randperm(len(t) - held, generator=torch.Generator().manual_seed(k))
        own, other = ([(t[rows], data.take(rows))] for rows in (order, slice(-held, None)))
        units = units_in(plan, frame, own, tuning.PLAY_FLOOR, steers=True)
        window = Window(frame, plan.new_network(data.x.shape[1], 0), units.scale, units.stretch)
        if k:
            window = rescaled(self._parts[-1].window, units.stretch, units.scale)
        if is_last:
            window.support = self._support(*own[0])

        def points(draw: int) -> list[Slice]:
            if not draw:
                return own
            newer = ClosedLoop(
                self.problem, Field([self._present()]), self.frame.rest, loop.scales.onset
            )
            return [self._label(replace(descent, loop=newer), N, stream(seed, draw), False)]

        return Part(f"policy-{k}", window, units, points, other, True, is_last)

    def _starts(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """Some start at physical time 0, and the rest later: evenly in t, or in its logarithm."""
        problem, earliest, onset = self.problem, self.lqr.earliest, self.frame.onset
        x = problem.density.draw(n, seed, sobol=True).to(problem.device)
        generator = torch.Generator().manual_seed(stream(seed, "times"))
        kind, share = torch.rand(2, n, generator=generator, dtype=x.dtype).to(x)
        t = torch.full_like(share, problem.T)
        if onset:
            low, high = earliest + onset, problem.T + onset
            later = (low + share * (high - low)).where(kind < 0.7, low * (high / low) ** share)
            is_later = torch.rand(n, generator=generator).to(x) < tuning.LATER_STARTS
            t = (later - onset).clamp(0, problem.T).where(is_later, t)
        x = x.mean(0) + tuning.MARGIN * (x - x.mean(0))
        if len(self._hard[0]):  # not the last ones, which are held out
            rows = torch.arange(int(tuning.HARD_STARTS * n), device=x.device)
            near, when = (v[rows % len(v)] for v in self._hard)
            x[rows], t[rows] = near.lerp(x[rows], tuning.HARD_BLUR), when
            x[rows] = (x[rows] + tuning.HARD_BLUR * (near - x.mean(0))).clamp(x.amin(0), x.amax(0))
        return x, t

    def _label(self, descent: SuccessiveApproximation, n: int, seed: int, counts: bool) -> Slice:
        """Points of n plays, path by path, with lifted x and p."""
        x, t = self._starts(n, seed)

        def label(part: slice) -> tuple[Tensor, State, int]:
            plays, lost = self._best(descent, x[part], t[part], seed + part.start)
            rows = _telling(plays, descent.loop, seed + part.start)
            nodes, count.done = plays.nodes.take(rows), count.done + 1
            self._longest = max(self._longest, int(plays.sizes.max()) // 2 if len(rows) else 0)
            to_go = descent.loop.to_go(plays.t[plays.owner[rows]], nodes.elapsed)
            return to_go, State(nodes.x, nodes.costate, nodes.value), lost

        with progress.stage("paths", len(parts := pieces(n, x.shape[1]))) as count:
            times, states, losses = zip(
                *in_parallel(label, parts, is_shared(self.problem)), strict=True
            )
        t, data, lost = torch.cat(times), join(states), sum(losses)
        log.debug("%d of %d plays were lost; the longest has %d steps.", lost, n, self._longest)
        firsts, when = data.take(slice(0, None, tuning.PLAY_LABELS)), t[:: tuning.PLAY_LABELS]
        # Where late starts are dear, the worst are the latest, whose labels are no better than ψ.
        if len(when) and not self.lqr.earliest:
            errors = length(
                (firsts.p - descent.loop.fit(firsts.x, when)[1]) * descent.loop.scales.width
            )
            worst = errors.nan_to_num().topk(math.ceil(tuning.HARDEST * len(when))).indices
            self._hard = firsts.x[worst], when[worst]
        # Where a poor policy nearly fails, its cost has a cliff.
        size = length(data.p * descent.loop.scales.width).nan_to_num(math.inf)
        good = data.finite() & (size <= tuning.STEEPEST_LABEL * _usual(size))
        # Where a policy fails, the next one mostly fails less.
        is_stuck = lost / n > max(tuning.MOST_LOST, 0 if counts else 0.9 * self._shares_lost[-2])
        self._shares_lost.append(lost / n)
        if is_stuck or int(good.sum()) < 4 * tuning.PLAY_LABELS:
            raise SolveError(
                _failure(self.problem.infinite_horizon and not self.problem.discount, lost, n)
            )
        self._lost = lost if counts else self._lost
        return t[good], self.frame.circles.lift_state(data.take(good))

    def _best(
        self, descent: SuccessiveApproximation, x: Tensor, t: Tensor, seed: int
    ) -> tuple[AdaptiveTrajectories, int]:
        """The plays that were finished, and how many of those from x were not."""
        plays = descent.improved(descent(x, t), self.plan.sweeps)[0]
        if self.plan.explores:
            rough = descent.rough(int(plays.sizes.median()))
            others = rough.rivals(x, t, plays.cost, 1, tuning.KICK_SWEEPS, seed)
            if len(rows := (others.cost < descent.bar(plays.cost)).nonzero()[:, 0]):
                others = descent.improved(descent.again(others.take(rows), 0 * t[rows]), 1)[0]
                better = (others.cost < plays.cost[rows]).nonzero()[:, 0]
                plays = plays.replaced(rows[better], others.take(better))
        lost, x = int((~plays.finished).sum()), x.clone()
        for _ in range(tuning.RETREATS):  # the policy learns outwards from where it holds
            if not len(rows := (~plays.finished).nonzero()[:, 0]):
                break
            x[rows] = x[rows].lerp(self.frame.rest, 0.3)
            plays = plays.replaced(rows, descent(x[rows], t[rows]))
        return plays.take(plays.finished.nonzero()[:, 0]), lost

    def _support(self, t: Tensor, data: State) -> Support:
        z, phase = self.frame.whitened(data.x, t), self.frame.phase(t)
        count = 1 if self.frame.stationary else tuning.PLAY_SNAPSHOTS
        gaps = (phase - torch.linspace(-1, 1, count).to(phase)[:, None]).abs()
        reach = gaps.kthvalue(min(len(t), 256), 1).values.clamp(min=1 / max(count - 1, 1))
        return Support.of([z[gap <= most] for gap, most in zip(gaps, reach, strict=True)])

    def finish(self) -> Fit:
        plan = self.plan
        return Fit(
            problem=self.problem,
            field=Field([self._present()]),
            losses=[torch.cat([part.losses for part in self._parts])],
            M=self._longest,
            caustic_time=None,
            integration_error=plan.accuracy,
            lost=self._lost,
            corners=Corners(False, False, False, False),
            directions=int(self.problem.matters.sum()),
            earliest=self.lqr.earliest,
        )


def _usual(sizes: Tensor) -> Tensor:
    return (
        sizes[:: 1 + len(sizes) // 2**20].quantile(0.9, interpolation="lower")
        if len(sizes)
        else sizes
    )


def _failure(is_undiscounted: bool, lost: int, n: int) -> str:
    if is_undiscounted:
        return (
            f"The closed loop does not settle from {lost} of {n} starts, so the cost over an "
            "infinite horizon is probably not finite there. Try a discount, a finite horizon, "
            "wider limits or a smaller region."
        )
    return (
        f"The closed loop blew up, or took too many steps, from {lost} of {n} starts. Try a "
        "smaller region, a shorter horizon or wider limits."
    )


def _telling(plays: AdaptiveTrajectories, loop: ClosedLoop, seed: int) -> Tensor:
    """The same number of rows from each path: its start, and others mostly where it moves."""
    nodes, problem, generator = plays.nodes, loop.problem, torch.Generator().manual_seed(seed)
    moves = length(nodes.x.diff(dim=0, prepend=nodes.x[:1]) * problem.matters / loop.scales.width)
    is_early = (nodes.elapsed < 2 * problem.T) | (not problem.infinite_horizon)
    weights = (moves * (plays.place > 0), plays.durations.clamp(max=problem.T) * is_early)
    # Late on an endless path, the cost is mostly ψ's own guess.
    is_own = nodes.elapsed <= nodes.elapsed[plays.last][plays.owner] / (
        1 + problem.infinite_horizon
    )
    by_motion, by_time = (
        w / plays.total(w)[plays.owner] for w in (v * is_own + 1e-300 for v in weights)
    )
    chances, count = by_motion.lerp(by_time, tuning.LABELS_BY_TIME), tuning.PLAY_LABELS - 1
    offsets = torch.rand(len(plays.t), 1, generator=generator).to(chances)
    marks = torch.arange(len(plays.t)).to(chances)[:, None]
    marks = marks + (torch.arange(count).to(chances) + offsets) / count
    rows = torch.searchsorted(chances.cumsum(0), marks).clamp(
        plays.first[:, None], plays.last[:, None]
    )
    return torch.cat([plays.first[:, None], rows], 1).flatten()
