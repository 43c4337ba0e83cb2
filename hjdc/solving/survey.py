"""What a problem is like, from a few particles. Methods are chosen and planned by it."""

import functools
import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.analysis import (
    MOST_DENSE,
    Corners,
    Prepared,
    count_curved,
    count_directions,
    find_corners,
    flow_exponents,
    focusing_rate,
)
from hjdc.base.streams import stream
from hjdc.ode import MAX_LOST_SHARE, MOST_STEPS, RK4, State, flow, launch, phase_units, spread
from hjdc.solving.locality import Locality, find_locality
from hjdc.solving.settings import Settings
from hjdc.solving.tuning import PULSE_SHARE, WINDOW_GROWTH

# One seed for all runs, so that a sweep over seeds compares like with like.
_SEED = stream(0, "survey")

# A cloud has flown apart if it grows by this much, and by DOUBLING_GROWTH in the later half of
# that time, which no power of t below the fifth does. At 1e8, u has lost all 16 digits on ρ₀
# itself. A control problem is always wanted there, and loses the usual 8 digits at 1e4.
_FLOWN_APART, _CONTROL_FLOWN_APART, DOUBLING_GROWTH = 1e8, 1e4, 30
MOST_PULSES = 2  # an H with more is rough everywhere, and edges do not help


@dataclass(frozen=True)
class RegionFlow:
    """Of the paths that start in the region, over a short time."""

    rate: float  # e-foldings or radians of the linearised flow, in a unit of time
    focusing: float  # likewise, of the particles under g's curvature
    units: Tensor  # (2d,): the sizes of x and p
    directions: int  # in which the network's part of u varies
    corners: Corners


@dataclass
class Survey:
    """A problem with its settings. Each property is found once, if a method asks for it."""

    problem: Prepared
    settings: Settings
    shortening: int = 1  # windows must be so many times shorter than the flow suggests

    @property
    def solution(self) -> str:
        return self.settings.solution or "mean"

    @property
    def falls_back(self) -> bool:
        """Whether to start anew for the viscosity solution if characteristics cross.

        That is the least cost, which a control problem wants unless the user says otherwise.
        """
        is_open = self.settings.solution is None and not self.settings.needs_a_cloud()
        return self._has_control and is_open and not self.problem.sets

    @property
    def _has_control(self) -> bool:
        return "control" in self.problem.system.input_sizes

    @functools.cached_property
    def locality(self) -> Locality:
        return find_locality(self.problem, self.settings)

    @property
    def is_high_dimensional(self) -> bool:
        """With many coordinates and a local structure, nothing may cost d²."""
        return self.problem.dim > MOST_DENSE and self.locality.graph is not None

    @functools.cached_property
    def flight_time(self) -> float | None:
        """When the cloud from ρ₀ has flown so far apart that ρ₀ is better taken as the region."""
        if self.problem.region is not None or self.settings.needs_a_cloud():
            return None
        growth = _CONTROL_FLOWN_APART if self._has_control else _FLOWN_APART
        return _time_to_fly_apart(self.problem, growth, counts_lost=self._has_control)

    @property
    def flight_warnings(self) -> tuple[str, ...]:
        if self.flight_time is None:
            return ()
        return (
            f"The particles from rho0 fly apart by t={self.flight_time:.3g}, so rho0 is taken as "
            "the region: the answer holds there, at every time. Write region to say so.",
        )

    @property
    def wanted(self) -> Prepared:
        """The problem, with the set on which a method that follows no cloud must hold."""
        return self.problem.on_its_density() if self.flight_time else self.problem

    @property
    def suits_a_cloud(self) -> bool:
        """Whether the characteristics from ρ₀ give all that is wanted."""
        return self.problem.region is None and self.solution == "mean" and not self.flight_time

    @functools.cached_property
    def flow(self) -> RegionFlow:
        problem, H = self.problem, self.problem.hamiltonian
        _, p, t = problem.probe
        start = pilot_particles(problem, 256, self.is_high_dimensional)
        width = spread(start.x)
        x = problem.density.draw(len(p), seed=0).to(p)
        # A little off ∇g, which may rest on a corner of H, as where g ignores a coordinate.
        near = problem.initial(x)[1].lerp(p, 0.2)
        units = phase_units(width, near)
        rate = float(flow_exponents(H, x, near, t, units).abs().amax(-1).quantile(0.7))
        focusing = focusing_rate(problem, x, width)
        if self.is_high_dimensional:
            directions = count_curved(problem)
        else:
            soon = min(problem.T, WINDOW_GROWTH / max(rate, focusing, 1e-300))
            span = torch.full_like(start.action, soon)
            later = RK4().advance(H, start, 0 * span, span, 8)
            directions = count_directions(
                [later.take(later.finite())], self.settings.network.quadratic
            )
        return RegionFlow(rate, focusing, units, directions, find_corners(problem, start.x, p))


def pilot_particles(problem: Prepared, n: int, high_dimensional: bool = False) -> State:
    """Enough particles to tell a quadratic from anything else, unless `high_dimensional`."""
    x = problem.density.draw(
        n if high_dimensional else max(n, 2 * problem.dim + 8), _SEED, sobol=True
    )
    return launch(problem, x.to(problem.device))


def _time_to_fly_apart(problem: Prepared, growth: float, counts_lost: bool) -> float | None:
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
        earlier = size
        size = float(offsets.abs().amax(-1).nanmedian())
        if (~state.finite()).double().mean() > MAX_LOST_SHARE:
            return after if counts_lost else None
        if size > growth and size > DOUBLING_GROWTH * earlier:
            return after
    return None


def pulse_edges(problem: Prepared) -> list[float]:
    """Where H's few quick changes in time begin and end."""
    edges: list[float] = []
    for a, b in pairwise([0.0, *problem.hamiltonian.breaks, problem.T]):
        if b - a < PULSE_SHARE * problem.T:
            edges = [*edges[:-1], b] if edges and edges[-1] == a else [*edges, a, b]
    return edges if len(edges) <= 2 * MOST_PULSES else []


def corner_warnings(solution: str, corners: Corners) -> list[str]:
    if solution != "mean" or not corners.cause:
        return []
    return [f"{corners.cause}. ψ may mean nothing there: use solution=viscosity."]
