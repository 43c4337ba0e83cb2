"""Reachability as a game: ẋ = F(x, c, w), with the control c against the disturbance w.

At each moment the control chooses first, and the disturbance replies. For a forward set the system
runs in reverse, and both take the state as far as they can.
"""

import math
from typing import Any

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.problem.game_dynamics import AffineDynamics, GeneralDynamics
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.input_search import InputSearch, spread_over
from hjdc.problem.sets import Sets
from hjdc.problem.system import System

_COASTING, _REPLIES = 8, 8  # inputs whose velocities are averaged; disturbances that c reckons with


class Game(Hamiltonian, System):
    """H = −p·F, with the best c and w for p = ∇u, at the time `horizon` − t."""

    limits: Tensor

    def __init__(
        self, parts: dict[str, Any], dim: int, parameters: dict[str, Any], horizon: float
    ) -> None:
        if horizon == math.inf:
            raise InputError(
                "horizon: a reach problem needs a finite one. If the set stops growing before "
                "the horizon, it holds for all time."
            )
        given = {key: value for key, value in parts.items() if value is not None}
        self.dim, self.horizon = dim, horizon
        form = GeneralDynamics if "dynamics" in given else AffineDynamics
        self.dynamics = form(given, dim, parameters)
        self.input_sets, self.control_names = self.dynamics.input_sets, self.dynamics.control_names
        self.limits = torch.cat([own.limits for own in self.input_sets], 1)
        sizes = zip(("control", "disturbance"), self.input_sets, strict=False)
        self.input_sizes = {name: own.size for name, own in sizes}
        self.controls = self.input_sizes["control"]
        wanted = (given.get("goal", "avoid"), given.get("tube", True))
        self.sets = Sets(
            given.get("target"), given.get("obstacle"), *wanted, dim, parameters, horizon
        )
        self.parts = [*self.dynamics.parts, *self.sets.parts]
        # For the control and the disturbance: 1 if it wants u large, and −1 if small.
        self.signs = (self.sets.sign, -1 if self.sets.is_forward else -self.sets.sign)
        self.is_coupled, self.is_affine = not self.dynamics.is_separable, self.dynamics.is_affine
        self._searches = [InputSearch(own) for own in self.input_sets]
        self._coasting = self._replies = self.limits.mean(0, True)
        if not self.is_affine:
            z = spread_over(self.limits.shape[1], _COASTING).tensor_split([self.controls], 1)
            pairs = zip(self.input_sets, z, strict=False)
            self._coasting = torch.cat([own.at(part) for own, part in pairs], 1)
        self._replies = self._replies[:, self.controls :]
        if self.is_coupled:
            own = self.input_sets[1]
            places = spread_over(own.size, _REPLIES)
            self._replies = torch.cat([own.at(places), own.corner(places)]).unique(dim=0)

    def ending(self, x: Tensor) -> Tensor:
        """g, which is u with no time to go."""
        return self.sets.clamped(None, x, x.new_tensor(self.horizon))

    def velocity(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        velocity = self.dynamics(x, inputs, self.sets.physical(time))
        return -velocity if self.sets.is_forward else velocity

    def switching_function(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        p = -p if self.sets.is_forward else p
        return self.dynamics.slope(x, inputs, p, self.sets.physical(time))

    def coasting(self, x: Tensor, time: Tensor) -> Tensor:
        inputs = self._coasting.to(x)
        if len(inputs) == 1:
            return self.velocity(x, inputs + torch.zeros_like(x[:, :1]), time)
        return self._velocities(x, inputs + torch.zeros_like(x[:, None, :1]), time).mean(1)

    def _velocities(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        """(n, K, d), for K inputs at each point."""
        count = inputs.shape[1]
        many = x[:, None].expand(-1, count, -1), inputs, time[:, None].expand(-1, count)
        return self.velocity(*(v.flatten(0, 1) for v in many)).unflatten(0, (-1, count))

    def _rates(self, x: Tensor, c: Tensor, w: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """p·F (n, K, J), for controls (n, K, ·) and disturbances (n, J, ·)."""
        pairs = (
            c[:, :, None].expand(-1, -1, w.shape[1], -1),
            w[:, None].expand(-1, c.shape[1], -1, -1),
        )
        velocities = self._velocities(x, torch.cat(pairs, -1).flatten(1, 2), time)
        return (p[:, None] * velocities).sum(-1).unflatten(1, (c.shape[1], w.shape[1]))

    def inputs(self, x: Tensor, p: Tensor, time: Tensor) -> Tensor:
        time = time.expand(x.shape[:-1])
        if x.ndim != 2:
            flat = self.inputs(x.reshape(-1, self.dim), p.reshape(-1, self.dim), time.flatten())
            return flat.reshape(*x.shape[:-1], self.limits.shape[1])
        if self.is_affine:
            middle = self._coasting.to(x) + torch.zeros_like(x[:, :1])
            slope = self.switching_function(x, middle, p, time)
            slopes = slope[:, : self.controls], slope[:, self.controls :]
            sides = zip(self.input_sets, self.signs, slopes, strict=False)
            return torch.cat([own.extreme(sign * slope) for own, sign, slope in sides], 1)
        replies = self._replies.to(x) + torch.zeros_like(x[:, None, :1])

        def gain(c: Tensor) -> Tensor:
            after_reply = (self.signs[1] * self._rates(x, c, replies, p, time)).amax(2)
            return self.signs[0] * self.signs[1] * after_reply

        c = self._searches[0](gain, time) if self.controls else x[:, :0]
        return self.with_reply(x, c, p, time)

    def with_reply(self, x: Tensor, c: Tensor, p: Tensor, time: Tensor) -> Tensor:
        if len(self.input_sets) == 1:
            return c

        def gain(w: Tensor) -> Tensor:
            return self.signs[1] * self._rates(x, c[:, None], w, p, time)[:, 0]

        return torch.cat([c, self._searches[1](gain, time)], 1)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        time = self.horizon - t
        best = self.inputs(x.detach(), p.detach(), time.detach())  # it enters no first derivative
        return -(p * self.velocity(x, best, time)).sum(-1)

    def spec(self) -> dict[str, Any] | None:
        formulas = [part.formula for part in self.parts if part.formula]
        if len(formulas) < len(self.parts):
            return None
        spec: dict[str, Any] = {formula.label: formula.text for formula in formulas}
        bounds = zip(("limits", "disturbance"), self.input_sets, strict=False)
        spec |= {key: own.spec() for key, own in bounds if own.size}
        spec |= {"controls": self.control_names} if self.control_names else {}
        rest = {"goal": self.sets.goal, "tube": self.sets.tube}
        return spec | rest | {"parameters": formulas[0].parameters}
