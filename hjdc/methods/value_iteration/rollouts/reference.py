"""The reference for switching inputs: rollouts to the end, in which each side may also deviate.

The outcome of a rollout is off only to second order in the error of ∇ψ, unless the policy takes the
wrong way. So each side also tries inputs that do not depend on ψ, while the other keeps its policy.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.deadline import is_overdue
from hjdc.checking import Found, Reference
from hjdc.methods.value_iteration.rollouts.field import HeldField
from hjdc.methods.value_iteration.rollouts.responses import Responses
from hjdc.methods.value_iteration.rollouts.sides import Side
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.paths import Trajectory

TRIES = 8  # rollouts from one start at once, about
# Rounds of improvement. Only starts that are won by less than a share of u's spread get more than
# one against the worst case, and only those that a first few have helped get more in a search.
_CLOSE, _CLOSE_ROUNDS = 0.05, 3
_FIRST_ROUNDS, _ROUNDS = 2, 14
_SEARCH_STEPS = 700  # in all rounds of a check, which come one after another
_THOROUGH_OFFERS = 6  # of further switchings, before `refine` calls a rollout converged
_FINEST = 4  # times the steps, to refine
# In units of u's spread: a gain that counts, and one for both sides that leaves u undecided.
_BETTER, _UNDECIDED = 5e-3, 5e-2
# In steps from the floor: a path then aims at it directly, and then it has got there.
_HOMING, _ARRIVED = 2, 0.25


class RolloutReference(Reference):
    description = "rollouts in which each side may deviate from the policy"
    failure = (
        "There rollouts blow up, or both sides can beat the policy. Try a larger train.effort, or "
        "a smaller region."
    )

    def __init__(self, problem: Prepared, fit: HeldField) -> None:
        self.problem, self.step = problem, fit.hold
        self.floor = fit.transform.floor if fit.transform else None
        self.fit = fit.for_rollouts(problem)
        self.simulator = Simulator(problem, fit.lookahead)
        x = problem.density.draw(512, seed=0).to(problem.device)
        level, slope = problem.initial(x)
        self.scale = float(level.std()) or 1.0
        self._usual_fall = float(self._fall(x, slope, problem.probe[2]).abs().nanmedian())

    def steps(self, t: Tensor) -> int:
        return max(math.ceil(float(t.max()) / self.step - 1e-9), 1) if len(t) else 1

    def rollout(self, x: Tensor, t: Tensor, steps: int) -> Trajectory:
        return self.simulator.rollout(self.fit, x, t, 0.0, steps)

    def value(self, x: Tensor, t: Tensor) -> Tensor:
        """ψ, as users see it."""
        value = self.fit(x, t)[0]
        return value if self.floor is None else value.clamp(min=self.floor)

    def _fall(self, x: Tensor, slope: Tensor, t: Tensor) -> Tensor:
        """Of g, in one step along its `slope`."""
        return self.step * self.problem.hamiltonian.derivatives(x, slope, t)[0]

    def _homing(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        """The fit, but within a few steps of the floor ∇g itself: ψ has rounded off its tip."""
        assert self.floor is not None
        (value, gradient), (level, slope) = self.fit(x, t), self.problem.initial(x)
        is_near = level - self.floor < _HOMING * self._fall(x, slope, t)
        return value, slope.where(is_near[:, None], gradient)

    def _found(self, path: Trajectory) -> tuple[Tensor, Tensor]:
        """u and ∇u, if this path is optimal. Where it gets to the floor, u is flat."""
        value, gradient = self.simulator.outcome_and_gradient(path, is_strict=True)
        if self.floor is None:
            return value, gradient
        is_flat = (value - self.floor).abs() < _ARRIVED * min(self._usual_fall, abs(self.floor))
        return value, gradient.where(~is_flat[:, None], 0)

    def outcome(self, x: Tensor, t: Tensor, steps: int) -> Tensor:
        """Of the policy alone, for any number of points."""

        def batch(rows: slice) -> tuple[Tensor]:
            return (self.simulator.outcome(self.rollout(x[rows], t[rows], steps)),)

        return self.simulator.in_batches(batch, len(x), steps)[0]

    def deviation(
        self, x: Tensor, t: Tensor, steps: int, side: Side, is_thorough: bool
    ) -> Trajectory:
        """For each point, the inputs that serve this side best."""
        responses = Responses(self.simulator, self.fit, side, x, t, steps)
        own = responses.outcome.clone()
        responses.offer([*responses.deviations(), *responses.corners(), responses.switching()])
        for _ in range(_THOROUGH_OFFERS * is_thorough):
            responses.offer([responses.switching() for _ in range(TRIES)])
        rounds = _ROUNDS if is_thorough else min(math.ceil(_SEARCH_STEPS / steps), _ROUNDS)
        for round_ in range(rounds):
            is_beaten = side.sign * (responses.outcome - own) > _UNDECIDED * self.scale
            goes_on = is_beaten | (is_thorough or round_ < _FIRST_ROUNDS)
            if not goes_on.any() or is_overdue():
                break
            responses.improve(goes_on.nonzero()[:, 0])
        return responses.best

    def worst_case(self, x: Tensor, t: Tensor, steps: int) -> Trajectory:
        """The policy's control against the worst disturbance found."""
        control, *disturbances = self.simulator.sides
        if not disturbances:
            return self.rollout(x, t, steps)
        responses = Responses(self.simulator, self.fit, disturbances[0], x, t, steps)
        responses.offer([*responses.corners(), responses.switching()])
        responses.improve()
        for _ in range(_CLOSE_ROUNDS):
            margin = control.sign * responses.outcome
            responses.improve(((margin >= 0) & (margin < _CLOSE * self.scale)).nonzero()[:, 0])
        return responses.best

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        """By the policy alone. It has converged if halving the steps changes u by so little."""
        simulator, finer = self.simulator, _FINEST if tolerance else 1
        is_homing = self.floor is not None and simulator.can_wait

        def follow(rows: Tensor, steps: int) -> tuple[Tensor, ...]:
            at = (self._homing if is_homing else self.fit, x[rows], t[rows], 0.0)
            value, gradient = self._found(simulator.rollout(*at, 2 * finer * steps))
            if not tolerance:
                return value, gradient, value.isfinite()
            change = value - simulator.outcome(simulator.rollout(*at, finer * steps))
            return value, gradient, change.abs() <= tolerance * self.scale

        value, gradient, converged = self._by_time(follow, t, max(finer, 2))
        known = value.isfinite()
        converged &= gradient.isfinite().all(-1)
        return Found(value.where(known, self.value(x, t)), gradient, converged, known)

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        simulator = self.simulator

        def challenge(rows: Tensor, steps: int) -> tuple[Tensor, ...]:
            value, gradient, *_ = own.take(rows)
            # A gain counts only if it also holds against the policy in equally long steps.
            policy = torch.stack([value, simulator.outcome(self.rollout(x[rows], t[rows], steps))])
            gains = [torch.zeros_like(value)] * 2
            for side in (side for side in simulator.sides if side.inputs.any()):
                path = self.deviation(x[rows], t[rows], steps, side, bool(tolerance))
                other, slope = self._found(path)
                gain = (side.sign * (other - policy)).amin(0)
                gain = gain.where(gain > _BETTER * self.scale, 0)
                wins = gain > gains[-1]
                value = other.where(wins, value)
                gradient = slope.where(wins[:, None], gradient)
                gains.append(gain)
            return value, gradient, gains[-1].minimum(gains[-2]), gains[-1].maximum(gains[-2])

        value, gradient, lesser_gain, greater_gain = self._by_time(challenge, t, TRIES)
        known = own.known & (lesser_gain < _UNDECIDED * self.scale)
        beaten = greater_gain > 0
        return Found(value, gradient, own.converged & ~beaten, known), beaten

    def _by_time(
        self, function: Callable[[Tensor, int], tuple[Tensor, ...]], t: Tensor, tries: int
    ) -> list[Tensor]:
        """A function of some rows and their steps. Points of like times go together."""
        order = t.argsort()

        def batch(rows: slice) -> tuple[Tensor, ...]:
            return function(order[rows], self.steps(t[order[rows]]))

        found = self.simulator.in_batches(batch, len(t), self.steps(t), tries)
        return [part[order.argsort()] for part in found]
