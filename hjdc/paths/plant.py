"""A law as a controller runs it: it is sampled, its control is held, and that may act late."""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.base.errors import InputError
from hjdc.functions import Replay, linearise
from hjdc.ode import rk4
from hjdc.paths.rollout import STEPS, Rollout
from hjdc.problem import Problem, System

_RATE_PER_STEP = 0.3  # e-foldings or radians of the plant, in a step of RK4
_LEAST_STEPS = 100


class Controller(Protocol):
    def inputs(self, x: Tensor, time: Tensor) -> Tensor: ...
    def time_left(self, x: Tensor, time: Tensor) -> Tensor: ...
    def violation(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor: ...


def _fastest_rate(plant: System, x: Tensor, c: Tensor) -> float:
    x, c = x[:4], c[:4].repeat_interleave(x.shape[1], 0)
    steps = 1e-6 * (x.abs().amax(0) + 1)
    slopes = linearise(lambda y: plant.velocity(y, c, 0 * y[:, 0]), x, steps)
    return float(torch.linalg.eigvals(slopes.nan_to_num(0, 0, 0).cpu()).abs().max())


@torch.no_grad()
def on_a_plant(
    problem: Problem,
    plant: System,
    law: Controller,
    x: Tensor,
    duration: float,
    steps: int | None,
    hold: float | None,
    delay: float,
    most_steps: int = 200_000,
) -> Rollout:
    """From x (n, d) at physical time 0. The first control also acts while it is on its way.

    Without a `hold` or a sample time, the control is renewed at each step of the integrator.
    """
    hold = plant.sample_time if hold is None else hold
    if delay < 0 or (hold is not None and hold <= 0):
        raise InputError(
            f"hold: must be positive, and delay not negative, but got {hold}, {delay}."
        )
    if plant.is_discrete and any(v % 1 for v in (hold or 1, delay, duration)):
        raise InputError("hold, delay and duration: in discrete time they are whole steps.")
    c = law.inputs(x, x.new_zeros(1))
    longest = 1.0
    if not plant.is_discrete:
        rate = _fastest_rate(plant, x, c) if len(x) else 0.0
        longest = 1 / max(rate / _RATE_PER_STEP, (_LEAST_STEPS if hold else 10 * STEPS) / duration)
    hold = hold or longest
    if duration / min(hold, longest) > most_steps:
        raise InputError(
            f"hold: this needs over {most_steps} steps. Try a longer one, or less time."
        )

    def ticks(times: np.ndarray) -> list[int]:
        """Whole numbers, so that two times that are meant to be the same are so."""
        return (
            np.round(times[times < duration * (1 + 1e-10)] / duration * 2**30).astype(int).tolist()
        )

    instants = np.arange(0, duration * (1 + 1e-10), hold)
    is_sampled = plant.sample_time and steps is None
    times = (
        np.union1d(instants, duration)
        if is_sampled
        else np.linspace(0, duration, (steps or STEPS) + 1)
    )
    shown, samples = set(ticks(times)), set(ticks(instants))
    arrivals = dict(zip(ticks(instants + delay), ticks(instants), strict=False))
    rates = Replay("The plant", plant.rates, *([x, c, 0 * x[:, 0]] if len(x) > 2 else []))
    cost, time = torch.zeros_like(x[:, 0]), torch.zeros_like(x[:, 0])
    end, sent, nodes, rows = time + duration, {0: c}, [(x, c, time)], []

    def rate_of(y: Sequence[Tensor], share: float, h: Tensor) -> Sequence[Tensor]:
        velocity, running = rates((0, 1), y[0], c, now := time + share * h)
        return velocity.clone(), running * (-problem.discount * now).exp()

    events = sorted({*shown, *samples, *arrivals})
    for tick, following in pairwise([*events, events[-1]]):
        if tick in samples and tick:
            sent[tick] = law.inputs(x.nan_to_num(0, 0, 0), time)
        if tick in samples and plant.free_time:  # the law has the last word on when to stop
            end = (time + law.time_left(x.nan_to_num(0, 0, 0), time)).where(time < end, end)
        c = sent.pop(arrivals[tick]) if tick in arrivals else c
        if tick in shown:
            rows.append((x, c, x.new_tensor(tick / 2**30 * duration)))
        span = (following - tick) / 2**30 * duration
        count = math.ceil(span / longest - 1e-6)
        for _ in range(count):
            h = (end - time).clamp(0, span / count)
            if plant.is_discrete:
                velocity, running = rate_of([x], 0.0, h := torch.ones_like(h))
                x, cost = x + velocity, cost + running
            else:
                x, cost = rk4(functools.partial(rate_of, h=h), (x, cost), h)
            nodes.append((x, c, time := time + h))
        if is_overdue():
            x = x + math.nan
            break
    if math.inf > problem.T or plant.free_time:
        cost = cost + (-problem.discount * time).exp() * problem.g(x)
    states, controls, clock = map(torch.stack, zip(*rows, strict=True))
    violation = law.violation(*map(torch.stack, zip(*nodes, strict=True)))
    return Rollout(clock, states, controls, cost.nan_to_num(math.inf), time, violation)
