"""Constraints that the noise does not cross, and the controls that keep them."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions import differentiate
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.ode import length

_SWEEPS = 2  # of projections on one constraint after another
_EXTREME = 3.0  # standard deviations: against such a shock, the next state keeps the constraints
_EDGE_POINTS, _NEWTON_STEPS = 64, 20
_NEGLIGIBLE = 1e-2  # of a constraint's spread, in the time T


@dataclass(frozen=True)
class Constraints:
    """One on the state alone must hold a step later. That makes it one on the control."""

    motion: Motion
    unit: Tensor  # (m,): of the controls

    def values(self, x: Tensor, c: Tensor, t: Tensor) -> Tensor:
        """(n, k), and at most 0 where they hold."""
        problem = self.motion.problem
        return torch.cat(
            [t[:, None][:, :0], *(g(x, problem.T - t, c) for g in problem.system.path)], 1
        )

    @functools.cached_property
    def _sample(self) -> tuple[Tensor, Tensor, Tensor]:
        x, _, t = (v[:_EDGE_POINTS] for v in self.motion.problem.probe)
        return x, self.motion.problem.system.usual.to(x).expand(len(x), -1), t

    @functools.cached_property
    def _on_the_state(self) -> Tensor:
        x, c, t = self._sample
        return (self.values(x, c, t) == self.values(x, c + self.unit, t)).all(0)

    @functools.cached_property
    def scales(self) -> Tensor:
        return self.values(*self._sample).std(0) + 1e-300

    def _ahead(self, x: Tensor, c: Tensor, t: Tensor) -> Tensor:
        motion, noise, now = self.motion, self.motion.problem.noise, self.values(x, c, t)
        if not self._on_the_state.any():
            return now
        h, axes = motion.h + 0 * t, torch.eye(noise.size if noise else motion.size).to(x)
        shocks = [z + 0 * t[:, None] for z in _EXTREME * torch.cat([axes, -axes])]
        if noise:  # Euler's step, which on the edge asks just that the drift points inwards
            nexts = [x + motion.h * motion.rates(x, c, t)[0]]
            for z in shocks if noise.part.takes_control else ():
                nexts.append(nexts[0] + noise.kick(x, t, math.sqrt(motion.h) * z, c))
        else:
            nexts = [motion.advance(x, c, t, h, z)[0] for z in shocks]
        later = torch.stack([self.values(y, c, t - h) for y in nexts]).amax(0)
        return later.where(self._on_the_state, now)

    def kept(self, x: Tensor, c: Tensor, t: Tensor) -> Tensor:
        """The nearest controls that keep them, and the limits. It can be traced and exported."""
        system = self.motion.problem.system
        box, nudges = system.input_sets[0], 1e-6 * self.unit.diag()

        def limited(c: Tensor) -> Tensor:
            if box.is_round:
                return box.at((c - box.centre.to(c)) / box.radius.to(c))
            return c.clamp(*box.limits.to(c))

        c = limited(c)
        for _ in range(_SWEEPS if system.path else 0):
            values = self._ahead(x, c, t)
            slopes = torch.stack([self._ahead(x, c + own, t) - values for own in nudges], -1) / 1e-6
            start = c
            for value, slope in zip(values.unbind(1), slopes.unbind(1), strict=True):
                excess = value + (slope * (c - start) / self.unit).sum(-1)
                size = (slope * slope).sum(-1)
                share = excess.where((excess > 0) & (size > 0), 0) / size.where(size > 0, 1)
                c = limited(c - share[:, None] * self.unit * slope.where(slope == slope, 0))
        return c

    def refuse_crossed(self) -> None:
        """On the edge of each, some control must leave the noise no part across it."""
        problem = self.motion.problem
        if not (problem.noise and problem.system.path):
            return
        start, usual, t = self._sample
        names = [name for part in problem.system.path for name in part.names]
        for j in self._on_the_state.nonzero()[:, 0].tolist():
            x, width = start, self.motion.width
            for _ in range(_NEWTON_STEPS):
                value, slope = differentiate(lambda y, j=j: self.values(y, usual, t)[:, j], x)
                x = x - (value / length(slope * width).square())[:, None] * slope * width**2
            controls = (usual, 0 * usual, self.kept(x, usual, t))
            across = [length(problem.noise.across(x, t, slope, c)) for c in controls]
            least = torch.stack(across).amin(0).nan_to_num(0)
            if least.median() * math.sqrt(problem.T) > _NEGLIGIBLE * self.scales[j]:
                raise InputError(
                    f"constraint: the noise crosses {names[j]}, so no control can keep it. Make it "
                    "an exit with a cost: set free_time, let the target be the far side, and give "
                    "a terminal cost, and a running cost there that makes it dearer to stay."
                )
