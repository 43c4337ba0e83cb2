"""The answer to a problem with noise, and its check."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.streams import stream
from hjdc.base.words import short
from hjdc.checking import SHOWN_STEPS, Answer, Finding, Law, Reference, View, as_arrays
from hjdc.methods.policy_iteration.answer import AdaptiveLaw
from hjdc.methods.policy_iteration.check import PolicyCheck
from hjdc.methods.policy_iteration.noise.defect import noisy_residual
from hjdc.methods.policy_iteration.noise.loop import NoisyLoop
from hjdc.methods.policy_iteration.noise.monte_carlo import MonteCarloReference
from hjdc.methods.policy_iteration.rollouts.closed_loop import ClosedLoop, loop_of
from hjdc.paths import Rollout
from hjdc.problem import Problem

_FINE = 0.15  # the coarseness of a sample path's steps
_LEAST_SHARE = 1 / 4  # of the test points
_FAN_PATHS = 400


class NoisyLaw(AdaptiveLaw):
    def sampled(
        self, loop: ClosedLoop, x: Tensor, steps: int, duration: float, seed: int
    ) -> Rollout:
        return NoisyLoop(loop, _FINE).sampled(x, steps, duration, stream(seed, "paths"))

    @torch.no_grad()
    def residual(self, x: Tensor, t: Tensor) -> Tensor:
        return noisy_residual(self.prepared, self.field.in_float64(), x.detach(), t.detach())


class NoisyAnswer(Answer):
    name = "monte carlo"

    def reference(self, problem: Prepared, accuracy: float) -> Reference:
        return MonteCarloReference(loop_of(problem, self), self.has_kinks)

    def law(self, problem: Problem) -> Law:
        return NoisyLaw(problem, self)


@dataclass
class StandardErrors(Finding):
    """Of the reference, relative to the mean sizes of u and ∇u."""

    metrics = ("value_standard_error", "gradient_standard_error")
    value_standard_error: float
    gradient_standard_error: float

    def sentences(self) -> Iterator[str]:
        yield (
            "The errors leave out the standard error of the Monte Carlo reference, which is "
            f"{short(self.gradient_standard_error)} in ∇u and {short(self.value_standard_error)} "
            "in u."
        )


class NoisyCheck(PolicyCheck):
    """Each point takes many sample paths, so they are fewer."""

    most_times = 12
    samples_by_residual = True
    closed_loop = None  # no start has a cost of its own

    @property
    def share_of_points(self) -> float:
        """In more dimensions, errors vary less from point to point."""
        return min(super().share_of_points, max(1 / self.problem.dim, _LEAST_SHARE))

    def measured(self) -> list[Finding]:
        accuracy, coverage = super().measured()
        reference = self.truth.reference
        assert isinstance(reference, MonteCarloReference)
        return [accuracy, StandardErrors(*reference.standard_errors), coverage]

    def rough_rollout(self, x: Tensor, steps: int) -> Rollout:
        sampler = NoisyLoop(loop_of(self.problem, self.field), 1.0)
        return sampler.sampled(x, steps // 8, self.shown_time, seed=0)

    def further_findings(self) -> list[Finding]:
        """The steps leave no error of their own."""
        return []

    @property
    def equation(self) -> str:
        return super().equation.replace("∇u) = 0", "∇u) = ½ tr(σσᵀ∇²u), where σ is the noise")

    @property
    def figures(self) -> list[str]:
        return ["fan", "errors", "field", "loss"]

    def view(self, name: str, plane: list[int], times: list[float]) -> View | None:
        if name != "fan":
            return super().view(name, plane, times)
        problem = self.problem
        x = self.points(1, problem.T).repeat(_FAN_PATHS, 1)
        paths = self.law.rollout(x, SHOWN_STEPS // 2, self.shown_time, seed=0)
        if not problem.system.input_sizes:  # the inputs of a plain H are no controls
            paths.controls = paths.controls[..., :0]
        return as_arrays(paths)
