"""The best input of a set, where no formula gives it: by a sample, and then axis by axis.

It makes the same operations whatever the numbers, so it can be traced and exported.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.problem.input_sets import Box

Gain = Callable[[Tensor], Tensor]  # inputs (n, K, m) -> (n, K)
_SAMPLES, _SCAN = 32, 16  # of several inputs together; and over the whole range of one
_REFINEMENTS = (1 / 32, 1 / 128)  # spacings in radii: the gain is then off by 1e-4 of its range


def spread_over(size: int, n: int) -> Tensor:
    """n points of the cube [−1, 1]^size, evenly spread, and symmetric about its centre."""
    cells = torch.quasirandom.SobolEngine(size).draw(n // 2, dtype=torch.float64)
    half = 2 * cells - 1 + 1 / n
    return torch.cat([half, -half])


def _best(inputs: Box, gain: Gain, candidates: Tensor) -> Tensor:
    """The first best (n, 1, m) of candidates in the unit set. Exports have no argmax."""
    gains = gain(inputs.at(candidates))
    gains = gains.where(gains == gains, -1e300)
    ranks = torch.arange(gains.shape[1]).to(gains)
    first = ranks.where(gains == gains.amax(1, True), len(ranks)).amin(1, True)
    return candidates.where((ranks == first)[..., None], 0).sum(1, True)


class InputSearch:
    def __init__(self, inputs: Box) -> None:
        self.inputs, size = inputs, inputs.size
        self._axes = torch.eye(size, dtype=torch.float64)
        self._samples = torch.zeros(1, size, dtype=torch.float64)
        if size > 1:
            self._samples = torch.cat([self._samples, spread_over(size, _SAMPLES)])

    def __call__(self, gain: Gain, like: Tensor) -> Tensor:
        """The inputs (n, m) of the greatest gain, for as many points as `like` (n,) has."""
        inputs = self.inputs
        z = inputs.within_unit_set(self._samples.to(like)) + 0 * like[:, None, None]
        z = _best(inputs, gain, z) if inputs.size > 1 else z
        # The two ends of an angle's range would tie, so the scan leaves them to the refinement.
        scan = ((2 * torch.arange(_SCAN) + 1) / _SCAN - 1).to(like)[:, None]
        nudges = like.new_tensor([0, -1, 1, -2, 2])[:, None]
        for spacing in (None, *_REFINEMENTS):
            for axis in self._axes.to(like):
                if spacing:
                    tried = z + spacing * nudges * axis
                else:
                    tried = torch.cat([z, z * (1 - axis) + scan * axis], 1)
                z = _best(inputs, gain, inputs.within_unit_set(tried))
        return inputs.at(z[:, 0])
