"""The passes of policy iteration, and its test points."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from hjdc.evaluation import TEST_SEED, Fit, Scorer, TestPoints, UnderNoise
from hjdc.fitting import Slice, Units, anchored, rescaled
from hjdc.fitting.scaling import choose_units
from hjdc.model import Field, Frame, Window
from hjdc.ode import Fitted
from hjdc.pointwise import ClosedLoop, Rollouts
from hjdc.ranks import ALONE, Ranks
from hjdc.solving.forecast import Cost, evaluation_seconds, training_seconds
from hjdc.solving.method import Group, Part
from hjdc.solving.methods.policy_iteration import tuning
from hjdc.solving.methods.policy_iteration.coordinates import in_simpler_coordinates
from hjdc.solving.methods.policy_iteration.labels import Labeller
from hjdc.solving.methods.policy_iteration.lqr_start import LqrStart, lqr_start
from hjdc.solving.methods.policy_iteration.noisy_labels import NoisyLabeller
from hjdc.solving.methods.policy_iteration.plan import PolicyPlan, plan_policy_iteration, reason_for
from hjdc.solving.methods.policy_iteration.refitting import levelled, refitted, shrunk
from hjdc.solving.survey import Survey
from hjdc.solving.windows import Stepper, part_of, split, support_of, units_in
from hjdc.streams import stream

_EVALUATIONS = 600  # of ψ, in a usual rollout and its adjoint
_NOISY_EVALUATIONS = (
    50  # as many of those as take the time of a sample path, whose batches are large
)
_TEST_PATHS = 384
_IF_BEATEN = (
    "Try network.kinks=24, which explores.",
    "Try a larger train.effort, or a region that holds the places to which those paths lead.",
)


class PolicyIteration:
    def __init__(self, plan: PolicyPlan, lqr: LqrStart, ranks: Ranks) -> None:
        self.plan, self.lqr, self.ranks = plan, lqr, ranks
        self.labeller = (NoisyLabeller if lqr.problem.noise else Labeller)(plan, lqr)
        is_noisy_sum = plan.is_local and bool(lqr.problem.noise)  # some term's label is always wild
        options = (plan.shares, plan.value_weight, tuning.WARM_RATE, tuning.PATH_LABELS)
        self.stepper = Stepper(plan, *options, is_noisy_sum, first_steps=1)
        self.steps = self.stepper.steps
        self._labels: tuple[Slice, Slice] | None = None  # the last pass's own and held-out ones

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if not (reason := reason_for(survey)):
            return None
        lqr = in_simpler_coordinates(lqr_start(survey.problem), survey.settings)
        return cls(plan_policy_iteration(survey, lqr, reason), lqr, ranks)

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

    def _policy(self, window: Window) -> Field:
        """At a state of rest u and ∇u are known, so the network's error there is taken out.

        That tilts all of ψ, and so would only move the error to any other state of rest.
        """
        has_kinks = self.plan.network.kinks > 0
        if self.lqr.problem.noise:  # which lets no path rest
            return Field([window], "monte carlo", has_kinks)
        if self.lqr.rests and not self.lqr.other_rests:
            window = anchored(window, tuning.ANCHOR_ERROR)
        elif self.lqr.turnpike:
            window = anchored(window, math.inf, self.lqr.turnpike)
        return Field([window], "optimisation", has_kinks)

    def _trusted(self, window: Window) -> Window:
        if not self.lqr.problem.noise or self.plan.is_exact or self._labels is None:
            return window
        own, held_out = self._labels
        return levelled(shrunk(window, held_out), own)

    def _law(self, window: Window) -> Fitted:
        return self._policy(window).for_rollouts(self.lqr.problem)

    def _part(self, _: int, j: int, last: Window | None) -> Part:
        plan, frame, label = self.plan, self.lqr.frame, self.labeller
        is_last = j + 1 == len(plan.shares)
        accuracy = plan.accuracy * (1 if is_last else tuning.EARLY_LOOSENING)
        N = self._rollouts(plan.shares[j])
        seed = stream(plan.seed, "plays", j)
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

    def finish(self) -> Fit:
        problem, policy = self.lqr.problem, self._policy(self._trusted(self.stepper.windows[0]))
        test_points: TestPoints = UnderNoise()
        if not problem.noise:
            test_points = AlongPaths(policy.closed_loop(problem), self.lqr.earliest)
        return Fit(
            problem=problem,
            field=policy,
            losses=self.stepper.losses,
            M=self.labeller.most_steps,
            caustic_time=None,
            integration_error=0.0 if problem.noise else self.plan.accuracy,
            lost=self.labeller.lost,
            directions=int(problem.matters.sum()),
            test_points=test_points,
            if_beaten=_IF_BEATEN[self.plan.explores],
        )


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


class AlongPaths(TestPoints):
    """A policy is wanted along its paths too, so every other point lies on one from the region."""

    def __init__(self, loop: ClosedLoop, earliest: float) -> None:
        self.loop, self.earliest = loop, earliest
        self.extent = (
            f" from t={earliest:.3g} on," * bool(earliest) + " and along the paths from it"
        )

    @functools.cached_property
    def _paths(self) -> Rollouts:
        problem = self.loop.problem
        x = problem.density.draw(_TEST_PATHS, TEST_SEED, held_out=True).to(problem.device)
        paths = self.loop.rollout(x, torch.full_like(x[:, 0], problem.T), 3e-2, 300)
        return paths.take(paths.start.value.isfinite().nonzero()[:, 0])

    def draw(self, scorer: Scorer, n: int, t: float) -> Tensor:
        x, problem = super().draw(scorer, n, t), scorer.problem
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
