"""Playing the policy of a fit ψ: its closed loop forward, and the gradient of its cost backward.

The state moves by −∂H/∂p at p = ∇ψ, so a stable loop is stable here, whatever its characteristics
do. The cost of a play exceeds u only to second order in the error of ∇ψ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.prepared import Prepared
from hjdc.autodiff.derivatives import linearise
from hjdc.ode.exponential import Modes, discounted_sum
from hjdc.ode.state import Fitted, length, spread
from hjdc.pointwise.trajectories import AdaptiveTrajectories, Nodes
from hjdc.problem.control import ControlHamiltonian
from hjdc.reading.formula import count

Shift = Callable[[Tensor, Tensor], Tensor]  # paths, elapsed times -> what is added to ∇ψ
_NUDGE = 2e-3  # widths, for ∇²ψ: a network in single precision is then right to three digits
_DEAREST = 1e5  # times the cost foreseen: a path that runs up so much has blown up
# Paths get linear parts of their own if the rate changes by more than this over T in the region,
# but only in so few dimensions that the eigenvectors cost less than the steps that they save.
_UNEVEN_STIFFNESS, _MOST_LOCAL_DIM = 300, 8
_ENDGAME = 0.5  # of the time to go, at most, in a step: the gain may change as its inverse
# An endless play lasts for so many e-foldings of its discount, or else for so many times T. It has
# settled if it then costs less in a time T than this share of the usual cost.
_DISCOUNTED, _UNDISCOUNTED, _SETTLED = 16, 200, 1e-4


def tolerance_for(accuracy: float) -> float:
    """Of a play whose cost and costate have this relative error: it bounds a step of order 2."""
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


class ClosedLoop:
    """`rest` (d,) is where paths spend their time, and so where the loop's linear part is taken."""

    def __init__(self, problem: Prepared, fit: Fitted, rest: Tensor, onset: float) -> None:
        problem.hamiltonian.only.compile()
        self.problem, self.fit = problem, fit
        x = problem.density.draw(256, seed=0).to(rest)
        width, (value, p) = spread(x), fit(x, x.new_tensor([problem.T]))
        action = float(length(p * width).median()) or 1.0
        self.scales = Scales(width, action / width, float(value.abs().median()) or action, onset)

        def velocity(y: Tensor) -> Tensor:
            t = torch.full_like(y[:, 0], problem.T)
            return self._rates(y, fit(y, t)[1], t)[0]

        loop = linearise(velocity, rest[None], _NUDGE * width)[0]
        self._modes, t = Modes.of(loop, width), torch.full_like(x[:, 0], problem.T)
        self._feedback: Tensor | None = None
        if problem.dim <= _MOST_LOCAL_DIM:
            usual = self._held(rest[None], fit(rest[None], t[:1])[1], t[:1])
            change = (self._held(x, p, t) - usual).nan_to_num(0, 0, 0)
            rates = torch.linalg.eigvals(change.cpu()).abs().amax(1)
            if rates.quantile(0.9) * problem.T > _UNEVEN_STIFFNESS:
                self._feedback = loop - usual

    def _held(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        """∂ẋ/∂x (n, d, d) at fixed p."""
        p, t = (v.repeat_interleave(x.shape[1], 0) for v in (p, t))
        return linearise(lambda y: self._rates(y, p, t)[0], x, 1e-6 * self.scales.width)

    def _modes_at(self, x: Tensor, p: Tensor, t: Tensor) -> Modes:
        """Those at rest, unless the stiffness changes so much that each point needs its own."""
        if self._feedback is None:
            return self._modes
        return Modes.of(self._held(x, p, t) + self._feedback, self.scales.width)

    def durations(self, t: Tensor) -> Tensor:
        problem = self.problem
        if not problem.infinite_horizon:
            return t
        rate = problem.discount
        return torch.full_like(t, _DISCOUNTED / rate if rate else _UNDISCOUNTED * problem.T)

    def to_go(self, t: Tensor, elapsed: Tensor) -> Tensor:
        return t if self.problem.infinite_horizon else (t - elapsed).clamp(min=0)

    def _rates(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """ẋ and the running cost."""
        energy, _, H_p = self.problem.hamiltonian.derivatives(x, p, t)
        return -H_p, (p * H_p).sum(-1) - energy

    def play(
        self,
        x: Tensor,
        t: Tensor,
        tolerance: float,
        most_steps: int,
        shift: Shift | None = None,
        stops: Tensor | None = None,
    ) -> AdaptiveTrajectories:
        """From x (n, d) with t (n,) to go, each path in steps of its own that meet `stops`."""
        problem, scales, every = self.problem, self.scales, torch.arange(len(x), device=x.device)

        def look(rows: Tensor, y: Tensor, elapsed: Tensor) -> tuple[Tensor, ...]:
            """ẋ, and the first five columns of `Nodes`."""
            to_go, added = self.to_go(t[rows], elapsed), shift(rows, elapsed) if shift else 0 * y
            p = self.fit(y.nan_to_num(0, 0, 0), to_go)[1] + added
            velocity, running = self._rates(y, p, to_go)
            return velocity, elapsed, y, p, added, running

        duration, here = self.durations(t), [v.clone() for v in look(every, x, 0 * t)]
        record, sizes = [(every, 0 * every, *(v.clone() for v in here[1:]))], torch.ones_like(every)
        velocity, elapsed, y, p, _, running = here
        size = self.fit(x, t)[0].abs().clamp(min=0.1 * scales.cost)
        h = (tolerance**0.5 / length(velocity / scales.width)).clamp(max=0.01 * problem.T)
        widths = scales.width.repeat(len(x), 1)  # which grow with the way that a path has gone
        soon, spent = scales.onset or problem.T, torch.zeros_like(t)
        is_lost = ~(velocity.sum(-1) + running).isfinite()
        for _ in progress.counted("playing", range(most_steps + len(problem.hamiltonian.breaks))):
            if not len(rows := ((elapsed < duration) & ~is_lost).nonzero()[:, 0]):
                break
            now = elapsed[rows]
            stop = self._next_stop(t[rows], now, duration[rows])
            if stops is not None:
                stop = stop.minimum(stops[torch.bucketize(now, stops, right=True)])
            later = (now + h[rows]).minimum(stop)
            span = later - now

            def moving(
                z: Tensor, halves: int, at: tuple[Tensor, ...] = (rows, now, span)
            ) -> Tensor:
                return look(at[0], z, at[1] + halves / 2 * at[2])[0]

            modes = self._modes_at(y[rows], p[rows], self.to_go(t[rows], now))
            step = modes.step(moving, y[rows], velocity[rows], span)
            both = look(rows.repeat(2), torch.cat(step[:2]), torch.cat([now + span / 2, later]))
            middle, end = zip(*(v.chunk(2) for v in both), strict=True)
            bend = (running[rows] - 2 * middle[5] + end[5]).abs() * span / 3
            error = (
                length(step.error / widths[rows]).maximum(
                    bend
                    / size[rows].maximum(spent[rows] + span.clamp(max=problem.T) * middle[5].abs())
                )
                / tolerance
            )
            error = error.nan_to_num(math.inf)
            took = error <= 1
            moved = rows[took]
            for i, node in enumerate((middle, end)):
                record.append((moved, sizes[moved] + i, *(v[took] for v in node[1:])))
            for mine, theirs in zip(here, end, strict=True):
                mine[moved] = theirs[took]
            sizes[moved] += 2
            spent[moved] += (span * middle[5].abs() * (-problem.discount * now).exp())[took]
            widths[moved] = widths[moved].maximum(0.1 * (y[moved] - x[moved]).abs())
            following = span * (0.8 * error ** (-1 / 3)).clamp(0.1, 3)
            h[rows] = following.where(~took | (later < stop), following.maximum(h[rows]))
            is_lost[rows] |= running[rows].abs() * soon > _DEAREST * size[rows]
            is_lost[rows] |= following < 1e-9 * now
        finished = (elapsed >= duration) & ~is_lost
        if problem.infinite_horizon:
            faded = (-problem.discount * elapsed).exp() < _SETTLED
            settled = running.abs() * problem.T < _SETTLED * size
            finished = ~is_lost & (faded if problem.discount else settled)
        return self._valued(record, sizes, t, finished)

    def _next_stop(self, t: Tensor, now: Tensor, duration: Tensor) -> Tensor:
        if self.problem.infinite_horizon:
            return duration
        stop = (now + _ENDGAME * (t - now + self.scales.onset)).minimum(duration)
        if breaks := self.problem.hamiltonian.breaks:
            ahead = t[:, None] - t.new_tensor(breaks)
            stop = stop.minimum(ahead.where(ahead > now[:, None], math.inf).amin(1))
        return stop

    def _ending(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        """The cost after a play, and its gradient. An endless one has next to nothing left."""
        return self.fit(x, t) if self.problem.infinite_horizon else self.problem.initial(x)

    def _valued(
        self, record: list[tuple[Tensor, ...]], sizes: Tensor, t: Tensor, finished: Tensor
    ) -> AdaptiveTrajectories:
        paths, places, *columns = map(torch.cat, zip(*record, strict=True))
        last, rate = sizes.cumsum(0) - 1, self.problem.discount
        order = ((last - sizes + 1)[paths] + places).argsort()
        elapsed, x, p, shift, running = (column[order] for column in columns)
        value = torch.zeros_like(running)
        value[last] = self._ending(x[last], t)[0]
        for back in range(0, int(sizes.max()) - 1, 2):
            end = last[sizes - 1 > back] - back
            (a, b, c), h = (running[end - i] for i in (2, 1, 0)), elapsed[end] - elapsed[end - 2]
            for i, costs in ((2, (a, b, c)), (1, (b, (6 * b + 3 * c - a) / 8, c))):
                later = (-rate * h * i / 2).exp() * value[end]
                value[end - i] = discounted_sum(*costs, h * i / 2, rate) + later
        return AdaptiveTrajectories(
            Nodes(elapsed, x, p, shift, running, value, p), sizes, t, finished
        )

    def priced(self, plays: AdaptiveTrajectories) -> AdaptiveTrajectories:
        """With the gradient of the cost at every node, by the adjoint of the closed loop."""
        problem, nodes = self.problem, plays.nodes
        H, width = problem.hamiltonian, self.scales.width
        t, costate = self.to_go(plays.t[plays.owner], nodes.elapsed), torch.zeros_like(nodes.p)
        costate[plays.last] = self._ending(nodes.x[plays.last], plays.t)[1]

        def rate(rows: Tensor, own: Tensor) -> Tensor:
            x, p, s = nodes.x[rows], nodes.p[rows], t[rows]
            gap = own - p
            share = (1e-6 / length(gap / self.scales.momentum)[:, None]).clamp(max=1)
            _, H_x, H_p = H.derivatives(
                x.repeat(2, 1), torch.cat([p, p + share * gap]), s.repeat(2)
            )
            (pull, beside), (here, there) = H_x.chunk(2), H_p.chunk(2)
            # How the path would move if the law acted on the costate, and what ψ makes of that.
            turn = (there - here) / share
            reach = _NUDGE / length(turn / width)[:, None].clamp(min=1e-200)
            bent = self.fit((x + reach * turn).nan_to_num(0, 0, 0), s)[1] - p + nodes.shift[rows]
            return -pull - (beside - pull) / share - bent / reach - problem.discount * own

        for back in progress.counted("pricing", range(0, int(plays.sizes.max()) - 1, 2)):
            end = plays.last[plays.sizes - 1 > back] - back

            def moving(own: Tensor, halves: int, end: Tensor = end) -> Tensor:
                return rate(end - halves, own)

            h = nodes.elapsed[end] - nodes.elapsed[end - 2]
            modes = self._modes_at(nodes.x[end - 1], nodes.p[end - 1], t[end - 1])
            step = modes.adjoint(problem.discount).step(
                moving, costate[end], rate(end, costate[end]), h
            )
            costate[end - 1], costate[end - 2] = step.middle, step.end
        return plays.with_costate(costate)


_TIGHT = (3e-5, 5000)  # the tolerance and the most steps of a play: its cost then has six digits


_SHOWN = 3  # times the T of an endless problem: its slowest mode has then lost six digits


@torch.no_grad()
def played(
    loop: ClosedLoop,
    x: Tensor,
    steps: int,
    duration: float | None = None,
    accuracy: tuple[float, int] = _TIGHT,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same for a stiff or endless loop, which takes further steps where it needs them.

    A path that blows up is NaN from then on. If it does so, or does not settle, its cost is inf.
    """
    H = loop.problem.original.hamiltonian
    assert isinstance(H, ControlHamiltonian)
    problem, n, steps = loop.problem, len(x), count(steps, "steps")
    end = duration or problem.T * (_SHOWN if problem.infinite_horizon else 1)
    times = torch.linspace(0, end, steps + 1, dtype=x.dtype, device=x.device)
    t, stops = (
        torch.full_like(x[:, 0], problem.T),
        torch.cat([times, times.new_tensor([torch.inf])]),
    )
    plays = loop.play(x, t, accuracy[0], accuracy[1] + steps, stops=stops)
    paths, when = torch.arange(n, device=x.device).repeat(steps + 1), times.repeat_interleave(n)
    states = plays.at(plays.nodes.x, paths, when)
    controls = H.control(states, loop.fit(states, loop.to_go(plays.t[paths], when))[1], when)
    is_seen = (plays.finished[paths] | (when <= plays.nodes.elapsed[plays.last][paths]))[:, None]
    states, controls = (
        v.where(is_seen, torch.nan).unflatten(0, (-1, n)) for v in (states, controls)
    )
    return times, states, controls, plays.cost
