"""The target and the obstacle of a reach problem, and the bounds that they put on u."""

import math
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError, suggest
from hjdc.problem.parts import Part

GOALS = ("avoid", "reach", "forward")


class Sets:
    """The target and the obstacle, as functions of x and the physical time, negative inside.

    The control always wants to keep out of the obstacle, at all times. A forward set is the
    backward one of the system that runs in reverse. So below, `time` is that of the rollouts,
    and `physical` gives the user's.
    """

    def __init__(
        self,
        target: Any,
        obstacle: Any,
        goal: Any,
        tube: Any,
        dim: int,
        parameters: dict[str, Any],
        horizon: float,
    ) -> None:
        if goal not in GOALS:
            raise InputError(f"goal: {goal!r} is not an option. {suggest(str(goal), GOALS)}")
        if tube not in (True, False):
            raise InputError(f"tube: needs true or false, but got {tube!r}.")
        self.goal, self.tube, self.horizon = goal, bool(tube), horizon
        self.sign = 1 if goal == "avoid" else -1  # the control wants sign·u large
        if target is None:
            raise InputError("target: is missing. Give a function that is negative in the target.")
        self.target = Part(target, "target", dim, parameters)
        self.spec: dict[str, Any] | None = None  # what they were read from, if they were saved
        self.obstacle = None
        if obstacle is not None:
            self.obstacle = Part(obstacle, "obstacle", dim, parameters)
        self.parts = [part for part in (self.target, self.obstacle) if part]
        self.counts_always = self.tube or obstacle is not None  # not only where a path ends
        for part in self.parts:
            part.shaped(())
            part.require_no_condition()

    @property
    def is_forward(self) -> bool:
        return self.goal == "forward"

    def physical(self, time: Tensor) -> Tensor:
        return self.horizon - time if self.is_forward else time

    def levels(self, x: Tensor, time: Tensor) -> list[Tensor]:
        """The target's function, and the obstacle's if there is one."""
        return [part(x, self.physical(time)) for part in self.parts]

    def bounds(self, target: Tensor, obstacle: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What u cannot fall below and cannot exceed, from the two functions' values.

        Where they conflict, the first wins.
        """
        low = torch.full_like(target, -math.inf)
        high = target if self.tube else -low
        if obstacle is None:
            return low, high
        return (low, high.minimum(obstacle)) if self.goal == "avoid" else (-obstacle, high)

    def bounds_along(self, states: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The same at the nodes (S, n) of paths."""
        low, high = self.bounds(*self.levels(states.flatten(0, 1), times.flatten()))
        return low.view_as(times), high.view_as(times)

    def clamped(self, value: Tensor | None, x: Tensor, time: Tensor) -> Tensor:
        """`value`, or else the target's, within the bounds at x."""
        levels = self.levels(x, time)
        low, high = self.bounds(*levels)
        value = levels[0] if value is None else value
        value = value.where(value <= high, high)
        return value.where(value >= low, low)

    def base(self, x: Tensor, t: Tensor) -> Tensor:
        """The target's function: at the time to go t, or for a set at the end."""
        return self.target(x, self.physical(self.horizon - t * self.tube))
