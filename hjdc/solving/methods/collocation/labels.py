"""Points on optimal paths, as ψ and the law are fitted to them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjdc.fitting import Slice
from hjdc.fitting.warm_start import standing_frame
from hjdc.model import Circles, Examples, Frame, Piecewise, examples_from
from hjdc.ode import State
from hjdc.pointwise.collocation import STAGES, Optimiser, Path
from hjdc.solving.methods.collocation import tuning
from hjdc.solving.methods.collocation.plan import CollocationPlan

_OWN_SHARE = 0.4  # of an endless path is far enough from where it is cut off


class Labels(NamedTuple):
    t: Tensor
    x: Tensor
    costate: Tensor
    value: Tensor
    is_start: Tensor  # in the region
    outputs: Tensor  # these three are the law's `Examples`
    weights: Tensor
    sides: Tensor

    def take(self, rows: Tensor) -> "Labels":
        return Labels(*(column[rows] for column in self))

    def for_psi(self, circles: Circles) -> Slice:
        return self.t, circles.lift_state(State(self.x, self.costate, self.value))


def labels_of(
    optimiser: Optimiser, plan: CollocationPlan, starts: list[Path], restarts: list[Path], seed: int
) -> Labels:
    """In random order."""
    equations, generator, columns = optimiser.equations, np.random.default_rng(seed), []
    for i, path in enumerate(starts + restarts):
        later = np.flatnonzero(path.mesh[:-1] <= (_OWN_SHARE if equations.is_endless else 1))[1:]
        nodes = np.r_[0, generator.permutation(later)[: tuning.PATH_LABELS]]
        t = np.full(len(nodes), plan.edges[-1])
        if not plan.is_stationary:
            t = np.maximum(path.t - path.duration * path.mesh[nodes], 0)
        own = (t, path.states[STAGES * nodes], path.costates[nodes], path.values[nodes])
        examples: Examples = examples_from(equations, optimiser.scales, plan.lookahead, path, nodes)
        columns.append((*own, (nodes == 0) & (i < len(starts)), *examples))
    arrays = map(np.concatenate, zip(*columns, strict=True))
    labels = Labels(*(torch.from_numpy(array).to(plan.device) for array in arrays))
    is_sound = torch.column_stack([labels.costate, labels.outputs]).isfinite().all(1)
    return labels.take(is_sound.nonzero()[generator.permutation(int(is_sound.sum())), 0])


def without_steep(labels: Labels, width: Tensor) -> Labels:
    sizes = (labels.costate * width).norm(dim=-1)
    usual = sizes[labels.is_start if labels.is_start.any() else slice(None)].quantile(0.9)
    return labels.take(sizes <= tuning.STEEPEST_LABEL * usual.maximum(sizes.median()))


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
