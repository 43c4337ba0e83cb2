"""The check past a caustic: how far ∇ψ is from the minimiser of the paper's loss.

That minimiser is the mean of the momenta over the sheets, projected onto gradients. Each time is
scored by the first of three ways that can judge nearly all of its particles.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import tolerating_refusal
from hjdc.base.deadline import is_overdue
from hjdc.base.streams import stream
from hjdc.base.words import digits, short
from hjdc.base.workers import chunks, in_batches, in_parallel
from hjdc.checking import TEST_SEED, VISCOSITY, Finding, Scorer, Table, pooled, ratio
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.methods.cloud.sheets.flow_map import FlowMap
from hjdc.methods.cloud.sheets.lattice import RESOLVED, Lattice
from hjdc.methods.cloud.sheets.means import at_particles
from hjdc.methods.cloud.sheets.projection import Remainder
from hjdc.methods.cloud.sheets.reduction import Reduction
from hjdc.methods.cloud.sheets.second_fit import second_fit
from hjdc.methods.cloud.sheets.tessellation import Tessellation
from hjdc.ode import State, flow, launch, length

EXACT, UPPER, LOWER = 0, 1, -1  # what a row's `mean_error` is: the error itself, or a bound
# Much of the error lies at the few particles beside a jump, so it takes more of them than usual.
_MESH_PARTICLES, _FIT_PARTICLES = 8, 24
_LATTICE, _CELLS = {1: 30_000, 2: 450}, 256  # finer than training's, for 1024 test particles
_TOLERANCE = 1e-6  # of the paths
_NEWTON_SHARE = 0.6  # of the check's time; the second fit may need the rest
_EFFORT_ON_MESH, _LEAST_FINENESS = 0.25, 0.2  # a power: a rougher fit needs no fine mesh
_LARGE_ERROR = 2e-2
_MOST_UNJUDGED = 0.05  # of the particles: sheets that are missed so often bias the others' mean


class Minimiser(NamedTuple):
    """Its gradient at those of the test particles of one time that could be judged."""

    x: Tensor
    gradient: Tensor
    share: float  # of all the particles
    bound: int


def mean_scores(
    scorer: Scorer, pilot: Pilot, effort: float, n: int, times: list[float]
) -> dict[float, dict[str, float]]:
    """For each of these rising times that could be scored, its columns of the table of errors."""
    found: dict[float, Minimiser] = {}
    with tolerating_refusal("the sheets could not be found"):
        if pilot.reduction:
            found = dict(
                zip(times, _by_mesh(scorer, pilot.reduction, effort, n, times), strict=True)
            )
        elif (flow_map := pilot.flow_map) and scorer.problem.density.has_density:
            with scorer.limit.part(_NEWTON_SHARE, is_reported=False):
                found = dict(zip(times, _by_newton(scorer, flow_map, n, times), strict=False))
    found = {t: own for t, own in found.items() if own.share >= 1 - _MOST_UNJUDGED}
    if rest := [t for t in times if t not in found]:
        found |= _by_second_fit(scorer, n, rest)
    return {t: _columns(scorer, t, own) for t, own in found.items() if len(own.x)}


class MeanError(Finding):
    """After a linear flow's focus there is one sheet, whose ∇u is the mean."""

    metrics = ("mean_error", "mean_error_bound", "share_past_caustic", "mismatch_past_caustic")

    def __init__(self, scorer: Scorer, table: Table, pilot: Pilot) -> None:
        self.scorer, self.caustic, self.reduction = scorer, pilot.caustic_time, pilot.reduction
        weights, self.mean_error = table["weight"], None
        if (rows := (weights > 0) & np.isnan(table["gradient_error"])).any():
            mismatch = np.average(table["momentum_mismatch"][rows], weights=weights[rows])
            self.mismatch_past_caustic = float(mismatch)
        if self.caustic is not None:
            self.share_past_caustic = float(table["share_past_caustic"][-1])
            self.mean_error = pooled(table, "gradient", table["t"] >= self.caustic)[0]
        rows = np.isfinite(table.get("mean_error", math.nan)) & (weights > 0)
        self.is_scored = bool(rows.any())
        if self.is_scored:
            sizes, bounds = table["mean_minimiser"][rows] + 1e-300, table["mean_error_bound"][rows]
            shares = weights[rows] * table["share_mean_scored"][rows] * sizes
            self.mean_error = float(np.average(table["mean_error"][rows], weights=shares))
            self.mean_error_bound = (
                "lower" if LOWER in bounds else "upper" if UPPER in bounds else None
            )
        self.is_by_newton = self.is_scored and self.mean_error_bound == "upper"

    def errors(self) -> dict[str, float | None]:
        return {"mean error": self.mean_error}

    def sentences(self) -> Iterator[str]:
        if not self.is_scored:
            return
        error, bound = self.mean_error or 0.0, self.mean_error_bound
        amount = {
            None: f"is right to {digits(error)}",
            "upper": f"is right to {digits(error)} or better",
            "lower": f"has an error of at least {short(error)}",
        }[bound]
        yield (
            f"Past the caustic, for t from {self.caustic:.4g} to {self.scorer.problem.T:.4g}, ∇ψ "
            f"stands for the density-weighted mean of the momenta, and {amount}."
        )
        if self.reduction and self.reduction.averages_edges and bound is None:
            yield (
                "As in the paper's formula, that mean is taken only along the directions in which "
                "u varies. It ignores the edges of rho0 in the other directions."
            )
        yield f"There ψ is not u: for that use {VISCOSITY}."

    def summary(self) -> Iterator[str]:
        if self.caustic is not None:
            yield (
                f"The first caustic is at t={self.caustic:.4g}. Later times hold the "
                "density-weighted solution, not the viscosity solution."
            )
        if self.is_scored:
            bound = {"lower": "at least ", "upper": "at most ", None: ""}[self.mean_error_bound]
            error = bound + short(self.mean_error or 0.0)
            yield f"There the mean error, from the minimiser of the paper's loss, is {error}."

    def warnings(self) -> Iterator[str]:
        error = self.mean_error or 0.0
        if self.is_scored and self.mean_error_bound == "lower":
            cause = "They are too many, or too fine, to be found in the time of a check."
            if not self.scorer.problem.density.has_density:
                cause = "rho0 has no density to weigh them by."
            yield (
                f"Past the caustic the mean error may be well above {short(error)}, which is only "
                f"what a second fit could gain. The sheets could not be used. {cause}"
            )
        elif self.is_scored and error > _LARGE_ERROR:
            excess = " This bound also counts any part of the mean that is no gradient."
            yield (
                f"Past the caustic the mean error is {'at most ' * self.is_by_newton}"
                f"{short(error)}, probably since the mean jumps at each caustic, which a fit "
                f"rounds off.{excess * self.is_by_newton} {self.scorer.more_work} For single "
                "points, use solution.sheets."
            )


def _columns(scorer: Scorer, t: float, minimiser: Minimiser) -> dict[str, float]:
    gap = length(scorer.fitted(minimiser.x, t)[1] - minimiser.gradient).mean()
    size = length(minimiser.gradient).mean()
    return {
        "mean_error": ratio(gap, size),
        "mean_error_bound": minimiser.bound,
        "mean_minimiser": float(size),
        "share_mean_scored": minimiser.share,
    }


def _clouds(scorer: Scorer, feet: Tensor, times: list[float]) -> Iterator[State]:
    state, now = launch(scorer.problem, feet.to(scorer.problem.device)), 0.0
    for t in times:
        state = flow(scorer.problem.hamiltonian, state, now, t, _TOLERANCE)
        now = t
        yield state


def _by_mesh(
    scorer: Scorer, reduction: Reduction, effort: float, n: int, times: list[float]
) -> list[Minimiser]:
    """The sheets from a mesh of its own, and their projection from a Poisson solve.

    Each test particle is moved by itself too. That tests the mesh, and the choice of its axes.
    """
    axes = reduction.axes
    fineness = min(max(min((n / 1024) ** 0.5, 1) * effort**_EFFORT_ON_MESH, _LEAST_FINENESS), 2)
    lattice = Lattice(reduction, math.ceil(_LATTICE[axes.shape[1]] * fineness))
    feet = reduction.rho0.draw(_MESH_PARTICLES * n, TEST_SEED, held_out=True)

    def move(rows: slice) -> State:
        clouds = _clouds(scorer, lattice.starts[rows], times)
        states = [state.map(Tensor.cpu).along(axes) for state in clouds]
        return State(*(torch.stack(parts, 1) for parts in zip(*states, strict=True)))

    meshes = in_batches(move, chunks(*lattice.starts.shape), scorer.problem.is_traced)

    def judged(job: tuple[int, State]) -> Minimiser:
        i, own = job[0], job[1].map(Tensor.cpu)
        nodes, device = meshes.take((slice(None), i)), scorer.problem.device
        if min(_share(nodes.finite()), _share(own.finite())) < 0.5:  # as when time has run out
            return Minimiser(own.x[:0], own.p[:0], 0.0, EXACT)
        mesh = Tessellation(lattice, nodes)
        x, p, _ = mesh.particles(feet @ axes)
        means = mesh(x)
        is_resolved = length(p - own.p @ axes) < RESOLVED * length(p).nanmean()
        rows = is_resolved & (means.density > 0)
        gradient = means.momentum[rows]
        if not reduction.has_only_gradients:
            gradient = gradient - Remainder(mesh, math.ceil(_CELLS * fineness))(x[rows])
        gradient = own.p[rows] + (gradient - own.p[rows] @ axes) @ axes.T
        return Minimiser(own.x[rows].to(device), gradient.to(device), _share(rows), EXACT)

    return in_parallel(judged, enumerate(_clouds(scorer, feet, times)))


def _by_newton(
    scorer: Scorer, flow_map: FlowMap, n: int, times: list[float]
) -> Iterator[Minimiser]:
    """The mean itself. The distance from it bounds the error, and is that if it is a gradient."""
    finder = SheetFinder(flow_map)
    for t in times:
        feet = scorer.problem.density.draw(n, stream(TEST_SEED, t), held_out=True)
        for size in (max(n // 8, 1), n):  # a few points show whether the rest are worth their time
            own, mean, has_own = at_particles(finder, feet[:size], t)
            if (share := int(has_own.sum()) / size) < 1 - 2 * _MOST_UNJUDGED or is_overdue():
                return  # later times have only more sheets
        yield Minimiser(own.x[has_own], mean[has_own], share, UPPER)


def _by_second_fit(scorer: Scorer, n: int, times: list[float]) -> dict[float, Minimiser]:
    """What a further network can gain on the loss. The error is at least that large."""
    problem = scorer.problem
    size = min(_FIT_PARTICLES * n, problem.density.held_out)
    clouds = list(_clouds(scorer, problem.density.draw(size, TEST_SEED, held_out=True), times))
    rows = clouds[-1].finite()
    if rows.sum() < 8 or is_overdue():
        return {}
    fits = second_fit(scorer.field, times, [cloud.take(rows) for cloud in clouds], n)
    return {t: Minimiser(x, p, _share(rows), LOWER) for t, (x, p) in zip(times, fits, strict=True)}


def _share(rows: Tensor) -> float:
    return float(rows.double().mean())
