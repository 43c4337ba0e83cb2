"""The value of a stopping problem between two bounds, neither of which trusts ψ.

Any rule for stopping costs at least u. And for any martingale M that starts at 0, u is at least
E min (the cost of stopping at k, less Mₖ), where the minimum knows the whole path (Rogers, 2002;
Haugh and Kogan, 2004). Here M sums the surprises of ψ, which closes the gap as ψ nears u.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hjdc.checking import Finding
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.ends import distance
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler

_WORK, _PATHS = 4e6, (256, 4096)  # evaluations of ψ; and the fewest and the most paths
_SIBLINGS = (16, 128)  # for short and for long steps. Their noise only widens the gap
_ERRORS = 2  # standard errors, by which both bounds are widened


class Bounds(Finding):
    """On the mean of u over starts x, with the whole horizon to go."""

    metrics = ("value_lower_bound", "value_upper_bound")

    def __init__(self, bellman: Bellman, x: Tensor) -> None:
        motion, problem = bellman.motion, bellman.motion.problem
        siblings, generator = _SIBLINGS[bool(problem.system.sample_time)], torch.Generator()
        generator.manual_seed(0)
        duration = Sampler(bellman).duration if problem.infinite_horizon else problem.T
        count = round(duration / motion.h)
        n = min(max(int(_WORK / siblings / count), _PATHS[0]), _PATHS[1])
        x = x[torch.arange(n) % len(x)]
        t, h = torch.full_like(x[:, 0], problem.T), torch.full_like(x[:, 0], motion.h)
        is_allowed = distance(problem.original, x, t) <= 0
        # `level` is the cost so far plus ψ, less M.
        level, lower, upper = 0 * t, t + math.inf, t + math.nan
        for k in range(count + 1):
            weight = math.exp(-problem.discount * k * motion.h)
            going_on, g = bellman.fit(x, t)[0], problem.g(x)
            going_on = going_on.where(t > 0, g)
            stops = is_allowed & bellman.ends.prefers(g, going_on)
            value = g.where(stops, going_on)
            if not k:
                self.value = level = value
            here = level + weight * (g - value) if k < count else level
            lower = lower.minimum(here).where(is_allowed | (k == count), lower)
            upper = here.where(upper.isnan() & (stops | (k == count)), upper)
            if k == count:
                break
            c = bellman.control(x, t)
            expected = bellman.expected(x, c, t, h, bellman.shocks(n, siblings, generator))
            level = level + weight * (expected - value)
            nearness, z = (
                bellman.nearness(x, c, t, h),
                torch.randn(n, motion.size, generator=generator),
            )
            x, t = motion.advance(x, c, t, h, z.to(x))[0], motion.later(t, h)
            chance = bellman.chance_to_stop(*nearness, x, t)
            is_allowed = torch.rand(n, generator=generator).to(x) < chance
        self.mean = float(self.value.mean())
        self.value_lower_bound = self._widened(lower, -1)
        self.value_upper_bound = self._widened(upper, 1)
        self.caveat = " The lower one is for this control." * bool(problem.system.controls)
        self.caveat += " Both take ψ for the far future." * problem.infinite_horizon

    def _widened(self, samples: Tensor, side: int) -> float:
        gaps = (samples - self.value)[samples.isfinite()]
        return self.mean + float(gaps.mean() + side * _ERRORS * gaps.std() / math.sqrt(len(gaps)))

    def sentences(self) -> Iterator[str]:
        yield (
            f"Over the test starts, ψ has the mean {self.mean:.5g}, and that of u lies between the "
            f"bounds {self.value_lower_bound:.5g} and {self.value_upper_bound:.5g}.{self.caveat}"
        )
