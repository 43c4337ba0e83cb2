"""When value iteration suits a problem, and its windows, steps and training."""

import math
from dataclasses import dataclass
from typing import ClassVar

from hjdc.errors import InputError
from hjdc.pointwise import Simulator
from hjdc.solving.methods.value_iteration import tuning
from hjdc.solving.methods.value_iteration.survey import rates_of, require_a_target
from hjdc.solving.plan import Plan, as_asked
from hjdc.solving.sizing import describe_training, most_points, size_rounds, size_training
from hjdc.solving.survey import Survey
from hjdc.solving.tuning import (
    KINK_DIRECTIONS,
    LEAST_WINDOW_POINTS,
    MOST_EFFORT_ON_POINTS,
    ROLLOUT_SHARE,
    ROUNDS,
    SPARE_WORK,
)


@dataclass(frozen=True)
class ValuePlan(Plan):
    saved_as: ClassVar[str] = "GamePlan"
    shares: tuple[float, ...]  # each pass's, of a window's training
    steps: int  # of a rollout through a window
    lookback: int  # earlier windows through which it goes on, after the first pass

    @property
    def step(self) -> float:
        return self.edges[1] / self.steps


def reason_for(survey: Survey) -> str | None:
    """Why value iteration is the method, if it is. `benchmarks/corners.py` measures this choice."""
    problem = survey.problem
    if problem.sets:
        return "the answer is where a target can be reached"
    if survey.solution != "viscosity" or survey.settings.scheme("rk4") != "rk4":
        return None
    # A semi-Lagrangian step is more accurate where no path slides along a switching surface: on
    # straight paths, and on a line. With unbounded speeds, only its search finds far targets.
    can_slide = problem.dim > 1 and not problem.form.has_straight_paths
    return "∂H/∂p jumps, so that paths chatter" if can_slide and problem.is_bang_bang else None


def plan_value_iteration(survey: Survey, simulator: Simulator, reason: str) -> ValuePlan | None:
    """None if the rollouts would be too long, and another method can take the problem."""
    problem, settings, sets = survey.problem, survey.settings, survey.problem.sets
    rates, T, effort = rates_of(simulator), problem.T, settings.train.effort
    has_obstacle = bool(sets and sets.obstacle)
    care = tuning.OBSTACLE_PACE if has_obstacle else 1
    pace = care * max(rates.steering, rates.passing)
    wanted = min(math.ceil(T * pace / tuning.GROWTH), tuning.MOST_WINDOWS)
    K = settings.partition.windows or min(max(wanted, tuning.LEAST_WINDOWS), settings.M or 99)
    needs = {
        "the inputs steer quickly": rates.steering / tuning.STEERING_STEP,
        "the dynamics are stiff": rates.stiffness / tuning.STIFF_STEP,
    }
    if sets and sets.counts_always:
        needs["paths pass the sets quickly"] = rates.fastest / tuning.PASSING_STEP
    cause = max(needs, key=needs.__getitem__)
    total = settings.M or max(T * needs[cause], care * tuning.LEAST_STEPS)
    if total > tuning.MOST_STEPS and not settings.M:
        if not sets:
            return None
        raise InputError(
            f"horizon: a rollout would need {total:.3g} steps, since {cause}, and the run would "
            "take hours. Try a shorter horizon, a smaller region or a model without its fastest "
            "parts; or set M, the number of steps, to go on."
        )
    steps = math.ceil(total / K) * (settings.integrator.substeps or 1)
    if sets:
        require_a_target(
            simulator, sets, max(math.ceil(T * rates.stiffness / tuning.STIFF_STEP), 32)
        )
    directions = max(int(problem.matters.sum()), KINK_DIRECTIONS)
    locality = survey.locality.given(directions, settings)
    work = tuning.WORK * (K + 1) * max(1, directions / KINK_DIRECTIONS) ** 0.5
    work *= tuning.OBSTACLE_WORK if has_obstacle else 1
    work = tuning.LOCAL_WORK if locality.graph else min(work, tuning.MOST_WORK)
    shape, training = size_training(settings, directions, locality, 1, work, K + 1, has_kinks=True)
    spare = round(SPARE_WORK * (K + 1) * training.iterations)
    # Labels of the gradient chatter, so its held-out error tells only whether terms must widen.
    most = ROUNDS if locality.graph else 1
    rounds = size_rounds(settings, tuning.GOAL, shape, directions, most, spare, False)
    points = tuning.POINTS * min(effort, MOST_EFFORT_ON_POINTS) * work / (K + 1)
    points *= min(1, tuning.USUAL_STEPS / steps) ** 0.5 / tuning.WORK
    points = min(points, most_points(shape, effort, ROLLOUT_SHARE))
    N = settings.N or max(int(points), LEAST_WINDOW_POINTS)
    why = f"since the inputs move the state, or paths cross the data, at a rate of {pace:.2g}"
    lines = {
        "method": f"value iteration with rollouts, since {reason}",
        "windows": f"{K}, {'as asked' if settings.partition.windows else why}",
        "particles": f"N={N} rollouts of {steps} steps in each window, after a rough pass of fewer",
        **describe_training(shape, training, rounds, directions, locality, False),
    }
    return ValuePlan(
        **as_asked(settings, "viscosity", "rk4"),
        edges=tuple(T * (k / K) for k in range(K + 1)),
        N=N,
        is_exact=False,
        network=shape,
        training=training,
        rounds=rounds,
        lines=lines,
        warnings=survey.flight_warnings,
        shares=tuning.SHARES,
        steps=steps,
        lookback=0 if has_obstacle else K if locality.graph else tuning.LOOKBACK,
    )
