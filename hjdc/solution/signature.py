"""Samples of a problem, by which a solution knows it again."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.analysis import probe_points
from hjdc.functions import differing
from hjdc.problem import Part, Problem

_POINTS, _NUMBERS = (8, 256), 2**12  # the fewest and the most points, and all their coordinates
_DRAWS, _SHIFT = 4096, 0.15  # for the density's moments, which may differ by so many widths

Reading = Callable[[Tensor, Tensor, Tensor], Tensor]


def _of_x(part: Part) -> Reading:
    return lambda x, _, t: part(x) if part.is_one_matrix else part.rows(x, t)


def _readings(problem: Problem) -> dict[str, Reading]:
    """Of each function as it was typed, and of what every way of typing them shares."""
    system, readings = problem.system, {own.label: _of_x(own) for own in problem.system.parts}
    if system.controls and not problem.sets:

        def rates(x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
            return system.rates(x, system.usual.to(x).expand(len(x), -1), t)

        readings["dynamics"] = lambda x, _, t: rates(x, t)[0]
        readings["cost"] = lambda x, _, t: rates(x, t)[1]
    if noise := problem.noise:  # σ and its rotations give the same equation, so σσᵀp is read
        readings["noise"] = lambda x, p, t: noise.kick(x, t, noise.across(x, t, p))
    if system.has_hamiltonian:
        readings["H"] = problem.hamiltonian
    return readings | {"g": lambda x, *_: problem.g(x)}


def _facts(problem: Problem) -> dict[str, Any]:
    system, sets = problem.system, problem.sets
    facts = {
        "dim": problem.dim,
        "T": f"{problem.T:.12g}",
        "discount": f"{problem.discount:.12g}",
        "periodic": [f"{index}: {period:.6g}" for index, period in problem.periodic.items()],
        "goal": sets and sets.goal,
        "tube": sets and sets.tube,
        "sample_time": system.sample_time and f"{system.sample_time:.9g}",
        "parameters that vary": list(problem.family.parameters) if problem.family else [],
    }
    if system.input_sets and not sets:
        box, constraints = system.input_sets[0], (*system.path, *system.ending)
        facts["limits"] = [*(f"{v:.9g}" for v in box.limits.flatten().tolist()), box.is_round]
        facts["free_time"] = system.free_time
        facts["shock"] = system.shock and system.shock.dim
        facts["set of constraints"] = {part.label: part.is_equality for part in constraints}
    return facts


def _moments(problem: Problem) -> Tensor:
    """Of the starts, and then of any shock."""
    densities = filter(None, (problem.density, problem.system.shock))
    x = torch.cat([own.draw(_DRAWS, seed=0) for own in densities], 1)
    return torch.stack([x.mean(0), x.std(0)])


@dataclass
class Signature:
    """The `values` of the problem's functions at `points` x, p and t. Its fields are saved."""

    facts: dict[str, Any]
    moments: Tensor
    points: list[Tensor]
    values: dict[str, Tensor]

    @classmethod
    def of(cls, problem: Problem) -> "Signature":
        n = min(max(_NUMBERS // problem.dim, _POINTS[0]), _POINTS[1])
        points = [v[:n] for v in probe_points(problem)]
        readings = _readings(problem).items()
        values = {name: read(*points).detach().cpu().clone() for name, read in readings}
        return cls(_facts(problem), _moments(problem), points, values)

    def changed(self, problem: Problem, names: Iterable[str]) -> str | None:
        """The first of these functions that gives other values now."""
        readings, points = _readings(problem), [v.cpu() for v in self.points]
        for name in names:
            if name in readings and name in self.values:
                now, then = readings[name](*points).detach().cpu(), self.values[name].cpu()
                if now.numel() == then.numel() and differing(now.reshape_as(then), then).any():
                    return name
        return None

    def difference(self, problem: Problem) -> str | None:
        """What makes this another problem. The same one may be written in another way."""
        for name, fact in _facts(problem).items():
            if fact != self.facts.get(name, fact):
                return name
        for name in ("obstacle", "D", "noise"):
            if (name in self.values) != (name in _readings(problem)):
                return name
        if "H" in self.values and not problem.system.has_hamiltonian:
            return "H"
        moments = self.moments.cpu()
        if ((_moments(problem) - moments).abs() > _SHIFT * moments[1]).any():
            return "region or rho0" + ", or shock" * bool(problem.system.shock)
        return self.changed(problem, self.values)
