"""Drawing the points and times at which labels are to be found."""

import torch
from torch import Tensor

from hjdc.analysis import Prepared, wanted_points
from hjdc.base.streams import stream

_MARGIN = 1.04  # a fit is worst at its rim, so the rim lies a little outside the region
_END_SHARE = 0.2  # of a window's points lie at its end, from which the next one starts
UPSTREAM_SHARE = 0.3  # of them lie outside, on paths that are wanted at later times
FARTHEST_UPSTREAM = 12  # widths: a rough solution can throw a path far off, where none will go


class Starts:
    """n of them, from the random streams of one seed."""

    def __init__(self, problem: Prepared, n: int, seed: int) -> None:
        self.problem, self.n, self.seed = problem, n, seed
        self.generator = torch.Generator().manual_seed(stream(seed, "times"))

    def uniform(self, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.rand(self.n, generator=self.generator, dtype=dtype).to(self.problem.device)

    def phases(self) -> Tensor:
        """Times within a window, from 0 to 1."""
        return (self.uniform() / (1 - _END_SHARE)).clamp(max=1)

    def points(self, t: Tensor) -> Tensor:
        """From where the answer is wanted at these times, and a little beyond."""
        return self.problem.density.widened(wanted_points(self.problem, t, self.seed), _MARGIN)
