"""A small, tightly integrated cloud, from which the sizes of the real one are chosen."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.errors import SolveError
from hjdc.flow.caustics import crossing_times, kinks
from hjdc.flow.integrators import Integrator
from hjdc.flow.reference import flow, flow_through
from hjdc.flow.state import State, join, launch, spread
from hjdc.flow.trajectories import (
    MAX_LOST_SHARE,
    Trajectories,
    integrate,
    node_times,
    relative_distance,
)
from hjdc.problem.problem import Problem

_TOLERANCE = 1e-9
_MAX_STEPS = 8192


@dataclass
class Survey:
    paths: Trajectories  # on as many nodes as it takes to interpolate them
    coarse_error: float  # of interpolating from every other node
    linear: bool  # p stays an affine function of x, so that u is quadratic
    crossings: Tensor  # each particle's first caustic, or infinity
    caustic_time: float | None
    opens_fan: bool  # a kink in g leaves a gap that no particle enters


def survey(problem: Problem, seed: int, device: torch.device) -> Survey:
    H, T, d = problem.hamiltonian, problem.T, problem.dim
    # The tangent flow costs d times as much per particle.
    n = max(min(1024, 2**16 // d**2), min(128, 2**17 // d**2), 24)
    start = launch(problem, problem.density.draw(max(n, 2 * d + 8), seed, sobol=True).to(device))
    states = flow_through(H, start, node_times(T, 16), _TOLERANCE)
    kept = states.finite().all(0)
    if (lost := 1 - float(kept.double().mean())) > MAX_LOST_SHARE:
        when = float(node_times(T, 16)[int(states.finite()[:, ~kept].all(1).sum())])
        raise SolveError(
            f"{lost:.0%} of the particles blow up (they are not finite), the first before "
            f"t={when:.3g}. Try a shorter T, or a region in place of rho0."
        )
    paths = Trajectories(T, states.take((slice(None), kept)))
    linear = all(_is_affine(paths.states.take(0), paths.states.take(i)) for i in (1, 7, 16))
    wanted, most = (1e-7, 4096) if linear else (1e-4, 256)
    error = math.inf
    while error > wanted and most > paths.M:
        paths, error = _doubled(problem, paths)
    crossings = crossing_times(
        H, problem.initial, paths.first(n), max(32, paths.M // (4 if linear else 1))
    )
    crosses_at_once, opens_fan = kinks(problem, start.x)
    first = 0.0 if crosses_at_once else float(crossings.min())
    return Survey(paths, error, linear, crossings, first if first <= T else None, opens_fan)


def _is_affine(start: State, later: State) -> bool:
    """Whether later positions and momenta are affine functions of the initial positions."""
    x = (start.x - start.x.mean(0)) / spread(start.x)
    basis = torch.linalg.qr(x).Q
    for values in (later.x, later.p):
        centred = values - values.mean(0)
        unexplained = centred - basis @ (basis.T @ centred)
        if unexplained.norm() > 1e-7 * centred.norm() + 1e-12 * values.norm():
            return False
    return True


def _doubled(problem: Problem, paths: Trajectories) -> tuple[Trajectories, float]:
    """Twice the nodes, and how well the old ones predicted the new."""
    M, N, h = paths.M, paths.N, paths.T / paths.M
    starts = paths.times[:-1].repeat_interleave(N)
    before = paths.states.take(slice(M)).map(lambda tensor: tensor.flatten(0, 1))
    middles = flow(problem.hamiltonian, before, starts, starts + h / 2, _TOLERANCE)
    middles = middles.map(lambda tensor: tensor.unflatten(0, (M, N)))
    predicted = join((paths.at((i + 0.5) * h) for i in range(M)), torch.stack)
    states = paths.states.map(lambda tensor: tensor.new_empty(2 * M + 1, *tensor.shape[1:]))
    states.put(slice(0, None, 2), paths.states)
    states.put(slice(1, None, 2), middles)
    states = states.take((slice(None), states.finite().all(0)))
    return Trajectories(paths.T, states), relative_distance(predicted, middles)


def choose_substeps(
    problem: Problem,
    start: State,
    M: int,
    integrator: Integrator,
    substeps: int | None,
    tolerance: float,
) -> tuple[int, float]:
    """The substeps (enough for `tolerance`, unless given) and their error on these particles."""
    H, T = problem.hamiltonian, problem.T
    nodes = torch.linspace(0, M, min(M, 16) + 1).round().long()
    exact = flow_through(H, start, node_times(T, M)[nodes], _TOLERANCE / 10)
    most, trial = substeps or max(1, _MAX_STEPS // M), substeps or 1
    while True:
        found = integrate(H, start, T, M, integrator, trial).take(nodes)
        error = relative_distance(found, exact)
        if error <= tolerance or trial >= most:
            return trial, error
        growth = 1.05 * (error / tolerance) ** (1 / integrator.order) if error < 0.05 else 4
        following = min(math.ceil(trial * growth), most)
        if error < 1e-3 and following * M > 1024:  # the order predicts what is slow to measure
            return following, error * (trial / following) ** integrator.order
        trial = following
