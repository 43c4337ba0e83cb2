"""From what was asked and what the problem is like to a plan. No choice depends on the clock."""

import math

from hjdc.analysis.prepared import Prepared
from hjdc.solving import tuning
from hjdc.solving.locality import Locality
from hjdc.solving.plan import MarchPlan, as_asked, scheme_for
from hjdc.solving.settings import Settings
from hjdc.solving.sizing import describe_training, most_points, size_rounds, size_training
from hjdc.solving.survey import RegionSurvey, corner_warnings, pulse_edges


def plan_march(
    problem: Prepared,
    settings: Settings,
    survey: RegionSurvey,
    locality: Locality,
    flight: float | None,
    gives_way: bool = False,
) -> MarchPlan:
    """`flight` is when the cloud from ρ₀ flies apart, if it does."""
    is_viscous, form = settings.solution == "viscosity", problem.form
    # Paths are short, so order counts and symplecticity does not. Euler is exact on lines.
    has_lines = form.homogeneous and form.autonomous
    scheme = scheme_for(settings, "euler" if has_lines else "rk4")
    is_exact = survey.linear and settings.network.quadratic
    edges, why, warnings = _march_edges(problem, settings, survey, is_exact)
    K = len(edges) - 1
    points = tuning.MARCH_POINTS * min(settings.train.effort, tuning.MOST_EFFORT_ON_POINTS) / K
    points = min(points, tuning.MOST_PARTICLES, tuning.WINDOW_NUMBERS / problem.dim)
    if problem.switches or (is_viscous and not has_lines):
        points *= tuning.SWITCHING_POINTS if problem.switches else tuning.CURVED_POINTS
    least = max(tuning.LEAST_WINDOW_POINTS, 4 * tuning.EXACT_PARTICLES * problem.dim * is_exact)
    directions = max(survey.directions, tuning.KINK_DIRECTIONS * is_viscous)
    work = min(tuning.MARCH_WORK + tuning.WORK_PER_WINDOW * K, tuning.MOST_MARCH_WORK)
    work *= tuning.LEAD_WORK if survey.distant and not locality.graph else 1
    work *= tuning.LOCAL_MARCH_WORK["viscosity" if is_viscous else "mean"] if locality.graph else 1
    # The first window starts from nothing, and so gets the steps of two.
    shape, training = size_training(settings, directions, locality, 1, work, K + 1, is_viscous)
    points = min(points, most_points(shape, settings.train.effort, tuning.TRACED_SHARE))
    N = settings.N or (least if is_exact else max(least, int(points)))
    spare = round(tuning.MARCH_SPARE_WORK * (K + 1) * training.iterations)
    # A window's few steps are not limited by the noise of its batches.
    goal = tuning.MARCH_GOAL["viscosity" if is_viscous else "mean"]
    rounds = size_rounds(
        settings, goal, shape, directions, tuning.ROUNDS, spare, doubles_batch=False
    )
    # Most paths meet no switch within a window, so their error says nothing of those that do.
    steps = (
        (tuning.SWITCHING_STEPS,) * 2
        if problem.switches and not has_lines
        else (1, tuning.MOST_TRACE_STEPS)
    )
    reason = "solution=viscosity" if is_viscous else "the answer is wanted on a region"
    if flight is not None:
        reason = f"the particles from rho0 fly apart by t={flight:.3g}"
        warnings.append(
            f"The particles from rho0 fly apart by t={flight:.3g}, so rho0 is taken "
            "as the region: the answer holds there, at every time. Write region to say so."
        )
    warnings += corner_warnings(settings, survey.corners)
    lines = {
        "method": f"a march from window to window, since {reason}",
        "windows": f"{K}, {why}",
        "particles": f"N={N} in each window, traced back to the one before by {scheme}",
        **describe_training(shape, training, rounds, directions, locality, is_exact),
    }
    return MarchPlan(
        **as_asked(settings),
        edges=tuple(edges),
        N=N,
        scheme=scheme,
        is_exact=is_exact,
        network=shape,
        training=training,
        rounds=rounds,
        lines=lines,
        warnings=tuple(warnings),
        steps=tuple(_trace_steps(settings, k, K, *steps) for k in range(K)),
        integration_tolerance=settings.integrator.tolerance
        * (tuning.EXACT_TIGHTENING if is_exact else tuning.MARCH_LOOSENING),
        is_straight=has_lines and scheme == "euler",
        is_mirrored=is_viscous and not form.convex,
        holds_still=problem.region is not None or flight is not None,
        scouts=K > 1 and not is_exact,  # a quadratic holds outside its points too
        gives_way=gives_way and not is_exact,
    )


def _march_edges(
    problem: Prepared, settings: Settings, survey: RegionSurvey, is_exact: bool
) -> tuple[list[float], str, list[str]]:
    """Enough windows that paths neither fly apart nor fold over much within one; why; warnings."""
    T, growth = problem.T, tuning.WINDOW_GROWTH
    focusing = min(T * survey.focusing / growth, tuning.FOCUSING_WINDOWS)
    wanted = math.ceil(max(T * survey.rate / growth, focusing, 1 + (settings.solution != "mean")))
    K = settings.partition.windows or min(wanted, settings.M or tuning.MOST_WINDOWS)
    edges, warnings = [T * (k / K) for k in range(K + 1)], list[str]()
    if settings.partition.windows:
        return edges, "as asked", warnings
    rate = max(survey.rate, survey.focusing)
    why = f"since paths turn or part at a rate of {rate:.2g} over T={T:g}"
    if rate * T < growth:
        why = "since the flow is gentle"
    if wanted > K:
        warnings.append(
            f"The flow calls for {wanted} windows, but gets {K}, so paths may be lost within "
            "one. Try a shorter T, or more partition.windows."
        )
    # A frame is a polynomial in time. To be exact, it needs every piece on which H is one.
    breaks = problem.hamiltonian.breaks
    pulses = (
        list(breaks) if is_exact and len(breaks) < tuning.MOST_WINDOWS else pulse_edges(problem)
    )
    if pulses and not settings.M and settings.partition.kind == "auto":
        gap = tuning.PULSE_SHARE * T / K  # no slivers beside the new edges
        kept = (t for t in edges[1:-1] if min(abs(t - edge) for edge in pulses) > gap)
        edges = sorted({0.0, *kept, *pulses, T})
        why += ", and H changes quickly in time"
    return edges, why, warnings


def _trace_steps(settings: Settings, k: int, K: int, fewest: int, most: int) -> range:
    """Multiples of window k's share of M, or just the steps that were asked for."""
    M, substeps = settings.M, settings.integrator.substeps
    share = (k + 1) * M // K - k * M // K if M else 1
    least = share * (substeps or (1 if M else fewest))
    return range(least, (least if M and substeps else max(least, most)) + 1, share)
