"""Points on optimal paths, as ψ and the law are fitted to them."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hjdc.fitting import Slice, standing_frame
from hjdc.methods.collocation import tuning
from hjdc.methods.collocation.law.prediction import Examples, examples_from
from hjdc.methods.collocation.plan import CollocationPlan
from hjdc.methods.collocation.program.meshes import is_instant
from hjdc.methods.collocation.program.optimiser import Optimiser
from hjdc.methods.collocation.program.paths import STAGES, Path
from hjdc.model import Circles, Frame, Piecewise
from hjdc.ode import State
from hjdc.problem import Problem

_OWN_SHARE = 0.4  # of an endless path is far enough from where it is cut off


def _points(
    optimiser: Optimiser,
    plan: CollocationPlan,
    path: Path,
    every: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The start and some of every so many points of a path, with their times to go."""
    last = _OWN_SHARE if optimiser.equations.is_endless else 1
    later = np.flatnonzero(path.shares < last)[every::every]
    if optimiser.equations.hold:  # between two samples, the rest of a path is not optimal
        is_node = (later % STAGES == 0) & is_instant(
            optimiser.equations, path.shares[later], path.duration
        )
        later = later[is_node]
    points = np.r_[0, generator.permutation(later)[: tuning.PATH_LABELS * STAGES // every]]
    if plan.is_stationary:
        return points, np.full(len(points), plan.edges[-1])
    return points, np.maximum(path.t - path.duration * path.shares[points], 0)


def psi_labels(
    problem: Problem,
    optimiser: Optimiser,
    plan: CollocationPlan,
    starts: list[Path],
    restarts: list[Path],
    seed: int,
) -> tuple[Slice, Tensor]:
    """At nodes of the meshes, in random order. And which of them are starts in the region."""
    generator, columns = np.random.default_rng(seed), []
    for i, path in enumerate(starts + restarts):
        points, t = _points(optimiser, plan, path, STAGES, generator)
        nodes, is_start = points // STAGES, (points == 0) & (i < len(starts))
        columns.append((t, path.states[points], path.costates[nodes], path.values[nodes], is_start))
    if plan.has_later_starts:  # with no time to go, u is g
        y = problem.density.draw(len(starts), seed)
        g, slope = (v.numpy() for v in problem.initial(y))
        columns.append((0 * g, y.numpy(), slope, g, g < -math.inf))
    t, x, p, u, is_start = map(np.concatenate, zip(*columns, strict=True))
    sizes = np.nan_to_num(np.linalg.norm(p * optimiser.scales.width, axis=1), nan=math.inf)
    usual = max(np.quantile(sizes[is_start], 0.9), np.median(sizes))
    rows = generator.permutation(np.flatnonzero(sizes <= tuning.STEEPEST_LABEL * usual))
    times, *state, flags = (
        torch.from_numpy(v[rows]).to(plan.device) for v in (t, x, p, u, is_start)
    )
    return (times, State(*state)), flags


def law_labels(
    optimiser: Optimiser, plan: CollocationPlan, paths: list[Path], seed: int
) -> tuple[Tensor, Tensor, Examples]:
    """x and t, and the predictions there. They need no costate, and so need not be at nodes."""
    equations, generator, columns = optimiser.equations, np.random.default_rng(seed), []
    for path in paths:
        points, t = _points(optimiser, plan, path, 1, generator)
        own = examples_from(
            equations, optimiser.scales, plan.lookahead, plan.substeps, path, points
        )
        columns.append((path.states[points], t, *own))
    arrays = [*map(np.concatenate, zip(*columns, strict=True))]
    x, t, *examples = (array[np.isfinite(arrays[2]).all(1)] for array in arrays)
    return (
        torch.from_numpy(x).to(plan.device),
        torch.from_numpy(t).to(plan.device),
        Examples(*examples),
    )


def frame_along(plan: CollocationPlan, labels: Slice, circles: Circles) -> Frame:
    """It moves with the paths, which may travel much further than the region is wide."""
    (t, data), end = labels, plan.edges[-1]
    trend = data.x.new_zeros(1, data.x.shape[1])
    if not (plan.is_stationary or plan.has_later_starts):
        powers = torch.linalg.vander(2 * t / end - 1, N=tuning.TREND_DEGREE + 1)
        trend = torch.linalg.pinv(powers) @ data.x
        trend[:, data.x.shape[1] - 2 * len(circles.indices) :] = 0
    moving = Piecewise(t.new_tensor([0, end]), trend[None])
    frame = standing_frame(
        data._replace(x=data.x - moving(t)), t, 0.0, end, None, plan.quadratic, circles
    )
    if not plan.is_stationary:
        return replace(frame, mean=frame.mean.plus(moving))
    parts = {name: getattr(frame, name)(t[:1])[0] for name in ("level", "momentum", "hessian")}
    fixed = {name: Piecewise.constant(value, 0.0, end) for name, value in parts.items()}
    return replace(frame, **fixed, onset=end, stationary=True)  # type: ignore[arg-type]
