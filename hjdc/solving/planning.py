"""From what was asked and what the problem is like to a plan. No choice depends on the clock."""

import math
from itertools import pairwise
from typing import Any

from hjdc.errors import InputError
from hjdc.flow.corners import Corners
from hjdc.flow.integrators import named
from hjdc.flow.prepared import Prepared
from hjdc.model.network import Architecture
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.densities import Samples
from hjdc.solving import tuning
from hjdc.solving.locality import Locality
from hjdc.solving.plan import CloudPlan, MarchPlan
from hjdc.solving.refusals import against_marching
from hjdc.solving.settings import Settings
from hjdc.solving.sizing import describe_training, most_points, size_rounds, size_training
from hjdc.solving.survey import RegionSurvey, Survey, choose_substeps, time_to_fly_apart


def flight_time(problem: Prepared, settings: Settings) -> float | None:
    """When the cloud from ρ₀ is no longer of use, if a march can take its place."""
    if problem.region is not None or against_marching(settings):
        return None
    is_control = isinstance(problem.original.hamiltonian, ControlHamiltonian)
    growth = tuning.CONTROL_FLOWN_APART if is_control else tuning.FLOWN_APART
    return time_to_fly_apart(problem, growth, counts_lost=is_control)


def as_asked(settings: Settings) -> dict[str, Any]:
    return {
        "solution": settings.solution,
        "seed": settings.seed,
        "device": settings.torch_device(),
        "dtype": settings.torch_dtype(),
        "omega": settings.integrator.omega,
        "quadratic": settings.network.quadratic,
        "scaling": settings.network.scaling,
    }


def _scheme(settings: Settings, automatic: str) -> str:
    return automatic if settings.integrator.kind == "auto" else settings.integrator.kind


def _pulse_edges(problem: Prepared) -> list[float]:
    """Where H's few quick changes in time begin and end."""
    edges: list[float] = []
    for a, b in pairwise([0.0, *problem.hamiltonian.breaks, problem.T]):
        if b - a < tuning.PULSE_SHARE * problem.T:
            edges = [*edges[:-1], b] if edges and edges[-1] == a else [*edges, a, b]
    return edges if len(edges) <= 2 * tuning.MOST_PULSES else []


def _of_corners(settings: Settings, corners: Corners) -> list[str]:
    if settings.solution != "mean" or not corners.cause:
        return []
    return [f"{corners.cause}. ψ may mean nothing there: use solution=viscosity."]


def plan_cloud(
    problem: Prepared, settings: Settings, survey: Survey, locality: Locality
) -> CloudPlan:
    options, caustic = settings.integrator, survey.caustic_time
    scheme = _scheme(settings, "verlet" if problem.form.separable else "gauss4")
    integrator = named(scheme, options.omega)
    # Where the quadratic part is the whole answer, few particles do, and their accuracy is all.
    is_exact = survey.linear and settings.network.quadratic
    tolerance = options.tolerance * (tuning.EXACT_TIGHTENING if is_exact else 1)
    M = settings.M or choose_nodes(problem, survey, settings)
    substeps, error = choose_substeps(
        problem, survey.sample, M, integrator, options.substeps, tolerance
    )
    edges, why = _edges(problem, settings, survey, M, is_exact)
    K, directions = len(edges) - 1, survey.directions
    has_kinks = caustic is not None and not survey.linear
    shape, training = size_training(settings, directions, locality, K, has_kinks=has_kinks)
    N = _particles(problem, settings, M, substeps, is_exact, shape)
    most = tuning.ROUNDS if caustic is None else tuning.FEWER_ROUNDS
    rounds = size_rounds(
        settings, tuning.GOAL, shape, directions, most, K * most * training.iterations, True
    )
    lines = {
        "method": "one cloud of particles from rho0, as in the paper",
        "windows": f"{K}, {why}",
        "particles": (
            f"N={N} at M={M} nodes, by {scheme} in {M * substeps} steps for an error of {error:.0e}"
        ),
        **describe_training(shape, training, rounds, directions, locality, is_exact),
    }
    return CloudPlan(
        **as_asked(settings),
        edges=tuple(node / M * problem.T for node in edges),
        N=N,
        scheme=scheme,
        is_exact=is_exact,
        network=shape,
        training=training,
        rounds=rounds,
        lines=lines,
        warnings=tuple(_of_corners(settings, survey.corners)),
        M=M,
        substeps=substeps,
        integration_error=error,
        sobol=settings.sampling == "sobol",
        loss=settings.train.loss,
        together=settings.train.together,
    )


def choose_nodes(problem: Prepared, survey: Survey, settings: Settings) -> int:
    """Enough to follow the motion, and to see a caustic come."""
    needed = survey.nodes
    if not survey.linear and survey.coarse_error <= 5 * settings.integrator.tolerance:
        needed //= 2  # a network gains more from further particles than from further nodes
    if survey.caustic_time:
        before = tuning.NODES_BEFORE_CAUSTIC * problem.T / tuning.SAFE_SHARE / survey.caustic_time
        needed = max(needed, min(tuning.FITTED_NODES[1], math.ceil(before)))
    return max(needed, tuning.NODES_PER_WINDOW * (settings.partition.windows or 1))


def _particles(
    problem: Prepared,
    settings: Settings,
    M: int,
    substeps: int,
    is_exact: bool,
    shape: Architecture,
) -> int:
    """As many as memory and the time to move them allow; few, if the quadratic part is exact."""
    effort, d = settings.train.effort, problem.dim
    room = min(tuning.NUMBERS / d, tuning.POINTS, tuning.MOVES / d / substeps) / M
    room *= min(max(effort, tuning.LEAST_EFFORT_ON_POINTS), tuning.MOST_EFFORT_ON_POINTS)
    room = min(room, most_points(shape, effort)) if shape.terms > 1 else room
    wanted = tuning.EXACT_PARTICLES * d if is_exact else min(room, tuning.MOST_PARTICLES * effort)
    available = problem.rho0.available if isinstance(problem.rho0, Samples) else math.inf
    if settings.N and available < settings.N:
        raise InputError(
            f"N: {settings.N} particles are asked for, but rho0 has only {available} samples to "
            "train on (a fifth is kept for scoring). Lower N, or leave it out."
        )
    automatic = 2 ** int(math.log2(max(wanted, tuning.LEAST_PARTICLES)))  # suits Sobol points
    return settings.N or int(min(automatic, available))


def _edges(
    problem: Prepared, settings: Settings, survey: Survey, M: int, is_exact: bool
) -> tuple[list[int], str]:
    """The nodes at which windows meet, with 0 and M; and why."""
    windows, marks, reasons = settings.partition.windows, {0, M}, []
    if settings.partition.kind == "auto" and survey.caustic_time:
        # The mismatch past a caustic cannot be fitted, and must not spoil the times before.
        caustic = survey.caustic_time / problem.T * M
        extra = [round(tuning.SAFE_SHARE * caustic), math.floor(caustic + 1e-6)]
        marks.update(extra[: (windows or 3) - 1])
        reasons.append(f"characteristics first cross at t={survey.caustic_time:.4g}")
    if windows is None and not is_exact:
        if settings.partition.kind == "auto" and (pulses := _pulse_edges(problem)):
            marks.update(round(t / problem.T * M) for t in pulses)
            reasons.append(f"H changes quickly from t={pulses[0]:.3g}")
        if long := min(survey.nodes // tuning.NODES_PER_NETWORK, tuning.MOST_EXTRA_WINDOWS):
            windows = min(len(marks) - 1 + long, M)
            reasons.append("the motion is too long for one network")
    # The remaining windows go, one by one, to the stretch whose windows are longest.
    lengths = [b - a for a, b in pairwise(sorted(marks))]
    shares = [1] * len(lengths)
    while sum(shares) < (windows or 0):
        shares[max(range(len(shares)), key=lambda i: lengths[i] / shares[i])] += 1
    parts = zip(sorted(marks), lengths, shares, strict=False)
    edges = [*(a + j * length // n for a, length, n in parts for j in range(n)), M]
    why = "since " + " and ".join(reasons or ["nothing calls for more"])
    return edges, "as asked" if settings.partition.windows else why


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
    scheme = _scheme(settings, "euler" if has_lines else "rk4")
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
    work *= tuning.LEAD_WORK if survey.leads and not locality.graph else 1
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
    warnings += _of_corners(settings, survey.corners)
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
        list(breaks) if is_exact and len(breaks) < tuning.MOST_WINDOWS else _pulse_edges(problem)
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
