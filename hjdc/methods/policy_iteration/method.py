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
from hjdc.fitting import Slice, Units, anchored, choose_units, rescaled
from hjdc.methods.policy_iteration import tuning
from hjdc.methods.policy_iteration.answer import PolicyAnswer
from hjdc.methods.policy_iteration.check import AlongPaths
from hjdc.methods.policy_iteration.labels import Labeller
from hjdc.methods.policy_iteration.lqr.start import LqrStart, lqr_start
from hjdc.methods.policy_iteration.noise.answer import NoisyAnswer, NoisyCheck
from hjdc.methods.policy_iteration.noise.coordinates import in_simpler_coordinates
from hjdc.methods.policy_iteration.noise.labels import NoisyLabeller
from hjdc.methods.policy_iteration.noise.refitting import refitted, shrunk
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
_NOISY_EVALUATIONS = (
    50  # as many of those as take the time of a sample path, whose batches are large
)


class PolicyIteration(Method):
    name = "policy_iteration"
    plan: PolicyPlan

    def __init__(self, typed: Prepared, plan: PolicyPlan, lqr: LqrStart, ranks: Ranks) -> None:
        self.typed, self.plan, self.lqr, self.ranks = typed, plan, lqr, ranks
        self.labeller = (NoisyLabeller if lqr.problem.noise else Labeller)(plan, lqr)
        is_noisy_sum = plan.is_local and bool(lqr.problem.noise)  # some term's label is always wild
        options = (plan.shares, plan.value_weight, tuning.WARM_RATE, tuning.PATH_LABELS)
        self.stepper = Stepper(plan, *options, is_noisy_sum, first_steps=1)
        self.steps = self.stepper.steps
        self._labels: tuple[Slice, Slice] | None = None  # the last pass's own and held-out ones

    @staticmethod
    def refuse(problem: Prepared, settings: Settings) -> None:
        if settings.method == PolicyIteration.name and not (
            problem.control_affine or problem.noise
        ):
            raise InputError("method: policy_iteration needs the form f, B, q and R, or noise.")
        reason = problem.system.has_hamiltonian and needs_policy_iteration(problem, settings)
        if reason and (obstacle := against_policy_iteration(settings)):
            raise InputError(f"{obstacle} cannot be used here, since {reason}.")

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if not (reason := reason_for(survey)):
            return None
        lqr = in_simpler_coordinates(lqr_start(survey.problem), survey.settings)
        return cls(survey.problem, plan_policy_iteration(survey, lqr, reason), lqr, ranks)

    def cost(self) -> Cost:
        plan = self.plan
        tries = 1 + plan.sweeps + 2 * (1 + tuning.MULTISTART_SWEEPS) * plan.explores
        tries = 1 if self.lqr.problem.noise else tries
        rollouts = 0 if plan.is_exact else tries * sum(map(self._rollouts, plan.shares))
        evaluations = rollouts * (_NOISY_EVALUATIONS if self.lqr.problem.noise else _EVALUATIONS)
        return Cost(evaluation_seconds(plan, evaluations), training_seconds(plan, 1))

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _rollouts(self, share: float) -> int:
        plan = self.plan
        least = min(plan.N, tuning.LEAST_ROLLOUTS // (1 + plan.explores))
        if self.lqr.problem.noise:
            least = math.ceil(tuning.LEAST_NOISY_SHARE * plan.N)
        return max(math.ceil(plan.N * share / plan.shares[-1]), least)

    def _policy(self, window: Window) -> Answer:
        """At a state of rest u and ∇u are known, so the network's error there is taken out.

        That tilts all of ψ, and so would only move the error to any other state of rest.
        """
        has_kinks = self.plan.network.kinks > 0
        if self.lqr.problem.noise:  # which lets no path rest
            return NoisyAnswer([window], has_kinks)
        if self.lqr.rests and not self.lqr.other_rests:
            window = anchored(window, tuning.ANCHOR_ERROR)
        elif self.lqr.turnpike:
            window = anchored(window, math.inf, self.lqr.turnpike)
        return PolicyAnswer([window], has_kinks)

    def _trusted(self, window: Window) -> Window:
        if not self.lqr.problem.noise or self.plan.is_exact or self._labels is None:
            return window
        return shrunk(window, *self._labels)

    def _law(self, window: Window) -> Fitted:
        return self._policy(window).compiled(is_repeated=True)

    def _part(self, _: int, j: int, last: Window | None) -> Part:
        plan, frame, label = self.plan, self.lqr.frame, self.labeller
        is_last = j + 1 == len(plan.shares)
        accuracy = plan.accuracy * (1 if is_last else tuning.EARLY_LOOSENING)
        N = self._rollouts(plan.shares[j])
        seed = stream(plan.seed, "rollouts", j)
        last = last and self._trusted(last)
        law = self._law(last) if last else None
        labels = label(law, N + tuning.HELD_OUT_ROLLOUTS, seed, accuracy, is_last, self.ranks)
        held = min(tuning.HELD_OUT_ROLLOUTS * tuning.PATH_LABELS, len(labels[0]) // 4)
        (t, data), held_out = split(labels, held)
        order = torch.randperm(len(t), generator=torch.Generator().manual_seed(j))
        own = t[order], data.take(order)
        self._labels = own, held_out
        is_refitted = bool(self.lqr.problem.noise) and not plan.is_exact
        if last:
            frame = last.frame
        elif self.lqr.other_rests:
            frame = _flattened(frame, own)
        if is_refitted:
            frame = refitted(frame, last, own, held_out, not plan.is_local)
            last = last and replace(last, frame=frame)
        units = units_in(plan, frame, own, last, tuning.FLOOR, steers=not is_refitted)
        if is_refitted and plan.is_local:
            units = _sharpened(units, frame, own)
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
        problem, policy = self.lqr.problem, self._policy(self._trusted(self.stepper.windows[0]))
        fit = Fit(
            problem=self.typed.on_its_density().looked_at_for(problem.T),
            field=policy,
            kind="viscosity",
            losses=self.stepper.losses,
            M=self.labeller.most_steps,
            integration_error=0.0 if problem.noise else self.plan.accuracy,
            lost=self.labeller.lost,
            directions=int(problem.matters.sum()),
        )
        return NoisyCheck(fit) if problem.noise else AlongPaths(fit, self.lqr.earliest)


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


def _sharpened(units: Units, frame: Frame, labels: Slice) -> Units:
    """Local terms start smooth, which suits a Riccati remainder. Wavy labels need what a dense
    network gets."""
    stretch = choose_units(frame, [labels], True, True, 1.0).stretch
    assert stretch is not None and units.stretch is not None
    factor = float(stretch.diagonal().mean())
    return replace(units, stretch=factor * units.stretch, scale=units.scale / factor)
