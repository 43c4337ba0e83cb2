"""The problem without its noise, whose search finds ways that no sample path would stumble on."""

import math

import torch
from torch import Tensor

from hjdc.analysis import flow_exponents
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.ode import phase_units
from hjdc.paths import Multistart, TrialPaths

_REPLANS, _DESCENTS = 24, 4


class Guide:
    """For an H that is convex in p. If it is concave, the search is for −u, and the `sign` −1."""

    def __init__(self, motion: Motion) -> None:
        problem = motion.problem
        self.motion, self.sign = motion, 1 if problem.form.convex else -1
        units = phase_units(motion.width, problem.probe[1])
        x, p, t = (v[:64] for v in problem.probe)
        rates = flow_exponents(problem.hamiltonian, x, p, t, units)
        growth = float(rates.abs().amax(-1).quantile(0.7)) * problem.T
        self.search = Multistart(problem if self.sign > 0 else problem.mirrored(), units, growth)

    @classmethod
    def of(cls, motion: Motion) -> "Guide | None":
        """None where there is no such problem, or no other way to find."""
        problem = motion.problem
        if problem.infinite_horizon or not problem.system.has_hamiltonian or problem.is_quadratic:
            return None
        return cls(motion) if problem.form.convex != problem.form.concave else None

    @property
    def may_label(self) -> bool:
        """Whether its steps follow the flow. On a stiffer one, its slopes can be off by decades."""
        return self.search.growth <= self.search.steps

    def costs(self, paths: TrialPaths, generator: torch.Generator) -> Tensor:
        """Of one sample path from each one's point, under a control that plans anew at each step.

        That law owes nothing to ψ. Its steps shorten towards the end, where a narrow well is hit.
        """
        motion, problem = self.motion, self.motion.problem
        x, t, cost = paths.x[:, -1], paths.t, 0 * paths.t
        for k in range(_REPLANS):
            h = t * (1 - ((_REPLANS - k - 1) / (_REPLANS - k)) ** 2)
            c = problem.system.inputs(x, self.sign * paths.arrival, problem.T - t)
            z = torch.randn(len(x), motion.size, generator=generator).to(x)
            x, paid = motion.advance(x, c, t, h, z)
            cost, t = cost + paid * (-problem.discount * (paths.t - t)).exp(), t - h
            plan = self.search.descend(x, t, paths.p, _DESCENTS)
            paths = TrialPaths(plan.x, plan.p, plan.costate, plan.action, paths.t)
        cost = cost + problem.g(x) * (-problem.discount * paths.t).exp()
        return cost.nan_to_num(self.sign * math.inf)
