"""A smooth cloud that varies in few directions: small networks see only those."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.streams import stream
from hjdc.checking import Check
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.method import Cloud, sharpen
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.small_plan import SmallPlan
from hjdc.model import Window
from hjdc.problem import Samples
from hjdc.solving import SIZES, Cost, Group, Part, require_digits, sizes_for


class SmallCloud(Cloud):
    """Its parts are the terms of one window."""

    plan: SmallPlan

    def __init__(self, problem: Prepared, plan: SmallPlan, pilot: Pilot) -> None:
        super().__init__(problem, plan, pilot)
        self.steps = len(plan.terms) * plan.training.steps
        self._frame_tolerance, self._level_tolerance = math.inf, tuning.EXACT_FRAME[1]

    def cost(self) -> Cost:
        labels, training, _ = super().cost()
        return Cost(labels, len(self.plan.terms) * training)

    def _starts(self, draw: int, n: int | None = None) -> Tensor:
        """With more in the tails of ρ₀. At this accuracy one point beyond all others would show."""
        n, problem, terms = n or self.plan.N, self.problem, self.plan.terms
        if isinstance(problem.density, Samples) or terms[0].shape[1] > len(SIZES):
            return super()._starts(draw, n)
        size = min(tuning.TAIL_POOL, tuning.NUMBERS // 8 // problem.dim)
        pool = super()._starts(draw, max(size, n))
        crowding = torch.stack([_neighbours(pool @ axes.cpu()) for axes in terms]).prod(0)
        chances = crowding ** (tuning.SMALL_TAIL_POWER - 1)
        chances[: min(tuning.LEVEL_PARTICLES, n // 2)] = 1e100  # the level needs usual particles
        generator = torch.Generator().manual_seed(stream(self.plan.seed, "tails", draw))
        return pool[torch.multinomial(chances, n, generator=generator).sort().values]

    def groups(self) -> Iterator[Group]:
        self._move_the_cloud()
        self._parts = [self._term(i, axes) for i, axes in enumerate(self.plan.terms)]
        title = "the network" if len(self._parts) == 1 else f"{len(self._parts)} networks"
        yield Group(self._parts, self.plan.training, self._objective, title, together=False)

    def _term(self, number: int, axes: Tensor) -> Part:
        paths, nodes = self.paths.along(axes), self._nodes(0)
        own, others = self._slices(paths, nodes), self._slices(self.held_out.along(axes), nodes)
        part = self._part(0, paths, lambda _: own, others[::3], is_smooth=True)
        sharpen(part.window, sizes_for(axes.shape[1]).sharpening)
        return replace(part, name=number)

    def _windows(self) -> list[Window]:
        terms = super()._windows()
        if self.problem.periodic:  # then one term has seen all the coordinates
            return terms
        return self._in_all_coordinates([terms], list(self.plan.terms))

    def finish(self) -> Check:
        check = super().finish()
        fit = check.fit
        fit.losses = [torch.cat(fit.losses)]
        # In all coordinates, so that it also shows a direction that the pilot has missed.
        (x, p, _), times = self.held_out.states, self.held_out.times[:, None]
        fitted = torch.stack([fit.field.gradient(x[i], t) for i, t in enumerate(times)])
        require_digits(self.plan.training, fitted, p)
        return check


def _neighbours(points: Tensor) -> Tensor:
    """For each of the points (n, k), how many lie in its cell of a coarse grid."""
    low, high = points.aminmax(dim=0)
    cells = ((points - low) / (high - low + 1e-300) * tuning.TAIL_CELLS).long()
    cells = (cells * (tuning.TAIL_CELLS + 1) ** torch.arange(points.shape[1])).sum(1)
    return cells.bincount()[cells].double()
