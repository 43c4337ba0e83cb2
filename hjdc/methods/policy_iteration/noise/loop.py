"""Sample paths of the closed loop with noise, each in steps of its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop, Shift
from hjdc.methods.policy_iteration.rollouts.exponential import Modes
from hjdc.ode import Rows, length
from hjdc.paths import Rollout
from hjdc.problem import Noise

_LEAST_MOVE = 0.02  # widths: a step's error is measured against its move, or against this
_RESOLVED = 48  # e-foldings over T: steps follow slower modes, and pass over faster ones
# Of T, without and with thin layers. A long first step would pass over an error at its start.
_FIRST = (1 / 24, 1 / 256)
_MOST_STEPS = 300  # at a coarseness of 1, with rejected ones


@dataclass
class Node(Rows):
    x: Tensor
    p: Tensor  # what the law acts on: ∇ψ + shift
    shift: Tensor
    t: Tensor  # the time to go
    elapsed: Tensor
    velocity: Tensor
    running: Tensor


class Step(NamedTuple):
    """Of some of the paths."""

    rows: Tensor
    start: Node
    end: Node
    increments: Tensor  # of the Brownian motions
    bend: Tensor  # Heun's correction


@dataclass
class NoisyLoop:
    """In a step, the state moves by about `coarseness` widths and e-foldings at most."""

    loop: ClosedLoop
    coarseness: float
    has_layers: bool = False  # thin ones, which a path leaves at once

    @property
    def problem(self) -> Prepared:
        return self.loop.problem

    @property
    def noise(self) -> Noise:
        assert self.problem.noise is not None
        return self.problem.noise

    def _node(self, x: Tensor, t: Tensor, elapsed: Tensor, shift: Tensor) -> Node:
        to_go = self.loop.to_go(t, elapsed)
        p = self.loop.fit(x.nan_to_num(0, 0, 0), to_go)[1] + shift
        return Node(x, p, shift, to_go, elapsed, *self.loop.rates(x, p, to_go))

    def _modes(self, node: Node) -> Modes:
        return self.loop.modes_at(node.x, node.p, node.t, torch.full_like(node.t, -1))

    def _increments(self, h: Tensor, generator: torch.Generator) -> Tensor:
        normal = torch.randn(len(h), self.noise.size, generator=generator, dtype=torch.float32)
        return h.sqrt()[:, None] * normal.to(h)

    def _step(
        self, start: Node, t: Tensor, later: Tensor, shift: Tensor, increments: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Euler's change of x, and Heun's correction to it."""
        modes, h = self._modes(start), later - start.elapsed
        kick = self.noise.kick(start.x, start.t - h / 2, increments)
        change = modes.euler(start.velocity, h, kick)
        rise = self._node(start.x + change, t, later, shift).velocity - start.velocity
        return change, modes.heun(change, rise, h)

    def _roughness(self, start: Node, change: Tensor, bend: Tensor, increments: Tensor) -> Tensor:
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
    ) -> Iterator[Step]:
        """From x (n, d) with t (n,) to go, through the elapsed times `stops` (n, K) to the last.

        A step is tried with other noise than it is taken with, since to reject a step for its own
        noise would bias the paths.
        """
        loop, generator = self.loop, torch.Generator().manual_seed(seed)
        every = torch.arange(len(x), device=x.device)

        def added(rows: Tensor, elapsed: Tensor) -> Tensor:
            return shift(rows, elapsed) if shift else torch.zeros_like(x[rows])

        here = Node(*(v.clone() for v in self._node(x, t, 0 * t, added(every, 0 * t))))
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
            yield Step(rows, start, end, increments, bend)

    def sampled(self, x: Tensor, steps: int, duration: float, seed: int) -> Rollout:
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
        return Rollout(times, states, controls, cost.nan_to_num(math.inf, math.inf))
