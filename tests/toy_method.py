"""The method of characteristics for transport at a constant velocity: u(x, t) = g(x − vt)."""

import torch

from hjdc.checking import Answer, Check, Fit
from hjdc.model import Circles, Support
from hjdc.ode import State
from hjdc.solving import (
    Cost,
    Demand,
    Method,
    Plan,
    Starts,
    Stepper,
    next_window,
    part_of,
    sized,
    split,
    training_seconds,
)


class Transport(Method):
    def __init__(self, problem, plan):
        self.problem, self.plan = problem, plan
        self.stepper = Stepper(plan, shares=(1.0,), value_weight=1.0, warm_rate=1.0, strays=0)
        self.steps = self.stepper.steps

    @classmethod
    def planned(cls, survey, ranks):
        problem, settings, form = survey.problem, survey.settings, survey.problem.form
        if not (form.convex and form.concave and form.has_straight_paths):
            return None
        plan = sized(settings, Demand(problem.dim), survey.solution, "euler", (0.0, problem.T))
        lines = {"method": "transport, since H is linear in p"}
        plan = plan.extended(Plan, N=settings.N or 4096, lines=lines)
        return cls(problem, plan)

    def cost(self):
        return Cost(labels=0.0, training=training_seconds(self.plan, runs=2))

    def labels(self, seed):
        starts = Starts(self.problem, self.plan.N, seed)
        t = starts.phases() * self.problem.T
        x = starts.points(t)
        energy, _, velocity = self.problem.hamiltonian.derivatives(x, torch.zeros_like(x), t)
        value, gradient = self.problem.initial(x - t[:, None] * velocity)
        return t, State(x, gradient, value - t * energy)

    def part(self, k, j, draft):
        own, held_out = split(self.labels(self.plan.seed), 256)
        window, units = next_window(self.plan, own, k, None, Circles(), floor=0.1)
        window.support = Support.of([window.frame.whitened(own[1].x, own[0][:1])])
        return part_of("transport", window, units, own, held_out, self.labels, has_goal=True)

    def groups(self):
        return self.stepper.groups(self.part)

    def finish(self):
        fit = Fit(
            problem=self.problem,
            field=Answer(self.stepper.windows),
            kind=self.plan.solution,
            losses=self.stepper.losses,
            M=1,
            caustic_time=None,
            integration_error=0.0,
            lost=0,
            directions=self.problem.dim,
        )
        return Check(fit)
