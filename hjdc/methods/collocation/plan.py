"""How many paths are solved, and the sizes of the two networks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hjdc.fitting import Training
from hjdc.methods.collocation import tuning
from hjdc.methods.collocation.law.correction import edges
from hjdc.methods.collocation.pilot import Pilot, is_stationary
from hjdc.methods.collocation.program.paths import STAGES
from hjdc.model import Architecture
from hjdc.solving import KINK_DIRECTIONS, MOST_EFFORT_ON_POINTS, Demand, Plan, Settings, sized


@dataclass(frozen=True)
class CollocationPlan(Plan):
    intervals: int
    is_stationary: bool
    has_later_starts: bool
    lookahead: float | None
    substeps: int
    rollout_steps: int
    law_network: Architecture
    law_training: Training


def _seconds_per_path(pilot: Pilot) -> float:
    """On one core, by the size of its program and never by the clock, since it decides N.

    A path is solved on a coarse mesh and then on its own. Further tries do not make paths fewer.
    """
    equations = pilot.optimiser.equations
    intervals = 2 * pilot.paths[0].intervals if equations.is_discrete else pilot.intervals + 15
    unknowns = STAGES * (equations.dim + equations.controls) * intervals
    iterations = 5 + float(np.mean([path.iterations for path in pilot.paths]))
    return tuning.SECONDS_PER_UNKNOWN * unknowns * iterations


def _substeps(pilot: Pilot) -> int:
    """For RK4 to be stable and fairly accurate in the longest piece of a prediction."""
    equations, scales = pilot.optimiser.equations, pilot.optimiser.scales
    span = pilot.lookahead or scales.duration
    longest = span * np.diff(edges(equations)(span).full()[:, 0]).max() + (equations.hold or 0)
    return equations.substeps(longest, scales.rate / tuning.RATE_PER_SUBSTEP)


def _rollout_steps(pilot: Pilot) -> int:
    """Several for each interval of a usual mesh, but for the few that crowd round a switch."""
    short = np.median([np.quantile(np.diff(path.mesh), 0.2) for path in pilot.paths])
    multiple = math.ceil(tuning.STEPS_PER_INTERVAL / short / tuning.ROLLOUT_STEPS)
    return min(multiple * tuning.ROLLOUT_STEPS, tuning.MOST_ROLLOUT_STEPS)


def plan_collocation(settings: Settings, pilot: Pilot) -> CollocationPlan:
    equations, effort = pilot.optimiser.equations, settings.train.effort
    d, is_constrained = equations.dim, bool(equations.names)
    size, seconds = max(d / KINK_DIRECTIONS, 1), _seconds_per_path(pilot)
    affordable = tuning.LABEL_SECONDS * size**tuning.DIMENSION_ON_SECONDS / seconds
    paths = min(affordable, tuning.PATHS_PER_DIMENSION * d) * min(effort, MOST_EFFORT_ON_POINTS)
    N = settings.N or max(int(paths), tuning.LEAST_PATHS)

    has_kinks = is_constrained or bool(np.isfinite(equations.bounds).all(0).any())
    directions = max(d, KINK_DIRECTIONS * has_kinks)
    work = tuning.WORK * (directions / KINK_DIRECTIONS) ** tuning.DIMENSION_ON_WORK
    end = equations.T if math.inf > equations.T else pilot.optimiser.scales.duration
    demand = Demand(directions, has_kinks=has_kinks, work=work)
    plan = sized(settings, demand, "viscosity", "auto", (0.0, end))
    shape, training = plan.network, plan.training
    width = next(width for most, width in tuning.LAW_WIDTHS if d <= most)
    steps = tuning.LAW_STEPS * effort * size**tuning.DIMENSION_ON_WORK
    law_training = replace(
        training,
        iterations=math.ceil(steps) if settings.train.iterations is None else training.iterations,
        batch=tuning.LAW_BATCH,
        lr=tuning.LAW_RATE * training.lr,
    )
    substeps = _substeps(pilot) if is_constrained else 0
    stationary = is_stationary(equations, pilot.paths)
    has_later_starts = not (stationary or equations.has_ending)
    when = "at all times" if has_later_starts else "at physical time 0"
    law = f"a network that predicts the path, of width {width}, in {law_training.iterations} steps"
    length = (
        f"{pilot.paths[0].intervals} steps"
        if equations.is_discrete
        else f"M={pilot.intervals} intervals"
    )
    why = "the control changes only in steps" if equations.hold else "H has no closed form"
    lines = {
        "method": "collocation" + f", since {why}" * (not settings.method),
        "windows": "1, in which ψ does not change" if stationary else "1, for the whole horizon",
        "particles": (
            f"N={N} optimal paths of {length}, from the region {when} and from beside other paths"
        ),
        "network": f"dense; depth {shape.depth}, width {shape.width}",
        "training": f"{training.iterations} steps on batches of {training.batch}",
        "law": law + "; corrected to keep the constraints" * bool(substeps),
    }
    return plan.extended(
        CollocationPlan,
        N=N,
        lines=lines,
        intervals=pilot.intervals,
        is_stationary=stationary,
        has_later_starts=has_later_starts,
        lookahead=pilot.lookahead,
        substeps=substeps,
        rollout_steps=_rollout_steps(pilot),
        law_network=replace(shape, depth=tuning.LAW_DEPTH, width=width, kinks=0),
        law_training=law_training,
    )
