"""The least change of a control that keeps ψ on the safe side of a level.

It is a control barrier function (Ames and others, 2017): a short time ahead, under the worst
disturbance, most of the margin to the level must be left. That demand is soft. So an input with
hardly any effect changes little, and the result is continuous in the state and the wanted control.
"""

import math

import torch
from torch import Tensor

from hjdc.methods.value_iteration.rollouts.lookahead import LOOKAHEAD, coasted, pulled_back
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.problem import Box

_APPROACH = 2  # spans: the margin may shrink no faster than to nothing in so many
_SOFTNESS = 0.5  # of u's spread over the horizon: an input that does less is changed reluctantly
_BISECTIONS = 24
_NOTICED = 0.01  # of a control's range


def nearest(allowed: Box, own: Tensor, gains: Tensor, lack: Tensor, softness: Tensor) -> Tensor:
    """The c (n, m) that minimises |(c − own)/radius|² + ((lack − gains·(c − own))₊/softness)².

    For some multiplier it is own + multiplier·radius²·gains, brought within the limits.
    """
    centre, radius = allowed.centre.to(own), allowed.radius.to(own)
    z, slope, needed = (own - centre) / radius, gains * radius, lack.clamp(min=1e-100)

    def moved(multiplier: Tensor) -> Tensor:
        return allowed.within_unit_set(z + multiplier[:, None] * slope)

    low, high = needed / (slope.square().sum(-1) + softness**2), needed / softness**2
    for _ in range(_BISECTIONS):
        middle = (low * high).sqrt()
        is_enough = (slope * (moved(middle) - z)).sum(-1) + softness**2 * middle >= needed
        low, high = low.where(is_enough, middle), middle.where(is_enough, high)
    return own + radius * (moved(high) - z) * (lack > 0)[:, None]


class SafetyFilter:
    """x is (n, d), the wanted controls are (n, m), and t (n,) is the time to go."""

    def __init__(self, reference: RolloutReference, level: float) -> None:
        assert reference.problem.game is not None
        self.reference, self.level, self.game = reference, level, reference.problem.game
        self.span = max(LOOKAHEAD * reference.step, self.game.sample_time or 0)

    def __call__(self, x: Tensor, own: Tensor, t: Tensor) -> Tensor:
        fit, (y, later) = self.reference.fit, self.ahead(x, t)
        return self.changed(x, own, t, fit(x, t)[0], y, *fit(y, later))

    def ahead(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        span = t.clamp(max=self.span)
        return coasted(self.game, x, self.game.horizon - t, span)[0], t - span

    def changed(
        self, x: Tensor, own: Tensor, t: Tensor, now: Tensor, y: Tensor, value: Tensor, p: Tensor
    ) -> Tensor:
        """From ψ `now`, and its `value` and its gradient p at the place y that lies `ahead`."""
        game, allowed, sign = self.game, self.game.input_sets[0], self.game.sets.sign
        span, time = t.clamp(max=self.span), game.horizon - t
        (p,) = pulled_back(game, x, y, p, time, span)
        best = game.inputs(x, p, time)
        if math.isinf(self.level):
            return best[:, : game.controls]
        z = (own - allowed.centre.to(x)) / allowed.radius.to(x)
        own = own + allowed.radius.to(x) * (allowed.within_unit_set(z) - z)

        def after(c: Tensor) -> Tensor:
            inputs = torch.cat([c, best[:, game.controls :]], 1)
            inputs = game.with_reply(x, c, p, time) if game.is_coupled else inputs
            steered = game.velocity(x, inputs, time) - game.coasting(x, time)
            return sign * (value + span * (p * steered).sum(-1) - self.level)

        # Each input's gain on the way to its best value, which serves for any form of dynamics.
        way, left = best[:, : game.controls] - own, after(own)
        units = torch.eye(game.controls).to(x)
        if game.is_affine:
            way = allowed.radius.to(x) + 0 * own
        gains = torch.stack([after(own + unit * way) - left for unit in units], -1)
        gains = gains * way / (way.square() + 1e-100)
        lack = (1 - span / self.span / _APPROACH) * sign * (now - self.level) - left
        softness = _SOFTNESS * self.reference.scale * (span + 1e-9 * self.span) / game.horizon
        return nearest(allowed, own, gains, lack, softness)

    def overshoot(self, x: Tensor) -> float:
        """How far past the level it lets reckless controls get, from these starts within it.

        They press ψ against the level, and so find its worst errors. Each start holds a random
        corner of the controls. Half meet the policy's disturbance, and the others a random corner.
        """
        reference, simulator = self.reference, self.reference.simulator
        size, t = self.game.controls, torch.full_like(x[:, 0], self.game.horizon)
        draws = _uniform(x, 1 + simulator.choices.size)
        corners, is_constant = simulator.choices.corner(0.5 - draws[:, 1:]), draws[:, :1] < 0.5
        steps = reference.steps(t)

        def override(i: int, y: Tensor, best: Tensor) -> Tensor:
            controls = self(y.nan_to_num(0, 0, 0), corners[:, :size], t * (1 - i / steps))
            return torch.cat([controls, corners.where(is_constant, best)[:, size:]], 1)

        outcome = simulator.outcome(simulator.rollout(reference.fit, x, t, 0.0, steps, override))
        return float((self.game.sets.sign * (self.level - outcome)).nan_to_num(0, 0, 0).max())

    def interventions(self, x: Tensor) -> float | None:
        """The share of steps in which it acts, on paths that hold random inputs and are safe."""
        simulator, size = self.reference.simulator, self.game.controls
        t = torch.full_like(x[:, 0], self.game.horizon)
        inputs = simulator.choices.at(2 * _uniform(x, simulator.choices.size) - 1)
        path = simulator.open_loop(lambda _: inputs, x, t, 0 * t, self.reference.steps(t))
        if not (is_safe := self.game.sets.sign * simulator.outcome(path) > 0).any():
            return None
        times, states, applied, _ = path.take(is_safe)
        own = applied[..., :size].flatten(0, 1)
        found = self(states[:-1].flatten(0, 1), own, self.game.horizon - times[:-1].flatten())
        is_changed = (found - own).abs() > 2 * _NOTICED * self.game.input_sets[0].radius.to(x)
        return float(is_changed.any(1).double().mean())


def _uniform(x: Tensor, size: int) -> Tensor:
    return torch.rand(len(x), size, generator=torch.Generator().manual_seed(0)).to(x)
