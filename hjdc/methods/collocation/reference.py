"""Optimal paths from given starts: for `optimize`, and as the reference under constraints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.deadline import is_overdue
from hjdc.base.streams import stream
from hjdc.base.workers import in_parallel
from hjdc.checking import Answer, Found, Reference
from hjdc.functions.jumps import jumps
from hjdc.methods.collocation.law.policy import Controller
from hjdc.methods.collocation.law.simulation import Simulated
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.guesses import rough_scales
from hjdc.methods.collocation.program.optimiser import Optimiser, Task
from hjdc.methods.collocation.program.paths import Guess, Path
from hjdc.methods.collocation.program.scales import measured_scales
from hjdc.paths import STEPS, Rollout
from hjdc.problem import Problem

Guesses = Sequence[Sequence[Guess]]  # for each start

_FINEST = 2e-5  # of the usual cost: where a control switches, no mesh of a few hundred does better
_COLD_GUESSES = 3
_LONGER = 1.5  # times as long as the labels, is an endless path followed
_FIRST_INTERVALS, _USUAL_PATHS = 24, 8


@dataclass(kw_only=True)
class OptimalPaths(Rollout):
    """One that cannot keep the constraints costs inf."""

    converged: Any  # (n,)


@dataclass
class PathFinder:
    """From the paths that a law `guesses`, and from guesses that owe nothing to it."""

    optimiser: Optimiser
    guesses: Callable[[np.ndarray, np.ndarray], Guesses]
    intervals: int

    def __call__(
        self, x: np.ndarray, t: np.ndarray, tolerance: float | None
    ) -> tuple[list[Path | None], np.ndarray]:
        """The paths from x (n, d) with t (n,) to go, and where they are optimal to the tolerance.

        With none, the mesh is not refined. A path is None if there was no time left for it.
        """
        return self.from_guesses(x, t, self.guesses(x, t) if len(x) else [], tolerance)

    def from_guesses(
        self, x: np.ndarray, t: np.ndarray, guesses: Guesses, tolerance: float | None = None
    ) -> tuple[list[Path | None], np.ndarray]:
        def find(i: int) -> tuple[Path | None, bool]:
            if is_overdue():
                return None, False
            own = [guess for guess in guesses[i] if np.isfinite(guess.states).all()]
            seed = 2 * stream(0, "reference", x[i].tolist())
            path = self.optimiser.best(Task(x[i], t[i], own, _COLD_GUESSES, seed), self.intervals)
            is_settled = True
            if tolerance is not None:
                path, is_settled = self.optimiser.refined(path, max(tolerance, _FINEST))
            if is_overdue() and not path.is_feasible:  # not all of its guesses were tried
                return None, False
            return path, is_settled and path.is_feasible

        found = in_parallel(find, range(len(x)))
        return [path for path, _ in found], np.array([done for _, done in found], bool)

    def from_the_start(self, x: np.ndarray, steps: int | None) -> OptimalPaths:
        """From physical time 0, on the finest mesh."""
        equations = self.optimiser.equations
        paths, converged = self(x, np.full(len(x), equations.T), 0.0)
        cost = [path.values[0] if path and path.is_feasible else math.inf for path in paths]
        rollout = on_common_times(equations, paths, cost, steps)
        rollout.violation = torch.tensor([p.violations.max(initial=0) if p else 0.0 for p in paths])
        return OptimalPaths(**vars(rollout), converged=torch.from_numpy(converged))


def from_rollouts(problem: Problem, rollout: Callable[[np.ndarray], Rollout]) -> PathFinder:
    """For a problem that was solved without collocation. `rollout` is in NumPy."""

    def guesses(x: np.ndarray, _: Any = None) -> list[list[Guess]]:
        run = rollout(x)
        duration = float(run.times[-1])
        parts = zip(run.states.swapaxes(0, 1), run.controls.swapaxes(0, 1), strict=True)
        return [[Guess(duration, run.times / duration, *part)] for part in parts]

    equations, x = Equations(problem), problem.density.draw(_USUAL_PATHS, 0).cpu().numpy()
    scales = rough_scales(equations, x)
    if usual := [guess for (guess,) in guesses(x) if np.isfinite(guess.states).all()]:
        scales = measured_scales(equations, usual, scales)
    return PathFinder(
        Optimiser(equations, scales, _FIRST_INTERVALS // 2), guesses, _FIRST_INTERVALS
    )


def on_common_times(
    equations: Equations,
    paths: Sequence[Guess | None],
    cost: Any,
    steps: int | None,
    end: float | None = None,
) -> Rollout:
    """In equal steps up to `end`, or to the end of the longest path.

    After its own end a path stays there, with the allowed control that is nearest to 0.
    """
    duration = np.array([path.duration if path else math.nan for path in paths])
    end = end or np.nan_to_num(duration).max(initial=0)
    if steps is None:  # one for each sample time
        end, steps = equations.snapped(end), equations.steps_in(end) if equations.hold else STEPS
    times = np.linspace(0, end, steps + 1)
    sizes = (equations.dim, equations.controls)
    states, controls = (np.full((steps + 1, len(paths), size), math.nan) for size in sizes)
    for i, path in enumerate(paths):
        if path:
            shares = times / (path.duration or 1e-300)
            states[:, i], own = path.sampled(np.minimum(shares, 1))
            controls[:, i] = equations.allowed(own * (shares < 1 + 1e-9)[:, None])
    return Rollout(*map(torch.from_numpy, (times, states, controls, np.array(cost), duration)))


def has_sharp_jumps(problem: Prepared) -> bool:
    """In g or in a constraint. Those of the dynamics and the running cost become ramps."""
    (x, _, t), parts = problem.seen, [*problem.system.path, *problem.system.ending]
    return problem.jumps and (jumps(problem.g, x) or any(part.jumps(x, t) for part in parts))


class CollocationReference(Reference):
    description = "optimal paths on a finer mesh"
    failure = "From there the optimiser did not converge. A function may have a jump or a pole."

    def __init__(self, problem: Prepared, fit: Answer, controller: Controller) -> None:
        self.problem, self._fit, self.controller = problem, fit, controller
        equations, scales = controller.equations, controller.policy.scales
        if equations.is_endless:
            scales = replace(scales, duration=min(_LONGER * scales.duration, equations.faded))
        optimiser = Optimiser(equations, scales, controller.policy.intervals)
        self.finder = PathFinder(optimiser, self.guesses, 2 * controller.policy.intervals)

    @property
    def misses_jumps(self) -> bool:
        return has_sharp_jumps(self.problem)

    def guesses(
        self, x: np.ndarray, t: np.ndarray, run: Simulated | None = None
    ) -> list[list[Guess]]:
        """The law's prediction, and its closed loop `run`, which may take another way."""
        guesses = [[guess] for guess in self.controller.guesses(x, t)]
        rows = np.flatnonzero(t == self._fit.horizon)
        for i, path in zip(rows, (run or self.controller.rollouts(x[rows])).paths, strict=True):
            guesses[i] += [path] * bool(path.duration > 0)
        return guesses

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        """Where no path keeps the constraints, the value is infinite and counts as not known."""
        to_go = t.cpu().numpy() if math.inf > self._fit.horizon else np.full(len(t), math.inf)
        if (hold := self.problem.system.sample_time) and math.inf > self._fit.horizon:
            to_go = hold * (to_go / hold).round()
        paths, converged = self.finder(x.cpu().numpy(), np.maximum(to_go, hold or 0), tolerance)
        value, gradient = (v.clone() for v in self._fit(x, t))
        known = torch.zeros_like(t, dtype=torch.bool)
        for i, path in enumerate(paths):
            if hold and not to_go[i]:  # no step is left
                value[i], gradient[i] = (v[0] for v in self.problem.initial(x[i, None]))
                known[i] = True
            elif path and path.is_feasible:
                value[i], gradient[i] = path.values[0], x.new_tensor(path.costates[0])
                known[i] = True
            elif path and path.is_infeasible:
                value[i] = math.inf
        return Found(value, gradient, known.new_tensor(converged), known)
