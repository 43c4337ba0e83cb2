"""Sample paths of the closed loop with noise, and the expected cost of its law.

A path's cost, less the noise's share ∫∇ψ·σdW of it, has the same mean. By Itô's formula that is

    ψ(x, t) + ∫ defect dτ + (g − ψ) at the end,

and this form is the one computed. So both the variance and the bias of the steps shrink with the
error of ψ. The adjoint of the closed loop gives the gradient in the same form.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.ode import Modes, length
from hjdc.pointwise.closed_loop import ClosedLoop, Shift
from hjdc.pointwise.defect import defect, random_probes
from hjdc.problem import Noise

# An infinite horizon is followed for so many times T, or for so many e-foldings of the discount.
_FOLLOWED, _DISCOUNTED = 2, 4
_LEAST_MOVE = 0.02  # widths: a step's error is measured against its move, or against this
_RESOLVED = 48  # e-foldings over T: steps follow slower modes, and pass over faster ones
# Of T, without and with thin layers. A long first step would pass over an error at its start.
_FIRST = (1 / 24, 1 / 256)
_MOST_STEPS = 300  # at a coarseness of 1, with rejected ones
_MOST_PROBES = 16  # so that the work of a step does not grow with d


class _Node(NamedTuple):
    x: Tensor
    p: Tensor  # what the law acts on: ∇ψ + shift
    shift: Tensor
    t: Tensor  # the time to go
    elapsed: Tensor
    velocity: Tensor
    running: Tensor

    def take(self, rows: Tensor) -> "_Node":
        return _Node(*(tensor[rows] for tensor in self))


class _Step(NamedTuple):
    """Of some of the paths."""

    rows: Tensor
    start: _Node
    end: _Node
    increments: Tensor  # of the Brownian motions
    bend: Tensor  # Heun's correction


class Corrections(NamedTuple):
    """At J nodes of each of n paths: what one path adds to ψ and ∇ψ. A lost path's are NaN."""

    t: Tensor  # (n, J)
    x: Tensor  # (n, J, d)
    value: Tensor
    gradient: Tensor
    steps: Tensor  # (n,)


@dataclass
class NoisyLoop:
    """In a step, the state moves by about `coarseness` widths and e-foldings at most."""

    loop: ClosedLoop
    coarseness: float
    probes: int = 1  # of the trace
    has_layers: bool = False  # thin ones, which a path leaves at once

    @property
    def problem(self) -> Prepared:
        return self.loop.problem

    @property
    def noise(self) -> Noise:
        assert self.problem.noise is not None
        return self.problem.noise

    @property
    def work(self) -> int:
        """The evaluations of ψ in a step."""
        return 8 + 2 * self.probes

    def durations(self, t: Tensor) -> Tensor:
        if not self.problem.infinite_horizon:
            return t
        longest = _DISCOUNTED / self.problem.discount if self.problem.discount else math.inf
        return torch.full_like(t, min(_FOLLOWED * self.problem.T, longest))

    def _node(self, x: Tensor, t: Tensor, elapsed: Tensor, shift: Tensor) -> _Node:
        to_go = self.loop.to_go(t, elapsed)
        p = self.loop.fit(x.nan_to_num(0, 0, 0), to_go)[1] + shift
        return _Node(x, p, shift, to_go, elapsed, *self.loop.rates(x, p, to_go))

    def _modes(self, node: _Node) -> Modes:
        return self.loop.modes_at(node.x, node.p, node.t, torch.full_like(node.t, -1))

    def _increments(self, h: Tensor, generator: torch.Generator) -> Tensor:
        normal = torch.randn(len(h), self.noise.size, generator=generator, dtype=torch.float32)
        return h.sqrt()[:, None] * normal.to(h)

    def _step(
        self, start: _Node, t: Tensor, later: Tensor, shift: Tensor, increments: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Euler's change of x, and Heun's correction to it."""
        modes, h = self._modes(start), later - start.elapsed
        kick = self.noise.kick(start.x, start.t - h / 2, increments)
        change = modes.euler(start.velocity, h, kick)
        rise = self._node(start.x + change, t, later, shift).velocity - start.velocity
        return change, modes.heun(change, rise, h)

    def _roughness(self, start: _Node, change: Tensor, bend: Tensor, increments: Tensor) -> Tensor:
        """Of a step, in proportion to its length: see `coarseness`."""
        width = self.loop.scales.width.maximum((start.x - self.loop.rest).abs() / 2)
        growth = 0 * change  # of the noise, within the step
        if not self.noise.is_additive:
            here, there = (self.noise.kick(start.x + v, start.t, increments) for v in (0, change))
            growth = there - here
        if (axes := self.loop.axes) is not None:
            change, bend, growth = change @ axes, bend @ axes, growth @ axes
            width = (width.square() @ axes.square()).sqrt()
        move = length(change / width) / math.sqrt(change.shape[1])
        # In many dimensions, the error of one quick coordinate must not hide among the others.
        unit = change.abs() + (move[:, None] / 2 + _LEAST_MOVE) * width
        worst = (2 * (bend / unit).abs()).maximum((growth / unit).square()).amax(1)
        return move.maximum(worst).nan_to_num(math.inf)

    def steps(
        self, x: Tensor, t: Tensor, stops: Tensor, seed: int, shift: Shift | None = None
    ) -> Iterator[_Step]:
        """From x (n, d) with t (n,) to go, through the elapsed times `stops` (n, K) to the last.

        A step is tried with other noise than it is taken with, since to reject a step for its own
        noise would bias the paths.
        """
        loop, generator = self.loop, torch.Generator().manual_seed(seed)
        every = torch.arange(len(x), device=x.device)

        def added(rows: Tensor, elapsed: Tensor) -> Tensor:
            return shift(rows, elapsed) if shift else torch.zeros_like(x[rows])

        here = _Node(*(v.clone() for v in self._node(x, t, 0 * t, added(every, 0 * t))))
        fastest = self._modes(here).rates.abs().amax(-1)
        h = (self.coarseness / fastest).clamp(max=self.problem.T).expand_as(t).clone()
        longest = h.clamp(min=self.coarseness * self.problem.T / _RESOLVED)
        longest = longest.clamp(max=self.coarseness * self.problem.T / 2)
        h = h.clamp(max=self.coarseness * self.problem.T * _FIRST[self.has_layers])
        is_sound = here.running.isfinite()
        for _ in range(math.ceil(_MOST_STEPS / self.coarseness) + stops.shape[1]):
            if not len(rows := ((here.elapsed < stops[:, -1]) & is_sound).nonzero()[:, 0]):
                return
            start = here.take(rows)
            now = start.elapsed
            stop = stops[rows].where(stops[rows] > now[:, None], math.inf).amin(1)
            stop = stop.minimum(loop.next_stop(t[rows], now, stop).where(start.t > 0, stop))
            soon = self.coarseness * (start.t + (loop.scales.onset or math.inf))
            wanted = h[rows].minimum(longest[rows]).minimum(soon)
            later = (now + wanted).where(now + 1.1 * wanted < stop, stop)

            trial = self._increments(later - now, generator)
            tried = self._step(start, t[rows], later, added(rows, later), trial)
            ratio = self._roughness(start, *tried, trial) / self.coarseness
            following = (later - now) * (0.7 / ratio).clamp(0.2, 2)
            h[rows] = following.where((ratio > 1) | (later < stop), following.maximum(wanted))
            if not len(took := (ratio <= 1).nonzero()[:, 0]):
                continue

            rows, start, later = rows[took], start.take(took), later[took]
            increments = self._increments(later - start.elapsed, generator)
            change, bend = self._step(start, t[rows], later, added(rows, later), increments)
            end = self._node(start.x + change + bend, t[rows], later, added(rows, later))
            for mine, theirs in zip(here, end, strict=True):
                mine[rows] = theirs
            is_sound[rows] = (end.running + end.velocity.sum(-1)).isfinite()
            yield _Step(rows, start, end, increments, bend)

    def _probes(self, count: int, like: Tensor, generator: torch.Generator) -> Tensor:
        """Random signs measure a diagonal Hessian's trace exactly, so they go along ψ's axes."""
        probes = random_probes(count, like, self.noise.size, generator)
        return probes if self.loop.axes is None else probes @ self._turn

    @functools.cached_property
    def _turn(self) -> Tensor:
        """The rotation of the Brownian motions that brings the columns of σ nearest to the axes."""
        assert self.loop.axes is not None
        rest = self.loop.rest[None]
        columns = self.noise.matrix(rest, 0 * rest[:, 0])[0].T @ self.loop.axes
        strongest = length(columns.T).topk(min(columns.shape)).indices
        square = torch.zeros(len(columns), len(columns)).to(rest)
        square[: len(strongest)] = columns.T[strongest]
        left, _, right = torch.linalg.svd(square)
        return left @ right

    def _defect(self, step: _Step, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """At a random time within the step, so that no rate of change in ψ can escape it."""
        start, h = step.start, step.end.elapsed - step.start.elapsed
        share = torch.rand(len(h), generator=generator, dtype=h.dtype).to(h)
        bridge = self._increments(share * (1 - share) * h, generator)
        kick = self.noise.kick(start.x, start.t - h / 2, share[:, None] * step.increments + bridge)
        x = start.x + self._modes(start).euler(start.velocity, share * h, kick)
        x = x + share[:, None].square() * step.bend
        t, shift = start.t.lerp(step.end.t, share), start.shift.lerp(step.end.shift, share[:, None])
        probes = self._probes(self.probes, h, generator)
        # The last step may be far shorter than the time in which ψ changes.
        span = h.clamp(min=self.coarseness * (self.loop.scales.onset or self.problem.T) / 16)
        at = (self.problem, self.loop.fit, x, t, shift)
        value, gradient = defect(*at, probes, span, self.loop.scales.width)
        return value, gradient

    def _back(self, step: _Step, later: Tensor, forcing: Tensor) -> Tensor:
        """The correction of ∇ψ at the step's start, from the `later` one at its end."""
        problem, start, h = self.problem, step.start, step.end.elapsed - step.start.elapsed
        if not self.noise.is_additive:
            later = later + problem.noise_slope((0,), start.x, start.t, step.increments, later)[0]

        def rate(node: _Node, own: Tensor) -> Tensor:
            change = self.loop.adjoint(own - node.shift, *node[:4], torch.full_like(h, -1))[1]
            return forcing + change - problem.discount * own

        modes = self._modes(start).adjoint(problem.discount)
        slope = rate(step.end, later)
        change = modes.euler(slope, h)
        return later + change + modes.heun(change, rate(start, later + change) - slope, h)

    def _ending(self, x: Tensor, t: Tensor, usual_defect: Tensor) -> tuple[Tensor, Tensor]:
        """The corrections at the end of a path."""
        problem, fit = self.problem, self.loop.fit
        if not problem.infinite_horizon:
            (g, slope), (value, gradient) = problem.initial(x), fit(x.nan_to_num(0, 0, 0), 0 * t)
            return g - value, slope - gradient
        if problem.discount:  # the path has forgotten its start, and goes on as it did lately
            return usual_defect / problem.discount, 0 * x
        return -fit(self.loop.rest[None], t[:1])[0] + 0 * t, 0 * x  # at rest nothing is paid

    def corrections(
        self, x: Tensor, t: Tensor, marks: Tensor, seed: int, shift: Shift | None = None
    ) -> Corrections:
        """At the last nodes up to the `marks` (n, J), which are shares of a path's duration."""
        generator, discount = torch.Generator().manual_seed(seed + 1), self.problem.discount
        duration, last, reached = self.durations(t), x.clone(), torch.zeros_like(t)
        marks = marks * duration[:, None] / (1 + self.problem.infinite_horizon)
        record, late_defect, counts = [], torch.zeros_like(t), torch.zeros_like(t)
        for step in self.steps(x, t, duration[:, None], seed, shift):
            rows, defects = step.rows, self._defect(step, generator)
            record.append((step, *defects))
            late = step.end.elapsed - step.start.elapsed.maximum(duration[rows] / 2)
            late_defect[rows] += defects[0] * late.clamp(min=0) / (duration[rows] / 2)
            last[rows], reached[rows] = step.end.x, step.end.elapsed
            counts[rows] += 1

        value, gradient = self._ending(last, t, late_defect)
        value = value.where(reached >= duration, math.nan)
        ends = (self.loop.to_go(t, reached), last, value, gradient)
        found = [v[:, None].repeat_interleave(marks.shape[1], 1) for v in ends]
        for step, own, forcing in reversed(record):
            rows, start, h = step.rows, step.start, step.end.elapsed - step.start.elapsed
            weight = -(-discount * h).expm1() / discount if discount else h
            value[rows] = weight * own + (-discount * h).exp() * value[rows]
            gradient[rows] = self._back(step, gradient[rows].nan_to_num(0, 0, 0), forcing)
            which, mark = (marks[rows] < step.end.elapsed[:, None]).nonzero(as_tuple=True)
            for kept, new in zip(
                found, (start.t, start.x, value[rows], gradient[rows]), strict=True
            ):
                kept[rows[which], mark] = new[which]
        return Corrections(*found, counts)  # type: ignore[call-arg]

    def sampled(
        self, x: Tensor, steps: int, duration: float, seed: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """As `ClosedLoop.sampled`. Of an infinite horizon, ψ gives the rest of the cost."""
        problem = self.problem
        t, cost = torch.full_like(x[:, 0], problem.T), torch.zeros_like(x[:, 0])
        times = torch.linspace(0, duration, steps + 1, dtype=x.dtype, device=x.device)
        states = x.new_full((steps + 1, *x.shape), math.nan)
        states[0] = x
        for rows, start, end, *_ in self.steps(x, t, times.expand(len(x), -1), seed):
            costs = (
                node.running * (-problem.discount * node.elapsed).exp() for node in (start, end)
            )
            cost[rows] += (end.elapsed - start.elapsed) * sum(costs) / 2
            place = torch.searchsorted(times, end.elapsed)
            is_shown = times[place] == end.elapsed
            states[place[is_shown], rows[is_shown]] = end.x[is_shown]
        ending = (
            self.loop.fit(states[-1], t)
            if problem.infinite_horizon
            else problem.initial(states[-1])
        )
        cost += math.exp(-problem.discount * duration) * ending[0]
        flat, when = states.flatten(0, 1), times.repeat_interleave(len(x))
        p = self.loop.fit(flat, self.loop.to_go(t.repeat(steps + 1), when))[1]
        controls = problem.system.inputs(flat, p, when).unflatten(0, states.shape[:2])
        return times, states, controls, cost.nan_to_num(math.inf, math.inf)

    def with_enough_probes(self, x: Tensor, t: Tensor) -> "NoisyLoop":
        """With as many as give the least variance for the work, as measured at these points."""
        generator, scales, columns = (
            torch.Generator().manual_seed(0),
            self.loop.scales,
            self.noise.size,
        )
        h = torch.full_like(t, self.coarseness * (scales.onset or self.problem.T) / 4)

        def slope() -> Tensor:
            probes = self._probes(1, t, generator)
            at = (self.problem, self.loop.fit, x, t, 0.0)
            value, gradient = defect(*at, probes, h, scales.width)
            return torch.column_stack([value, gradient * scales.width]).nan_to_num(0, 0, 0)

        one, other = slope(), slope()
        variance, signal = (one - other).square().sum() / 2, (one * other).sum().clamp(min=1e-300)
        best = 2 * math.sqrt(variance / signal + 1e-9)
        count = columns if best > columns / 3 else math.ceil(best)  # with all, no variance is left
        most = columns if self.problem.is_quadratic and self.noise.is_additive else _MOST_PROBES
        return replace(self, probes=min(count, most))
