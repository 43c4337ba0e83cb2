"""The passes of policy iteration, and its test points."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import torch

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.base.ranks import ALONE, Ranks
from hjdc.base.streams import stream
from hjdc.checking import Answer, Check, Fit
from hjdc.fitting import Slice, anchored, rescaled
from hjdc.methods.policy_iteration import tuning
from hjdc.methods.policy_iteration.answer import PolicyAnswer
from hjdc.methods.policy_iteration.check import AlongPaths
from hjdc.methods.policy_iteration.labels import Labeller
from hjdc.methods.policy_iteration.lqr.start import LqrStart, lqr_start
from hjdc.methods.policy_iteration.plan import (
    PolicyPlan,
    against_policy_iteration,
    needs_policy_iteration,
    plan_policy_iteration,
    reason_for,
)
from hjdc.model import Frame, Window
from hjdc.ode import Fitted
from hjdc.solving import (
    Cost,
    Group,
    Method,
    Part,
    Settings,
    Stepper,
    Survey,
    evaluation_seconds,
    part_of,
    split,
    support_of,
    training_seconds,
    units_in,
)

_EVALUATIONS = 600  # of ψ, in a usual rollout and its adjoint


class PolicyIteration(Method):
    name = "policy_iteration"
    plan: PolicyPlan

    def __init__(self, typed: Prepared, plan: PolicyPlan, lqr: LqrStart, ranks: Ranks) -> None:
        self.typed, self.plan, self.lqr, self.ranks = typed, plan, lqr, ranks
        self.labeller = Labeller(plan, lqr)
        options = (plan.shares, plan.value_weight, tuning.WARM_RATE, tuning.PATH_LABELS)
        self.stepper = Stepper(plan, *options, first_steps=1)
        self.steps = self.stepper.steps

    @staticmethod
    def refuse(problem: Prepared, settings: Settings) -> None:
        if settings.method == PolicyIteration.name and not (
            problem.control_affine or problem.is_random
        ):
            raise InputError("method: policy_iteration needs the form f, B, q and R, or noise.")
        reason = problem.system.has_hamiltonian and needs_policy_iteration(problem, settings)
        if reason and (obstacle := against_policy_iteration(settings)):
            raise InputError(f"{obstacle} cannot be used here, since {reason}.")

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if not (reason := reason_for(survey)):
            return None
        lqr = lqr_start(survey.problem)
        return cls(survey.problem, plan_policy_iteration(survey, lqr, reason), lqr, ranks)

    def cost(self) -> Cost:
        plan = self.plan
        tries = 1 + plan.sweeps + 2 * (1 + tuning.MULTISTART_SWEEPS) * plan.explores
        rollouts = 0 if plan.is_exact else tries * sum(map(self._rollouts, plan.shares))
        evaluations = rollouts * _EVALUATIONS
        return Cost(evaluation_seconds(plan, evaluations), training_seconds(plan, 1))

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _rollouts(self, share: float) -> int:
        plan = self.plan
        least = min(plan.N, tuning.LEAST_ROLLOUTS // (1 + plan.explores))
        return max(math.ceil(plan.N * share / plan.shares[-1]), least)

    def _policy(self, window: Window) -> Answer:
        """At a state of rest u and ∇u are known, so the network's error there is taken out.

        That tilts all of ψ, and so would only move the error to any other state of rest.
        """
        has_kinks = self.plan.network.kinks > 0
        if self.lqr.rests and not self.lqr.other_rests:
            window = anchored(window, tuning.ANCHOR_ERROR)
        elif self.lqr.turnpike:
            window = anchored(window, math.inf, self.lqr.turnpike)
        return PolicyAnswer([window], has_kinks)

    def _law(self, window: Window) -> Fitted:
        return self._policy(window).compiled(is_repeated=True)

    def _part(self, _: int, j: int, last: Window | None) -> Part:
        plan, frame, label = self.plan, self.lqr.frame, self.labeller
        is_last = j + 1 == len(plan.shares)
        accuracy = plan.accuracy * (1 if is_last else tuning.EARLY_LOOSENING)
        N = self._rollouts(plan.shares[j])
        seed = stream(plan.seed, "rollouts", j)
        law = self._law(last) if last else None
        labels = label(law, N + tuning.HELD_OUT_ROLLOUTS, seed, accuracy, is_last, self.ranks)
        held = min(tuning.HELD_OUT_ROLLOUTS * tuning.PATH_LABELS, len(labels[0]) // 4)
        (t, data), held_out = split(labels, held)
        order = torch.randperm(len(t), generator=torch.Generator().manual_seed(j))
        own = t[order], data.take(order)
        if last:
            frame = last.frame
        elif self.lqr.other_rests:
            frame = _flattened(frame, own)
        units = units_in(plan, frame, own, last, tuning.FLOOR, steers=True)
        if last:
            window = rescaled(last, units.stretch, units.scale)
        else:
            window = Window(frame, plan.new_network(data.x.shape[1], 0), units.scale, units.stretch)
        if is_last:
            window.support = support_of(self.lqr.frame, own, tuning.SUPPORT_SNAPSHOTS)

        def fresh(draw: int) -> Slice:
            return label(self._law(window), N, stream(seed, draw), accuracy, False, ALONE)

        return part_of(f"policy-{j}", window, units, own, held_out, fresh, is_last)

    def finish(self) -> Check:
        problem, policy = self.lqr.problem, self._policy(self.stepper.windows[0])
        fit = Fit(
            problem=self.typed.on_its_density().looked_at_for(problem.T),
            field=policy,
            kind="viscosity",
            losses=self.stepper.losses,
            M=self.labeller.most_steps,
            integration_error=self.plan.accuracy,
            lost=self.labeller.lost,
            directions=int(problem.matters.sum()),
        )
        return AlongPaths(fit, self.lqr.earliest)


def _flattened(frame: Frame, labels: Slice) -> Frame:
    """With as much of its curvature as the labels bear out.

    The Riccati solution of one state of rest is far off at the others, and the network would spend
    its accuracy on cancelling it.
    """
    t, data = labels
    bent = frame.hessian.apply(data.x - frame.mean(t), t)
    share = ((data.p - frame.momentum(t)) * bent).sum() / (bent.square().sum() + 1e-300)
    coefficients = share.clamp(0, 1) * frame.hessian.coefficients
    return replace(frame, hessian=replace(frame.hessian, coefficients=coefficients))
