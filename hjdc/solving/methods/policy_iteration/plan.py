"""When a control problem's policy is played, and the plan for that."""

import math

from hjdc.analysis.prepared import SOFTENING, Prepared
from hjdc.problem.control import ControlHamiltonian
from hjdc.solving import tuning
from hjdc.solving.locality import find_locality
from hjdc.solving.methods.policy_iteration.lqr_start import LqrStart
from hjdc.solving.plan import PlayPlan, as_asked
from hjdc.solving.refusals import against_playing
from hjdc.solving.settings import Settings
from hjdc.solving.sizing import describe_training, most_points, size_rounds, size_training
from hjdc.solving.survey import RegionSurvey

_SOFTENED = (
    f"A free control is played at a small price, {SOFTENING:.1%} of the usual running cost at its "
    "limit, so that it cannot chatter. u is too large by about that share, which the reported "
    "errors, refine and rollout leave out."
)


def too_long_a_march(problem: Prepared, settings: Settings, survey: RegionSurvey) -> str | None:
    """Why playing is better, if it is and the settings allow it."""
    windows = math.ceil(problem.T * survey.rate / tuning.WINDOW_GROWTH)
    is_control = isinstance(problem.original.hamiltonian, ControlHamiltonian)
    if not is_control or against_playing(settings):
        return None
    if windows > tuning.MOST_CONTROL_WINDOWS:
        return f"a march would need {windows} windows for characteristics of rate {survey.rate:.2g}"
    if problem.T * survey.focusing > tuning.MOST_CONTROL_FOCUSING and not survey.linear:
        return f"the terminal cost is steep: it draws paths in at a rate of {survey.focusing:.2g}"
    return None


def plan_play(settings: Settings, lqr: LqrStart, reason: str, is_softened: bool) -> PlayPlan:
    problem, kinks, effort = lqr.problem, settings.network.kinks, settings.train.effort
    has_kinks = lqr.may_have_kinks if kinks is None else kinks > 0
    is_exact, d = problem.is_quadratic and not has_kinks, max(int(problem.matters.sum()), 1)
    directions = max(d, tuning.KINK_DIRECTIONS * has_kinks)
    work = min(tuning.PLAY_WORK * d, tuning.MOST_PLAY_WORK)
    shares = tuning.EXPLORING_SHARES if has_kinks else tuning.PLAY_SHARES
    locality = find_locality(problem, settings, lqr.frame).given(directions, settings)
    shape, training = size_training(settings, directions, locality, work=work, has_kinks=has_kinks)
    goal = tuning.MARCH_GOAL["viscosity"] if has_kinks else tuning.PLAY_GOAL
    spare = round(shares[-1] * training.iterations)
    rounds = size_rounds(settings, goal, shape, directions, tuning.FEWER_ROUNDS, spare, False)
    paths = min(tuning.PLAYS * d, tuning.MOST_PLAYS) * min(effort, tuning.MOST_EFFORT_ON_POINTS)
    paths /= max(1, lqr.steps / tuning.USUAL_PLAY_STEPS)
    paths *= tuning.EXPLORING_PLAYS if has_kinks else 1
    paths = (
        min(paths, most_points(shape, effort, tuning.PLAYED_SHARE)) if shape.terms > 1 else paths
    )
    N = settings.N or (tuning.EXACT_PLAYS if is_exact else max(int(paths), tuning.EXACT_PLAYS))
    accuracy = settings.integrator.tolerance * (
        tuning.EXACT_TIGHTENING
        if is_exact
        else tuning.PLAY_LOOSENING * min(d, tuning.USUAL_DIRECTIONS)
    )
    shares, when = (1.0,) if is_exact else shares, "any time"
    if lqr.earliest:
        when = f"times to go from {lqr.earliest:.3g}, as less would cost far more"
    lines = {
        "method": f"playing the policy, since {reason}",
        "windows": "1, "
        + ("in which ψ does not change" if problem.infinite_horizon else "for the whole horizon"),
        "particles": (
            f"up to N={N} plays in each of {len(shares)} round(s), from the region at {when}; "
            f"exponential steps, for rates up to {lqr.rate:.2g}"
        ),
        **describe_training(shape, training, rounds, directions, locality, is_exact),
    }
    return PlayPlan(
        **as_asked(settings.seeking("viscosity")),
        edges=(0.0, problem.T),
        N=N,
        scheme=settings.integrator.kind,
        is_exact=is_exact,
        network=shape,
        training=training,
        rounds=rounds,
        lines=lines,
        warnings=(_SOFTENED,) * is_softened,
        shares=shares,
        accuracy=accuracy,
        most_steps=tuning.PLAY_STEPS * (4 if is_exact else 1),
        sweeps=int(has_kinks),
        explores=has_kinks,
        value_weight=tuning.VALUE_WEIGHT["viscosity" if has_kinks else "mean"],
    )
