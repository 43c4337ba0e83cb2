"""The windows of value iteration.

In a window's first pass, a rollout follows the policy of the window before, and takes its value
from that. In the second it follows that draft, and goes on through some earlier windows.
"""

import math
from collections.abc import Iterator
from typing import Self

from torch import Tensor

from hjdc import progress
from hjdc.analysis import wanted_points
from hjdc.errors import SolveError
from hjdc.evaluation import TEST_SEED, Fit
from hjdc.fitting import Slice, rescaled
from hjdc.model import BoundedField, Circles, Field, Support, Window
from hjdc.ode import Fitted, State
from hjdc.pointwise import LOOKAHEAD, RolloutReference, Simulator, helpful_halvings
from hjdc.ranks import ALONE, Ranks
from hjdc.solving.forecast import Cost, evaluation_seconds, training_seconds
from hjdc.solving.method import Group, Part
from hjdc.solving.methods.value_iteration import tuning
from hjdc.solving.methods.value_iteration.labels import near_zero, window_starts, with_deviations
from hjdc.solving.methods.value_iteration.plan import ValuePlan, plan_value_iteration, reason_for
from hjdc.solving.survey import Survey
from hjdc.solving.tuning import HELD_OUT, MOST_LOST, STRAYS
from hjdc.solving.windows import Stepper, next_window, part_of, split, units_in
from hjdc.streams import stream

# Through all windows: for the check, and for a certificate against a disturbance.
_CHECK_ROLLOUTS, _CERTIFICATE_ROLLOUTS = 40_000, 120_000
_STEP_TRIALS = 256  # rollouts that are repeated in half steps, for the integration error


class ValueIteration:
    def __init__(self, plan: ValuePlan, simulator: Simulator, ranks: Ranks) -> None:
        self.plan, self.simulator, self.ranks = plan, simulator, ranks
        self.problem = simulator.problem
        self.circles = Circles.of(self.problem.periodic)
        options = (plan.shares, tuning.VALUE_WEIGHT, tuning.WARM_RATE, STRAYS)
        self.stepper = Stepper(plan, *options, by_coordinate=plan.is_local)
        self.steps = self.stepper.steps
        self._lost = [0] * plan.windows

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        if not (reason := reason_for(survey)):
            return None
        simulator = Simulator(survey.wanted, LOOKAHEAD if survey.problem.sets else 0.0)
        plan = plan_value_iteration(survey, simulator, reason)
        return cls(plan, simulator, ranks) if plan else None

    def cost(self) -> Cost:
        plan, K = self.plan, self.plan.windows
        crossings = sum(1 + min(k, plan.lookback) for k in range(K))  # of a window, by one rollout
        labels = evaluation_seconds(plan, 2 * plan.N * crossings * plan.steps)
        rollouts = _CHECK_ROLLOUTS + _CERTIFICATE_ROLLOUTS * (len(self.simulator.sides) > 1)
        check = evaluation_seconds(plan, rollouts * K * plan.steps)
        return Cost(labels, training_seconds(plan, K + 1), check)

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _part(self, k: int, j: int, draft: Window | None) -> Part:
        plan = self.plan
        N = math.ceil(plan.N * plan.shares[j] / plan.shares[-1])
        seed = stream(plan.seed, "plays", k, j)
        t, data = self._labels(k, draft, N + HELD_OUT, seed, self.ranks)
        self._lost[k] = N + HELD_OUT - len(t)
        own, held_out = split((t, data), min(HELD_OUT, len(t) // 2))
        sizes = (tuning.FLOOR, tuning.SHARPENING)
        if draft:
            units = units_in(plan, draft.frame, own, draft, *sizes)
            window = rescaled(draft, units.stretch, units.scale)
        else:
            last = self.stepper.windows[-1] if k else None
            window, units = next_window(plan, own, k, last, self.circles, *sizes)
        window.support = Support.of([window.frame.whitened(data.x, t[:1])])

        def fresh(draw: int) -> Slice:
            return self._labels(k, window, N, stream(seed, draw), ALONE)

        is_last = j + 1 == len(plan.shares)
        return part_of(f"window-{k}-{j}", window, units, own, held_out, fresh, is_last)

    def _field(self, windows: list[Window]) -> Field:
        if sets := self.problem.sets:
            return BoundedField(windows, "rollouts", True, self.plan.step, LOOKAHEAD, sets=sets)
        return Field(windows, "rollouts and shooting", True, self.plan.step)

    def _fit(self, windows: list[Window]) -> Fitted:
        """ψ on these windows, and after them as at their end. Before the first there is g."""
        if not windows:
            return lambda x, t: self.problem.initial(x)
        fit = self._field(windows).for_rollouts(self.problem)
        return lambda x, t: fit(x, t.clamp(max=windows[-1].frame.end))

    def _labels(self, k: int, draft: Window | None, n: int, seed: int, ranks: Ranks) -> Slice:
        """At lifted x, for those of n rollouts that stay finite."""
        plan, simulator, sets = self.plan, self.simulator, self.problem.sets
        windows, first = self.stepper.windows, max(k - plan.lookback, 0) if draft else k
        policy = self._fit([*windows[first:k], draft] if draft else windows[k - 1 : k])
        ending = self._fit(windows[first - 1 : first]) if first else None
        steps = plan.steps * (1 + k - first)
        x, t = window_starts(simulator, plan, k, n * (tuning.POOL if sets else 1), seed)
        picks = near_zero(simulator, policy, x, t, n, seed) if sets else slice(None)
        x, t = x[picks], t[picks]

        def label(rows: slice) -> tuple[Tensor, Tensor]:
            path = simulator.rollout(policy, x[rows], t[rows], plan.edges[first], steps)
            if not plan.is_local:  # one deviation would never be better in all of its many inputs
                path = with_deviations(
                    simulator, policy, path, ending, plan.steps, seed + rows.start
                )
            return simulator.outcome_and_gradient(path, ending)

        found = ranks.in_batches(label, simulator.batches(n, steps), self.problem.is_traced)
        value, p = (tensor.to(x.device) for tensor in found)
        if sets:  # the windows hold only what u adds to the target's function
            base, slope = sets.base(x, t)
            value, p = value - base, p - slope
        data = State(x, p, value)
        good = data.finite()
        if (lost := n - int(good.sum())) > MOST_LOST * n:
            raise SolveError(
                f"{lost} of {n} rollouts blew up, or left the domain of the problem's functions. "
                "Try a smaller region, a shorter horizon or a larger M."
            )
        return t[good], self.circles.lift_state(data.take(good))

    def finish(self) -> Fit:
        fit = self._field(self.stepper.windows)
        M = self.plan.steps * self.plan.windows
        if self.problem.sets:
            with progress.stage("choosing the controller's step"):
                n = min(
                    self.plan.N // tuning.STEP_TRIAL_SHARE // fit.terms, tuning.MOST_STEP_TRIALS
                )
                halvings = helpful_halvings(RolloutReference(self.problem, fit), n)
            fit.step = self.plan.step / 2**halvings
        return Fit(
            problem=self.problem,
            field=fit,
            losses=self.stepper.losses,
            M=M,
            caustic_time=None,
            integration_error=self._integration_error(fit, M),
            lost=sum(self._lost),
            directions=int(self.problem.matters.sum()),
        )

    def _integration_error(self, fit: Field, steps: int) -> float:
        """How much the outcome changes if the steps are halved."""
        simulator, n = self.simulator, max(_STEP_TRIALS // fit.terms, 64)
        policy = fit.for_rollouts(self.problem)
        t = self.problem.probe[2].new_full((n,), self.problem.T)
        x = wanted_points(self.problem, t, TEST_SEED, held_out=True)
        usual, finer = (
            simulator.outcome(simulator.rollout(policy, x, t, 0.0, m)) for m in (steps, 2 * steps)
        )
        return float(((finer - usual).abs().nanmean() / finer.abs().nanmean()).nan_to_num(0, 0, 0))
