"""The error of a fit at (x, t), from one characteristic that lands nearby. No Jacobian is needed.

A sweep follows the flow back from (x, ∇ψ), restarts at the foot on ∇g, and goes forward to some x′.
There the error of ψ is known exactly, and at x it is the same up to second order. An unstable flow
is swept segment by segment, each restarting on the corrected ψ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.deadline import is_overdue
from hjdc.base.workers import chunks, in_batches
from hjdc.ode import RK4, Fitted, State, flow, launch, length

Move = Callable[[State, Tensor, Tensor], State]  # from some times to others
# In the units of x and p. Over such a miss the error of a smooth fit hardly changes, nor that of
# one with kinks.
_NEAR, _NEAR_A_KINK = 0.03, 1e-3
_ROUGH = 1e-4  # the integrator's tolerance in the first sweeps, whose own error is larger
_LEAST_GAIN = 0.6  # of the change: sweeps that leave more are slower than Newton's method
_MOST_SWEEPS = 24
_QUICK_STEPS = (1, 2, 3, 4, 6, 8)  # of RK4: with more, the adaptive flow is as cheap


def quick_moves(
    problem: Prepared, sample: State, t: Tensor, span: float, unit: Tensor, accuracy: float
) -> tuple[Move, Move] | None:
    """The fewest steps of RK4 that follow all of the sample, from times t, for this long."""
    H = problem.hamiltonian
    if H.breaks or problem.switches:
        return None

    def move(steps: int) -> Move:
        def in_parts(state: State, start: Tensor, end: Tensor) -> State:
            def advance(part: slice) -> State:
                return RK4().advance(H, state.take(part), start[part], (end - start)[part], steps)

            return in_batches(advance, chunks(*state.x.shape), H.is_traced)

        return in_parts

    start = t.clamp(max=problem.T - span)
    exact = flow(H, sample, start, start + span, accuracy / 30)
    for steps in _QUICK_STEPS:
        found = move(steps)(sample, start, start + span)
        gaps = torch.cat([found.x - exact.x, found.p - exact.p], -1) / unit
        # A fit's values are several times better than its gradients.
        rise = found.action - exact.action - (exact.p * (found.x - exact.x)).sum(-1)
        rise = 5 * rise.abs() / torch.mul(*unit.chunk(2)).norm()
        if gaps.square().mean(-1).sqrt().maximum(rise).max() < accuracy:
            return move(math.ceil(steps / 2)), move(steps)
    return None


@dataclass
class Sweeper:
    """x is (n, d) and t is (n,). `unit` (2d,) holds the sizes of x and p."""

    problem: Prepared
    fit: Fitted
    segments: int
    unit: Tensor
    most_steps: int  # of the integrator, in a segment
    quick: tuple[Move, Move] | None  # back and forward, if a few fixed steps are accurate enough

    def estimate(
        self, at: State, t: Tensor, accuracy: float, has_kinks: bool = False
    ) -> tuple[State, Tensor]:
        """u and ∇u from ψ and ∇ψ, well enough to tell their error; and where that succeeded."""
        shifts = at.p.new_zeros(self.segments, *at.p.shape)
        every = torch.ones_like(t).bool()
        moves = self.quick or (self._adaptive(accuracy),) * 2
        near = _NEAR_A_KINK if has_kinks else _NEAR
        return self._repeat(at, t, shifts, every, moves, lambda miss, _: miss < near)

    def converge(self, at: State, t: Tensor, tolerance: float) -> tuple[State, Tensor]:
        """The same, to this tolerance whatever the fit. Rough sweeps come as near as they can."""
        shifts = at.p.new_zeros(self.segments, *at.p.shape)
        every = torch.ones_like(t).bool()
        rough = self.quick or (self._adaptive(_ROUGH),) * 2
        limit = max(tolerance, _ROUGH / 10)
        is_near = self._repeat(
            at, t, shifts, every, rough, lambda miss, left: (left < limit) & (miss < _NEAR)
        )[1]

        def is_done(miss: Tensor, left: Tensor) -> Tensor:
            return (left < tolerance) & (miss < 30 * tolerance)

        # An error on the way back only adds to the miss.
        tight = self._adaptive(10 * tolerance), self._adaptive(tolerance)
        return self._repeat(at, t, shifts, is_near, tight, is_done)

    def _adaptive(self, accuracy: float) -> Move:
        H = self.problem.hamiltonian
        return lambda state, start, end: flow(H, state, start, end, accuracy, self.most_steps)

    def _repeat(
        self,
        at: State,
        t: Tensor,
        shifts: Tensor,
        among: Tensor,
        moves: tuple[Move, Move],
        is_done: Callable[[Tensor, Tensor], Tensor],
    ) -> tuple[State, Tensor]:
        """Sweep some points, back and forward by these moves. `shifts` are improved in place."""
        rise = torch.zeros_like(t)
        done = torch.zeros_like(among)
        rows = among.nonzero()[:, 0]
        last = torch.full_like(t[rows], math.inf)
        for count in range(_MOST_SWEEPS):
            if not len(rows) or is_overdue():
                break
            old = shifts[:, rows]
            shifts[:, rows], rise[rows], miss = self._sweep(at.take(rows), t[rows], old, *moves)
            change = length((shifts[:, rows] - old) / self.unit.chunk(2)[1]).amax(0)
            # What further sweeps would still change, if they go on shrinking at this rate.
            left = change * ((2 * change / last).nan_to_num().clamp(0.05, 1) if count else 1)
            done[rows] = is_done(miss, left)
            goes_on = ~done[rows] & (change < _LEAST_GAIN * last)
            rows, last = rows[goes_on], change[goes_on]
        shift = shifts[self._last(t), torch.arange(len(t), device=t.device)]
        found = State(at.x, at.p + shift, at.action + rise)
        return found, done & found.finite()

    def _last(self, t: Tensor) -> Tensor:
        """The segment of [0, T] in which each time lies, from 0."""
        return ((t / self.problem.T * self.segments).ceil().long() - 1).clamp(0, self.segments - 1)

    def _sweep(
        self, at: State, t: Tensor, shifts: Tensor, back: Move, forward: Move
    ) -> tuple[Tensor, Tensor, Tensor]:
        """∇u − ∇ψ at each segment's end (K, n, d), u − ψ at x, and the worst miss in x and ∇ψ."""
        span = self.problem.T / self.segments
        last = self._last(t)

        def fitted(x: Tensor, times: Tensor) -> State:
            value, gradient = self.fit(x.nan_to_num(0, 0, 0), times)
            return State(x, gradient, value)

        here = at.map(torch.clone)
        legs = list[tuple[Tensor, Tensor, Tensor, State]]()
        for j in range(int(last.max()), -1, -1):
            rows = (last >= j).nonzero()[:, 0]
            stop = t[rows].where(last[rows] == j, (j + 1) * span)
            end = here.take(rows)
            start = torch.full_like(stop, j * span)
            foot = back(end._replace(p=end.p + shifts[j, rows]), stop, start).x
            here.put(rows, fitted(foot, start) if j else launch(self.problem, foot))
            legs.insert(0, (rows, start, stop, end))
        found, rise, miss = torch.zeros_like(shifts), torch.zeros_like(t), torch.zeros_like(t)
        for j, (rows, start, stop, end) in enumerate(legs):
            landed = forward(here.take(rows), start, stop)
            there = fitted(landed.x, stop)
            gap = end.x - landed.x
            found[j, rows] = shift = landed.p - there.p
            rise[rows] = landed.action - there.action + (shift * gap).sum(-1)
            # Beside a kink, ∇ψ and its error change much over a short way.
            apart = torch.cat([gap, end.p - there.p], -1) / self.unit
            miss[rows] = miss[rows].maximum(length(apart) / len(self.unit) ** 0.5)
            here.put(rows, State(end.x, end.p + shift, end.action + rise[rows]))
        return found, rise, miss.nan_to_num(math.inf)
