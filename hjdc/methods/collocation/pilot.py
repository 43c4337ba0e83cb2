"""A few optimal paths, which tell the problem's scales and the mesh that it needs."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from hjdc.base.errors import SolveError
from hjdc.base.streams import stream
from hjdc.base.workers import in_parallel
from hjdc.methods.collocation import tuning
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.guesses import rough_scales
from hjdc.methods.collocation.program.optimiser import Optimiser, Task
from hjdc.methods.collocation.program.paths import Path
from hjdc.methods.collocation.program.scales import Scales, measured_scales
from hjdc.problem import Problem

_SEED = stream(0, "pilot")  # one for all runs, so that a sweep over seeds compares like with like
_CLEAR = 1e-4  # of a constraint's scale


@dataclass
class Pilot:
    optimiser: Optimiser
    paths: list[Path]  # the feasible ones
    intervals: int
    error: float  # of a cost on that mesh, as a share of the usual one
    work: float  # for a path, with all its further tries: see `Optimiser.work`

    @property
    def lookahead(self) -> float | None:
        """The time in which paths do most of their moving, unless they must be seen to the end."""
        equations, scales = self.optimiser.equations, self.optimiser.scales
        if equations.has_ending or equations.free_time:
            return None

        def moving_time(path: Path) -> float:
            moves = np.diff(path.states, axis=0) * equations.matters / scales.width
            way = np.r_[0, np.cumsum(np.linalg.norm(moves, axis=1) + 1e-12)]
            return path.duration * np.interp(tuning.MOTION_AHEAD * way[-1], way, path.shares)

        longest = scales.duration / (2 if equations.is_endless else 1)
        return equations.snapped(min(float(np.median([*map(moving_time, self.paths)])), longest))


def is_stationary(equations: Equations, paths: list[Path]) -> bool:
    """Whether u does not depend on the time to go: nothing else does, and these have enough."""
    is_spare = all(path.duration < 0.999 * path.t for path in paths)
    return math.inf == equations.T or (is_spare and not equations.takes_time)


def run_pilot(problem: Problem, accuracy: float, intervals: int | None) -> Pilot:
    """Without `intervals`, there are as many as give costs to this `accuracy`."""
    equations = Equations(problem)
    x = problem.density.draw(tuning.MOST_PILOT_STARTS, _SEED, sobol=True).cpu().numpy()
    optimiser, paths = _first_paths(equations, x)
    if equations.is_endless:
        optimiser, paths = _long_enough(optimiser, paths, accuracy)
    size, before = intervals or optimiser.coarsest, math.inf
    while True:
        # A label's guess is another start's path, and is no better than a rough copy of its own.
        spent = optimiser.work
        paths = _again(optimiser, [_roughened(path) for path in paths], size)
        work = (optimiser.work - spent) / len(paths)
        finer = _again(optimiser, paths, 2 * size)
        error, control_error = _changes(optimiser.scales, paths, finer)
        # Where a constraint acts the law is corrected, and its own last digits do not count.
        excess = max(error, control_error * _are_free(optimiser, paths)) / accuracy
        # A change that a finer mesh does not lessen is one between local optima.
        if intervals or not 1 < excess <= before or size >= tuning.MOST_INTERVALS:
            break
        before = excess
        # The error falls at least as the square of an interval's length.
        size = min(math.ceil(size * min(1.2 * excess**0.4, 2)), tuning.MOST_INTERVALS)
    paths = [path for path in paths if path.is_feasible] or paths
    return Pilot(optimiser, paths, size, error, work)


def _are_free(optimiser: Optimiser, paths: list[Path]) -> bool:
    """Whether no constraint acts on any of them."""
    equations, sizes = optimiser.equations, optimiser.scales.constraints
    if equations.has_ending or equations.is_mixed.any():
        return False
    seen = (path.lasting(path.duration / (1 + 2 * equations.is_endless)) for path in paths)
    return all((equations.along(path, 0, sizes)[1] < -_CLEAR).all() for path in seen)


def _roughened(path: Path) -> Path:
    """With its events a little earlier or later."""
    return replace(path, shares=path.shares + 0.03 * np.sin(math.tau * path.shares))


def _again(optimiser: Optimiser, paths: list[Path], intervals: int) -> list[Path]:
    tasks = [Task(path.states[0], path.t, [path]) for path in paths]
    return in_parallel(lambda task: optimiser.best(task, intervals), tasks)


def _changes(scales: Scales, paths: list[Path], others: list[Path]) -> tuple[float, float]:
    """Of the cost and of the first control, each as a share of its scale. They are usual ones."""
    pairs = [(a, b) for a, b in zip(paths, others, strict=True) if a.is_feasible and b.is_feasible]
    if not pairs:
        return math.inf, math.inf
    costs = np.sort([abs(a.values[0] - b.values[0]) / scales.cost for a, b in pairs])
    controls = [np.abs((a.controls[0] - b.controls[0]) / scales.control).max() for a, b in pairs]
    # The largest change may be one to another local optimum.
    return float(costs[: max(len(costs) - 1, 1)].mean()), float(np.median(controls))


def _first_paths(equations: Equations, x: np.ndarray) -> tuple[Optimiser, list[Path]]:
    """Scales are measured on paths, which are then found again in those scales."""
    scales, feasible, n = rough_scales(equations, x[:32]), list[Path](), tuning.PILOT_STARTS
    coarsest, round_ = tuning.LEAST_INTERVALS, 0
    while round_ < tuning.RESCALINGS:
        optimiser = Optimiser(equations, scales, coarsest)
        paths = in_parallel(functools.partial(_best, optimiser, x, feasible), range(n))
        feasible = [path for path in paths if path.is_feasible]
        if 2 * coarsest < tuning.MOST_INTERVALS:
            found, feasible = len(feasible), _genuine(optimiser, feasible)
            if len(feasible) < tuning.MOSTLY_GENUINE * found:
                coarsest *= 2
                continue
        if not (solved := feasible or [path for path in paths if path.is_solved]):
            break
        before, scales = scales, measured_scales(equations, solved, scales)
        if round_ and feasible and _agree(before, scales):
            break
        if round_ and len(feasible) < n / 4:  # the feasible starts may be few
            n = min(3 * n, len(x))
        round_ += 1
    if not feasible:
        raise SolveError(_why_none(equations, optimiser.scales, paths))
    return Optimiser(equations, scales, coarsest), feasible[: tuning.PILOT_STARTS]


def _genuine(optimiser: Optimiser, paths: list[Path]) -> list[Path]:
    """Those that a finer mesh bears out. A path can owe its cost to the errors of a coarse one."""
    if not paths:
        return []
    finer = _again(optimiser, paths, 2 * optimiser.coarsest)
    # The scale counts steep costates too, and |u| may hold an offset.
    scale = measured_scales(optimiser.equations, paths, optimiser.scales).cost
    usual = min(float(np.median([abs(path.values[0]) for path in paths])), scale)
    allowed = tuning.SPURIOUS * usual + 1e-6 * optimiser.scales.cost
    pairs = zip(paths, finer, strict=True)
    return [own for own, other in pairs if abs(own.values[0] - other.values[0]) <= allowed]


def _best(optimiser: Optimiser, x: np.ndarray, known: list[Path], i: int) -> Path:
    """From start i, by cold guesses and the nearest paths that are known."""
    distances = [np.abs((p.states[0] - x[i]) / optimiser.scales.width).sum() for p in known]
    guesses = [known[k] for k in np.argsort(distances)[:2]]
    task = Task(x[i], optimiser.equations.T, guesses, 2, stream(i, len(known)), not known)
    return optimiser.best(task, optimiser.coarsest)


def _agree(a: Scales, b: Scales) -> bool:
    one, other = (np.r_[v.width, v.control, v.constraints, v.cost] for v in (a, b))
    return bool(np.abs(np.log(one / other)).max() < math.log(tuning.SETTLED_SCALES))


def _why_none(equations: Equations, scales: Scales, paths: list[Path]) -> str:
    if not (solved := [path for path in paths if path.is_solved]):
        return (
            f"No optimal path was found from any of {len(paths)} starts. Most likely the cost has "
            "no lower bound, and needs limits or a constraint; or a function jumps, or is not "
            "defined along the way."
        )
    violations = np.array([path.violations for path in solved])
    counts = np.bincount(violations.argmax(1), minlength=len(equations.names))
    worst = int(counts.argmax())
    least = (violations[violations.argmax(1) == worst, worst] * scales.constraints[worst]).min()
    return (
        f"No path was found that keeps the constraints, from any of {len(paths)} starts. From "
        f"{counts[worst]} of them the best one breaks '{equations.names[worst]}' most, by at least "
        f"{least:.3g}. Try a longer horizon, wider limits or another region."
    )


def _long_enough(
    optimiser: Optimiser, paths: list[Path], accuracy: float
) -> tuple[Optimiser, list[Path]]:
    """Endless paths are followed for twice the time in which their cost settles.

    But not until the discount leaves them free to wander, which would spoil the scales.
    """
    equations, scales, coarsest = optimiser.equations, optimiser.scales, optimiser.coarsest
    paths = _again(optimiser, paths, tuning.ENDLESS_INTERVALS)
    for _ in range(tuning.DOUBLINGS):
        duration = equations.snapped(min(2 * scales.duration, equations.longest))
        optimiser = Optimiser(equations, replace(scales, duration=duration), coarsest)
        longer = _again(optimiser, paths, tuning.ENDLESS_INTERVALS)
        if not (feasible := [path for path in longer if path.is_feasible]):
            raise SolveError(_why_none(equations, scales, longer))
        scales = measured_scales(equations, feasible, optimiser.scales)
        if _changes(scales, paths, longer)[0] <= tuning.ENDLESS_LOOSENING * accuracy:
            return Optimiser(equations, scales, coarsest), feasible
        paths = feasible
    raise SolveError(
        f"The cost still changes after a time of {scales.duration:.3g}, so over an infinite "
        f"horizon it is probably not finite. Try a {'larger ' * bool(equations.discount)}discount, "
        "or a finite horizon."
    )
