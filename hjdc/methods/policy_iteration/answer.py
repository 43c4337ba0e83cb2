"""What policy iteration answers with: a ψ whose closed loop takes adaptive steps."""

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.checking import Answer, Law, Reference
from hjdc.methods.policy_iteration.rollouts.closed_loop import loop_of
from hjdc.methods.policy_iteration.rollouts.reference import OptimisationReference
from hjdc.methods.policy_iteration.softening import SHARP
from hjdc.paths import STEPS, Rollout
from hjdc.problem import Problem

_TIGHT = (3e-5, 5000)  # the tolerance and the most steps of a rollout: its cost has six digits


class AdaptiveLaw(Law):
    def rollout(self, x: Tensor, steps: int | None, duration: float | None, seed: int) -> Rollout:
        with torch.no_grad():
            loop = loop_of(self.prepared, self.field, smoothing=SHARP)
            return loop.sampled(x.detach(), steps or STEPS, duration or self.duration, *_TIGHT)


class PolicyAnswer(Answer):
    name = "optimisation"

    def reference(self, problem: Prepared, accuracy: float) -> Reference:
        return OptimisationReference(problem, self, accuracy)

    def law(self, problem: Problem) -> Law:
        return AdaptiveLaw(problem, self)
