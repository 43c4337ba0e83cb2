"""What value iteration answers with: for a switching system, and for a game with sets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.checking import Law, Reference
from hjdc.functions import Expression, casadi, symbolic
from hjdc.methods.value_iteration.certificates.safety_filter import SafetyFilter
from hjdc.methods.value_iteration.rollouts.combined import CombinedReference
from hjdc.methods.value_iteration.rollouts.field import HeldField
from hjdc.methods.value_iteration.rollouts.lookahead import coasted, pulled_back
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.model import Transform
from hjdc.paths import Rollout
from hjdc.problem import Game, Problem, sets_from_spec, sets_to_spec


@dataclass(kw_only=True)
class GameRollout(Rollout):
    """`cost` is the outcome: at most 0 if it reached the target, as u is."""

    disturbances: Any  # (steps + 1, n, k)


class GameLaw(Law):
    """Both sides act on the gradient a little ahead. For a forward set, physical time is t."""

    field: HeldField
    system: Game

    def __init__(self, problem: Problem, field: HeldField) -> None:
        super().__init__(problem, field)
        self.sets, self.reads = self.system.sets, [part.label for part in self.system.parts]
        self.looks_ahead = field.lookahead > 0

    @cached_property
    def reference(self) -> RolloutReference:
        return RolloutReference(self.prepared, self.field)

    def to_go(self, time: Any) -> Any:
        return time if self.sets.is_forward else self.problem.T - time

    def inputs(self, x: Tensor, time: Tensor) -> Tensor:
        t = self.to_go(time).clamp(min=0).expand(len(x))
        if not self.looks_ahead:
            return self.system.inputs(x, self.field.gradient(x, t), time)
        simulator, x, t = self.reference.simulator, x.detach(), t.detach()
        p = simulator.costate(self.reference.fit, x, t, 0 * t + self.field.hold)
        return simulator.inputs(x, p, self.problem.T - t)

    def _span(self, t: Tensor) -> Tensor:
        return t.clamp(
            max=max(self.field.lookahead * self.field.hold, self.system.sample_time or 0)
        )

    def ahead(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        span = self._span(t)
        return coasted(self.system, x, self.problem.T - t, span)[0], t - span

    def acting(self, x: Tensor, t: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        (costate,) = pulled_back(self.system, x, y, gradient, self.problem.T - t, self._span(t))
        return super().acting(x, t, y, costate)

    def filtered(self, x: Tensor, own: Tensor, time: Tensor, level: float) -> Tensor:
        """The controls (n, m) nearest to `own` that keep ψ on their side of the level."""
        t = self.to_go(time).clamp(min=0).expand(len(x))
        return SafetyFilter(self.reference, level)(x, own, t, self.inputs(x, time))

    def filter_expression(
        self, x: Expression, t: Expression, c: Expression, psi: Expression, level: float
    ) -> Expression:
        """The same in CasADi, where `psi` gives ψ and ∇ψ."""
        own, (y, p, times) = (
            SafetyFilter(self.reference, level),
            (v[:64] for v in self.prepared.probe),
        )
        inputs, best = self.system.inputs(y, p, times), self.expression(x, t, psi)[0]
        examples = (inputs[:, : self.system.controls].roll(1, 0), times, inputs)
        ends = casadi.reshape(
            symbolic("dynamics", own.trials, y, *examples)(x, c, t, best), x.numel(), -1
        )
        values = psi.map(ends.size2())(ends, casadi.fmax(t - own.span, 0))[0].T
        changed = symbolic(
            "limits", own.changed, *examples, times, own.trials(y, *examples)[..., 0]
        )
        return changed(c, t, best, psi(x, t)[0], values)

    def played(
        self, x: Tensor, steps: int | None, disturbance: Callable[[Tensor, float], Tensor] | None
    ) -> GameRollout:
        """Against the worst case, or a `disturbance` (n, k) of the states and the physical time."""
        reference, T, controls = self.reference, self.problem.T, self.system.controls
        t = torch.full_like(x[:, 0], T)
        shown = steps or reference.steps(x.new_tensor([T]))
        between = math.ceil(T / shown / reference.step - 1e-9)
        total = shown * between

        def override(i: int, states: Tensor, inputs: Tensor) -> Tensor:
            assert disturbance is not None
            own = disturbance(states, self.to_go(T - T * i / total))
            return torch.cat([inputs[:, :controls], own], 1)

        if disturbance is None:
            path = reference.worst_case(x, t, total)
        else:
            path = reference.simulator.rollout(reference.fit, x, t, 0.0, total, override)
        cost = reference.simulator.outcome(path)
        if self.sets.is_forward:
            path = path._replace(states=path.states.flip(0), inputs=path.inputs.flip(0))
        inputs = torch.cat([path.inputs[::between], path.inputs[-1:]])
        applied, disturbances = inputs.tensor_split([controls], -1)
        times = torch.linspace(0, T, shown + 1, dtype=t.dtype)
        return GameRollout(times, path.states[::between], applied, cost, disturbances=disturbances)

    def residual(self, x: Tensor, t: Tensor) -> Tensor:
        """|ψ_t + H(x, ∇ψ)|, or the distance to a bound that stands in the way."""
        with torch.enable_grad():
            x, t = x.detach(), t.detach().expand(len(x)).clone().requires_grad_()
            value, gradient = self.field(x, t)
            (rate,) = torch.autograd.grad(value.sum(), t, materialize_grads=True)
        value, t = value.detach(), t.detach()
        wanted = value - rate - self.problem.hamiltonian(x, gradient.detach(), t)
        return (self.sets.clamped(wanted, x, self.sets.horizon - t) - value).abs().detach()


class SwitchingAnswer(HeldField):
    name = "rollouts and shooting"

    def reference(self, problem: Prepared, accuracy: float) -> Reference:
        return CombinedReference(problem, self, accuracy)


class GameAnswer(HeldField):
    name = "rollouts"
    transform: Transform

    def reference(self, problem: Prepared, accuracy: float) -> Reference:
        return RolloutReference(problem, self)

    def law(self, problem: Problem) -> Law:
        return GameLaw(problem, self)

    def of(self, problem: Problem) -> Self:
        return replace(self, transform=replace(self.transform, sets=problem.sets))

    def saved(self, problem: Problem | None) -> dict[str, Any]:
        """ψ needs its sets, so they are saved even if the rest of the problem cannot be."""
        assert self.transform.sets is not None
        spec = sets_to_spec(self.transform.sets, problem) if problem else self.transform.sets.spec
        return super().saved(problem) | {"reach": {"sets": spec}}

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        answer = super().restored(content, problem)
        sets = problem.sets if problem else sets_from_spec(content["reach"]["sets"])
        return replace(answer, transform=replace(answer.transform, sets=sets))
