"""When policy iteration suits a problem, and the sizes of its passes."""

import math
from dataclasses import dataclass, replace

from hjdc.analysis import Prepared
from hjdc.base.words import counted
from hjdc.methods.policy_iteration import tuning
from hjdc.methods.policy_iteration.lqr.start import LqrStart
from hjdc.methods.policy_iteration.softening import softened, without_jumps
from hjdc.solving import (
    EXACT_TIGHTENING,
    FEWER_ROUNDS,
    KINK_DIRECTIONS,
    KINK_GOAL,
    MOST_EFFORT_ON_POINTS,
    ROLLOUT_SHARE,
    USUAL_DIRECTIONS,
    VALUE_WEIGHT,
    WINDOW_GROWTH,
    Demand,
    Plan,
    Settings,
    Survey,
    find_locality,
    most_points,
    sized,
)


@dataclass(frozen=True)
class PolicyPlan(Plan):
    shares: tuple[float, ...]  # each pass's, of the training
    accuracy: float  # of the last pass's rollouts
    most_steps: int  # of a rollout
    sweeps: int  # that improve each rollout before it gives labels
    explores: bool  # each start also gets a multistart search, and its best path counts
    value_weight: float


def needs_policy_iteration(problem: Prepared, settings: Settings) -> str | None:
    """Why no other method can solve it."""
    if settings.method:
        return "the key `method` says so" if settings.method == "policy_iteration" else None
    if problem.is_random:
        return "there is noise"
    if problem.infinite_horizon:
        return "the horizon is infinite"
    return "the cost is discounted" if problem.discount else None


def against_policy_iteration(settings: Settings) -> str | None:
    """A setting that it cannot follow."""
    if not settings.network.quadratic:
        return "network.quadratic=false"
    if (settings.partition.windows or 1) > 1:
        return "partition.windows above 1"
    return settings.needs_a_cloud()


def reason_for(survey: Survey) -> str | None:
    """Why policy iteration is the method, if it is."""
    problem, settings = survey.problem, survey.settings
    if reason := needs_policy_iteration(problem, settings):
        return reason
    # A finished run's config gives M beside one window, and must lead to the same method again.
    asks_for_steps = (
        settings.M and not settings.partition.windows
    ) or settings.integrator.kind != "auto"
    if not problem.control_affine or asks_for_steps or against_policy_iteration(settings):
        return None
    if without_jumps(problem) is not problem:
        return "the dynamics or the cost jump, which takes steps that adapt to each path"
    if survey.suits_a_cloud:
        return None
    flow = survey.flow
    if (windows := math.ceil(problem.T * flow.rate / WINDOW_GROWTH)) > tuning.MOST_CONTROL_WINDOWS:
        return f"a march would need {windows} windows for characteristics of rate {flow.rate:.2g}"
    if problem.T * flow.focusing > tuning.MOST_CONTROL_FOCUSING and not problem.is_quadratic:
        return f"the terminal cost is steep: it draws paths in at a rate of {flow.focusing:.2g}"
    return None


def without_effect(settings: Settings, reason: str) -> list[str]:
    given = {
        "M": settings.M and not settings.partition.windows,  # a finished run's config has both
        "integrator": settings.integrator.kind != "auto",
        "integrator.substeps": settings.integrator.substeps,
        "solution=mean": settings.solution == "mean",
    }
    if not (keys := [key for key, is_set in given.items() if is_set]):
        return []
    return [
        f"These settings have no effect: {', '.join(keys)}. Since {reason}, policy iteration finds "
        "the least cost, which is the viscosity solution, in steps of its own."
    ]


def plan_policy_iteration(survey: Survey, lqr: LqrStart, reason: str) -> PolicyPlan:
    problem, settings = lqr.problem, survey.settings
    kinks, effort = settings.network.kinks, settings.train.effort
    has_kinks = lqr.may_have_kinks if kinks is None else kinks > 0
    is_exact = problem.is_quadratic and not has_kinks
    d = max(int(problem.matters.sum()), 1)
    directions = max(d, KINK_DIRECTIONS * has_kinks)
    work = min(tuning.WORK_PER_DIMENSION * directions, tuning.MOST_WORK)
    shares = tuning.EXPLORING_SHARES if has_kinks else tuning.SHARES
    locality = find_locality(problem, settings, lqr.frame).given(directions, settings)
    demand = Demand(directions, locality, has_kinks, is_exact, work, rounds=FEWER_ROUNDS)
    if not (has_kinks or locality.graph):
        demand = replace(demand, work=tuning.SMOOTH_WORK * work, **tuning.SMOOTH_PROPORTIONS)
    demand = replace(demand, goal=KINK_GOAL if has_kinks else tuning.GOAL, spare=shares[-1])
    plan = sized(settings, demand, "viscosity", "auto", (0.0, problem.T))
    shape = plan.network
    paths = min(tuning.ROLLOUTS * d, tuning.MOST_ROLLOUTS) * min(effort, MOST_EFFORT_ON_POINTS)
    paths /= max(1, lqr.steps / tuning.USUAL_ROLLOUT_STEPS)
    paths *= tuning.EXPLORING_ROLLOUTS if has_kinks else 1
    if shape.terms > 1:
        paths = min(paths, most_points(shape, effort, ROLLOUT_SHARE))
    N = settings.N or (
        tuning.EXACT_ROLLOUTS if is_exact else max(int(paths), tuning.EXACT_ROLLOUTS)
    )
    loosening: float = tuning.LOOSENING * min(d, USUAL_DIRECTIONS)
    if is_exact:
        shares, loosening = (1.0,), EXACT_TIGHTENING
    when = "any time"
    if lqr.earliest:
        when = f"times to go from {lqr.earliest:.3g}, as less would cost far more"
    window = "in which ψ does not change" if problem.infinite_horizon else "for the whole horizon"
    lines = {
        "method": f"policy iteration, since {reason}",
        "windows": f"1, {window}",
        "particles": (
            f"{counted(len(shares), 'pass')} of up to N={N} rollouts, from the region at {when}; "
            f"exponential steps, for rates up to {lqr.rate:.2g}"
        ),
    }
    warnings = without_effect(settings, reason)
    if softened(survey.problem) is not survey.problem:
        lines["softened"] = "any jump is smoothed, and any free control has a small price"
    return plan.extended(
        PolicyPlan,
        N=N,
        lines=lines,
        warnings=tuple(warnings),
        shares=shares,
        accuracy=settings.integrator.tolerance * loosening,
        most_steps=tuning.MOST_ROLLOUT_STEPS * (4 if is_exact else 1),
        sweeps=int(has_kinks),
        explores=has_kinks,
        value_weight=VALUE_WEIGHT["viscosity" if has_kinks else "mean"],
    )
