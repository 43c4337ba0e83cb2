"""A small, tightly integrated cloud, which tells the time nodes and the caustic of the real one."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.analysis import (
    Corners,
    Prepared,
    count_curved,
    count_directions,
    crossing_times,
    find_corners,
    tolerating_refusal,
)
from hjdc.base.errors import SolveError
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.sheets.flow_map import FlowMap
from hjdc.methods.cloud.sheets.lattice import Lattice, resolves
from hjdc.methods.cloud.sheets.reduction import Reduction, find_reduction
from hjdc.ode import (
    MAX_LOST_SHARE,
    Characteristics,
    Integrator,
    State,
    flow,
    flow_through,
    integrate,
    launch,
    node_times,
    relative_distance,
    unexplained,
)
from hjdc.solving import (
    BRIEF_EFFORT,
    SURVEY_TANGENTS,
    TANGENT_STEPS,
    Crossing,
    Survey,
    pilot_particles,
)


@dataclass(frozen=True)
class Pilot:
    """Of the cloud from ρ₀, over all of [0, T]."""

    sample: Characteristics  # some of its particles, at the survey's nodes
    nodes: int  # as many as it takes to interpolate the motion
    coarse_error: float  # of interpolating from every other node
    linear: bool  # p stays an affine function of x, so that u is quadratic
    directions: int  # in which the network's part of u varies
    crossings: Tensor  # each particle's first caustic, or infinity
    caustic_time: float | None
    corners: Corners
    flow_map: FlowMap | None  # if the cloud folds
    reduction: Reduction | None


def follow_pilot(survey: Survey) -> Pilot:
    problem, settings, high_dimensional = (
        survey.problem,
        survey.settings,
        survey.is_high_dimensional,
    )
    H, T, d = problem.hamiltonian, problem.T, problem.dim
    affordable = SURVEY_TANGENTS / d**2
    most = tuning.SURVEY_PARTICLES * min(1.0, settings.train.effort / BRIEF_EFFORT)
    n = int(max(min(most, affordable), min(128, 2 * affordable), 24))
    start = pilot_particles(problem, n, high_dimensional)
    times = node_times(T, tuning.SURVEY_NODES)
    states = flow_through(H, start, times, tuning.SURVEY_TOLERANCE)
    kept = states.finite().all(0)
    if (lost := 1 - float(kept.double().mean())) > MAX_LOST_SHARE:
        when = float(times[int(states.finite()[:, ~kept].all(1).sum())])
        raise SolveError(
            f"{lost:.0%} of the particles blow up (they are not finite), the first before "
            f"t={when:.3g}. Try a shorter T, or a region in place of rho0."
        )
    paths = Characteristics(T, states.take((slice(None), kept)))
    clouds = [paths.states.take(i) for i in range(1, paths.M + 1)]
    linear = not high_dimensional and all(_is_affine(paths.states.take(0), c) for c in clouds[::3])
    quadratic = settings.network.quadratic
    directions = (
        count_curved(problem) if high_dimensional else count_directions(clouds[1::2], quadratic)
    )
    if linear:  # then all particles do alike
        paths = paths.first(16)
    sample = paths.first(128)
    paths, error = _resolved(problem, paths, linear)
    steps = max(TANGENT_STEPS, paths.M // (4 if linear else 1))
    crossings = crossing_times(H, problem.initial, paths.first(n), steps, is_local=high_dimensional)
    corners = find_corners(problem, start.x, torch.cat([start.p, *(c.p for c in clouds[3::4])]))
    first = 0.0 if corners.crosses_at_once else float(crossings.min())
    caustic_time = first if first <= T else None
    folds = caustic_time is not None and not linear
    if survey.falls_back and not linear and corners.cause:
        raise Crossing(corners.cause)
    if survey.falls_back and folds:
        raise Crossing(f"Characteristics cross from t={caustic_time:.3g}")
    sheets = _sheets(problem) if folds and not high_dimensional else (None, None)
    return Pilot(
        sample, paths.M, error, linear, directions, crossings, caustic_time, corners, *sheets
    )


def _sheets(problem: Prepared) -> tuple[FlowMap | None, Reduction | None]:
    with tolerating_refusal("the sheets are not sought"):
        flow_map = FlowMap(problem)
        if (reduction := find_reduction(flow_map)) is None:
            return flow_map, None
        if not resolves(problem, reduction, tuning.MEAN_SIZES[len(reduction.periods)].lattice):
            return flow_map, None
        feet = Lattice(reduction, 8).starts.to(problem.device)  # H or g may refuse its corners
        flow(problem.hamiltonian, launch(problem, feet), 0.0, problem.T, 1e-3)
        return flow_map, reduction
    return None, None


def _is_affine(start: State, later: State) -> bool:
    """Whether later positions and momenta are affine functions of the initial positions."""
    return all(
        unexplained(start.x, v).norm() <= 1e-7 * (v - v.mean(0)).norm() + 1e-12 * v.norm()
        for v in (later.x, later.p)
    )


def _resolved(
    problem: Prepared, paths: Characteristics, linear: bool
) -> tuple[Characteristics, float]:
    """On enough nodes, and how well every other one predicts the rest."""
    wanted, most = tuning.EXACT_NODES if linear else tuning.FITTED_NODES
    pieces = pairwise([0.0, *problem.hamiltonian.breaks, problem.T])
    # Nodes cannot tell of a pulse that falls between them.
    least = min(2 * problem.T / min(b - a for a, b in pieces), max(most, tuning.PULSE_NODES))
    error = math.inf
    while (error > wanted and most > paths.M) or least > paths.M:
        affordable = tuning.SURVEY_NUMBERS // (paths.M * problem.dim)
        paths, error = _doubled(problem, paths.first(max(affordable, 24)))
    return paths, error


def _doubled(problem: Prepared, paths: Characteristics) -> tuple[Characteristics, float]:
    """Twice the nodes, and how well the old ones predicted the new."""
    M, N, h = paths.M, paths.N, paths.T / paths.M
    starts = paths.times[:-1].repeat_interleave(N)
    before = paths.states.take(slice(M)).map(lambda tensor: tensor.flatten(0, 1))
    middles = flow(problem.hamiltonian, before, starts, starts + h / 2, tuning.SURVEY_TOLERANCE)
    middles = middles.map(lambda tensor: tensor.unflatten(0, (M, N)))
    predicted = paths.during([(i + 0.5) * h for i in range(M)])
    states = paths.states.map(lambda tensor: tensor.new_empty(2 * M + 1, *tensor.shape[1:]))
    states.put(slice(0, None, 2), paths.states)
    states.put(slice(1, None, 2), middles)
    states = states.take((slice(None), states.finite().all(0)))
    return Characteristics(paths.T, states), relative_distance(predicted, middles)


def choose_substeps(
    problem: Prepared,
    sample: Characteristics,
    M: int,
    integrator: Integrator,
    substeps: int | None,
    tolerance: float,
) -> tuple[int, float]:
    """The substeps (enough for `tolerance`, unless given) and their error on these particles."""
    H, T = problem.hamiltonian, problem.T
    if (steps := M * (substeps or 1)) > tuning.MOST_STEPS:  # too many to try before the plan
        fewer = tuning.MOST_STEPS // 4
        error = choose_substeps(
            problem, sample, sample.M, integrator, fewer // sample.M, tolerance
        )[1]
        return substeps or 1, error * (fewer / steps) ** integrator.order
    nodes, exact = torch.linspace(0, M, min(M, sample.M) + 1).round().long(), sample.states
    start = exact.take(0)
    if M % sample.M:
        exact = flow_through(H, start, node_times(T, M)[nodes], tuning.SURVEY_TOLERANCE)
    most, trial = substeps or max(1, tuning.MOST_STEPS // M), substeps or 1
    while True:
        found = integrate(H, start, T, M, integrator, trial).take(nodes)
        error = relative_distance(found, exact)
        if error <= tolerance or trial >= most:
            return trial, error
        growth = 1.05 * (error / tolerance) ** (1 / integrator.order) if error < 0.05 else 4
        following = min(math.ceil(trial * growth), most)
        is_slow = following * M > 1024
        if is_slow and error < 1e-3:  # the order predicts what is slow to measure
            return following, error * (trial / following) ** integrator.order
        trial = min(following, 2 * trial) if is_slow and error < 4e-3 else following
