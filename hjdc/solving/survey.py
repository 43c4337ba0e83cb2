"""Survey."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.analysis.corners import Corners, find_corners
from hjdc.analysis.prepared import Prepared, venturing
from hjdc.analysis.stiffness import MOST_DENSE, flow_exponents, focusing_rate
from hjdc.ode.adaptive import flow
from hjdc.ode.characteristics import MAX_LOST_SHARE
from hjdc.ode.integrators import RK4
from hjdc.ode.state import State, launch, phase_units, spread
from hjdc.problem.control import ControlHamiltonian
from hjdc.solving import tuning
from hjdc.solving.methods.march.distant import DistantPaths
from hjdc.solving.refusals import against_marching
from hjdc.solving.settings import Settings
from hjdc.solving.tuning import MOST_STEPS
from hjdc.streams import stream

# One seed for all runs, so that a sweep over seeds compares like with like.
_SEED = stream(0, "survey")


@dataclass(frozen=True)
class RegionSurvey:
    """Of the paths that start in a region, over a short time."""

    rate: float  # e-foldings or radians of the linearised flow, in a unit of time
    focusing: float  # likewise, of the particles under g's curvature
    linear: bool
    directions: int
    corners: Corners
    distant: DistantPaths | None  # for −u, if H is concave


def pilot_particles(problem: Prepared, n: int, high_dimensional: bool = False) -> State:
    """At least enough particles to tell a quadratic from anything else, unless it `high_dimensional`."""
    x = problem.density.draw(
        n if high_dimensional else max(n, 2 * problem.dim + 8), _SEED, sobol=True
    )
    return launch(problem, x.to(problem.device))


def survey_region(
    problem: Prepared, quadratic: bool, searches: bool = False, high_dimensional: bool = False
) -> RegionSurvey:
    """With `searches`, it also looks far outside for paths of less action."""
    H, start, (x, p, t) = (
        problem.hamiltonian,
        pilot_particles(problem, 256, high_dimensional),
        problem.probe,
    )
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
        count_curved(problem)
        if high_dimensional
        else count_directions([later.take(later.finite())], quadratic)
    )
    distant = None
    if searches:
        convex = problem if problem.form.convex else problem.mirrored()
        convex.hamiltonian.only.compile()
        with venturing("no better path could be sought"):
            distant = DistantPaths.find(convex, phase_units(width, near), rate)
    linear = problem.is_quadratic and distant is None
    return RegionSurvey(
        rate, focusing, linear, directions, find_corners(problem, start.x, p), distant
    )


def time_to_fly_apart(problem: Prepared, growth: float, counts_lost: bool) -> float | None:
    """When the cloud from ρ₀ has grown by `growth`, if it does so exponentially and before T.

    With `counts_lost`, also when too many of its particles can no longer be followed.
    """
    H, state = problem.hamiltonian, pilot_particles(problem, 32, problem.dim > MOST_DENSE)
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


def count_curved(problem: Prepared) -> int:
    """In how many coordinates the derivatives of H or g are not affine."""
    x, p, t = (v[:64] for v in problem.probe)

    def slopes(y: Tensor, q: Tensor) -> Tensor:
        return torch.cat([*problem.hamiltonian.derivatives(y, q, t)[1:], problem.initial(y)[1]])

    ends = slopes(x, p), slopes(x.roll(1, 0), p.roll(1, 0))
    bend = slopes(x.lerp(x.roll(1, 0), 0.5), p.lerp(p.roll(1, 0), 0.5)) - (ends[0] + ends[1]) / 2
    return max(1, int((bend.abs() > 1e-9 * ends[0].abs().nanmean()).any(0).sum()))


def unexplained(x: Tensor, values: Tensor) -> Tensor:
    """What no affine function of x explains of the values."""
    basis = torch.linalg.qr((x - x.mean(0)) / spread(x)).Q
    centred = values - values.mean(0)
    return centred - basis @ (basis.T @ centred)


def count_directions(clouds: list[State], quadratic: bool) -> int:
    """In how many directions the momenta vary, beyond what the frame will take up."""
    slopes = []
    for x, p, _ in (cloud for cloud in clouds if len(cloud.x) > 1):
        slopes.append((unexplained(x, p) if quadratic else p - p.mean(0)) * spread(x))
    if not slopes or not (slope := torch.cat(slopes)).isfinite().all():
        return clouds[0].x.shape[1]
    strengths = torch.linalg.svdvals(slope).square()
    return max(1, int((strengths > tuning.WEAKEST_DIRECTION * strengths[0]).sum()))


def flight_time(problem: Prepared, settings: Settings) -> float | None:
    """When the cloud from ρ₀ is no longer of use, if a march can take its place."""
    if problem.region is not None or against_marching(settings):
        return None
    is_control = isinstance(problem.original.hamiltonian, ControlHamiltonian)
    growth = tuning.CONTROL_FLOWN_APART if is_control else tuning.FLOWN_APART
    return time_to_fly_apart(problem, growth, counts_lost=is_control)


def pulse_edges(problem: Prepared) -> list[float]:
    """Where H's few quick changes in time begin and end."""
    edges: list[float] = []
    for a, b in pairwise([0.0, *problem.hamiltonian.breaks, problem.T]):
        if b - a < tuning.PULSE_SHARE * problem.T:
            edges = [*edges[:-1], b] if edges and edges[-1] == a else [*edges, a, b]
    return edges if len(edges) <= 2 * tuning.MOST_PULSES else []


def corner_warnings(settings: Settings, corners: Corners) -> list[str]:
    if settings.solution != "mean" or not corners.cause:
        return []
    return [f"{corners.cause}. ψ may mean nothing there: use solution=viscosity."]
