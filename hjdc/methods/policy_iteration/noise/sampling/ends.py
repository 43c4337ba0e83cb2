"""From the network to ψ: where a path ends or may stop, and where u is far larger than usual."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.model import Transform
from hjdc.problem import Problem


@dataclass(frozen=True)
class Ends(Transform):
    """The network is the cost of going on, compressed about a `level`.

    With a `problem`, ψ is g wherever that is less and stopping is allowed, and at the horizon.
    """

    level: float = 0.0
    problem: Problem | None = None
    margin: float = 0.0  # where the two nearly tie, the fit's error must not decide
    ceiling: float | None = None  # g's greatest value, if waiting there is free and can only gain

    def numbers(self) -> dict[str, float | None]:
        return {
            "knee": self.knee,
            "level": self.level,
            "margin": self.margin,
            "ceiling": self.ceiling,
        }

    def compressed(self, value: Tensor) -> Tensor:
        return super().compressed(value - self.level)

    def going_on(self, rest: Tensor) -> Tensor:
        return self._expanded(rest) + self.level

    def prefers(self, g: Tensor, going_on: Tensor) -> Tensor:
        """Whether it would stop, if it were allowed to."""
        return (g <= going_on + self.margin) & (
            g < (math.inf if self.ceiling is None else self.ceiling)
        )

    def stops(self, x: Tensor, t: Tensor, going_on: Tensor) -> Tensor:
        problem = self.problem
        assert problem is not None
        is_over = (t <= 0) & (math.inf > problem.T)
        return is_over | ((distance(problem, x, t) <= 0) & self.prefers(problem.g(x), going_on))

    def bounded(self, x: Tensor, t: Tensor, rest: Tensor) -> Tensor:
        value = self.going_on(rest)
        return self.problem.g(x).where(self.stops(x, t, value), value) if self.problem else value


def distance(problem: Problem, x: Tensor, t: Tensor) -> Tensor:
    """(n,): at most 0 where a path may stop. With a target, it is that function."""
    system = problem.system
    if not system.ending:
        return 0 * x[:, 0] + (-1 if system.free_time else 1)
    time = problem.T - t if system.takes_time else None
    return torch.cat([part(x, time) for part in system.ending], -1).amax(-1)
