"""Where a marching window must be accurate: the wanted points, and those their paths come from."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.prepared import Prepared, wanted_points
from hjdc.model.window import Window
from hjdc.ode.state import spread
from hjdc.pointwise.semi_lagrangian import SemiLagrangian
from hjdc.solving import tuning
from hjdc.solving.methods.march.distant import DistantPaths
from hjdc.streams import stream


@dataclass
class Cover:
    problem: Prepared
    edges: tuple[float, ...]
    distant: DistantPaths | None
    # For each window, positions at its start and end of paths that are wanted later.
    upstream: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def targets(self, k: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """n points and times for window k."""
        generator = torch.Generator().manual_seed(stream(seed, "times"))
        draws = torch.rand(3, n, generator=generator, dtype=torch.float64).to(self.problem.device)
        phase = (draws[0] / (1 - tuning.END_SHARE)).clamp(max=1)
        t = self.edges[k] + phase * (self.edges[k + 1] - self.edges[k])
        x = wanted_points(self.problem, t, seed)
        x = x.mean(0) + tuning.MARGIN * (x - x.mean(0))
        known = [self.upstream[k]] if k in self.upstream else []
        known += [self.distant.passing(*self.edges[k : k + 2])] if self.distant else []
        if known := [pair for pair in known if len(pair[0])]:
            joined = map(torch.cat, zip(*known, strict=True))
            first, last = (ends[(draws[1] * len(ends)).long()] for ends in joined)
            blur = (
                tuning.UPSTREAM_BLUR
                * spread(x)
                * torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x)
            )
            passing = first.lerp(last, phase[:, None]) + blur
            x = passing.where((draws[2] < tuning.UPSTREAM_SHARE)[:, None], x)
        return x, t

    def trace(self, windows: list[Window], schemes: list[SemiLagrangian], seed: int) -> float:
        """Follow wanted points back through a solution, and remember their paths.

        Returns the largest share of them that it finds outside the particles of a window.
        """
        x, outside = (
            torch.empty(0, self.problem.dim, dtype=torch.float64, device=self.problem.device),
            0.0,
        )
        pool = tuning.UPSTREAM_PATHS
        for k in progress.counted("upstream", range(len(windows))[::-1]):
            t = x.new_full((pool,), self.edges[k + 1])
            if len(x):
                outside = max(outside, float(windows[k].extrapolates(x, t[:1]).double().mean()))
            # Paths of every age are kept, the older ones ever fewer.
            x = x[: pool * 4 // 5]
            fresh = wanted_points(self.problem, t[len(x) :], stream(seed, "upstream", k))
            generator = torch.Generator().manual_seed(stream(seed, "order", k))
            x = torch.cat([x, fresh])[torch.randperm(pool, generator=generator)]
            scheme = schemes[k]
            foot = scheme.back(x, windows[k](x, t[:1])[1], t, (scheme.steps + 1) // 2)[0].x
            sane = ((foot - x.mean(0)) / spread(x)).abs().amax(-1) < tuning.FARTHEST_UPSTREAM
            if k + 1 < len(windows) and sane.any():
                self.upstream[k] = (foot[sane], x[sane])
            x = foot[sane]
        return outside
