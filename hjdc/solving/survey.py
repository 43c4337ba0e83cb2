"""What a problem is like, from a few tightly integrated particles. The plan follows from it."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjdc import progress
from hjdc.errors import SolveError
from hjdc.flow.caustics import crossing_times
from hjdc.flow.corners import Corners, find_corners
from hjdc.flow.integrators import RK4, Integrator
from hjdc.flow.prepared import Prepared, venturing
from hjdc.flow.reference import MOST_STEPS, flow, flow_through
from hjdc.flow.shooting import flow_exponents, focusing_rate, phase_units
from hjdc.flow.spectra import MOST_DENSE
from hjdc.flow.state import State, launch, spread
from hjdc.flow.trajectories import (
    MAX_LOST_SHARE,
    Trajectories,
    integrate,
    node_times,
    relative_distance,
)
from hjdc.solving import tuning
from hjdc.solving.leads import Leads
from hjdc.streams import stream

# One seed for all runs, so that a sweep over seeds compares like with like.
_SEED = stream(0, "survey")


@dataclass(frozen=True)
class Survey:
    """Of the cloud from ρ₀, over all of [0, T]."""

    sample: Trajectories  # some of its particles, at SURVEY_NODES steps
    nodes: int  # as many as it takes to interpolate the motion
    coarse_error: float  # of interpolating from every other node
    linear: bool  # p stays an affine function of x, so that u is quadratic
    directions: int  # in which the network's part of u varies
    crossings: Tensor  # each particle's first caustic, or infinity
    caustic_time: float | None
    corners: Corners


@dataclass(frozen=True)
class RegionSurvey:
    """Of the paths that start in a region, over a short time."""

    rate: float  # e-foldings or radians of the linearised flow, in a unit of time
    focusing: float  # likewise, of the particles under g's curvature
    linear: bool
    directions: int
    corners: Corners
    leads: Leads | None  # for −u, if H is concave


def _launched(problem: Prepared, n: int, is_vast: bool = False) -> State:
    """At least enough particles to tell a quadratic from anything else, unless it `is_vast`."""
    x = problem.density.draw(n if is_vast else max(n, 2 * problem.dim + 8), _SEED, sobol=True)
    return launch(problem, x.to(problem.device))


def survey(
    problem: Prepared, quadratic: bool = True, effort: float = 1.0, is_vast: bool = False
) -> Survey:
    """`quadratic` says whether the network is spared the quadratic part of u.

    If the problem `is_vast`, it has many coordinates and a local structure: nothing may cost d².
    """
    H, T, d = problem.hamiltonian, problem.T, problem.dim
    affordable = tuning.SURVEY_TANGENTS / d**2
    most = tuning.SURVEY_PARTICLES * min(1.0, effort / tuning.FULL_SURVEY_EFFORT)
    n = int(max(min(most, affordable), min(128, 2 * affordable), 24))
    start, times = _launched(problem, n, is_vast), node_times(T, tuning.SURVEY_NODES)
    states = flow_through(H, start, times, tuning.SURVEY_TOLERANCE)
    kept = states.finite().all(0)
    if (lost := 1 - float(kept.double().mean())) > MAX_LOST_SHARE:
        when = float(times[int(states.finite()[:, ~kept].all(1).sum())])
        raise SolveError(
            f"{lost:.0%} of the particles blow up (they are not finite), the first before "
            f"t={when:.3g}. Try a shorter T, or a region in place of rho0."
        )
    paths = Trajectories(T, states.take((slice(None), kept)))
    clouds = [paths.states.take(i) for i in range(1, paths.M + 1)]
    linear = not is_vast and all(_is_affine(paths.states.take(0), c) for c in clouds[::3])
    directions = _curved(problem) if is_vast else count_directions(clouds[1::2], quadratic)
    if linear:  # then all particles do alike
        paths = paths.first(16)
    sample = paths.first(128)
    paths, error = _resolved(problem, paths, linear)
    steps = max(tuning.TANGENT_STEPS, paths.M // (4 if linear else 1))
    crossings = crossing_times(H, problem.initial, paths.first(n), steps, is_local=is_vast)
    corners = find_corners(problem, start.x, torch.cat([start.p, *(c.p for c in clouds[3::4])]))
    first = 0.0 if corners.crosses_at_once else float(crossings.min())
    caustic_time = first if first <= T else None
    return Survey(sample, paths.M, error, linear, directions, crossings, caustic_time, corners)


def survey_region(
    problem: Prepared, quadratic: bool, searches: bool = False, is_vast: bool = False
) -> RegionSurvey:
    """With `searches`, it also looks far outside for paths of less action."""
    H, start, (x, p, t) = problem.hamiltonian, _launched(problem, 256, is_vast), problem.probe
    width = spread(start.x)
    # A little off ∇g, which may rest on a corner of H, such as |p| where g ignores a coordinate.
    own = problem.density.draw(len(x), seed=0).to(x)
    near = problem.initial(own)[1].lerp(p, 0.2)
    exponents = flow_exponents(H, own, near, t, phase_units(width, near))
    rate = float(exponents.abs().amax(-1).quantile(0.7))
    focusing = focusing_rate(problem, own, width)
    soon = min(problem.T, tuning.WINDOW_GROWTH / max(rate, focusing, 1e-300))
    span = torch.full_like(start.action, soon)
    later = RK4().advance(H, start, 0 * span, span, 8)
    directions = (
        _curved(problem) if is_vast else count_directions([later.take(later.finite())], quadratic)
    )
    leads = None
    if searches:
        convex = problem if problem.form.convex else problem.mirrored()
        convex.hamiltonian.only.compile()
        with venturing("no better path could be sought"):
            leads = Leads.find(convex, phase_units(width, near), rate)
    linear = problem.is_quadratic and leads is None
    return RegionSurvey(
        rate, focusing, linear, directions, find_corners(problem, start.x, p), leads
    )


def time_to_fly_apart(problem: Prepared, growth: float, counts_lost: bool) -> float | None:
    """When the cloud from ρ₀ has grown by `growth`, if it does so exponentially and before T.

    With `counts_lost`, also when too many of its particles can no longer be followed.
    """
    H, state = problem.hamiltonian, _launched(problem, 32, problem.dim > MOST_DENSE)
    width = spread(state.x)
    x, p, t = problem.probe
    rate = float(flow_exponents(H, x, p, t, phase_units(width, p)).real.amax(-1).median())
    if rate * problem.T < math.log(growth) / 2:
        return None
    doublings = math.ceil(math.log2(rate * problem.T))
    times, size = [0.0, *(problem.T / 2**k for k in range(doublings, -1, -1))], 1.0
    for before, after in pairwise(times[:9]):  # up to a hundred e-foldings
        state = flow(H, state, before, after, 1e-4, MOST_STEPS // 4)
        offsets = (state.x - state.x.nanmedian(0).values) / width
        earlier, size = size, float(offsets.abs().amax(-1).nanmedian())
        if (~state.finite()).double().mean() > MAX_LOST_SHARE:
            return after if counts_lost else None
        if size > growth and size > tuning.DOUBLING_GROWTH * earlier:
            return after
    return None


def _curved(problem: Prepared) -> int:
    """In how many coordinates the derivatives of H or g are not affine."""
    x, p, t = (v[:64] for v in problem.probe)

    def slopes(y: Tensor, q: Tensor) -> Tensor:
        return torch.cat([*problem.hamiltonian.derivatives(y, q, t)[1:], problem.initial(y)[1]])

    ends = slopes(x, p), slopes(x.roll(1, 0), p.roll(1, 0))
    bend = slopes(x.lerp(x.roll(1, 0), 0.5), p.lerp(p.roll(1, 0), 0.5)) - (ends[0] + ends[1]) / 2
    return max(1, int((bend.abs() > 1e-9 * ends[0].abs().nanmean()).any(0).sum()))


def _unexplained(x: Tensor, values: Tensor) -> Tensor:
    """What no affine function of x explains of the values."""
    basis = torch.linalg.qr((x - x.mean(0)) / spread(x)).Q
    centred = values - values.mean(0)
    return centred - basis @ (basis.T @ centred)


def _is_affine(start: State, later: State) -> bool:
    """Whether later positions and momenta are affine functions of the initial positions."""
    return all(
        _unexplained(start.x, v).norm() <= 1e-7 * (v - v.mean(0)).norm() + 1e-12 * v.norm()
        for v in (later.x, later.p)
    )


def count_directions(clouds: list[State], quadratic: bool) -> int:
    """In how many directions the momenta vary, beyond what the frame will take up."""
    slopes = []
    for x, p, _ in (cloud for cloud in clouds if len(cloud.x) > 1):
        slopes.append((_unexplained(x, p) if quadratic else p - p.mean(0)) * spread(x))
    if not slopes or not (slope := torch.cat(slopes)).isfinite().all():
        return clouds[0].x.shape[1]
    strengths = torch.linalg.svdvals(slope).square()
    return max(1, int((strengths > tuning.WEAKEST_DIRECTION * strengths[0]).sum()))


def _resolved(problem: Prepared, paths: Trajectories, linear: bool) -> tuple[Trajectories, float]:
    """On enough nodes, and how well every other one predicts the rest."""
    wanted, most = tuning.EXACT_NODES if linear else tuning.FITTED_NODES
    pieces = pairwise([0.0, *problem.hamiltonian.breaks, problem.T])
    # Nodes cannot tell of a pulse that falls between them.
    least = min(2 * problem.T / min(b - a for a, b in pieces), max(most, tuning.PULSE_NODES))
    error = math.inf
    with progress.stage("nodes"):
        while (error > wanted and most > paths.M) or least > paths.M:
            affordable = tuning.SURVEY_NUMBERS // (paths.M * problem.dim)
            paths, error = _doubled(problem, paths.first(max(affordable, 24)))
    return paths, error


def _doubled(problem: Prepared, paths: Trajectories) -> tuple[Trajectories, float]:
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
    return Trajectories(paths.T, states), relative_distance(predicted, middles)


def choose_substeps(
    problem: Prepared,
    sample: Trajectories,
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
