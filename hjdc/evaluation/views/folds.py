"""The data behind the figures of a cloud that folds: its sheets along a cut, and its density."""

import math
from typing import Any

import torch
from torch import Tensor

from hjdc.analysis import Reduction
from hjdc.evaluation.particles import Particles
from hjdc.evaluation.scorer import Scorer, plain
from hjdc.ode import State, flow, launch, length
from hjdc.pointwise import Lattice, SheetFinder, Tessellation

View = dict[str, Any]
_PARTICLES, _CUT, _LATTICE, _PIXELS = 2000, 400, 240, 300
_TAIL = 0.002  # of the particles lie outside a picture, on each side


def sheets(scorer: Scorer, cloud: Particles, times: list[float]) -> View | None:
    """On a line across the caustics. None if the check could not find the sheets either."""
    if cloud.flow_map is None or scorer.solution.info.get("mean_error_bound", "lower") == "lower":
        return None
    finder, clouds = (
        SheetFinder(cloud.flow_map),
        [cloud.fresh(scorer, _PARTICLES, t) for t in times],
    )
    direction, panels = _across(scorer, cloud, max(times)), {}
    for t, particles in zip(times, clouds, strict=True):
        centre = _in_a_fold(scorer, particles, t)
        low, high = _extent(particles.x @ direction)
        z = torch.linspace(low, high, _CUT).to(centre)
        x = centre + (z - centre @ direction)[:, None] * direction
        panels[t] = {"z": plain(z)} | _on_a_cut(scorer, cloud.reduction, finder, x, t, direction)
    return {"panels": panels, "axis": _name(direction)}


def _across(scorer: Scorer, cloud: Particles, t: float) -> Tensor:
    """The direction in which the sheets' momenta differ most: a reduction's axis, or any."""
    x, p, _ = cloud.fresh(scorer, _PARTICLES, t)
    mismatch = p - scorer.fitted(x, t)[1]
    axes = cloud.reduction.axes.to(x) if cloud.reduction else torch.linalg.svd(mismatch, False).Vh.T
    direction = axes[:, (mismatch @ axes).square().sum(0).argmax()]
    return direction * direction[direction.abs().argmax()].sign()


def _in_a_fold(scorer: Scorer, particles: State, t: float) -> Tensor:
    """Of the particles that are far from the mean momentum, the one most central to the cloud."""
    x = particles.x
    mismatch = length(particles.p - scorer.fitted(x, t)[1])
    x = x if scorer.is_known(t) else x[mismatch >= mismatch.quantile(0.8)]
    return x[length((x - particles.x.mean(0)) / particles.x.std(0)).argmin()]


def _extent(values: Tensor) -> list[float]:
    return values.quantile(values.new_tensor([_TAIL, 1 - _TAIL])).tolist()


def _on_a_cut(
    scorer: Scorer,
    reduction: Reduction | None,
    finder: SheetFinder,
    x: Tensor,
    t: float,
    direction: Tensor,
) -> View:
    found = finder(x, torch.full_like(x[:, 0], t))
    logs = finder.log_rho0(found)
    if reduction and not reduction.is_product:
        logs = reduction.density(found.foot.cpu() @ reduction.axes).log().to(logs)
    # A caustic is where two sheets are born. At an edge of ρ₀ only a weight changes.
    is_caustic = found.point.bincount(minlength=len(x)).diff().abs() == 2
    found, logs = found.take(logs > -math.inf), logs[logs > -math.inf]
    weights, log_density = found.weights(logs, len(x))
    is_inside = log_density > -math.inf
    z, density = x @ direction, (log_density - log_density.max()).exp()
    arrays = {
        "sheet_z": z[found.point],
        "sheet_p": found.p @ direction,
        "weight": weights,
        "mean": (found.mean(logs, len(x)) @ direction).where(is_inside, math.nan),
        "fit": (scorer.fitted(x, t)[1] @ direction).where(is_inside, math.nan),
        "density": density / torch.trapezoid(density, z),
        "caustics": ((z[1:] + z[:-1]) / 2)[is_caustic & (density.diff().abs() > 1e-2)],
    }
    return {name: plain(array) for name, array in arrays.items()}


def density(scorer: Scorer, cloud: Particles, times: list[float]) -> View | None:
    """On the plane in which the mean varies, if there is one."""
    reduction, problem = cloud.reduction, scorer.problem
    if reduction is None or len(reduction.periods) != 2:
        return None
    lattice, axes = Lattice(reduction, _LATTICE), reduction.axes
    shown = torch.eye(2).to(axes) if problem.dim == 2 else axes
    state, now, panels = launch(problem, lattice.starts.to(problem.device)), 0.0, {}
    for t in sorted(times):
        state, now = flow(problem.hamiltonian, state, now, t, 1e-5), t
        mesh = Tessellation(lattice, state.map(Tensor.cpu).along(axes))
        seen = mesh.wrap(cloud.fresh(scorer, _PARTICLES, t).x.cpu() @ shown)
        low, high = torch.tensor([_extent(v) for v in seen.T]).double().T
        steps = torch.linspace(-0.08, 1.08, _PIXELS).double()
        grid = low + torch.cartesian_prod(steps, steps) * (high - low)
        values = mesh(grid @ shown.T @ axes).density
        values = values / (values.sum() * ((high - low) * (steps[1] - steps[0])).prod())
        arrays = {"a": grid[:, 0], "b": grid[:, 1], "density": values}
        panels[t] = {name: plain(v).reshape(_PIXELS, _PIXELS) for name, v in arrays.items()}
        panels[t]["caustics"] = plain(mesh.caustics() @ axes.T @ shown)
    return {"panels": {t: panels[t] for t in times}, "axes": list(map(_name, shown.T))}


def _name(direction: Tensor) -> int | None:
    """The coordinate that it lies along, if any."""
    return int(direction.abs().argmax()) if direction.abs().max() > 1 - 1e-9 else None


VIEWS = {"sheets": sheets, "density": density}
