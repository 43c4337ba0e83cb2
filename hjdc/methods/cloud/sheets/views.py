"""The data behind the figures of a cloud that folds: its sheets along a cut, and its density."""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.checking import Scorer, View, plain
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.methods.cloud.sheets.lattice import Lattice
from hjdc.methods.cloud.sheets.reduction import Reduction
from hjdc.methods.cloud.sheets.tessellation import Tessellation
from hjdc.ode import State, flow, launch, length

Fresh = Callable[[int, float], State]  # so many particles, at a time
_PARTICLES, _CUT, _PIXELS, _LATTICE = 2000, 600, 300, {1: 8192, 2: 240}
_EMPTY = 1e-4  # of the highest density: where there is less, ψ was hardly fitted
_TAIL = 0.002  # of the particles lie outside a picture, on each side


def sheets_view(
    scorer: Scorer, pilot: Pilot, fresh: Fresh, is_by_newton: bool, times: list[float]
) -> View | None:
    """On a line across the caustics. None if the check could not find the sheets either."""
    if pilot.reduction:
        find = functools.partial(_in_a_mesh, dict(_meshes(scorer, pilot.reduction, times)))
    elif pilot.flow_map and is_by_newton:
        find = functools.partial(_by_newton, SheetFinder(pilot.flow_map))
    else:
        return None
    clouds = {t: fresh(_PARTICLES, t) for t in sorted(times)}
    direction, panels = _across(scorer, pilot, clouds[max(times)], max(times)), {}
    for t in times:
        centre = _in_a_fold(scorer, clouds[t], t)
        z = torch.linspace(*_extent(clouds[t].x @ direction), _CUT).to(centre)
        x = centre + (z - centre @ direction)[:, None] * direction
        point, density, p = (v.cpu() for v in find(x, t))
        fit = scorer.fitted(x, t)[1] @ direction
        panels[t] = _on_a_cut(z.cpu(), point, density, p @ direction.cpu(), fit.cpu())
    return None if is_overdue() else {"panels": panels, "axis": _name(direction)}


def _meshes(
    scorer: Scorer, reduction: Reduction, times: list[float]
) -> Iterator[tuple[float, Tessellation]]:
    problem, lattice = scorer.problem, Lattice(reduction, _LATTICE[len(reduction.periods)])
    state, now = launch(problem, lattice.starts.to(problem.device)), 0.0
    for t in sorted(times):
        state = flow(problem.hamiltonian, state, now, t, 1e-5)
        now = t
        yield t, Tessellation(lattice, state.map(Tensor.cpu).along(reduction.axes))


def _in_a_mesh(meshes: dict[float, Tessellation], x: Tensor, t: float) -> tuple[Tensor, ...]:
    """For each sheet: the index of its point, its density up to a factor, and its momentum."""
    axes = meshes[t].lattice.reduction.axes
    point, density, p = meshes[t].sheets(x.cpu() @ axes)
    return point, density, p @ axes.T


def _by_newton(finder: SheetFinder, x: Tensor, t: float) -> tuple[Tensor, ...]:
    found = finder(x, torch.full_like(x[:, 0], t))
    return found.point, (finder.log_rho0(found) - found.log_volume).softmax(0), found.p


def _across(scorer: Scorer, pilot: Pilot, particles: State, t: float) -> Tensor:
    """The direction in which the sheets' momenta differ most: a reduction's axis, or any."""
    x, p, _ = particles
    mismatch = p - scorer.fitted(x, t)[1]
    axes = pilot.reduction.axes.to(x) if pilot.reduction else torch.linalg.svd(mismatch, False).Vh.T
    direction = axes[:, (mismatch @ axes).square().sum(0).argmax()]
    return direction * direction[direction.abs().argmax()].sign()


def _in_a_fold(scorer: Scorer, particles: State, t: float) -> Tensor:
    """Of the particles that are far from the mean momentum, the one most central to the cloud."""
    x = particles.x
    mismatch = length(particles.p - scorer.fitted(x, t)[1])
    x = x if scorer.is_known(t) else x[mismatch >= mismatch.quantile(0.8)]
    return x[length((x - particles.x.mean(0)) / particles.x.std(0)).argmin()]


def _extent(values: Tensor) -> tuple[float, float]:
    return float(values.quantile(_TAIL)), float(values.quantile(1 - _TAIL))


def _on_a_cut(z: Tensor, point: Tensor, masses: Tensor, p: Tensor, fit: Tensor) -> View:
    density = torch.zeros_like(z).index_add(0, point, masses)
    density = density.where(density > _EMPTY * density.max(), 0.0)
    point, masses, p = (v[masses * density[point] > 0] for v in (point, masses, p))
    weights = masses / density[point]
    # At a caustic sheets are born in pairs, with a high density. At an edge of ρ₀ one ends.
    born = point.bincount(minlength=len(z)).diff().abs()
    is_caustic = (born > 0) & (born % 2 == 0) & (density.diff().abs() > 0.05 * density.max())
    arrays = {
        "z": z,
        "sheet_z": z[point],
        "sheet_p": p,
        "weight": weights,
        "mean": torch.zeros_like(z).index_add(0, point, weights * p).where(density > 0, math.nan),
        "fit": fit.where(density > 0, math.nan),
        "density": density / torch.trapezoid(density, z),
        "caustics": ((z[1:] + z[:-1]) / 2)[is_caustic],
    }
    return {name: plain(array) for name, array in arrays.items()}


def density_view(scorer: Scorer, pilot: Pilot, fresh: Fresh, times: list[float]) -> View | None:
    """On the plane in which the mean varies, if there is one."""
    reduction, problem = pilot.reduction, scorer.problem
    if reduction is None or len(reduction.periods) != 2:
        return None
    axes, panels = reduction.axes, {}
    shown = torch.eye(2).to(axes) if problem.dim == 2 else axes
    for t, mesh in _meshes(scorer, reduction, times):
        seen = mesh.wrap(fresh(_PARTICLES, t).x.cpu() @ shown)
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
