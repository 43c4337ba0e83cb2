"""When value iteration suits a problem, and its windows, steps and training."""

import math
from dataclasses import dataclass, field

from hjdc.analysis import Prepared, agree
from hjdc.base.errors import InputError
from hjdc.base.words import counted, short
from hjdc.functions.jumps import has_kinks
from hjdc.methods.value_iteration import tuning
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.methods.value_iteration.survey import Rates, rates_of
from hjdc.methods.value_iteration.target import Levels, levels_of, warnings_on_the_sets
from hjdc.model import Transform
from hjdc.solving import (
    KINK_DIRECTIONS,
    LEAST_WINDOW_POINTS,
    MOST_EFFORT_ON_POINTS,
    ROLLOUT_SHARE,
    ROUNDS,
    SPARE_WORK,
    Demand,
    Plan,
    Survey,
    most_points,
    sized,
)


@dataclass(frozen=True)
class ValuePlan(Plan):
    shares: tuple[float, ...]  # each pass's, of a window's training
    steps: int  # of a rollout through a window, at first
    most_steps: int  # if their error calls for more
    value_weight: float
    judges_values: bool  # further rounds go by what ψ misses its labels by, and not by ∇ψ
    # The next four are found by searches, whose last digits differ between machines.
    floor: float | None = field(repr=False)  # see `Transform`, also for the next two
    knee: float | None = field(repr=False)
    fading: float | None = field(repr=False)
    value_unit: float = field(repr=False)  # the target's depth, as the network sees it


def _is_bang_bang(problem: Prepared) -> bool:
    """Whether paths switch, and their velocity depends on the direction of p alone."""
    H, (x, p, t) = problem.hamiltonian, problem.probe
    return problem.switches and agree(H.derivatives(x, p, t)[2], H.derivatives(x, 2 * p, t)[2])


def reason_for(survey: Survey) -> str | None:
    """Why value iteration is the method, if it is. `benchmarks/corners.py` measures this choice."""
    problem = survey.problem
    if problem.sets:
        return "the answer is where a target can be reached"
    if survey.solution != "viscosity" or survey.settings.scheme("rk4") != "rk4":
        return None
    # A semi-Lagrangian step is more accurate where no path slides along a switching surface, or
    # along a layer of higher speed: on straight paths, and on a line.
    if problem.dim == 1 or problem.form.has_straight_paths:
        return None
    if _is_bang_bang(problem):  # with unbounded speeds, only the march's search finds far targets
        return "∂H/∂p jumps, so that paths chatter"
    return "a front's quickest path may be a detour" if problem.is_front else None


def _windows_and_steps(survey: Survey, rates: Rates, is_local: bool) -> tuple[int, str, float, str]:
    """The number of windows, and of steps over the horizon, each with its reason."""
    settings, sets, T = survey.settings, survey.problem.sets, survey.problem.T
    care = tuning.OBSTACLE_PACE if sets and sets.obstacle else 1
    pace = max(care * rates.steering, care * rates.passing, tuning.TURNING_PACE * rates.turning)
    wanted = min(math.ceil(T * pace / tuning.GROWTH), tuning.MOST_WINDOWS)
    K = settings.partition.windows or min(max(wanted, tuning.LEAST_WINDOWS), settings.M or 99)
    why = f"since paths are steered, turn or cross the data at a rate of {pace:.2g}"
    needs = {
        "the inputs steer quickly": rates.steering / tuning.STEERING_STEP,
        "the dynamics are stiff": rates.stiffness / tuning.STIFF_STEP,
    }
    if sets and sets.counts_always:
        needs["paths pass the sets quickly"] = rates.fastest / tuning.PASSING_STEP
    if hold := survey.problem.system.sample_time:
        needs["the sample time is short"] = 1 / hold
    cause = max(needs, key=needs.__getitem__)
    least = max(care * tuning.LEAST_STEPS, 0 if is_local else K * tuning.LEAST_WINDOW_STEPS)
    total = settings.M or max(T * needs[cause], least)
    return K, "as asked" if settings.partition.windows else why, total, cause


def _transform(problem: Prepared, levels: Levels, window: float, is_local: bool) -> Transform:
    """A local network keeps the target's function as it is, which is a sum of terms too."""
    sets, floor, knee = problem.sets, levels.floor, None
    if not sets or is_local:
        return Transform(sets, floor)
    if floor is not None and -floor < tuning.SHALLOW * levels.later_spread:
        knee = max(-floor, tuning.LEAST_KNEE * levels.spread)
    elif levels.later_spread > levels.spread / tuning.SHALLOW:
        knee = levels.spread
    # u = l wherever it can turn away. But a kink of l would stay in ψ as a false ridge elsewhere.
    stays_near_target = (
        sets.tube and sets.goal == "avoid" and not has_kinks(sets.target, problem.probe[0])
    )
    return Transform(sets, floor, knee, None if stays_near_target else window)


def plan_value_iteration(survey: Survey, simulator: Simulator, reason: str) -> ValuePlan | None:
    """None if the rollouts would be too long, and another method can take the problem."""
    problem, settings, sets = survey.problem, survey.settings, survey.problem.sets
    rates, T, effort = rates_of(simulator), problem.T, settings.train.effort
    directions = max(int(problem.matters.sum()), KINK_DIRECTIONS)
    locality = survey.locality.given(directions, settings)
    is_local = locality.graph is not None
    K, why, total, cause = _windows_and_steps(survey, rates, is_local)
    if total > tuning.MOST_STEPS and not settings.M:
        if not sets:
            return None
        raise InputError(
            f"horizon: a rollout would need {total:.3g} steps, since {cause}, and the run would "
            "take hours. Try a shorter horizon, a smaller region or a model without its fastest "
            "parts; or set M, the number of steps, to go on."
        )
    steps = math.ceil(total / K) * (settings.integrator.substeps or 1)
    levels = levels_of(simulator, max(math.ceil(T * rates.stiffness / tuning.STIFF_STEP), 32))
    growth = levels.later_spread / levels.spread
    if sets and growth > tuning.MOST_GROWTH and not (settings.M or settings.partition.windows):
        raise InputError(
            f"horizon: the dynamics are so unstable that u grows {short(growth)} times larger than "
            "the target's function is in the region, and no fit would tell its sign. Bound that "
            "function, as clip(target, -1, 1) does without moving the set, or try a shorter "
            "horizon. Or set M, the number of steps, to go on."
        )
    work = tuning.WORK * (K + 1) * max(1, directions / KINK_DIRECTIONS) ** 0.5
    work = tuning.LOCAL_WORK if is_local else min(work, tuning.MOST_WORK)
    demand = Demand(
        directions,
        locality,
        has_kinks=True,
        work=work,
        runs=K + 1,
        goal=tuning.LOCAL_GOAL if is_local else tuning.GOAL,
        rounds=ROUNDS if is_local else 1 + sum(K * steps <= own for own in tuning.STEPS_FOR_ROUNDS),
        spare=SPARE_WORK if is_local else ROUNDS - 1,
    )
    plan = sized(settings, demand, "viscosity", "rk4", (T * (k / K) for k in range(K + 1)))
    points = tuning.POINTS * min(effort, MOST_EFFORT_ON_POINTS) * work / (K + 1)
    points *= min(1, tuning.USUAL_STEPS / steps) ** 0.5 / tuning.WORK
    points = min(points, most_points(plan.network, effort, ROLLOUT_SHARE))
    N = settings.N or max(int(points), LEAST_WINDOW_POINTS)
    transform = _transform(problem, levels, T / K, is_local)
    depth = transform.knee or (-levels.floor if levels.floor and levels.floor < 0 else math.inf)
    is_fixed = settings.M or settings.integrator.substeps
    lines = {
        "method": f"value iteration with rollouts, since {reason}",
        **_on_the_inputs(problem),
        "windows": f"{K}, {why}",
        "particles": f"N={N} rollouts of {steps} steps in each window, after a rough pass of fewer",
    }
    return plan.extended(
        ValuePlan,
        N=N,
        lines=lines,
        warnings=(*survey.flight_warnings, *warnings_on_the_sets(problem)),
        shares=tuning.SHARES,
        steps=steps,
        most_steps=steps
        if is_fixed
        else min(tuning.MOST_REFINEMENT * steps, tuning.MOST_STEPS // K),
        value_weight=tuning.LOCAL_VALUE_WEIGHT if is_local else tuning.VALUE_WEIGHT,
        judges_values=plan.rounds.most > 1 and not (is_local or settings.tolerance),
        floor=transform.floor,
        knee=transform.knee,
        fading=transform.fading,
        value_unit=min(depth, levels.spread),
    )


def _on_the_inputs(problem: Prepared) -> dict[str, str]:
    """The size of a disturbance may have been inferred, so it is shown."""
    if not problem.game:
        return {}
    sizes = ", ".join(counted(size, name) for name, size in problem.system.input_sizes.items())
    search = "" if problem.game.is_affine else "; a search finds the best, as they are not affine"
    return {"inputs": sizes + search}
