"""Where the answer is wanted."""

import torch
from torch import Tensor

from hjdc.flow.reference import flow
from hjdc.flow.state import launch
from hjdc.problem.problem import Problem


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
