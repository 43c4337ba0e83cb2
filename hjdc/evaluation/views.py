"""The data behind the figures that look into space: planes, the diagonal and paths."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.evaluation.judge import Judge, plain
from hjdc.flow.reference import flow
from hjdc.flow.state import launch

View = dict[str, Any]


def _plane_grid(cloud: Tensor, plane: list[int], size: int, margin: float) -> Tensor:
    """A grid (size², d) on the plane. Other coordinates follow the cloud's linear trend."""
    seen = cloud[:, plane]
    low, high = seen.quantile(0.002, dim=0), seen.quantile(0.998, dim=0)
    steps = torch.linspace(-margin, 1 + margin, size).to(cloud)
    grid = low + torch.cartesian_prod(steps, steps) * (high - low)
    trend = torch.linalg.pinv(seen - seen.mean(0)) @ (cloud - cloud.mean(0))
    points = cloud.mean(0) + (grid - seen.mean(0)) @ trend
    points[:, plane] = grid
    return points


def _on_plane(judge: Judge, plane: list[int], t: float, size: int, margin: float) -> View:
    cloud, solution = judge.points(600, t), judge.solution
    x = _plane_grid(cloud, plane, size, margin)
    value, gradient = judge.truth(x, t)
    fields = {
        "a": x[:, plane[0]],
        "b": x[:, plane[1]],
        "fit": solution.value(x, t),
        "exact": value,
        "error": (solution.gradient(x, t) - gradient).norm(dim=-1),
        "residual": solution.residual(x, t),
    }
    grids = {name: plain(field).reshape(size, size) for name, field in fields.items()}
    return grids | {"particles": plain(cloud[:400, plane])}


def field(judge: Judge, plane: list[int], t: float) -> View:
    """∇ψ at the particles' own positions, beside their momenta."""
    if judge.fit.paths is not None:
        x, p, _ = judge.particles(120, [t], 1e-6).take(0)
    else:
        x = judge.points(120, t)
        p = judge.truth(x, t)[1]
    arrays = {"x": x, "momentum": p, "fit": judge.solution.gradient(x, t)}
    return {name: plain(array[:, plane]) for name, array in arrays.items()}


def weighted_momentum(z: Tensor, paths: Tensor, momenta: Tensor, density: Tensor) -> Tensor:
    """The mean momentum at z, from a fine row of particles and their initial density."""
    left, width = paths[:-1], paths.diff()
    where = (z[:, None] - left) / width
    weights = ((where >= 0) & (where < 1)) * (density[:-1] + density[1:]) / width.abs()
    values = momenta[:-1] + where * momenta.diff()
    return (weights * values).nansum(1) / weights.nansum(1)


def diagonal(judge: Judge, plane: list[int], t: float) -> View:
    """The cut along η = (1, …, 1)/√d through the cloud's mean."""
    problem, start, cloud = judge.problem, judge.points(8000, 0.0), judge.points(8000, t)
    eta = torch.full_like(start[0], problem.dim**-0.5)

    def line(points: Tensor, tail: float, margin: float, n: int) -> tuple[Tensor, Tensor]:
        along, centre = points @ eta, points.mean(0)
        # An offset within the sampling noise would only blur the picture.
        centre = centre.where(centre.abs() > 4 * points.std(0) / math.sqrt(len(points)), 0.0)
        low, high = along.quantile(along.new_tensor([tail, 1 - tail]))
        z = low + torch.linspace(-margin, 1 + margin, n).to(eta) * (high - low)
        return z, centre + (z - centre @ eta)[:, None] * eta

    z, x = line(cloud, 0.005, 0.0, 400)
    value, gradient = judge.truth(x, t)
    view = {
        "z": z,
        "cloud": cloud @ eta,
        "fit": judge.solution.gradient(x, t) @ eta,
        "fit_value": judge.solution.value(x, t),
        "exact": gradient @ eta,
        "exact_value": value,
    }
    feet = line(start, 0.0, 0.4, 4001)[1]
    fan = flow(problem.hamiltonian, launch(problem, feet), 0.0, t, 1e-7)
    paths = fan.x @ eta
    off_line = fan.x - paths[:, None] * eta
    if off_line.std(0).norm() < 1e-6 * paths.std():  # the line stays a line
        try:
            density = problem.density.log_prob(feet.cpu()).exp().to(feet)
        except NotImplementedError:
            density = torch.ones_like(paths)
        density = density.where((density > 0) | (problem.region is None), density.max())
        sheets = (fan.p @ eta).where(density > 0, math.nan)
        view |= {"paths": paths, "sheets": sheets, "actions": fan.action + 0 * sheets}
        view["weighted"] = weighted_momentum(z, paths, fan.p @ eta, density)
    return {name: plain(array) for name, array in view.items()} | {"kind": judge.solution.kind}


def paths(judge: Judge, plane: list[int]) -> View:
    """Some training particles, as the run's own integrator moved them."""
    assert judge.fit.paths is not None
    states = judge.fit.paths.first(40).states
    x, p = plain(states.x[..., plane]), plain(states.p[..., plane])
    return {"t": np.linspace(0, judge.problem.T, len(x)), "x": x, "p": p}


AT_TIMES: dict[str, Callable[[Judge, list[int], float], View]] = {
    "field": field,
    "diagonal": diagonal,
    "heat_maps": lambda judge, plane, t: _on_plane(judge, plane, t, 60, 0.6),
    "surface": lambda judge, plane, t: _on_plane(judge, plane, t, 21, 0.0),
    "fronts": lambda judge, plane, t: _on_plane(judge, plane, t, 50, 0.0),
}
