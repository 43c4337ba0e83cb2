"""Where a marching window must be accurate: the wanted points, and those their paths come from."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjdc.analysis import Prepared, wanted_points
from hjdc.base.streams import stream
from hjdc.base.workers import concatenated
from hjdc.methods.march import tuning
from hjdc.methods.march.distant import DistantPaths
from hjdc.model import Window
from hjdc.ode import spread
from hjdc.paths import SemiLagrangian
from hjdc.solving import FARTHEST_UPSTREAM, UPSTREAM_SHARE, Starts


@dataclass
class Cover:
    problem: Prepared
    edges: tuple[float, ...]
    distant: DistantPaths | None
    # For each window, positions at its start and end of paths that are wanted later.
    upstream: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def targets(self, k: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """n points and times for window k."""
        starts = Starts(self.problem, n, seed)
        start, end = self.edges[k : k + 2]
        phase = starts.phases()
        t = start + phase * (end - start)
        x = starts.points(t)
        known = [self.upstream[k]] if k in self.upstream else []
        known += [self.distant.passing(start, end)] if self.distant else []
        if not any(len(first) for first, _ in known):
            return x, t
        first, last = concatenated(known)
        rows = (starts.uniform() * len(first)).long()
        is_upstream = starts.uniform() < UPSTREAM_SHARE
        noise = torch.randn(x.shape, generator=starts.generator, dtype=x.dtype).to(x)
        passing = first[rows].lerp(last[rows], phase[:, None])
        passing = passing + tuning.UPSTREAM_BLUR * spread(x) * noise
        return passing.where(is_upstream[:, None], x), t

    def trace(self, windows: list[Window], schemes: list[SemiLagrangian], seed: int) -> float:
        """Follow wanted points back through a solution, and remember their paths.

        Returns the largest share of them that it finds outside the particles of a window.
        """
        x = self.problem.probe[0][:0]
        pool, outside = tuning.UPSTREAM_PATHS, 0.0
        for k in range(len(windows))[::-1]:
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
            sane = ((foot - x.mean(0)) / spread(x)).abs().amax(-1) < FARTHEST_UPSTREAM
            if k + 1 < len(windows) and sane.any():
                self.upstream[k] = (foot[sane], x[sane])
            x = foot[sane]
        return outside
