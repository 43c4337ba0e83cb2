"""The data behind the figures that look into space: planes and the diagonal."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hjdc.checking.norms import plain
from hjdc.checking.scorer import Scorer
from hjdc.ode import State, flow, launch
from hjdc.paths import patience_for

View = dict[str, Any]
Views = dict[float, View]
PARTICLES, _DENSITY_PARTICLES = 600, 8000
_ARROW_GAP = 0.19  # of the picture's width and height: more than an arrow is long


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


def _on_plane(
    size: int, margin: float, scorer: Scorer, plane: list[int], times: list[float]
) -> Views:
    clouds = {t: scorer.points(PARTICLES, t) for t in times}
    points = {t: _plane_grid(cloud, plane, size, margin) for t, cloud in clouds.items()}
    views = {}
    for t, (value, gradient, _) in scorer.truths(points).items():
        x, (fit, slope) = points[t], scorer.fitted(points[t], t)
        fields = {
            "a": x[:, plane[0]],
            "b": x[:, plane[1]],
            "fit": fit,
            "exact": value,
            "error": (slope - gradient).norm(dim=-1),
            "residual": scorer.residual(x, t),
        }
        grids = {name: plain(field).reshape(size, size) for name, field in fields.items()}
        views[t] = grids | {"particles": plain(clouds[t][:400, plane])}
    return views


def apart(points: Tensor) -> list[int]:
    """Rows of the points (n, 2) whose arrows do not run into each other."""
    scaled = points / (points.amax(0) - points.amin(0) + 1e-300)
    is_near = plain(torch.cdist(scaled, scaled)) < _ARROW_GAP
    rows = list[int]()
    for i in range(len(points)):
        if not is_near[i, rows].any():
            rows.append(i)
    return rows


def field(scorer: Scorer, plane: list[int], times: list[float]) -> Views:
    """∇ψ beside ∇u."""
    points = {t: scorer.points(PARTICLES, t) for t in times}
    points = {t: x[apart(x[:, plane])[: scorer.most_shown]] for t, x in points.items()}
    pairs = {t: (points[t], truth[1]) for t, truth in scorer.truths(points).items()}
    return arrows(scorer, plane, pairs)


def arrows(scorer: Scorer, plane: list[int], pairs: Mapping[float, Sequence[Tensor]]) -> Views:
    """From points and their momenta, by time."""
    views = {}
    for t, (x, p) in pairs.items():
        arrays = {"x": x, "momentum": p, "fit": scorer.fitted(x, t)[1]}
        views[t] = {name: plain(array[:, plane]) for name, array in arrays.items()}
    return views


def error_map(scorer: Scorer, plane: list[int], times: list[float]) -> Views:
    """|∇ψ − ∇u| at fresh points from where the answer is wanted; NaN where u is not known."""
    points, views = {t: scorer.points(PARTICLES, t)[: scorer.most_shown] for t in times}, {}
    for t, (_, gradient, _) in scorer.truths(points).items():
        error = (scorer.fitted(points[t], t)[1] - gradient).norm(dim=-1)
        views[t] = {"x": plain(points[t][:, plane]), "error": plain(error)}
    return views


def weighted_momentum(z: Tensor, paths: Tensor, momenta: Tensor, density: Tensor) -> Tensor:
    """The mean momentum at z, from a fine row of particles and their initial density."""
    left, width = paths[:-1], paths.diff()
    where = (z[:, None] - left) / width
    weights = ((where >= 0) & (where < 1)) * (density[:-1] + density[1:]) / width.abs()
    values = momenta[:-1] + where * momenta.diff()
    return (weights * values).nansum(1) / weights.nansum(1)


def _line(points: Tensor, tail: float, margin: float, n: int) -> Tensor:
    """n points along η = (1, …, 1)/√d, through the mean of the others."""
    eta = torch.full_like(points[0], points.shape[1] ** -0.5)
    along = points @ eta
    centre = points.mean(0)
    # An offset within the sampling noise would only blur the picture.
    centre = centre.where(centre.abs() > 4 * points.std(0) / math.sqrt(len(points)), 0.0)
    low, high = along.quantile(along.new_tensor([tail, 1 - tail]))
    z = low + torch.linspace(-margin, 1 + margin, n).to(eta) * (high - low)
    return centre + (z - centre @ eta)[:, None] * eta


def diagonal(scorer: Scorer, plane: list[int], times: list[float]) -> Views:
    """The cut along η through the cloud's mean."""
    clouds = {t: scorer.points(_DENSITY_PARTICLES, t) for t in times}
    lines = {t: _line(cloud, 0.005, 0.0, 400) for t, cloud in clouds.items()}
    feet = _line(scorer.points(_DENSITY_PARTICLES, 0.0), 0.0, 0.4, 4001)
    H, fan, views = scorer.problem.hamiltonian, launch(scorer.problem, feet), {}
    truths, now = scorer.truths(lines), 0.0
    for t in sorted(lines):
        fan, now = flow(H, fan, now, t, 1e-7, patience_for(scorer.problem).steps), t
        views[t] = _cut(scorer, t, lines[t], truths[t], clouds[t], feet, fan)
    return {t: views[t] for t in times}


def _cut(
    scorer: Scorer,
    t: float,
    x: Tensor,
    truth: tuple[Tensor, ...],
    cloud: Tensor,
    feet: Tensor,
    fan: State,
) -> View:
    """At the points x, beside the `fan` of particles that started at `feet`."""
    problem, eta = scorer.problem, torch.full_like(x[0], scorer.problem.dim**-0.5)
    z = x @ eta
    value, gradient = scorer.fitted(x, t)
    view = {
        "z": z,
        "cloud": cloud @ eta,
        "fit": gradient @ eta,
        "fit_value": value,
        "exact": truth[1] @ eta,
        "exact_value": truth[0],
    }
    paths = fan.x @ eta
    off_line = fan.x - paths[:, None] * eta
    stays_a_line = off_line.std(0).norm() < 1e-6 * paths.std()
    if stays_a_line and not problem.noise:
        try:
            density = problem.density.log_prob(feet.cpu()).exp().to(feet)
        except NotImplementedError:
            density = torch.ones_like(paths)
        density = density.where((density > 0) | (problem.region is None), density.max())
        sheets = (fan.p @ eta).where(density > 0, math.nan)
        view |= {"paths": paths, "sheets": sheets, "actions": fan.action + 0 * sheets}
        view["weighted"] = weighted_momentum(z, paths, fan.p @ eta, density)
    return {name: plain(array) for name, array in view.items()} | {"kind": scorer.fit.kind}


# Each takes all its times at once, since shooting for several costs hardly more than for one.
AT_TIMES: dict[str, Callable[[Scorer, list[int], list[float]], Views]] = {
    "field": field,
    "error_map": error_map,
    "diagonal": diagonal,
    "heat_maps": functools.partial(_on_plane, 60, 0.6),
    "surface": functools.partial(_on_plane, 21, 0.0),
    "fronts": functools.partial(_on_plane, 50, 0.0),
}
