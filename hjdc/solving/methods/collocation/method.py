"""The passes of collocation: paths, then the law, then ψ."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import torch

from hjdc import progress
from hjdc.analysis import Prepared
from hjdc.errors import SolveError
from hjdc.evaluation import AgainstOptimalPaths, Fit
from hjdc.fitting import Vectors, fit_vectors, rescaled
from hjdc.model import (
    Circles,
    Examples,
    Frame,
    Law,
    Policy,
    PolicyField,
    Window,
    network_inputs,
    output_units,
)
from hjdc.ranks import Ranks
from hjdc.solving import MOST_LOST
from hjdc.solving.forecast import Cost, training_seconds
from hjdc.solving.method import Group, Part
from hjdc.solving.methods.collocation import tuning
from hjdc.solving.methods.collocation.labels import frame_along, law_labels, psi_labels
from hjdc.solving.methods.collocation.paths import Paths
from hjdc.solving.methods.collocation.pilot import Pilot, run_pilot
from hjdc.solving.methods.collocation.plan import CollocationPlan, plan_collocation
from hjdc.solving.survey import Survey
from hjdc.solving.tuning import HELD_OUT, USUAL_DIRECTIONS
from hjdc.solving.windows import Stepper, part_of, support_of, units_in
from hjdc.streams import stream

_LAW_STEP_SECONDS = 1e-3
_REFERENCE_WORK = 5  # times a label's, for a path of the check


class Collocation:
    def __init__(
        self, problem: Prepared, plan: CollocationPlan, pilot: Pilot, ranks: Ranks
    ) -> None:
        self.problem, self.plan, self.pilot = problem, plan, pilot
        self.paths, self.circles = Paths(problem, plan, pilot, ranks), Circles.of(problem.periodic)
        self.policy: Policy | None = None
        options = (tuning.SHARES, tuning.VALUE_WEIGHT, tuning.WARM_RATE, 0)
        self.stepper = Stepper(plan, *options, first_steps=1)
        self.steps = self.stepper.steps

    @classmethod
    def planned(cls, survey: Survey, ranks: Ranks) -> Self | None:
        problem, settings = survey.problem, survey.settings
        if not problem.general_control:
            return None
        loosening = tuning.LOOSENING * min(problem.dim, USUAL_DIRECTIONS)
        pilot = run_pilot(problem.original, loosening * settings.integrator.tolerance, settings.M)
        plan = plan_collocation(settings, pilot)
        return cls(problem.looked_at_for(plan.edges[-1]), plan, pilot, ranks)

    def cost(self) -> Cost:
        plan = self.plan
        labels = (
            plan.N * plan.seconds_per_path / 2 + _LAW_STEP_SECONDS * plan.law_training.iterations
        )
        check = self._test_starts * _REFERENCE_WORK * plan.seconds_per_path / 2
        return Cost(labels, training_seconds(plan, 1), check)

    @property
    def _test_starts(self) -> int:
        return math.ceil(tuning.CHECK_SHARE * self.plan.N / _REFERENCE_WORK)

    def groups(self) -> Iterator[Group]:
        return self.stepper.groups(self._part)

    def _part(self, _: int, j: int, last: Window | None) -> Part:
        plan, paths, optimiser = self.plan, self.paths, self.pilot.optimiser
        seed = stream(plan.seed, "paths", j)
        law = Law(optimiser.equations, self.policy, last.frame) if self.policy and last else None
        paths.extend(math.ceil(tuning.SHARES[j] * plan.N), seed, law)
        if paths.unsolved > MOST_LOST * len(paths.starts):
            raise SolveError(
                f"The optimiser did not converge from {paths.unsolved} of {len(paths.starts)} "
                "starts. A function may jump or have a pole, or the cost have no lower bound."
            )
        (t, data), is_start = psi_labels(optimiser, plan, paths.feasible, paths.restarts, seed)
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
        paths = self.paths.feasible + self.paths.restarts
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

    def finish(self) -> Fit:
        assert self.policy is not None
        plan, T = self.plan, self.problem.T
        field = PolicyField(
            self.stepper.windows, "collocation", plan.network.kinks > 0, policy=self.policy
        )
        times = [T / 4, T / 2, 3 * T / 4] * plan.has_later_starts + [T]
        return Fit(
            problem=self.problem,
            field=field,
            losses=self.stepper.losses,
            M=plan.intervals,
            caustic_time=None,
            integration_error=self.pilot.error,
            lost=self.paths.unsolved,
            directions=self.problem.dim,
            test_points=AgainstOptimalPaths(
                dict.fromkeys(times, 1 / len(times)), self._test_starts
            ),
        )
