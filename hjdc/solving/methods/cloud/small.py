"""A smooth cloud that varies in few directions: a small network sees only those."""

import math

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.fitting import Slice
from hjdc.model import Window
from hjdc.ode import Characteristics, length
from hjdc.problem import Samples
from hjdc.solving.forecast import Cost, newton_seconds
from hjdc.solving.method import NetworkTooSmall, Part
from hjdc.solving.methods.cloud import tuning
from hjdc.solving.methods.cloud.method import Cloud
from hjdc.solving.methods.cloud.pilot import Pilot
from hjdc.solving.methods.cloud.small_plan import SmallPlan
from hjdc.streams import stream
from hjdc.words import short


class SmallCloud(Cloud):
    plan: SmallPlan

    def __init__(self, problem: Prepared, plan: SmallPlan, pilot: Pilot) -> None:
        super().__init__(problem, plan, pilot)
        self.steps += plan.training.newton_steps
        self._frame_tolerance, self._level_tolerance = math.inf, tuning.EXACT_FRAME[1]

    def cost(self) -> Cost:
        labels, training, _ = super().cost()
        return Cost(labels, training + newton_seconds(self.plan, self.plan.training))

    def _starts(self, draw: int, n: int | None = None) -> Tensor:
        """With more in the tails of ρ₀. At this accuracy one point beyond all others would show."""
        n, density, axes = n or self.plan.N, self.problem.density, self.plan.axes.cpu()
        if isinstance(density, Samples) or axes.shape[1] > len(tuning.SMALL_SIZES):
            return super()._starts(draw, n)
        pool = super()._starts(
            draw, max(min(tuning.TAIL_POOL, tuning.NUMBERS // 8 // len(axes)), n)
        )
        low, high = (z := pool @ axes).aminmax(dim=0)
        cells = ((z - low) / (high - low + 1e-300) * tuning.TAIL_CELLS).long()
        cells = (cells * (tuning.TAIL_CELLS + 1) ** torch.arange(axes.shape[1])).sum(1)
        chances = cells.bincount()[cells].double() ** (tuning.SMALL_TAIL_POWER - 1)
        chances[: min(tuning.LEVEL_PARTICLES, n // 2)] = 1e100  # the level needs usual particles
        generator = torch.Generator().manual_seed(stream(self.plan.seed, "tails", draw))
        return pool[torch.multinomial(chances, n, generator=generator).sort().values]

    def _slices(self, paths: Characteristics, nodes: range) -> list[Slice]:
        return super()._slices(paths.along(self.plan.axes), nodes)

    def _at_the_nodes(self, k: int) -> Part:
        own, others = (self._slices(paths, self._nodes(k)) for paths in (self.paths, self.held_out))
        part = self._part(k, self.paths.along(self.plan.axes), lambda _: own, others[::3], True)
        assert part.window.stretch is not None
        part.window.stretch *= tuning.SMALL_SHARPENING
        return part

    def _windows(self) -> list[Window]:
        (window,) = super()._windows()
        if not self.problem.periodic:
            window = self._in_all_coordinates(window, self.plan.axes)
        # In all coordinates, so that it also shows a direction that the pilot has missed.
        x, p, _ = self.held_out.states
        times = self.held_out.times[:, None]
        gaps = torch.stack([window(x[i], times[i])[1] for i in range(len(times))]) - p
        error = float(length(gaps).mean() / (length(p).mean() + 1e-300))
        if not self.plan.is_asked_for and not error <= tuning.SMALL_FAILURE:
            raise NetworkTooSmall(f"A small network leaves an error of {short(error)}")
        return [window]
