"""The mean over the sheets at particles, in any dimension, and whether it is a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.ode import State, flow, launch, length

_TOLERANCE = 1e-8  # of the particles' paths
_STEP = 3e-3  # of the differences, in widths of ρ₀: the weights have five digits
_LEAST_CURL = 5e-3  # of the mean's derivative: less is the noise of the differences


class AtParticles(NamedTuple):
    """Of those that could be followed. `has_own` says whose own sheet was found."""

    own: State
    mean: Tensor
    has_own: Tensor

    @property
    def labels(self) -> State:
        """A particle whose sheet was missed keeps its momentum, so the mean of all stays exact."""
        return self.own._replace(p=self.mean.where(self.has_own[:, None], self.own.p))


def at_particles(finder: SheetFinder, feet: Tensor, t: float) -> AtParticles:
    problem, feet = finder.problem, feet.to(finder.problem.device)
    own = flow(problem.hamiltonian, launch(problem, feet), 0.0, t, _TOLERANCE)
    feet, own = feet[own.finite()], own.take(own.finite())
    found = finder(own.x, torch.full_like(own.action, t))
    mean = found.mean(finder.log_rho0(found), len(feet))
    return AtParticles(own, mean, finder.has_own(found, feet))


def is_gradient(finder: SheetFinder, x: Tensor, t: float) -> bool:
    """Whether the mean has no curl at these points, in random planes, nor at a jump of ρ₀."""
    generator, n = torch.Generator().manual_seed(0), len(x)
    a, b = _STEP * finder.flow_map.width * torch.randn(2, *x.shape, generator=generator).to(x)
    points = torch.cat([x + a, x - a, x + b, x - b])
    found = finder(points, torch.full_like(points[:, 0], t))
    logs = finder.log_rho0(found)
    if finder.problem.density.is_bounded and len(logs.unique()) > 1:
        return False  # where a sheet ends or changes its weight, the mean may jump in any direction
    means = found.mean(logs, 4 * n).view(4, *x.shape)
    along_a, along_b = means[0] - means[1], means[2] - means[3]
    curl = (along_a * b - along_b * a).sum(1).abs()
    width = finder.flow_map.width
    size = length(along_a * width) * length(b / width) / x.shape[1] ** 0.5
    is_folded = found.point.bincount(minlength=4 * n)[:n] > 1
    # Many points are so near a caustic that differences mean nothing.
    return bool(is_folded.any() and (curl / size)[is_folded].nanmedian() < _LEAST_CURL)
