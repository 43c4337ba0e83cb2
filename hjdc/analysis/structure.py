"""What samples show of a Hamiltonian's form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.base.workers import chunks
from hjdc.functions import steepest_change
from hjdc.ode import momentum_scale, spread
from hjdc.problem import Hamiltonian, Problem

_SCAN_TIMES, _SCAN_NUMBERS = 2**15, 2**22  # in many dimensions, a scan has fewer times
_RETREATS = 30  # halvings of a point's move out of the domain
_UNSEEN_SHARE = 1e-3  # of H's whole change in time: more than this must not hide between samples


@dataclass(frozen=True)
class Structure:
    separable: bool  # H = K(p, t) + V(x, t)
    autonomous: bool  # H does not depend on t
    homogeneous: bool  # H does not depend on x
    convex: bool  # in p
    concave: bool

    @property
    def has_straight_paths(self) -> bool:
        return self.homogeneous and self.autonomous


def agree(a: Tensor, b: Tensor, tolerance: float = 1e-9) -> bool:
    """Equal up to rounding, wherever both are finite."""
    finite = a.isfinite() & b.isfinite()
    a, b = a.where(finite, 0), b.where(finite, 0)
    return bool(((a - b).abs() <= tolerance * (a.abs() + b.abs() + a.abs().mean())).all())


def probe_points(problem: Problem, device: torch.device | str = "cpu") -> tuple[Tensor, ...]:
    """x, p and t, spread over about the part of phase space that characteristics will visit."""
    generator = torch.Generator().manual_seed(0)
    x = problem.density.draw(512, seed=0).to(device)
    T = problem.T if math.inf > problem.T else 1.0
    t = T * torch.rand(len(x), generator=generator, dtype=x.dtype).to(device)
    p = problem.initial(x)[1]
    if not problem.system.has_hamiltonian:  # then there are no characteristics to follow
        return x, p, t
    width = spread(x)
    _, H_x, H_p = (v.nan_to_num(0, 0, 0) for v in problem.hamiltonian.derivatives(x, p, t))
    # Over a long horizon the initial rates say little: go no further than the cloud is wide.
    crossing = float(1 / ((H_p / width).square().mean(-1).sqrt().mean() + 1e-300))
    reach = momentum_scale(width, p.abs() + min(T, crossing) * H_x.abs())
    noise = torch.randn(2, *x.shape, generator=generator, dtype=x.dtype).to(device)
    moves = 0.5 * torch.stack([width, reach])[:, None] * noise
    for _ in range(_RETREATS):  # H may be defined only near where the particles start, as for p > 0
        y, q = x + moves[0], p + moves[1]
        is_inside = (problem.hamiltonian(y, q, t) + problem.g(y)).isfinite()
        if is_inside.all():
            break
        moves = moves.where(is_inside[:, None], moves / 2)
    return y, q, t


def switches(H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor) -> bool:
    """Whether ∂H/∂p jumps across a surface in p, as under a bang-bang control."""
    x, p, t = x[:64], p[:64], t[:64]
    _, before, after = steepest_change(lambda q: H.derivatives(x, q, t)[2], p, -p.roll(1, 0))
    jump, size = ((v * (p + p.roll(1, 0))).sum(-1).abs() for v in (after - before, before))
    return bool((jump > 1e-3 * size.nanmean()).any())


def structure(H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor, is_autonomous: bool) -> Structure:
    """From the probe's points. `is_autonomous` is what a scan of time found, at a few of them."""
    other_p = p.roll(1, 0)
    energy, H_x, H_p = H.derivatives(x, p, t)
    _, other_H_x, other_H_p = H.derivatives(x, other_p, t)
    elsewhere = H.derivatives(x.roll(1, 0), p, t)
    # H is convex in p exactly when ∂H/∂p is monotone; nearby pairs show small dents.
    near_H_p = H.derivatives(x, p.lerp(other_p, 0.05), t)[2]
    bend = ((torch.stack([other_H_p, near_H_p]) - H_p) * (other_p - p)).sum(-1).nan_to_num()
    slack = 1e-9 * (H_p.norm(dim=-1) * (other_p - p).norm(dim=-1)).nan_to_num() + 1e-300
    return Structure(
        separable=agree(H_x, other_H_x) and agree(H_p, elsewhere[2]),
        autonomous=is_autonomous and agree(energy, H.derivatives(x, p, t.roll(1))[0]),
        homogeneous=not H_x.nan_to_num().any() and agree(energy, elsewhere[0]),
        convex=bool((bend >= -slack).all()),
        concave=bool((bend <= slack).all()),
    )


def time_breaks(function: Callable[[Tensor], Tensor], T: float, work: int) -> list[float] | None:
    """Times that cut [0, T] into pieces on which nine samples show all that a function does.

    Any integrator, adaptive or not, steps over a pulse that none of its samples meets. The function
    gives (k, n) for n times, at the `work` of so many numbers each. None if it does not change.
    """
    size = min(max(2 ** int(math.log2(_SCAN_NUMBERS / work)), 1024), _SCAN_TIMES)
    times = torch.linspace(0, T, size + 1, dtype=torch.float64, device="cpu")
    parts = [function(times[part]) for part in chunks(size + 1, work)]
    values = torch.cat(parts, 1).nan_to_num(0, 0, 0)
    change = values.amax(1) - values.amin(1)
    varies = change > 1e-9 * values.abs().amax(1)
    if not varies.any():
        return None
    values = values[varies] / change[varies, None]
    breaks = set[int]()
    span = size
    is_open = torch.ones(1, dtype=torch.bool, device=values.device)
    while span > 8 and is_open.any():
        pieces = values.unfold(1, span + 1, span)
        powers = torch.linalg.vander(torch.linspace(-1, 1, span + 1).to(values), N=9)
        weights = torch.linalg.solve(powers[:: span // 8].T, powers.T)
        miss = (pieces[..., :: span // 8] @ weights - pieces).abs().amax((0, 2))
        is_open &= miss > _UNSEEN_SHARE
        breaks.update((is_open.nonzero()[:, 0] * span + span // 2).tolist())
        is_open = is_open.repeat_interleave(2)
        span = span // 2
    return times[sorted(breaks)].tolist()
