"""Rollouts in equal steps of RK4, and the record of any closed loop."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjdc.ode import rk4
from hjdc.problem import Problem

STEPS = 400  # that are shown of a path, unless the user or a sample time says otherwise


@dataclass
class Rollout:
    """n paths in physical time. One that ends early stays at its end, and one that blows up is NaN.

    A law gives tensors, and a `Solution` gives them in the form of the starts.
    """

    times: Any  # (steps + 1,)
    states: Any  # (steps + 1, n, d)
    controls: Any  # (steps + 1, n, m)
    cost: Any  # (n,)
    duration: Any = None  # (n,); by default, all of the times
    violation: Any = None  # (n,): the most by which a constraint is broken, as a share of its scale

    def __post_init__(self) -> None:
        if self.duration is None:
            self.duration = self.times[-1].repeat(len(self.cost))
        if self.violation is None:
            self.violation = torch.zeros_like(self.cost)


class Trajectory(NamedTuple):
    """n paths of S equal steps."""

    times: Tensor  # (S + 1, n), physical
    states: Tensor  # (S + 1, n, d)
    inputs: Tensor  # (S, n, m), at the start of each step
    costs: Tensor  # (S, n), the running cost over each step

    def take(self, paths: Tensor) -> "Trajectory":
        return Trajectory(*(part[:, paths] for part in self))

    def first(self, steps: int) -> "Trajectory":
        times, states, inputs, costs = self
        return Trajectory(times[: steps + 1], states[: steps + 1], inputs[:steps], costs[:steps])

    def put(self, paths: Tensor, other: "Trajectory") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[:, paths] = theirs


def rollout(
    rates: Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]],
    policy: Callable[[int, Tensor, float], Tensor],
    x: Tensor,
    times: Tensor,
    holds: bool,
) -> Trajectory:
    """From x (n, d) over the equally spaced physical `times` (S + 1, n). It keeps any graph.

    `rates` gives ẋ and the running cost. `policy` gives the inputs from the step's number, the
    states and the share of the step that has passed. If it `holds`, it is asked once in a step.
    """
    h = times[1] - times[0]
    no_cost = torch.zeros_like(times[0])
    states, inputs, costs = [x], list[Tensor](), []

    def rate(i: int, y: Sequence[Tensor], share: float) -> Sequence[Tensor]:
        applied = inputs[i] if holds or not share else policy(i, y[0], share)
        return rates(y[0], applied, times[i] + share * h)

    for i in range(len(times) - 1):
        inputs.append(policy(i, x, 0.0))
        x, cost = rk4(functools.partial(rate, i), (x, no_cost), h)
        states.append(x)
        costs.append(cost)
    return Trajectory(times, *map(torch.stack, (states, inputs, costs)))


def simulate(
    rates: Callable[[Tensor, Tensor, Tensor], Sequence[Tensor]],
    problem: Problem,
    law: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    steps: int,
) -> Rollout:
    """Over the whole horizon, under a smooth law of x and a time (1,)."""
    times = torch.linspace(0, problem.T, steps + 1, dtype=x.dtype, device=x.device)

    def policy(i: int, y: Tensor, share: float) -> Tensor:
        return law(y, times[i, None] + share * times[1])

    path = rollout(rates, policy, x, times[:, None].expand(-1, len(x)), holds=False)
    controls = torch.cat([path.inputs, law(path.states[-1], times[-1:])[None]])
    return Rollout(times, path.states, controls, path.costs.sum(0) + problem.g(path.states[-1]))
