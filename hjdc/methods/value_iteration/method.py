"""The windows of value iteration."""

import math
from collections.abc import Iterator
from typing import Self

from hjdc.analysis import Prepared, wanted_points
from hjdc.base import progress
from hjdc.base.errors import InputError, SolveError
from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.checking import TEST_SEED, Check, Fit
from hjdc.fitting import Slice, rescaled
from hjdc.methods.value_iteration import tuning
from hjdc.methods.value_iteration.answer import GameAnswer, SwitchingAnswer
from hjdc.methods.value_iteration.certificates.certificate import helpful_halvings
from hjdc.methods.value_iteration.check import GameCheck, HeldCheck
from hjdc.methods.value_iteration.labels import Labeller, Labels
from hjdc.methods.value_iteration.plan import ValuePlan, plan_value_iteration, reason_for
from hjdc.methods.value_iteration.rollouts.field import HeldField
from hjdc.methods.value_iteration.rollouts.lookahead import LOOKAHEAD
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.model import Circles, Support, Transform, Window
from hjdc.ode import Fitted, State
from hjdc.solving import (
    HELD_OUT,
    MOST_LOST,
    STRAYS,
    Cost,
    Group,
    Method,
    Part,
    Settings,
    Stepper,
    Survey,
    evaluation_seconds,
    next_window,
    part_of,
    split,
    training_seconds,
    units_in,
)

# Through all windows: for the check, and for a certificate against a disturbance.
_CHECK_ROLLOUTS, _CERTIFICATE_ROLLOUTS = 600_000, 400_000
_STEP_TRIALS = 256  # rollouts that are repeated in half steps, for the integration error
_HELD_OUT_SHARE = 1 / 8  # in many dimensions the error lies in few places, which fewer would miss


class ValueIteration(Method):
    plan: ValuePlan

    def __init__(self, plan: ValuePlan, simulator: Simulator, ranks: Ranks) -> None:
        self.plan, self.simulator, self.ranks = plan, simulator, ranks
        self.problem = simulator.problem
        self.transform = Transform(self.problem.sets, plan.floor, plan.knee, plan.fading)
        self.circles = Circles.of(self.problem.periodic)
        options = (plan.shares, plan.value_weight, tuning.WARM_RATE, STRAYS)
        self.stepper = Stepper(plan, *options, by_coordinate=plan.is_local)
        self.steps = self.stepper.steps
        self._lost = [0] * plan.windows
        self._rollout_steps = plan.steps  # through a window, from now on

    @staticmethod
    def refuse(problem: Prepared, settings: Settings) -> None:
        kind = settings.integrator.kind
        if problem.sets and (settings.solution == "mean" or kind not in ("auto", "rk4")):
            key = "solution=mean" if settings.solution == "mean" else f"integrator={kind}"
            raise InputError(
                f"{key} cannot be used with a reach problem, whose rollouts take steps of rk4 for "
                "the viscosity solution."
            )

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if not (reason := reason_for(survey)):
            return None
        simulator = Simulator(survey.wanted, LOOKAHEAD if survey.problem.sets else 0.0)
        plan = plan_value_iteration(survey, simulator, reason)
        return cls(plan, simulator, ranks) if plan else None

    def cost(self) -> Cost:
        plan, K = self.plan, self.plan.windows
        crossings = K * (K + 1) // 2 if plan.is_local else K  # of a window, by one rollout
        labels = evaluation_seconds(plan, 2 * plan.N * crossings * plan.steps)
        rollouts = _CHECK_ROLLOUTS + _CERTIFICATE_ROLLOUTS * (len(self.simulator.sides) > 1)
        check = evaluation_seconds(plan, rollouts * K * plan.steps)
        return Cost(labels, training_seconds(plan, K + 1), check)

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _part(self, k: int, j: int, draft: Window | None) -> Part:
        plan, seed = self.plan, stream(self.plan.seed, "rollouts", k, j)
        while draft and self._rollout_steps < plan.most_steps:
            if not self.ranks.gather(self._labeller(k, draft).needs_finer_steps(seed))[0]:
                break
            self._rollout_steps *= 2
        N = math.ceil(plan.N * plan.shares[j] / plan.shares[-1])
        held = max(HELD_OUT, round(_HELD_OUT_SHARE * N))
        labels = self._labeller(k, draft).drawn(N, seed, held, self.ranks)
        t, data = self._for_the_network(labels)
        self._lost[k] = N + held - len(t)
        own, held_out = split((t, data), min(held, len(t) // 2))
        has_gradient = own[1].finite()
        if not has_gradient.any():
            raise SolveError(
                f"No rollout in the window up to t={plan.edges[k + 1]:.3g} gives a gradient of u, "
                "since none has the best inputs for its own costate. Try a larger M or region."
            )
        sloped = own[0][has_gradient], own[1].take(has_gradient)
        sizes = (tuning.FLOOR, tuning.SHARPENING)
        if draft:
            units = units_in(plan, draft.frame, sloped, draft, *sizes)
            window = rescaled(draft, units.stretch, units.scale)
        else:
            last = self.stepper.windows[-1] if k else None
            window, units = next_window(plan, sloped, k, last, self.circles, *sizes)
        window.support = Support.of([window.frame.whitened(data.x, t[:1]).flip(0)])

        def fresh(draw: int) -> Slice:
            """A dense network overfits its few points sooner than it runs out of steps."""
            n = N if plan.is_local else N * 2**draw
            return self._for_the_network(self._labeller(k, window).drawn(n, stream(seed, draw)))

        def error() -> float:
            """The held-out labels are found anew, since a better policy has better ones."""
            found = self._labeller(k, window).at(
                labels.x[-held:], labels.t[-held:], seed, self.ranks
            )
            return float(found.miss.nanmean()) / plan.value_unit

        is_last = j + 1 == len(plan.shares)
        part = part_of(f"window-{k}-{j}", window, units, own, held_out, fresh, is_last)
        part.error = error if is_last and plan.judges_values else None
        return part

    def _field(self, windows: list[Window]) -> HeldField:
        kind = GameAnswer if self.problem.sets else SwitchingAnswer
        transform = None if self.transform == Transform() else self.transform
        hold = self.plan.edges[1] / self._rollout_steps
        return kind(windows, True, transform, hold=hold, lookahead=self.simulator.lookahead)

    def _fit(self, windows: list[Window]) -> Fitted:
        """ψ on these windows, and after them as at their end. Before the first there is g."""
        if not windows:
            return lambda x, t: self.problem.initial(x)
        fit = self._field(windows).for_rollouts(self.problem)
        return lambda x, t: fit(x, t.clamp(max=windows[-1].frame.end))

    def _labeller(self, k: int, draft: Window | None) -> Labeller:
        windows, first = self.stepper.windows, 0 if draft and self.plan.is_local else k
        return Labeller(
            self.simulator.continuing_below(self.plan.floor),
            self.plan,
            self.transform,
            k,
            first,
            policy=self._fit([*windows[first:k], draft] if draft else windows[k - 1 : k]),
            ending=self._fit(windows[first - 1 : first]) if first else None,
            has_draft=draft is not None,
            steps=self._rollout_steps,
        )

    def _for_the_network(self, labels: Labels) -> Slice:
        """At lifted x, for the rollouts that stayed finite."""
        value, p = self.transform.rest(labels.x, labels.t, labels.value, labels.gradient)
        good, n = value.isfinite() & ~p.isinf().any(-1), len(value)
        if (lost := n - int(good.sum())) > MOST_LOST * n:
            raise SolveError(
                f"{lost} of {n} rollouts blew up, or left the domain of the problem's functions. "
                "Try a smaller region, a shorter horizon or a larger M."
            )
        p = p + 0 * p.sum(-1, True)  # a gradient is known as a whole, or not at all
        return labels.t[good], self.circles.lift_state(State(labels.x, p, value).take(good))

    def finish(self) -> Check:
        field, sets = self._field(self.stepper.windows), self.problem.sets
        M = self._rollout_steps * self.plan.windows
        if sets:
            with progress.stage("choosing the controller's step"):
                n = min(
                    self.plan.N // tuning.STEP_TRIAL_SHARE // field.terms, tuning.MOST_STEP_TRIALS
                )
                halvings = helpful_halvings(RolloutReference(self.problem, field), n)
            field.hold = self.problem.T / M / 2**halvings
            if hold := self.problem.system.sample_time:
                field.hold = hold / math.ceil(hold / field.hold - 1e-9)
        fit = Fit(
            problem=self.problem,
            field=field,
            kind="viscosity",
            losses=self.stepper.losses,
            M=M,
            integration_error=self._integration_error(field, M),
            lost=sum(self._lost),
            directions=int(self.problem.matters.sum()),
        )
        return GameCheck(fit) if sets else HeldCheck(fit)

    def _integration_error(self, fit: HeldField, steps: int) -> float:
        """How much the outcome changes if the steps are halved."""
        simulator, n = self.simulator, max(_STEP_TRIALS // fit.terms, 64)
        policy = fit.for_rollouts(self.problem)
        t = self.problem.probe[2].new_full((n,), self.problem.T)
        x = wanted_points(self.problem, t, TEST_SEED, held_out=True)
        usual, finer = (
            simulator.outcome(simulator.rollout(policy, x, t, 0.0, m)) for m in (steps, 2 * steps)
        )
        return float(((finer - usual).abs().nanmean() / finer.abs().nanmean()).nan_to_num(0, 0, 0))
