"""Rollouts in adaptive exponential steps: a smooth, perhaps stiff closed loop, and its cost.

The state moves by −∂H/∂p at p = ∇ψ, so a stable loop is stable here, whatever its characteristics
do. The cost of a rollout exceeds u only to second order in the error of ∇ψ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.deadline import is_overdue
from hjdc.functions import linearise
from hjdc.methods.policy_iteration.lqr.rests import Rests
from hjdc.methods.policy_iteration.rollouts.exponential import Modes, discounted_sum
from hjdc.methods.policy_iteration.rollouts.records import Nodes, Rollouts
from hjdc.methods.policy_iteration.rollouts.settling import LONGEST, Tail, settles
from hjdc.methods.policy_iteration.softening import added_cost, softened
from hjdc.model import Field, Frame
from hjdc.ode import Fitted, length, spread
from hjdc.paths import Rollout, Status

Shift = Callable[[Tensor, Tensor], Tensor]  # paths, elapsed times -> what is added to ∇ψ
NUDGE = 2e-3  # widths, for ∇²ψ: a network in single precision is then right to three digits
_BLOWN_UP = 1e5  # times the cost foreseen: a path that runs up so much has blown up
# Paths get linear parts of their own if the rate changes by more than this over T in the region,
# but only in so few dimensions that the eigenvectors cost less than the steps that they save.
_UNEVEN_STIFFNESS, _MOST_LOCAL_DIM = 300, 8
_ABRUPT = 1e-2  # widths: steps give up on a much narrower edge, or they would stall at a jump
_SHORTEST_STRIDE = 0.15  # widths between two nodes, that a tolerance alone may ask for
_ENDGAME = 0.5  # of the time to go, at most, in a step: the gain may change as its inverse
_DISCOUNTED = 16  # e-foldings of the discount, for which a rollout of an infinite horizon lasts
_SETTLED = 1e-4  # of the usual cost: a path that costs less in a time T has settled


def tolerance_for(accuracy: float) -> float:
    """Of the steps, for a cost and a costate with this relative error."""
    return min(30 * accuracy, 3e-2)


@dataclass
class Scales:
    """Sizes of x (d,), of p (d,) and of the cost; and the shortest time in which ψ changes."""

    width: Tensor
    momentum: Tensor
    cost: float
    onset: float

    def size_of(self, cost: Tensor) -> Tensor:
        """What a change in this cost is measured against, also where the cost is near 0."""
        return cost.abs() + 0.1 * self.cost


class _Point(NamedTuple):
    """ẋ, and then the first five columns of `Nodes`."""

    velocity: Tensor
    elapsed: Tensor
    x: Tensor
    p: Tensor
    shift: Tensor
    running: Tensor


class ClosedLoop:
    """Paths spend their time at the frame's `rest`, so the loop's linear part is taken there."""

    def __init__(self, problem: Prepared, fit: Fitted, frame: Frame) -> None:
        rest, onset, self.frame = frame.rest, frame.onset or 0.0, frame
        problem.hamiltonian.only.compile()
        self.problem, self.fit, self.rest = problem, fit, rest
        self.rests: Rests | None = None  # other laws, which a path may follow in place of ψ's
        self.added_cost: Callable[..., Tensor] | None = None  # if the problem is a softened one
        x = problem.density.draw(256, seed=0).to(rest)
        width = spread(x)
        value, p = fit(x, x.new_tensor([problem.T]))
        action = float(length(p * width).median()) or 1.0
        self.scales = Scales(width, action / width, float(value.abs().median()) or action, onset)

        def velocity(y: Tensor) -> Tensor:
            t = torch.full_like(y[:, 0], problem.T)
            return self.rates(y, fit(y, t)[1], t)[0]

        loop = linearise(velocity, rest[None], NUDGE * width)[0]
        self._modes = Modes.of(loop, width)
        t = torch.full_like(x[:, 0], problem.T)
        self._feedback: Tensor | None = None
        if problem.dim <= _MOST_LOCAL_DIM:
            usual = self._held(rest[None], fit(rest[None], t[:1])[1], t[:1])
            change = (self._held(x, p, t) - usual).nan_to_num(0, 0, 0)
            rates = torch.linalg.eigvals(change.cpu()).abs().amax(1)
            if rates.quantile(0.9) * problem.T > _UNEVEN_STIFFNESS:
                self._feedback = loop - usual

    def costate(self, laws: Tensor, x: Tensor, t: Tensor) -> Tensor:
        x = x.nan_to_num(0, 0, 0)
        p = self.fit(x, t)[1]
        if self.rests is not None and len(rows := (laws >= 0).nonzero()[:, 0]):
            p = p.index_put((rows,), self.rests(laws[rows], x[rows])[1])
        return p

    def _held(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        """∂ẋ/∂x (n, d, d) at fixed p."""
        p, t = (v.repeat_interleave(x.shape[1], 0) for v in (p, t))
        return linearise(lambda y: self.rates(y, p, t)[0], x, 1e-6 * self.scales.width)

    def modes_at(self, x: Tensor, p: Tensor, t: Tensor, laws: Tensor) -> Modes:
        """Those at rest, unless the stiffness changes so much that each point needs its own."""
        d, width = x.shape[1], self.scales.width
        if self.rests and d <= _MOST_LOCAL_DIM:  # paths then dwell far from that state of rest
            laws, t = (v.repeat_interleave(d, 0) for v in (laws, t))

            def velocity(y: Tensor) -> Tensor:
                return self.rates(y, self.costate(laws, y, t), t)[0]

            return Modes.of(linearise(velocity, x, NUDGE * width), width)
        if self._feedback is None:
            return self._modes
        return Modes.of(self._held(x, p, t) + self._feedback, width)

    def durations(self, t: Tensor) -> Tensor:
        problem = self.problem
        if not problem.infinite_horizon:
            return t
        rate = problem.discount
        return torch.full_like(t, _DISCOUNTED / rate if rate else LONGEST * problem.T)

    def to_go(self, t: Tensor, elapsed: Tensor) -> Tensor:
        return t if self.problem.infinite_horizon else (t - elapsed).clamp(min=0)

    def rates(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """ẋ and the running cost."""
        energy, _, H_p = self.problem.hamiltonian.derivatives(x, p, t)
        return -H_p, (p * H_p).sum(-1) - energy

    def rollout(
        self,
        x: Tensor,
        t: Tensor,
        tolerance: float,
        most_steps: int,
        shift: Shift | None = None,
        stops: Tensor | None = None,
        laws: Tensor | None = None,
    ) -> Rollouts:
        """From x (n, d) with t (n,) to go, each path in steps of its own that meet `stops`."""
        problem, scales, every = self.problem, self.scales, torch.arange(len(x), device=x.device)
        followed = torch.full_like(every, -1) if laws is None else laws

        def look(rows: Tensor, y: Tensor, elapsed: Tensor) -> _Point:
            to_go = self.to_go(t[rows], elapsed)
            added = shift(rows, elapsed) if shift else 0 * y
            p = self.costate(followed[rows], y, to_go) + added
            velocity, running = self.rates(y, p, to_go)
            return _Point(velocity, elapsed, y, p, added, running)

        def moving(rows: Tensor, now: Tensor, span: Tensor, y: Tensor, halves: int) -> Tensor:
            return look(rows, y, now + halves / 2 * span).velocity

        here = [v.clone() for v in look(every, x, 0 * t)]
        record = [(every, 0 * every, *(v.clone() for v in here[1:]))]
        duration, sizes = self.durations(t), torch.ones_like(every)
        velocity, elapsed, y, p, _, running = here
        size = self.fit(x, t)[0].abs().clamp(min=0.1 * scales.cost)
        h = (tolerance**0.5 / length(velocity / scales.width)).clamp(max=0.01 * problem.T)
        widths = scales.width.repeat(len(x), 1)  # which grow with the way that a path has gone
        soon, spent = scales.onset or problem.T, torch.zeros_like(t)
        is_lost = ~(velocity.sum(-1) + running).isfinite()
        stride = max(tolerance, _SHORTEST_STRIDE**3) ** (1 / 3)
        shown = 0.0 if stops is None else float(stops[-2])
        tail = Tail(problem.T, min(_SETTLED, tolerance) * size, shown)
        for _ in range(most_steps + len(problem.hamiltonian.breaks)):
            rows = ((elapsed < duration) & ~is_lost & ~tail.is_over).nonzero()[:, 0]
            if not len(rows) or is_overdue():
                break
            now = elapsed[rows]
            stop = self.next_stop(t[rows], now, duration[rows])
            if settles(self.problem):
                stop = stop.minimum(tail.look_at[rows])
            if stops is not None:
                stop = stop.minimum(stops[torch.bucketize(now, stops, right=True)])
            later = (now + h[rows]).minimum(stop)
            span = later - now

            modes = self.modes_at(y[rows], p[rows], self.to_go(t[rows], now), followed[rows])
            step = modes.step(partial(moving, rows, now, span), y[rows], velocity[rows], span)
            both = look(rows.repeat(2), torch.cat(step[:2]), torch.cat([now + span / 2, later]))
            middle, end = map(_Point._make, zip(*(v.chunk(2) for v in both), strict=True))
            cost_error = (running[rows] - 2 * middle.running + end.running).abs() * span / 3
            cost = spent[rows] + span.clamp(max=problem.T) * middle.running.abs()
            error = length(step.error / widths[rows]).maximum(cost_error / size[rows].maximum(cost))
            if problem.may_hide_features.any():
                missed = self._missed(y[rows], end.x, middle.p, self.to_go(t[rows], middle.elapsed))
                error = error.maximum(missed * span)
            error = (error / tolerance).nan_to_num(math.inf)
            took = error <= 1
            moved = rows[took]
            for i, node in enumerate((middle, end)):
                record.append((moved, sizes[moved] + i, *(v[took] for v in node[1:])))
            for mine, theirs in zip(here, end, strict=True):
                mine[moved] = theirs[took]
            sizes[moved] += 2
            spent[moved] += (span * middle.running.abs() * (-problem.discount * now).exp())[took]
            widths[moved] = widths[moved].maximum(0.1 * (y[moved] - x[moved]).abs())
            following = span * (0.8 * error ** (-1 / 3)).clamp(0.1, 3)
            # A long step could pass a whole feature of the cost.
            way = length((end.x - middle.x) * problem.may_hide_features / widths[rows])
            following = following.fmin(span * stride / way).where(took, following)
            h[rows] = following.where(~took | (later < stop), following.maximum(h[rows]))
            is_lost[rows] |= running[rows].abs() * soon > _BLOWN_UP * size[rows]
            is_lost[rows] |= following < 1e-9 * now
            if settles(self.problem):
                tail.update(elapsed, spent)
        finished = elapsed >= duration
        if problem.infinite_horizon:
            faded = (-problem.discount * elapsed).exp() < _SETTLED
            # The error of a fit holds a path a little beside its state of rest, at a small cost.
            small = max(_SETTLED, tolerance / 3) * size.clamp(min=scales.cost)
            settled = tail.is_over | ((running.abs() * problem.T < small) & (elapsed > problem.T))
            finished = faded if problem.discount else settled
        status = torch.where(finished, Status.FOUND, Status.UNFINISHED)
        status[is_lost] = Status.BLOWN_UP
        return self._valued(record, sizes, t, status, followed)

    def _missed(self, a: Tensor, b: Tensor, p: Tensor, t: Tensor) -> Tensor:
        """The relative rate (n,) of what the adjoint would miss, on a step from a to b.

        It sees a steep edge only through ∂H/∂x at three nodes, which must so explain H's change.
        """
        width = self.scales.width
        at = (torch.cat([a, (a + b) / 2, b]), p.repeat(3, 1), t.repeat(3))
        H, H_x = (v.chunk(3) for v in self.problem.hamiltonian.derivatives(*at)[:2])
        explained = ((H_x[0] + 4 * H_x[1] + H_x[2]) * (b - a)).sum(-1) / 6
        action = length((p.abs() + self.scales.momentum) * width)
        return (H[2] - H[0] - explained).abs() / action / (length((b - a) / width) + _ABRUPT)

    def next_stop(self, t: Tensor, now: Tensor, duration: Tensor) -> Tensor:
        if self.problem.infinite_horizon:
            return duration
        stop = (now + _ENDGAME * (t - now + self.scales.onset)).minimum(duration)
        if breaks := self.problem.hamiltonian.breaks:
            ahead = t[:, None] - t.new_tensor(breaks)
            stop = stop.minimum(ahead.where(ahead > now[:, None], math.inf).amin(1))
        return stop

    def ending(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        """The cost after a rollout, and its gradient.

        A path that has settled costs no more, wherever it is. ψ must have no say in that, or it
        would confirm its own guess of where paths can end.
        """
        if settles(self.problem):
            return 0 * t, torch.zeros_like(x)
        return self.fit(x, t) if self.problem.infinite_horizon else self.problem.initial(x)

    def _valued(
        self,
        record: list[tuple[Tensor, ...]],
        sizes: Tensor,
        t: Tensor,
        status: Tensor,
        laws: Tensor,
    ) -> Rollouts:
        owners, places, *columns = map(torch.cat, zip(*record, strict=True))
        last = sizes.cumsum(0) - 1
        order = ((last - sizes + 1)[owners] + places).argsort()
        elapsed, x, p, shift, running = (column[order] for column in columns)
        value = self._summed(running, self.ending(x[last], t)[0], elapsed, sizes)
        return Rollouts(Nodes(elapsed, x, p, shift, running, value, p), sizes, t, status, laws)

    def bias(self, paths: Rollouts) -> Tensor:
        """By how much (n,) the costs exceed those of the problem as it was typed."""
        if self.added_cost is None:
            return 0 * paths.t
        nodes = paths.nodes
        t = self.to_go(paths.t[paths.owner], nodes.elapsed)
        rate = self.added_cost(nodes.x, nodes.costate, t)
        return self._summed(rate, 0 * paths.t, nodes.elapsed, paths.sizes)[paths.first].nan_to_num()

    def _summed(self, running: Tensor, ending: Tensor, elapsed: Tensor, sizes: Tensor) -> Tensor:
        """The discounted cost from each node on."""
        value, last, rate = torch.zeros_like(running), sizes.cumsum(0) - 1, self.problem.discount
        value[last] = ending
        for back in range(0, int(sizes.max()) - 1, 2):
            end = last[sizes - 1 > back] - back
            a, b, c = (running[end - i] for i in (2, 1, 0))
            h = elapsed[end] - elapsed[end - 2]
            for i, costs in ((2, (a, b, c)), (1, (b, (6 * b + 3 * c - a) / 8, c))):
                later = (-rate * h * i / 2).exp() * value[end]
                value[end - i] = discounted_sum(*costs, h * i / 2, rate) + later
        return value

    def sampled(
        self, x: Tensor, steps: int, duration: float, tolerance: float, most_steps: int
    ) -> Rollout:
        """From physical time 0: the states and controls at equal steps, and the whole cost.

        A path that blows up is NaN from then on. If it does so, or does not settle, it costs inf.
        """
        times = torch.linspace(0, duration, steps + 1, dtype=x.dtype, device=x.device)
        t = torch.full_like(x[:, 0], self.problem.T)
        stops = torch.cat([times, times.new_tensor([torch.inf])])
        paths = self.rollout(x, t, tolerance, most_steps + steps, stops=stops)
        which = torch.arange(len(x), device=x.device).repeat(steps + 1)
        when = times.repeat_interleave(len(x))
        states = paths.at(paths.nodes.x, which, when)
        p = self.fit(states, self.to_go(t[which], when))[1]
        controls = self.problem.system.inputs(states, p, when)
        is_seen = paths.finished[which] | (when <= paths.nodes.elapsed[paths.last][which])
        states, controls = (
            v.where(is_seen[:, None], torch.nan).unflatten(0, (-1, len(x)))
            for v in (states, controls)
        )
        return Rollout(times, states, controls, paths.cost - self.bias(paths))


def loop_of(
    problem: Prepared, field: Field, fit: Fitted | None = None, smoothing: float = 1
) -> ClosedLoop:
    """Under the policy of ψ, or of another `fit` in its place; with this share of the smoothing."""
    soft = softened(problem, smoothing).looked_at_for(field.frame.end)
    loop = ClosedLoop(soft, fit or field.compiled(is_repeated=True), field.frame)
    loop.added_cost = added_cost(problem, smoothing)
    return loop
