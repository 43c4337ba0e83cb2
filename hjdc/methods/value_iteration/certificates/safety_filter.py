"""The least change of a control that keeps ψ on the safe side of a level.

It is a control barrier function: a short time ahead, under the worst disturbance, most of the
margin to the level must be left. That margin is taken as a parabola in each input, through three
trials. So on a ridge of ψ, where the best input would chatter, the filter takes one in between.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.methods.value_iteration.rollouts.reference import RolloutReference

_SPAN, _SPAN_STEPS = 1 / 32, (2, 4)  # of the horizon, for which a trial holds its inputs; in steps
_APPROACH = 2  # spans: the margin may shrink no faster than to nothing in so many
_SOFTNESS = 0.5  # of u's spread over the horizon: an input that does less is changed reluctantly
_HARDEST = 0.01  # of that
_BISECTIONS = 24
_NOTICED = 0.01  # of a control's range


def nearest(
    within: Callable[[Tensor], Tensor],
    own: Tensor,
    slopes: Tensor,
    bends: Tensor,
    lack: Tensor,
    softness: Tensor,
) -> Tensor:
    """The z (n, m) `within` a set that minimises |z − own|² + ((lack − gain)₊/softness)².

    The gain is that of slopes·z − bends·z² over `own`. Bisection finds its multiplier.
    """

    def moved(multiplier: Tensor) -> Tensor:
        return within((own + multiplier[:, None] * slopes) / (1 + 2 * multiplier[:, None] * bends))

    needed, steepest = lack.clamp(min=1e-100), (slopes.abs() + 2 * bends).square().sum(-1)
    low, high = needed / (steepest + softness**2), needed / softness**2
    for _ in range(_BISECTIONS):
        z = moved(middle := (low * high).sqrt())
        gain = ((slopes - bends * (z + own)) * (z - own)).sum(-1)
        is_enough = gain + softness**2 * middle >= needed
        low, high = low.where(is_enough, middle), middle.where(is_enough, high)
    return moved(high).where((lack > 0)[:, None], own)


class SafetyFilter:
    """x is (n, d), the wanted controls are (n, m), and t (n,) is the time to go.

    Its two stages, before and after ψ is asked, are plain torch, and so can be exported.
    """

    def __init__(self, reference: RolloutReference, level: float) -> None:
        assert reference.problem.game is not None
        self.reference, self.level, self.game = reference, level, reference.problem.game
        shortest, longest = (steps * reference.step for steps in _SPAN_STEPS)
        span = min(max(_SPAN * self.game.horizon, shortest), longest)
        self.span = max(span, self.game.sample_time or 0)
        self._allowed = self.game.input_sets[0]

    def __call__(self, x: Tensor, own: Tensor, t: Tensor, best: Tensor) -> Tensor:
        """`best` holds all inputs of the policy."""
        fit, later = self.reference.fit, (t - self.span).clamp(min=0)
        ends = self.trials(x, own, t, best)
        values = fit(ends.flatten(0, 1), later.repeat_interleave(ends.shape[1]))[0]
        return self.changed(own, t, best, fit(x, t)[0], values.view(ends.shape[:2]))

    def _box(self, own: Tensor, best: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The wanted control within the limits; and the centre and the radius of the trials.

        If the dynamics are not affine, a parabola serves only on the way to the best control.
        """
        centre, radius = (v.to(own) + 0 * own for v in (self._allowed.centre, self._allowed.radius))
        z = (own - centre) / radius
        own, best = own + radius * (self._allowed.within_unit_set(z) - z), best[:, : own.shape[1]]
        return (
            (own, centre, radius)
            if self.game.is_affine
            else (own, (own + best) / 2, (best - own) / 2)
        )

    def trials(self, x: Tensor, own: Tensor, t: Tensor, best: Tensor) -> Tensor:
        """Where (n, 2 + 2m, d) the wanted control leads, the centre, and each input's two ends."""
        game, (own, centre, radius) = self.game, self._box(own, best)
        moves = radius[:, None] * torch.eye(game.controls).to(x)
        controls = torch.cat(
            [own[:, None], centre[:, None], centre[:, None] + moves, centre[:, None] - moves], 1
        )
        x, t, best = (
            v[:, None].expand(-1, controls.shape[1], *v.shape[1:]).flatten(0, 1)
            for v in (x, t, best)
        )
        inputs = torch.cat([controls.flatten(0, 1), best[:, game.controls :]], 1)
        span, time = t.clamp(max=self.span), game.horizon - t
        middle = x + span[:, None] / 2 * game.velocity(x, inputs, time)
        ends = x + span[:, None] * game.velocity(middle, inputs, time + span / 2)
        return ends.unflatten(0, controls.shape[:2])

    def changed(self, own: Tensor, t: Tensor, best: Tensor, now: Tensor, values: Tensor) -> Tensor:
        """From ψ `now`, and its `values` at the ends of the trials."""
        game, span = self.game, t.clamp(max=self.span) + 1e-9 * self.span
        if math.isinf(self.level):
            return best[:, : game.controls]
        (own, centre, radius), sign = self._box(own, best), game.sets.sign
        margins = sign * (values - self.level)
        high, low = margins[:, 2:].chunk(2, 1)
        slopes, bends = (high - low) / 2, (margins[:, 1:2] - (high + low) / 2).clamp(min=0)
        lack = (1 - span / self.span / _APPROACH) * sign * (now - self.level) - margins[:, 0]
        # The demand hardens as the reserve between the level and 0 is used up.
        reserve = (sign * now / (abs(self.level) + 1e-100)).clamp(_HARDEST, 1)
        softness = _SOFTNESS * reserve * self.reference.scale * span / game.horizon
        z = (own - centre) * radius / (radius.square() + 1e-100)
        found = nearest(
            self._allowed.within_unit_set if game.is_affine else lambda z: z.clamp(-1, 1),
            z,
            slopes,
            bends,
            lack,
            softness,
        )
        return self._box(own + radius * (found - z), best)[0]

    def overshoot(self, x: Tensor) -> float:
        """How far past the level it lets reckless controls get, from these starts within it.

        They press ψ against the level, and so find its worst errors. Each start holds a random
        corner of the controls, while it is in the region. Half meet the policy's disturbance, and
        the others a random corner.
        """
        reference, simulator = self.reference, self.reference.simulator
        size, t = self.game.controls, torch.full_like(x[:, 0], self.game.horizon)
        draws = _uniform(x, 1 + simulator.choices.size)
        corners, is_constant = simulator.choices.corner(0.5 - draws[:, 1:]), draws[:, :1] < 0.5
        steps, (low, high) = (
            reference.steps(t),
            reference.problem.density.draw(4096, 0).to(x).aminmax(dim=0),
        )
        for angle in reference.problem.periodic:
            low[angle], high[angle] = -math.inf, math.inf

        def override(i: int, y: Tensor, best: Tensor) -> Tensor:
            wanted = corners.where(((low <= y) & (y <= high)).all(1, True), best)
            controls = self(y.nan_to_num(0, 0, 0), wanted[:, :size], t * (1 - i / steps), best)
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
        y, time = states[:-1].flatten(0, 1), times[:-1].flatten()
        p = simulator.costate(
            self.reference.fit, y, self.game.horizon - time, 0 * time + self.reference.step
        )
        found = self(y, own, self.game.horizon - time, simulator.inputs(y, p, time))
        is_changed = (found - own).abs() > 2 * _NOTICED * self._allowed.radius.to(x)
        return float(is_changed.any(1).double().mean())


def _uniform(x: Tensor, size: int) -> Tensor:
    return torch.rand(len(x), size, generator=torch.Generator().manual_seed(0)).to(x)
