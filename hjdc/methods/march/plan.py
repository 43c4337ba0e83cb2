"""The sizes of a march: its windows, points, integrator steps and training."""

import math
from dataclasses import dataclass, field

from hjdc.methods.march import tuning
from hjdc.solving import (
    EXACT_PARTICLES,
    EXACT_TIGHTENING,
    KINK_DIRECTIONS,
    KINK_GOAL,
    LEAST_WINDOW_POINTS,
    MOST_EFFORT_ON_POINTS,
    MOST_PARTICLES,
    PULSE_SHARE,
    ROUNDS,
    SPARE_WORK,
    WINDOW_GROWTH,
    Demand,
    Plan,
    Settings,
    Survey,
    corner_warnings,
    most_points,
    pulse_edges,
    sized,
)


@dataclass(frozen=True)
class MarchPlan(Plan):
    """Window after window, each with N points of its own whose paths start on the last."""

    steps: tuple[range, ...]  # the integrator takes the first of a window's that is tight enough
    integration_tolerance: float
    is_straight: bool  # characteristics are lines, which one step follows exactly
    is_mirrored: bool  # H is concave, so the march is for −u
    holds_still: bool  # the points come from the density itself, not from where it flows
    scouts: bool  # a rough march comes first, to find where the paths into the region come from
    falls_back: bool = field(repr=False)  # to the viscosity solution, if characteristics cross
    may_shorten: bool = field(repr=False)  # its windows, if paths are lost in one


def plan_march(survey: Survey, has_distant_paths: bool) -> MarchPlan:
    problem, settings, flight = survey.problem, survey.settings, survey.flight_time
    locality = survey.locality.given(survey.flow.directions, settings)
    is_viscous, form = survey.solution == "viscosity", problem.form
    # Paths are short, so order counts and symplecticity does not. Euler is exact on lines.
    has_lines = form.has_straight_paths
    scheme = settings.scheme("euler" if has_lines else "rk4")
    is_exact = problem.is_quadratic and not has_distant_paths and settings.network.quadratic
    edges, why, warnings = _march_edges(survey, is_exact)
    K = len(edges) - 1
    points = tuning.POINTS * min(settings.train.effort, MOST_EFFORT_ON_POINTS) / K
    points = min(points, MOST_PARTICLES, tuning.WINDOW_NUMBERS / problem.dim)
    if problem.switches or (is_viscous and not has_lines):
        points *= tuning.SWITCHING_POINTS if problem.switches else tuning.CURVED_POINTS
    least = max(LEAST_WINDOW_POINTS, 4 * EXACT_PARTICLES * problem.dim * is_exact)
    directions = max(survey.flow.directions, KINK_DIRECTIONS * is_viscous)
    work = min(tuning.WORK + tuning.WORK_PER_WINDOW * K, tuning.MOST_WORK)
    work *= tuning.DISTANT_WORK if has_distant_paths and not locality.graph else 1
    work *= tuning.LOCAL_WORK[survey.solution] if locality.graph else 1
    demand = Demand(
        directions,
        locality,
        has_kinks=is_viscous,
        is_exact=is_exact,
        work=work,
        runs=K + 1,  # the first window starts from nothing, and so gets the steps of two
        goal=KINK_GOAL if is_viscous else tuning.SMOOTH_GOAL,
        rounds=ROUNDS,
        spare=SPARE_WORK,
    )
    base = sized(settings, demand, survey.solution, scheme, edges)
    points = min(points, most_points(base.network, settings.train.effort, tuning.TRACED_SHARE))
    N = settings.N or (least if is_exact else max(least, int(points)))
    # Most paths meet no switch within a window, so their error says nothing of those that do.
    steps = (
        (tuning.SWITCHING_STEPS,) * 2
        if problem.switches and not has_lines
        else (1, tuning.MOST_TRACE_STEPS)
    )
    reason = "solution=viscosity" if is_viscous else "the answer is wanted on a region"
    if flight is not None:
        reason = f"the particles from rho0 fly apart by t={flight:.3g}"
    warnings += survey.flight_warnings
    warnings += corner_warnings(survey.solution, survey.flow.corners)
    lines = {
        "method": f"a semi-Lagrangian march, since {reason}",
        "windows": f"{K}, {why}",
        "particles": f"N={N} in each window, traced back to the one before by {scheme}",
    }
    loosening = EXACT_TIGHTENING if is_exact else tuning.LOOSENING
    return base.extended(
        MarchPlan,
        N=N,
        lines=lines,
        warnings=tuple(warnings),
        steps=tuple(_trace_steps(settings, k, K, *steps) for k in range(K)),
        integration_tolerance=settings.integrator.tolerance * loosening,
        is_straight=has_lines and scheme == "euler",
        is_mirrored=is_viscous and not form.convex,
        holds_still=problem.region is not None or flight is not None,
        scouts=K > 1 and not is_exact,  # a quadratic holds outside its points too
        falls_back=survey.falls_back and not is_exact,
        may_shorten=_may_shorten(survey, K),
    )


def _may_shorten(survey: Survey, windows: int) -> bool:
    """Not against the settings, and not where paths are lost in the gap that a corner opens."""
    is_fixed = survey.settings.partition.windows or survey.settings.M
    has_gaps = survey.solution == "mean" and survey.flow.corners.cause
    has_room = survey.shortening < tuning.MOST_SHORTENING and 2 * windows <= tuning.MOST_WINDOWS
    return has_room and not (is_fixed or has_gaps)


def _march_edges(survey: Survey, is_exact: bool) -> tuple[list[float], str, list[str]]:
    """Enough windows that paths neither fly apart nor fold over much within one; why; warnings."""
    problem, settings = survey.problem, survey.settings
    T, growth = problem.T, WINDOW_GROWTH
    focusing = min(T * survey.flow.focusing / growth, tuning.FOCUSING_WINDOWS)
    wanted = math.ceil(
        max(T * survey.flow.rate / growth, focusing, 1 + (survey.solution != "mean"))
    )
    wanted *= survey.shortening
    K = settings.partition.windows or min(wanted, settings.M or tuning.MOST_WINDOWS)
    edges = [T * (k / K) for k in range(K + 1)]
    warnings = list[str]()
    if settings.partition.windows:
        return edges, "as asked", warnings
    rate = max(survey.flow.rate, survey.flow.focusing)
    why = f"since paths turn or part at a rate of {rate:.2g} over T={T:g}"
    if rate * T < growth:
        why = "since the flow is gentle"
    if survey.shortening > 1:
        why = "since paths were lost in longer ones"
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
        gap = PULSE_SHARE * T / K  # no slivers beside the new edges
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
