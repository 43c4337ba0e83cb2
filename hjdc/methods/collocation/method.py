"""The passes of collocation: paths, then the law, then ψ."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import torch

from hjdc.analysis import Prepared
from hjdc.base import progress
from hjdc.base.errors import InputError, SolveError
from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.base.words import first_true
from hjdc.checking import Check, Fit
from hjdc.fitting import Vectors, fit_vectors, rescaled
from hjdc.methods.collocation import tuning
from hjdc.methods.collocation.answer import CollocationAnswer
from hjdc.methods.collocation.check import CollocationCheck
from hjdc.methods.collocation.labels import frame_along, law_labels, psi_labels
from hjdc.methods.collocation.law.policy import Controller, Policy, network_inputs
from hjdc.methods.collocation.law.prediction import Examples, output_units
from hjdc.methods.collocation.neighbours import Paths
from hjdc.methods.collocation.pilot import Pilot, is_stationary, run_pilot
from hjdc.methods.collocation.plan import CollocationPlan, plan_collocation
from hjdc.methods.collocation.program.equations import MOST_STEPS
from hjdc.methods.collocation.program.paths import STAGES
from hjdc.model import Circles, Frame, Window
from hjdc.solving import (
    HELD_OUT,
    MOST_LOST,
    USUAL_DIRECTIONS,
    Cost,
    Group,
    Method,
    Part,
    Settings,
    Stepper,
    Survey,
    part_of,
    support_of,
    training_seconds,
    units_in,
)

_LAW_STEP_SECONDS = 1e-3
_CORRECTION_SECONDS = 4e-5  # for each constraint, in a step of a closed loop
_LABEL_WORK = 2  # times a pilot path's, for second opinions and mendings
_REFERENCE_WORK = 5  # times a label's, for a path of the check


def _is_needed(problem: Prepared, settings: Settings) -> bool:
    has_no_other = not (problem.system.has_hamiltonian or problem.is_random)
    return settings.method == Collocation.name or has_no_other


def _rests_along_a_line(problem: Prepared, settings: Settings) -> bool:
    """As with a parameter. Policy iteration knows u at one state of rest, and errs at others."""
    is_open = settings.leaves_sizes_open and not (settings.method or settings.network.local)
    if not (is_open and problem.infinite_horizon and problem.region and not problem.is_quadratic):
        return False
    return problem.dim <= tuning.MOST_TAKEN_OVER and bool((problem.matters & ~problem.moves).any())


class Collocation(Method):
    name = "collocation"
    plan: CollocationPlan

    def __init__(
        self, problem: Prepared, plan: CollocationPlan, pilot: Pilot, ranks: Ranks
    ) -> None:
        self.problem, self.plan, self.pilot = problem, plan, pilot
        self.paths, self.circles = Paths(problem, plan, pilot, ranks), Circles.of(problem.periodic)
        self.policy: Policy | None = None
        options = (tuning.SHARES, tuning.VALUE_WEIGHT, tuning.WARM_RATE, 0)
        self.stepper = Stepper(plan, *options, first_steps=1)
        self.steps = self.stepper.steps

    @staticmethod
    def refuse(problem: Prepared, settings: Settings) -> None:
        if not _is_needed(problem, settings):
            return
        if problem.is_random or problem.game or not (problem.system.controls and problem.region):
            raise InputError(
                "method: collocation needs a control problem with a region, and without noise."
            )
        if problem.system.is_discrete and MOST_STEPS < problem.original.T < math.inf:
            raise InputError(f"horizon: may have at most {MOST_STEPS} steps. Try an infinite one.")
        unsupported = {
            "solution=mean": settings.solution == "mean",
            f"integrator={settings.integrator.kind}": settings.integrator.kind != "auto",
            f"M above {tuning.MOST_ASKED_INTERVALS}": (settings.M or 0)
            > tuning.MOST_ASKED_INTERVALS,
            "network=local": settings.network.local,
            "partition.windows above 1": (settings.partition.windows or 1) > 1,
        }
        if obstacle := first_true(unsupported) or settings.needs_a_cloud():
            raise InputError(f"{obstacle} cannot be used with a problem that needs collocation.")

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        problem, settings = survey.problem, survey.settings
        if not (_is_needed(problem, settings) or _rests_along_a_line(problem, settings)):
            return None
        loosening = tuning.LOOSENING * min(problem.dim, USUAL_DIRECTIONS)
        pilot = run_pilot(problem, loosening * settings.integrator.tolerance, settings.M)
        plan = plan_collocation(settings, pilot)
        return cls(problem.looked_at_for(plan.edges[-1]), plan, pilot, ranks)

    def cost(self) -> Cost:
        plan = self.plan
        equations = self.pilot.optimiser.equations
        unknowns = STAGES * (equations.dim + equations.controls)
        path = _LABEL_WORK * self.pilot.work * unknowns * tuning.SECONDS_PER_UNKNOWN / 2  # cores
        labels = plan.N * path + _LAW_STEP_SECONDS * plan.law_training.iterations
        loop = _CORRECTION_SECONDS * len(equations.names) * plan.rollout_steps
        check = self._test_starts * (_REFERENCE_WORK * path + loop)
        return Cost(labels, training_seconds(plan, 1), check)

    @property
    def _test_starts(self) -> int:
        return math.ceil(tuning.CHECK_SHARE * self.plan.N / _REFERENCE_WORK)

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _part(self, _: int, j: int, last: Window | None) -> Part:
        plan, paths, optimiser = self.plan, self.paths, self.pilot.optimiser
        seed = stream(plan.seed, "paths", j)
        law = (
            Controller(optimiser.equations, self.policy, last.frame)
            if self.policy and last
            else None
        )
        paths.extend(math.ceil(tuning.SHARES[j] * plan.N), seed, law)
        if paths.unsolved > MOST_LOST * len(paths.starts):
            raise SolveError(
                f"The optimiser did not converge from {paths.unsolved} of {len(paths.starts)} "
                "starts. A function may jump or have a pole, or the cost have no lower bound."
            )
        if plan.is_stationary and not is_stationary(optimiser.equations, paths.feasible):
            # The horizon binds where the pilot had no start, so both networks begin anew with t.
            self.plan = paths.plan = plan = replace(plan, is_stationary=False)
            self.policy = last = None
        (t, data), is_start = psi_labels(
            self.problem.original, optimiser, plan, paths.feasible, paths.restarts, seed
        )
        data = self.circles.lift_state(data)
        held = torch.arange(len(t), device=plan.device) < min(HELD_OUT, len(t) // 8)
        copies = torch.repeat_interleave(~held * (1 + tuning.START_COPIES * is_start))
        order = torch.randperm(len(copies), generator=torch.Generator().manual_seed(j))
        own, held_out = ((t[rows], data.take(rows)) for rows in (copies[order], held))

        frame = last.frame if last else frame_along(plan, own, self.circles)
        with progress.stage("fitting the control law"):
            self._fit_law(frame, j)
        units = units_in(plan, frame, own, last, tuning.FLOOR)
        if last:
            window = rescaled(last, units.stretch, units.scale)
        else:
            window = Window(
                frame, plan.new_network(own[1].x.shape[1], 0), units.scale, units.stretch
            )
        window.support = support_of(frame, (t, data), tuning.SUPPORT_SNAPSHOTS)
        return part_of(f"paths-{j}", window, units, own, held_out, lambda _: own, False)

    def _fit_law(self, frame: Frame, j: int) -> None:
        plan, seed = self.plan, stream(self.plan.seed, "law", j)
        paths = (
            self.paths.feasible + self.paths.restarts + self.paths.recoveries + self.paths.strays
        )
        x, t, examples = law_labels(self.pilot.optimiser, plan, paths, seed)
        inputs = network_inputs(frame, x, t)
        policy = self.policy = self.policy or self._new_policy(examples, inputs.shape[1])
        targets = (examples.outputs - policy.offset) / policy.size
        data = Vectors(inputs, *map(torch.from_numpy, (targets, *examples[1:])))
        steps = math.ceil(tuning.SHARES[j] * plan.law_training.iterations)
        fit_vectors(policy.network, data, replace(plan.law_training, iterations=steps), seed)

    def _new_policy(self, examples: Examples, inputs: int) -> Policy:
        plan, equations = self.plan, self.pilot.optimiser.equations
        network = plan.law_network.random(inputs, stream(plan.seed, "law"))
        network.weights["last"] = torch.zeros(1, plan.law_network.width, examples.outputs.shape[1])
        return Policy(
            network.to(plan.device, plan.dtype),
            *output_units(equations, examples),
            scales=self.pilot.optimiser.scales,
            horizon=equations.T if math.inf > equations.T else None,
            takes_time=equations.takes_time or not (equations.free_time or equations.is_endless),
            lookahead=plan.lookahead,
            substeps=plan.substeps,
            steps=plan.rollout_steps,
            intervals=plan.intervals,
        )

    def finish(self) -> Check:
        assert self.policy is not None
        plan, T = self.plan, self.problem.T
        fit = Fit(
            problem=self.problem,
            field=CollocationAnswer(
                self.stepper.windows, plan.network.kinks > 0, policy=self.policy
            ),
            kind="viscosity",
            losses=self.stepper.losses,
            M=plan.intervals,
            integration_error=self.pilot.error,
            lost=self.paths.unsolved,
            directions=self.problem.dim,
        )
        snapped = self.pilot.optimiser.equations.snapped
        earlier = {snapped(k / 4 * T) for k in (1, 2, 3) if plan.has_later_starts}
        times = sorted(t for t in earlier if t < T * (1 - 1e-9))
        return CollocationCheck(fit, times, self._test_starts)
