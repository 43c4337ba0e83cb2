"""The check of a problem with noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.base.words import percent, short
from hjdc.checking import (
    MORE_EFFORT,
    SHOWN_STEPS,
    Check,
    Coverage,
    Finding,
    PolicyAccuracy,
    View,
    as_arrays,
    plain,
    ratio,
)
from hjdc.methods.policy_iteration.noise.answer import NoisyAnswer
from hjdc.methods.policy_iteration.noise.bounds import Bounds
from hjdc.methods.policy_iteration.noise.reference import MonteCarlo
from hjdc.ode import length
from hjdc.paths import Rollout

_LEAST_SHARE = 1 / 4  # of the test points
_FAN_PATHS, _POLICY_POINTS, _GRID = 400, 256, 120
_MUCH_BROKEN = 0.02  # of a constraint's spread


@dataclass
class StandardErrors(Finding):
    """Of the reference, relative to the mean sizes of u and ∇u."""

    metrics = ("value_standard_error", "gradient_standard_error")
    value_standard_error: float
    gradient_standard_error: float

    def sentences(self) -> Iterator[str]:
        yield (
            "These errors include the standard error of the Monte Carlo reference, which is "
            f"{short(self.gradient_standard_error)} in ∇u and {short(self.value_standard_error)} "
            "in u."
        )


@dataclass
class PolicyErrors(Finding):
    """Of a policy network: from the best control for ψ, and the worst breach along sample paths."""

    metrics = ("policy_error", "constraint_violation")
    policy_error: float
    constraint_violation: float

    def sentences(self) -> Iterator[str]:
        yield f"The control differs by {short(self.policy_error)} from the best one for ψ."
        if self.constraint_violation > 1e-9:
            share = percent(self.constraint_violation)
            yield f"Sample paths break a constraint by up to {share} of its spread."

    def warnings(self) -> Iterator[str]:
        if self.constraint_violation > _MUCH_BROKEN:
            yield (
                "Some sample paths break a constraint, so u is not that of the problem as typed. "
                "If no control can keep it under the noise, make it an exit with a cost."
            )


class NoisyCheck(Check):
    """Each point takes many sample paths, so they are fewer."""

    field: NoisyAnswer
    most_times, usual_terms, fewer_before = 12, 12, 32
    closed_loop = None  # no start has a cost of its own

    @property
    def share_of_points(self) -> float:
        """In more dimensions, errors vary less from point to point."""
        return min(super().share_of_points, max(1 / self.problem.dim, _LEAST_SHARE))

    @property
    def samples_by_residual(self) -> bool:
        return not self.field.transform or not self.field.transform.problem

    def times(self, n: int) -> list[float]:
        """Under a sample time, only those at which it decides."""
        if self.problem.infinite_horizon:
            return [self.problem.T]
        hold, times = self.problem.system.sample_time, super().times(n)
        return sorted({max(round(t / hold), 1) * hold for t in times}) if hold else times

    def measured(self) -> list[Finding]:
        self.accuracy = PolicyAccuracy(self, self.table, MORE_EFFORT)
        reference, T = self.truth.reference, self.problem.T
        assert isinstance(reference, MonteCarlo)
        found = [self.accuracy, StandardErrors(*reference.standard_errors)]
        if self.field.may_stop:
            found.append(Bounds(reference.bellman, self.points(self.scoring.particles, T)))
        if self.field.policy:
            times = self.times(self.scoring.particles)
            x = self.points(_POLICY_POINTS, T)
            t = x.new_tensor(times)[torch.arange(len(x)) % len(times)]
            own, best, _ = reference.improved(x[t > 0], t[t > 0])
            error = ratio(length(own - best).mean(), length(best).mean())
            found.append(PolicyErrors(error, float(self.rough_rollout(x, 8).violation.max())))
        return [*found, Coverage(self, self.table)]

    def rough_rollout(self, x: Tensor, steps: int) -> Rollout:
        return self.law.rollout(x, steps // 8, None, seed=0)

    def further_findings(self) -> list[Finding]:
        """The error of the steps is part of that of ψ."""
        return []

    @property
    def equation(self) -> str:
        if not self.problem.system.has_hamiltonian:
            return "u is the least expected cost"
        return super().equation.replace("∇u) = 0", "∇u) = ½ tr(σσᵀ∇²u), where σ is the noise")

    @property
    def figures(self) -> list[str]:
        return ["policy", "fan", "errors", "field", "loss"]

    def view(self, name: str, plane: list[int], times: list[float]) -> View | None:
        if name == "policy":
            return self._policy_view(plane)
        if name == "diagonal" and not self.problem.system.has_hamiltonian:
            return None  # it shows characteristics
        if name != "fan":
            return super().view(name, plane, times)
        x = self.points(_FAN_PATHS, self.problem.T)
        if self.field.may_stop:  # a start that stops at once would show nothing
            x = x[self.field.stops(x, x.new_tensor([self.problem.T])).byte().argmin()][None]
        paths = self.law.rollout(x[:1].repeat(_FAN_PATHS, 1), SHOWN_STEPS // 2, None, seed=0)
        if not self.problem.system.input_sizes:  # the inputs of a plain H are no controls
            paths.controls = paths.controls[..., :0]
        return as_arrays(paths)

    def _policy_view(self, plane: list[int]) -> View | None:
        """On a grid through the region's middle. A single state is shown against the time to go."""
        problem, field = self.problem, self.field
        if not (problem.system.controls or field.may_stop):
            return None
        sample = self.points(4096, problem.T)
        low, high = sample.quantile(sample.new_tensor([0.001, 0.999]), dim=0)
        shares = torch.cartesian_prod(*[torch.linspace(0, 1, _GRID).to(sample)] * 2)
        x, axes = ((low + high) / 2).repeat(len(shares), 1), plane[: problem.dim]
        if field.may_stop:  # which often happens only outside the region
            ends = self.rough_rollout(sample[:_FAN_PATHS], 8).states[-1].to(sample)
            least, most = ends.nanquantile(sample.new_tensor([0.02, 0.98]), dim=0)
            low, high = low.minimum(least), high.maximum(most)
        x[:, axes] = low[axes].lerp(high[axes], shares[:, : len(axes)])
        t = torch.full_like(x[:, 0], problem.T / (1 + (not problem.infinite_horizon)))
        if problem.dim == 1 and not problem.infinite_horizon:
            t = problem.T * shares[:, 1].clamp(min=1 / _GRID)
        if hold := problem.system.sample_time:
            t = (t / hold - 1e-9).ceil() * hold
        controls = self.law.inputs(x, self.law.to_go(t)) if problem.system.controls else x[:, :0]
        stops = field.stops(x, t) if field.may_stop else t < 0
        other = x[:, axes[1]] if axes[1:] else problem.T * shares[:, 1]
        arrays = {"a": x[:, axes[0]], "b": other, "controls": controls[:, :2], "stops": stops}
        view: View = {k: plain(v.unflatten(0, (_GRID, _GRID))) for k, v in arrays.items()}
        cut = {i: value for i, value in enumerate(x[0].tolist()) if i not in axes}
        time = None if problem.infinite_horizon else float(t[0])
        return view | {"axes": axes, "cut": cut, "t": time, "may_stop": field.may_stop}
