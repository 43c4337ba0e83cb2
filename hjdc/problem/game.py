"""Reachability as a game: ẋ = f + Bc + Dw, with the control c against the disturbance w."""

import math
from typing import Any

import torch
from torch import Tensor

from hjdc.autodiff import differentiate
from hjdc.errors import InputError, suggest
from hjdc.problem.coefficients import Channel, Coefficient, read_controls
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.system import System

GOALS = ("avoid", "reach")
REQUIRED = ("f", "B", "limits", "target")
OPTIONAL = ("D", "disturbance", "obstacle", "goal", "tube", "controls")


def describes(block: Any) -> bool:
    """Whether a config's `hamiltonian` is that of a reach problem."""
    if not isinstance(block, dict) or any(key in block for key in ("cost", "q", "R", "free_time")):
        return False
    return any(key in block for key in {"target", *OPTIONAL} - {"controls"})


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_()


class Sets:
    """The target and the obstacle, as functions of x and the physical time, negative inside.

    The control always wants to keep out of the obstacle, at all times.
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
        self.target = Coefficient(target, "target", dim, parameters)
        self.spec: dict[str, Any] | None = None  # what they were read from, if they were saved
        self.obstacle = None
        if obstacle is not None:
            self.obstacle = Coefficient(obstacle, "obstacle", dim, parameters)
        self.parts = [part for part in (self.target, self.obstacle) if part]
        self.counts_always = self.tube or obstacle is not None  # not only where a path ends
        for part in self.parts:
            part.require_shape(())

    def bounds(self, target: Tensor, obstacle: Tensor | None) -> tuple[Tensor, Tensor]:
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
        x, time = states.flatten(0, 1), times.flatten()
        low, high = self.bounds(
            self.target(x, time), self.obstacle(x, time) if self.obstacle else None
        )
        return low.view_as(times), high.view_as(times)

    def clamped(self, value: Tensor | None, x: Tensor, time: Tensor) -> Tensor:
        """`value`, or else the target's, within the bounds at x."""
        target = self.target(x, time)
        low, high = self.bounds(target, self.obstacle(x, time) if self.obstacle else None)
        value = target if value is None else value
        value = value.where(value <= high, high)
        return value.where(value >= low, low)

    def _base(self, x: Tensor, t: Tensor) -> Tensor:
        return self.target(x, self.horizon - t * self.tube)

    def base(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        """The target's function and its gradient: at the time to go t, or for a set at the end."""
        return differentiate(lambda y: self._base(y, t), x)

    def bounded(self, x: Tensor, t: Tensor, rest: Tensor) -> Tensor:
        """The base plus `rest`, within the bounds."""
        return self.clamped(self._base(x, t) + rest, x, self.horizon - t)

    def around(self, x: Tensor, t: Tensor, rest: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
        """`bounded`; and its gradient, from that of `rest`."""
        keeps = torch.is_grad_enabled() and (x.requires_grad or t.requires_grad)
        with torch.enable_grad():
            y, free = (v + 0 if keeps and v.requires_grad else _leaf(v) for v in (x, rest))
            value = self.bounded(y, t, free)
            own, is_free = torch.autograd.grad(
                value.sum(), (y, free), create_graph=keeps, materialize_grads=True
            )
        return value if keeps else value.detach(), own + is_free[:, None] * slope


class Game(Hamiltonian, System):
    """H = −p·(f + Bc + Dw), with the best c and w for p = ∇u, at the time `horizon` − t."""

    def __init__(
        self, parts: dict[str, Any], dim: int, parameters: dict[str, Any], horizon: float
    ) -> None:
        if horizon == math.inf:
            raise InputError(
                "horizon: a reach problem needs a finite one. If the set stops growing before "
                "the horizon, it holds for all time."
            )
        if (parts.get("D") is None) != (parts.get("disturbance") is None):
            raise InputError(
                "disturbance: D and disturbance go together. D is the matrix through which the "
                "disturbance acts, and disturbance is its limits, [low, high]."
            )
        self.dim, self.horizon = dim, horizon
        self.f = Coefficient(parts["f"], "f", dim, parameters)
        self.f.require_shape((dim,))
        self.channels = [Channel(parts["B"], "B", dim, parameters)]
        self.boxes = [self.channels[0].box(parts["limits"], "limits")]
        if parts.get("D") is not None:
            self.channels.append(Channel(parts["D"], "D", dim, parameters))
            self.boxes.append(self.channels[1].box(parts["disturbance"], "disturbance"))
        self.controls, self.control_names = read_controls(parts.get("controls"), self.channels[0])
        self.limits: Tensor = torch.cat(self.boxes, 1)
        names = ("control", "disturbance")
        self.input_sizes = {name: B.size for name, B in zip(names, self.channels, strict=False)}
        wanted = (parts.get("goal", "avoid"), parts.get("tube", True))
        self.sets = Sets(parts["target"], parts.get("obstacle"), *wanted, dim, parameters, horizon)
        # For each input, c first and then w: 1 if it wants u large, and −1 if small.
        self._signs = torch.full_like(self.limits[0], -self.sets.sign)
        self._signs[: self.controls] = self.sets.sign
        self.parts = [self.f, *self.channels, *self.sets.parts]

    def ending(self, x: Tensor) -> Tensor:
        """g, which is u with no time to go."""
        return self.sets.clamped(None, x, x.new_tensor(self.horizon))

    def switching_function(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """pᵀB and pᵀD, side by side."""
        return torch.cat([channel.along(x, p, time) for channel in self.channels], -1)

    def best(self, switching: Tensor) -> Tensor:
        """c and w, side by side: each at a limit, or midway where it has no effect."""
        low, high = self.limits.to(switching)
        return (low + high) / 2 + switching.sign() * (self._signs.to(switching) * (high - low) / 2)

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        return self.best(self.switching_function(x, p, time))

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        velocity, sizes = self.f(x, time), [channel.size for channel in self.channels]
        for channel, own in zip(self.channels, inputs.split(sizes, -1), strict=True):
            velocity = velocity + channel.velocity(x, own, time)
        return velocity

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        switching = self.switching_function(x, p, time := self.horizon - t)
        return -(p * self.f(x, time)).sum(-1) - (switching * self.best(switching.detach())).sum(-1)

    def spec(self) -> dict[str, Any] | None:
        texts = {part.label: part.formula.text for part in self.parts if part.formula}
        if len(texts) < len(self.parts) or not self.f.formula:
            return None
        boxes = dict(zip(("limits", "disturbance"), self.boxes, strict=False))
        rest = {"goal": self.sets.goal, "tube": self.sets.tube}
        rest |= {"controls": self.control_names} if self.control_names else {}
        return texts | boxes | rest | {"parameters": self.f.formula.parameters}
