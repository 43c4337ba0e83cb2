"""Where a marching window must be accurate: the wanted points, and those their paths come from."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjdc.flow.envelope import Tracer
from hjdc.flow.reference import flow
from hjdc.flow.state import launch, spread
from hjdc.model.window import Window
from hjdc.problem.problem import Problem
from hjdc.training.streams import stream

_MARGIN = 1.04  # a fit is worst at its rim, so the rim lies a little outside the region
_UPSTREAM_SHARE = 0.3
_END_SHARE = 0.2  # of points at the window's end, from which the next one starts
_POOL = 2048


def wanted_points(problem: Problem, t: Tensor, seed: int, held_out: bool = False) -> Tensor:
    """A point for each time: from the region, or else from where ρ₀'s particles sweep."""
    x = problem.density.draw(len(t), seed, sobol=not held_out, held_out=held_out).to(t.device)
    if problem.region is not None:
        return x
    moves = (flow(problem.hamiltonian, launch(problem, x), 0.0, t, 1e-3).x - x).nan_to_num(0, 0, 0)
    # Half of them blend their move with another's, to reach the fans that particles leave empty.
    order, others = t.argsort(stable=True), torch.empty_like(moves)
    others[order] = moves[order.roll(1)]
    generator = torch.Generator().manual_seed(seed + 1)
    blend = (2 * torch.rand(len(t), 1, generator=generator, dtype=x.dtype) - 1).clamp(min=0)
    return x + moves.lerp(others, blend.to(x.device))


@dataclass
class Cover:
    problem: Problem
    edges: list[float]
    device: torch.device
    # For each window, positions at its start and end of paths that are wanted later.
    upstream: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def targets(self, k: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """n points and times for window k."""
        generator = torch.Generator().manual_seed(stream(seed, "times"))
        draws = torch.rand(3, n, generator=generator, dtype=torch.float64).to(self.device)
        phase = (draws[0] / (1 - _END_SHARE)).clamp(max=1)
        t = self.edges[k] + phase * (self.edges[k + 1] - self.edges[k])
        x = wanted_points(self.problem, t, seed)
        x = x.mean(0) + _MARGIN * (x - x.mean(0))
        if k in self.upstream:
            first, last = (ends[(draws[1] * len(ends)).long()] for ends in self.upstream[k])
            blur = 0.1 * spread(x) * torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x)
            passing = first.lerp(last, phase[:, None]) + blur
            x = passing.where((draws[2] < _UPSTREAM_SHARE)[:, None], x)
        return x, t

    def trace(self, windows: list[Window], tracers: list[Tracer], seed: int) -> float:
        """Follow wanted points back through a solution, and remember their paths.

        Returns the largest share of them that it finds outside the particles of a window.
        """
        x, outside = torch.empty(0, self.problem.dim, dtype=torch.float64, device=self.device), 0.0
        for k in reversed(range(len(windows))):
            t = x.new_full((_POOL,), self.edges[k + 1])
            if len(x):
                outside = max(outside, float(windows[k].extrapolates(x, t[:1]).double().mean()))
            # Paths of every age are kept, the older ones ever fewer.
            x = x[: _POOL * 4 // 5]
            fresh = wanted_points(self.problem, t[len(x) :], stream(seed, "upstream", k))
            generator = torch.Generator().manual_seed(stream(seed, "order", k))
            x = torch.cat([x, fresh])[torch.randperm(_POOL, generator=generator)]
            tracer = tracers[k]
            foot = tracer.back(x, windows[k](x, t[:1])[1], t, (tracer.steps + 1) // 2)[0].x
            # A rough solution can throw a path far off; that is no place to train.
            sane = ((foot - x.mean(0)) / spread(x)).abs().amax(-1) < 12
            if k + 1 < len(windows) and sane.any():
                self.upstream[k] = (foot[sane], x[sane])
            x = foot[sane]
        return outside
