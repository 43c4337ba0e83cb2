"""What samples show of a Hamiltonian's form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.flow.state import spread
from hjdc.problem.problem import Problem


@dataclass(frozen=True)
class Structure:
    separable: bool  # H = K(p, t) + V(x, t)
    autonomous: bool  # H does not depend on t
    homogeneous: bool  # H does not depend on x
    convex: bool  # in p
    concave: bool


def agree(a: Tensor, b: Tensor, tolerance: float = 1e-9) -> bool:
    """Equal up to rounding, wherever both are finite."""
    finite = a.isfinite() & b.isfinite()
    a, b = a.where(finite, 0), b.where(finite, 0)
    return bool(((a - b).abs() <= tolerance * (a.abs() + b.abs() + a.abs().mean())).all())


def probe_points(problem: Problem, device: torch.device | str = "cpu") -> tuple[Tensor, ...]:
    """x, p and t, spread over about the part of phase space that characteristics will visit."""
    generator = torch.Generator().manual_seed(0)
    x = problem.density.draw(512, seed=0).to(device)
    t = problem.T * torch.rand(len(x), generator=generator, dtype=x.dtype).to(device)
    p = problem.initial(x)[1]
    _, H_x, H_p = (v.nan_to_num(0, 0, 0) for v in problem.hamiltonian.derivatives(x, p, t))
    # Over a long horizon the initial rates say little: go no further than the cloud is wide.
    crossing = float(spread(x).norm() / (H_p.norm(dim=-1).mean() + 1e-300))
    reach = p.square().mean().sqrt() + min(problem.T, crossing) * H_x.square().mean().sqrt()
    noise = torch.randn(2, *x.shape, generator=generator, dtype=x.dtype).to(device)
    return x + 0.5 * spread(x) * noise[0], p + 0.5 * reach.where(reach > 0, 1.0) * noise[1], t


def structure(problem: Problem, device: torch.device | str = "cpu") -> Structure:
    x, p, t = probe_points(problem, device)
    derivatives, other_p = problem.hamiltonian.derivatives, p.roll(1, 0)
    H, H_x, H_p = derivatives(x, p, t)
    _, other_H_x, other_H_p = derivatives(x, other_p, t)
    # H is convex in p exactly when ∂H/∂p is monotone; nearby pairs show small dents.
    near_H_p = derivatives(x, p.lerp(other_p, 0.05), t)[2]
    bend = ((torch.stack([other_H_p, near_H_p]) - H_p) * (other_p - p)).sum(-1).nan_to_num()
    slack = 1e-9 * (H_p.norm(dim=-1) * (other_p - p).norm(dim=-1)).nan_to_num() + 1e-300
    return Structure(
        separable=agree(H_x, other_H_x) and agree(H_p, derivatives(x.roll(1, 0), p, t)[2]),
        autonomous=agree(H, derivatives(x, p, t.roll(1))[0]),
        homogeneous=not H_x.nan_to_num().any(),
        convex=bool((bend >= -slack).all()),
        concave=bool((bend <= slack).all()),
    )
