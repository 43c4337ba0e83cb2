"""By how much ψ fails the equation with noise, from differences of ψ and ∇ψ.

Under a law with the velocity b and the running cost L, the defect is

    L + b·∇ψ + ½ tr(σσᵀ∇²ψ) − ψ_t − ρψ,

which for ψ's own law is minus the residual of the equation. The trace is a sum of second
differences along columns of σ, or along random sums of them (Hutchinson, 1989). No Hessian is
formed.
"""

import functools

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.workers import chunks, in_batches
from hjdc.functions import Replay, differentiate
from hjdc.ode import Fitted, length, spread

# For a ψ that changes within a time h, differences span these shares of h and of √h. Shorter ones
# would drown in a network's rounding. Neither moves a coordinate by more than so many widths.
_LAG, _PROBE, _FARTHEST = 1 / 64, 1 / 12, 0.03


def random_probes(count: int, like: Tensor, columns: int, generator: torch.Generator) -> Tensor:
    """Vectors w (count, n, columns) whose Σwwᵀ is I on average, and exactly if all get one."""
    owns = torch.arange(columns) % count == torch.arange(count)[:, None]
    signs = 2 * torch.randint(2, (len(like), columns), generator=generator) - 1
    return owns.to(like)[:, None] * signs.to(like)


@functools.lru_cache(4)
def noise_slope(problem: Prepared) -> Replay:
    """Of x, t, increments ΔW and a costate p: the gradient in x of p·σΔW."""
    noise, (x, p, t) = problem.noise, problem.probe
    assert noise is not None

    def slope(x: Tensor, t: Tensor, increments: Tensor, p: Tensor) -> tuple[Tensor]:
        return (differentiate(lambda y: (p * noise.kick(y, t, increments)).sum(-1), x)[1],)

    increments = torch.arange(len(x) * noise.size).to(x).sin().view(len(x), -1)
    return problem.replay("The noise", slope, x, t, increments, p)


def defect(
    problem: Prepared,
    fit: Fitted,
    x: Tensor,
    t: Tensor,
    shift: Tensor | float,
    probes: Tensor,
    h: Tensor,
    width: Tensor,
) -> tuple[Tensor, Tensor]:
    """It (n,) and its gradient with the inputs held, for the law that acts on ∇ψ + shift."""
    noise, count = problem.noise, len(probes)
    assert noise is not None
    value, gradient = fit(x, t)
    p = gradient + shift
    energy, H_x, H_p = problem.hamiltonian.derivatives(x, p, t)
    lag = (_LAG * h).minimum(_FARTHEST / (H_p / width).abs().amax(-1))
    move = -H_p.nan_to_num(0, 0, 0) * lag[:, None] / 2

    many_x, many_t, probes = x.repeat(count, 1), t.repeat(count), probes.flatten(0, 1)
    kicks = noise.kick(many_x, many_t, probes)
    size = (_PROBE * h.sqrt().repeat(count)).minimum(_FARTHEST / (kicks / width).abs().amax(-1))
    offsets = (size[:, None] * kicks).nan_to_num(0, 0, 0)
    values, gradients = fit(
        torch.cat([x + move, many_x + offsets, x - move, many_x - offsets]),
        torch.cat([t - lag / 2, many_t, t + lag / 2, many_t]),
    )
    values, gradients = (v.unflatten(0, (2, 1 + count, len(x))) for v in (values, gradients))

    size, (ahead, behind) = size.view(count, -1, 1), gradients[:, 1:]
    bent = (ahead - behind) / (2 * size)  # ∇²ψ·σw
    trace = (kicks.view_as(bent) * bent).sum((0, 2))
    trace_slope = ((ahead + behind - 2 * gradient) / size.square()).sum(0)
    if not noise.is_additive:
        (slope,) = noise_slope(problem)((0,), many_x, many_t, probes, bent.flatten(0, 1))
        trace_slope += 2 * slope.reshape_as(bent).sum(0)

    running = (p * H_p).sum(-1) - energy
    along = (values[0, 0] - values[1, 0]) / lag
    along_slope = (gradients[0, 0] - gradients[1, 0]) / lag[:, None]
    return (
        running + along + trace / 2 - problem.discount * value,
        -H_x + along_slope + trace_slope / 2 - problem.discount * gradient,
    )


def noisy_residual(problem: Prepared, fit: Fitted, x: Tensor, t: Tensor) -> Tensor:
    """|∇(ψ_t + ρψ + H − ½ tr(σσᵀ∇²ψ))| (n,), with the whole trace. ψ must be in float64."""
    assert problem.noise is not None
    columns, width, t = problem.noise.size, spread(problem.probe[0]), t.expand(len(x))

    def residual(rows: slice) -> tuple[Tensor]:
        probes = random_probes(columns, t[rows], columns, torch.Generator().manual_seed(0))
        h = torch.full_like(t[rows], 1e-4 * problem.T)
        return (length(defect(problem, fit, x[rows], t[rows], 0.0, probes, h, width)[1]),)

    return in_batches(residual, chunks(len(x), columns * x.shape[1]), problem.is_traced)[0]
