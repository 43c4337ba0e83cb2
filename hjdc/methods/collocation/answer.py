"""What collocation answers with: ψ, and a law that is a network of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.checking import Answer, Law, plain
from hjdc.functions import Expression, casadi, differentiate, evaluated
from hjdc.methods.collocation.law.policy import Controller, Policy
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.reference import (
    CollocationReference,
    PathFinder,
    from_rollouts,
    on_common_times,
)
from hjdc.paths import STEPS, Rollout
from hjdc.problem import Problem


class PredictiveLaw(Law):
    reads = ()  # it holds the problem's functions in CasADi

    def __init__(self, problem: Problem, field: Answer, controller: Controller) -> None:
        super().__init__(problem, field)
        self.controller, self.horizon = controller, field.horizon

    def to_go(self, time: Any) -> Any:
        return self.horizon - time

    def _in_arrays(self, x: Tensor, t: Tensor) -> tuple[np.ndarray, np.ndarray]:
        if math.inf == self.horizon:
            return plain(x), np.full(len(x), math.inf)
        return plain(x), plain(t.expand(len(x)).clamp(0, self.horizon))

    def inputs(self, x: Tensor, time: Tensor) -> Tensor:
        return x.new_tensor(self.controller.control(*self._in_arrays(x, self.to_go(time))))

    def at_a_point(self, x: np.ndarray, time: float) -> np.ndarray:
        return self.controller.at_a_point(x, self.to_go(time))

    @property
    def duration(self) -> float:
        equations, usual = self.controller.equations, self.controller.policy.scales.duration
        return equations.snapped(min(self.horizon, usual * (1 + 2 * equations.free_time)))

    def time_left(self, x: Tensor, time: Tensor) -> Tensor:
        at = self._in_arrays(x, self.to_go(time))
        return x.new_tensor(evaluated(self.controller.function, *at)[1][:, 0])

    def violation(self, x: Tensor, inputs: Tensor, time: Tensor) -> Tensor:
        equations, sizes = self.controller.equations, self.controller.policy.scales.constraints
        # A node comes with the control that led to it, which acted on the node before.
        at = (plain(v.flatten(0, 1)) for v in (x[:-1], inputs[1:], time[:-1]))
        h = evaluated(equations.path, *at, 0.0)[0].reshape(
            len(x) - 1, x.shape[1], equations.path_size
        )
        e = evaluated(equations.ending, plain(x[-1]), plain(time[-1]), 0.0)[1]
        excess = np.hstack([equations.excess(h).max(0), equations.excess(e, equations.path_size)])
        return x.new_tensor((excess / sizes).max(1, initial=0)).nan_to_num(math.inf)

    def rollout(self, x: Tensor, steps: int | None, duration: float | None, seed: int) -> Rollout:
        """The control is held over short steps, at least as many."""
        equations = self.controller.equations
        if duration and not equations.is_endless:
            raise InputError("duration: is a positive time, and only for an infinite horizon.")
        run = self.controller.rollouts(plain(x), steps or STEPS, duration)
        rollout = on_common_times(equations, run.paths, run.cost, steps, duration)
        return replace(rollout, violation=torch.from_numpy(run.violations.max(1, initial=0)))

    def residual(self, x: Tensor, t: Tensor) -> Tensor:
        """|ψ_t + ρψ − L − ∇ψ·F| under the law's control; or the like over a held step."""
        x, t = x.detach(), t.detach().expand(len(x))
        time = self.horizon - t if math.inf > self.horizon else 0 * t
        if hold := self.system.sample_time:
            equations, scales = self.controller.equations, self.controller.policy.scales
            step = equations.step(equations.substeps(hold, 4 * scales.rate))
            y, cost = map(
                x.new_tensor, evaluated(step, *map(plain, (x, self.inputs(x, time), time)), hold)
            )
            later = self.field(y, (t - hold).clamp(min=0))[0] * math.exp(-equations.discount * hold)
            return (cost[:, 0] + later - self.field(x, t)[0]).abs() / hold
        value, gradient, rate = differentiate(lambda *at: self.field(*at)[0], x, t)
        gain = self.system.pontryagin(x, self.inputs(x, time), gradient, time)
        return (rate + self.problem.discount * value - gain).abs()

    def finds_no_way(self, x: Tensor, t: Tensor) -> Tensor:
        return torch.from_numpy(self.controller.finds_no_way(*self._in_arrays(x, t))).to(x.device)

    def acting(self, x: Tensor, t: Tensor, y: Tensor, gradient: Tensor) -> NoReturn:
        raise InputError("its law is no formula in ∇u. Use --format c, which has it")

    def expression(self, x: Expression, t: Expression, psi: Expression) -> tuple[Expression, Any]:
        # The correction has no derivative, and SX can only call it.
        options = {"never_inline": True, "is_diff_in": [False] * 2, "is_diff_out": [False] * 2}
        law = self.controller.function
        at = law.mx_in()
        opaque = casadi.Function("control", at, law(*at)[::2], options)
        return tuple(opaque(x, t if math.inf > self.horizon else math.inf))


@dataclass(kw_only=True)
class CollocationAnswer(Answer):
    """With a free time the horizon may be finite, though ψ does not depend on t."""

    name = "collocation"
    policy: Policy

    @property
    def horizon(self) -> float:
        return self.policy.horizon or math.inf

    @property
    def needs_time(self) -> bool:
        return self.policy.takes_time

    @property
    def has_constraints(self) -> bool:
        return self.policy.substeps > 0

    def _controller(self, problem: Problem) -> Controller:
        return Controller(Equations(problem), self.policy, self.frame)

    def reference(self, problem: Prepared, accuracy: float) -> CollocationReference:
        return CollocationReference(problem, self, self._controller(problem))

    def law(self, problem: Problem) -> Law:
        return PredictiveLaw(problem, self, self._controller(problem))

    def saved(self, problem: Problem | None) -> dict[str, Any]:
        return super().saved(problem) | {"policy": self.policy}

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        return cls(content["windows"], content["field"]["has_kinks"], policy=content["policy"])


def path_finder(problem: Prepared, answer: Answer, rollout: Callable[..., Rollout]) -> PathFinder:
    """For any control problem. It starts from the answer's own law."""
    if isinstance(answer, CollocationAnswer):
        return answer.reference(problem, 0.0).finder
    return from_rollouts(problem, rollout)
