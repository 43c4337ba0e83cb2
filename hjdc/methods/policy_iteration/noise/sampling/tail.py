"""The error of ψ where an endless path is left, by aggregation (Bertsekas and Castañon, 1989).

A path of some hundred steps does not outlast a small discount, or a rare leap between two wells.
Those slow parts of the error are nearly constant over large cells. So the paths tell how cells
pass it on to each other, and a linear system sums that for all time.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler

_CELLS, _FAR = 48, 0.002  # the latter is a share of the nodes
_LEAK = 0.05  # of what a cell passes on: without a discount, it may be that none of its paths stops


def tail_of(sampler: Sampler, x: Tensor, seed: int) -> Callable[[Tensor], Tensor] | None:
    """From paths that start at x. None if the horizon is finite."""
    bellman, problem = sampler.bellman, sampler.bellman.motion.problem
    if not problem.infinite_horizon:
        return None
    if not (problem.discount or problem.system.free_time):  # at rest, nothing more is paid
        return lambda y: -bellman.going_on(y, torch.full_like(y[:, 0], problem.T))
    plain = Sampler(bellman, is_wary=sampler.is_wary)
    nodes = plain.corrections(x, torch.full_like(x[:, 0], problem.T), seed)
    nodes = nodes.take((nodes.place % 4 == 0) & (2 * nodes.elapsed <= sampler.duration))
    if bellman.motion.is_an_option:
        # It has no slow error to sum. But far out ψ could vouch for itself, like a bubble.
        low, high = nodes.x.quantile(x.new_tensor([_FAR, 1 - _FAR]), 0)
        least = problem.g(nodes.x).min().clamp(max=0)

        def psi(y: Tensor) -> Tensor:
            return bellman.going_on(y, torch.full_like(y[:, 0], problem.T))

        return lambda y: psi(y.clamp(low, high)).clamp(min=least) - psi(y)
    generator, width = torch.Generator().manual_seed(seed), bellman.motion.width
    picks = torch.randperm(len(nodes.x), generator=generator)[:_CELLS]
    centres = nodes.x[picks.to(x.device)] / width

    def cells(y: Tensor) -> Tensor:
        return torch.cdist(y.detach() / width, centres).argmin(1)

    here, there, size = cells(nodes.x), cells(nodes.end), len(centres)
    counts = here.bincount(minlength=size).clamp(min=1)
    passed = x.new_zeros(size, size).index_put((here, there), nodes.carry, accumulate=True)
    own = x.new_zeros(size).index_add(0, here, nodes.value)
    errors = torch.linalg.solve(counts.diag() - (1 - _LEAK * (not problem.discount)) * passed, own)
    return lambda y: errors[cells(y)]
