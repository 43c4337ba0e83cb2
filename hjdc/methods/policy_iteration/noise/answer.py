"""The answer to a problem with noise: ψ, perhaps a policy, and their law."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.base.streams import stream
from hjdc.base.workers import chunks, in_batches
from hjdc.checking import Answer, Law, Reference
from hjdc.functions import differentiate
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.reference import MonteCarlo
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.constraints import Constraints
from hjdc.methods.policy_iteration.noise.sampling.ends import Ends
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler
from hjdc.methods.policy_iteration.noise.sampling.policy import PolicyNetwork
from hjdc.model import Field
from hjdc.ode import length
from hjdc.paths import STEPS, Rollout
from hjdc.problem import Problem


@dataclass
class NoisyAnswer(Answer):
    name = "monte carlo"
    transform: Ends | None = None
    policy: PolicyNetwork | None = None

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        rest = super().__call__(x, t)
        return self.transform.around(x, t.expand(len(x)), *rest) if self.transform else rest

    @property
    def may_stop(self) -> bool:
        problem = self.transform and self.transform.problem
        return bool(problem and problem.system.free_time)

    def stops(self, x: Tensor, t: Tensor) -> Tensor:
        ends = self.transform
        assert ends is not None
        return ends.stops(x, t, ends.going_on(super().__call__(x, t)[0]))

    def bellman(self, motion: Motion, is_precise: bool = False) -> Bellman:
        """With ψ in its quickest form, or else in float64."""
        rest = self.in_float64() if is_precise else Field(self.windows).compiled(is_repeated=True)
        ends = self.transform or Ends()

        def going_on(x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = rest(x, t)
            if ends.knee:
                gradient = gradient * (value / ends.knee).cosh()[:, None]
            return ends.going_on(value), gradient

        unit = self.policy.unit if self.policy else motion.width[:0]
        return Bellman(motion, going_on, self.policy, Constraints(motion, unit), ends)

    def motion(self, problem: Prepared) -> Motion:
        return Motion.of(problem.on_its_density().looked_at_for(self.frame.end))

    def reference(self, problem: Prepared, accuracy: float) -> Reference:
        return MonteCarlo(self.bellman(self.motion(problem)))

    def law(self, problem: Problem) -> Law:
        return NoisyLaw(problem, self)

    def of(self, problem: Problem) -> Self:
        ends = self.transform
        return (
            replace(self, transform=replace(ends, problem=problem))
            if ends and ends.problem
            else self
        )

    def saved(self, problem: Problem | None) -> dict[str, Any]:
        ends = self.transform
        transform = ends and ends.numbers() | {"problem": bool(ends.problem)}
        return super().saved(problem) | {"transform": transform, "policy": self.policy}

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        answer, numbers = super().restored(content, problem), content.get("transform")
        if numbers and numbers["problem"] and not problem:
            raise InputError(
                "problem: this value needs the terminal cost, but a Python function could not be "
                "saved. Give it again: hjdc.load(folder, problem=problem)."
            )
        ends = numbers and Ends(**numbers | {"problem": problem if numbers["problem"] else None})
        return replace(answer, transform=ends, policy=content.get("policy"))


class NoisyLaw(Law):
    field: NoisyAnswer
    reads = ("B", "dynamics", "f", "step", "noise", "constraint")

    @functools.cached_property
    def bellman(self) -> Bellman:
        return self.field.bellman(self.field.motion(self.prepared))

    def inputs(self, x: Tensor, time: Tensor) -> Tensor:
        if not self.field.policy:
            return super().inputs(x, time)
        return self.bellman.control(x, self.to_go(time).expand(len(x)))

    @property
    def is_quick(self) -> bool:
        return self.field.is_plain and not self.field.policy

    def acting(self, x: Tensor, t: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        return (
            self.bellman.control(x, t) if self.field.policy else super().acting(x, t, y, gradient)
        )

    @torch.no_grad()
    def residual(self, x: Tensor, t: Tensor) -> Tensor:
        """|∇δ| for each unit of time."""
        bellman = self.field.bellman(self.bellman.motion, is_precise=True)
        motion, x, t = bellman.motion, x.detach(), t.detach().expand(len(x))

        def rate(rows: slice) -> tuple[Tensor]:
            now, generator = t[rows], torch.Generator().manual_seed(0)
            h, signs = torch.full_like(now, motion.h), x.new_ones(len(now), motion.size)

            def defect(y: Tensor) -> Tensor:
                if motion.has_fixed_steps:
                    return bellman.residual(y, bellman.control(y, now), now, h, generator) / h
                return bellman.defect(y, now, h / 1000, signs, motion.size)

            return (length(differentiate(defect, x[rows])[1]),)

        return in_batches(rate, chunks(len(x), motion.size * x.shape[1]), False)[0]

    @torch.no_grad()
    def rollout(self, x: Tensor, steps: int | None, duration: float | None, seed: int) -> Rollout:
        """Of an infinite horizon, ψ gives the rest of the cost."""
        bellman, x = self.bellman, x.detach()
        motion, problem, duration = (
            bellman.motion,
            bellman.motion.problem,
            duration or self.duration,
        )
        if motion.has_fixed_steps:
            duration = math.ceil(duration / motion.h - 1e-6) * motion.h
            steps = steps or round(duration / motion.h)
        times = torch.linspace(0, duration, (steps or STEPS) + 1).to(x)
        t, elapsed = torch.full_like(x[:, 0], problem.T), torch.zeros_like(x[:, 0])
        states, cost, violation = x.repeat(len(times), 1, 1), 0 * t, 0 * t
        is_done = self.field.stops(x, t) if self.field.may_stop else t < 0
        generator = torch.Generator().manual_seed(stream(seed, "paths"))
        for step in Sampler(bellman, fineness=tuning.SHOWN_FINENESS).walk(x, t, generator, times):
            is_on = ~is_done[step.rows]
            rows, y, now = step.rows[is_on], step.y[is_on], elapsed[step.rows[is_on]]
            cost[rows] += (-problem.discount * now).exp() * step.cost[is_on]
            elapsed[rows] += step.h[is_on]
            is_later = times[:, None] >= elapsed[rows] - 1e-6 * step.h[is_on]
            states[:, rows] = y.where(is_later[..., None], states[:, rows])
            is_done[rows] = step.staying[is_on] == 0
            if problem.system.path:
                values = bellman.constraints.values(step.x, step.c, step.t)[is_on]
                violation[rows] = violation[rows].fmax(
                    (values / bellman.constraints.scales).amax(1)
                )
        ends, is_whole = states[-1], elapsed >= duration * (1 - 1e-6)
        last = self.field(ends, t)[0] if problem.infinite_horizon else problem.g(ends)
        cost += (-problem.discount * elapsed).exp() * problem.g(ends).where(is_done, last)
        states[(times[:, None] > elapsed) & ~(is_done | is_whole)] = math.nan
        flat = states.flatten(0, 1).nan_to_num(0, 0, 0)
        controls = bellman.control(flat, self.to_go(times).repeat_interleave(len(x)))
        controls = controls.unflatten(0, states.shape[:2]) + 0 * states[..., :1]
        cost = cost.where(is_done | is_whole, math.inf).nan_to_num(math.inf, math.inf)
        return Rollout(times, states, controls, cost, elapsed, violation)
