"""The check of policy iteration."""

import functools

import torch
from torch import Tensor

from hjdc.base.streams import stream
from hjdc.checking import (
    SHOWN_STEPS,
    TEST_SEED,
    Check,
    Coverage,
    Finding,
    Fit,
    PolicyAccuracy,
    rests_at_origin,
)
from hjdc.methods.policy_iteration.rollouts.closed_loop import loop_of
from hjdc.methods.policy_iteration.rollouts.records import Rollouts
from hjdc.methods.policy_iteration.softening import SHARP, softened
from hjdc.ode import Fitted
from hjdc.paths import Rollout

_TEST_PATHS, _SOFTENED_PATHS = 384, 32
_UNSEEN = 2e-3  # of the variation of u: to lessen such an error is not worth a stiffer loop
_EXACT_SHARE = 1 / 4  # of the test points
_ROUGH = (3e-4, 600)  # the tolerance and the most steps of a rollout: five digits of its cost
_ROUGHEST = (3e-2, 300)  # for where it goes
_IF_BEATEN = (
    "Try network.kinks=24, which explores.",
    "Try a larger train.effort, or a region that holds the places to which those paths lead.",
)


class AlongPaths(Check):
    """A policy is wanted along its paths too, so every other point lies on one from the region."""

    usual_terms, fewer_before = 12, 32

    @property
    def share_of_points(self) -> float:
        """The error of a quadratic shows alike at every point, and takes very fine steps to see."""
        return min(super().share_of_points, _EXACT_SHARE if self.problem.is_quadratic else 1)

    @property
    def shown_time(self) -> float:
        return self.problem.T * (1 + self.problem.infinite_horizon)

    def measured(self) -> list[Finding]:
        self.accuracy = PolicyAccuracy(self, self.table, _IF_BEATEN[self.field.has_kinks])
        return [self.accuracy, Coverage(self, self.table)]

    def rough_rollout(self, x: Tensor, steps: int) -> Rollout:
        loop = loop_of(self.problem, self.field)
        return loop.sampled(x, steps // 3, self.shown_time, *_ROUGHEST)

    def rollouts(self, x: Tensor) -> dict[str, Rollout]:
        frame, fits = self.field.frame, dict[str, Fitted](learned=self.field)
        if rests_at_origin(self.problem.system, x) and not frame.rest.any():
            fits["LQR"] = lambda y, t: frame.bare(y, t.new_tensor([frame.end]))
        loops = {name: loop_of(self.problem, self.field, fit, SHARP) for name, fit in fits.items()}
        return {k: v.sampled(x, SHOWN_STEPS, self.shown_time, *_ROUGH) for k, v in loops.items()}

    def __init__(self, fit: Fit, earliest: float = 0.0) -> None:
        super().__init__(fit)
        self.earliest = earliest
        self.extent = (
            f" from t={earliest:.3g} on," * bool(earliest) + " and along the paths from it"
        )

    def blames_softening(self) -> bool:
        problem, accuracy = self.problem, self.accuracy
        if softened(problem) is problem or not accuracy.variation_error:
            return False
        loop = loop_of(problem, self.field)
        x = self.points(_SOFTENED_PATHS, self.final_time([0.0, problem.T]))
        bias = loop.bias(loop.rollout(x, torch.full_like(x[:, 0], problem.T), *_ROUGH)).abs().mean()
        return bool(bias / accuracy.variation > max(accuracy.variation_error / 2, _UNSEEN))

    @functools.cached_property
    def _paths(self) -> Rollouts:
        problem, loop = self.problem, loop_of(self.problem, self.field)
        x = problem.density.draw(_TEST_PATHS, TEST_SEED, held_out=True).to(problem.device)
        paths = loop.rollout(x, torch.full_like(x[:, 0], problem.T), *_ROUGHEST)
        return paths.take(paths.start.value.isfinite().nonzero()[:, 0])

    def points(self, n: int, t: float) -> Tensor:
        x, problem = super().points(n, t), self.problem
        elapsed = t if problem.infinite_horizon else problem.T - t
        if not elapsed or not len(self._paths.t):
            return x
        # With less time to go than any start in the region had, all points lie on paths.
        rows = torch.arange(0, n, 2 if t >= self.earliest else 1, device=x.device)
        which = (torch.arange(len(rows), device=x.device) + stream(0, t) % 2**20) % len(
            self._paths.t
        )
        x[rows] = self._paths.at(self._paths.nodes.x, which, torch.full_like(x[rows, 0], elapsed))
        return x
