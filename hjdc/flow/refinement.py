"""True values of u and ∇u, from a fitted guess. Each returns them with a flag of convergence."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc import progress
from hjdc.flow.envelope import Tracer, guesses_around, rounded_if_cornered
from hjdc.flow.integrators import RK4, Euler
from hjdc.flow.prepared import Prepared
from hjdc.flow.shooting import PATIENT, Patience, Shooter, flow_exponents, phase_units
from hjdc.flow.state import State, spread

Fit = Callable[[Tensor, Tensor], tuple[Tensor, ...]]  # x, t -> ψ, ∇ψ
Result = tuple[Tensor, Tensor, Tensor]
_SEGMENT_GROWTH, _MOST_SEGMENTS = 1.5, 1000  # e-foldings, over which Newton still converges


def _shooter(
    problem: Prepared, fit: Fit, x: Tensor, t: Tensor, tolerance: float, patience: Patience
) -> Shooter:
    sample = problem.density.draw(256, seed=0).to(x)
    p = fit(x, t)[1]
    unit = phase_units(spread(sample), torch.cat([p, problem.initial(sample)[1]]))
    exponents = flow_exponents(problem.hamiltonian, x, p, t, unit).real
    growth = float(exponents.amax(-1).quantile(0.7) * t.max())
    segments = min(max(math.ceil(growth / _SEGMENT_GROWTH), 1), _MOST_SEGMENTS)
    return Shooter(problem, segments, unit, tolerance, patience)


def _shoot(shooter: Shooter, fit: Fit, x: Tensor, p: Tensor, t: Tensor) -> tuple[State, Tensor]:
    return shooter.solve(shooter.guess(lambda x, t: fit(x, t)[1], x, p, t), t)


def refine(
    problem: Prepared,
    kind: str,
    fit: Fit,
    x: Tensor,
    t: Tensor,
    tolerance: float,
    patience: Patience = PATIENT,
) -> Result:
    """For a solution of this kind."""
    with torch.no_grad(), progress.stage("shooting"):
        if not len(x):
            return t, x, t > 0
        problem.hamiltonian.only.compile()
        shooter = _shooter(problem, fit, x, t, tolerance, patience)
        return (_least_action if kind == "viscosity" else _nearest)(problem, shooter, fit, x, t)


def _nearest(problem: Prepared, shooter: Shooter, fit: Fit, x: Tensor, t: Tensor) -> Result:
    """The characteristic that the fit leads to. Where none is found, the fit itself."""
    value, gradient = fit(x, t)
    end, converged = _shoot(shooter, fit, x, gradient, t)
    return end.action.where(converged, value), end.p.where(converged[:, None], gradient), converged


def _least_action(problem: Prepared, shooter: Shooter, fit: Fit, x: Tensor, t: Tensor) -> Result:
    """The viscosity solution: the least action over several guesses (greatest, for concave H)."""
    (value, gradient), sign = fit(x, t), 1 if problem.form.convex else -1
    width = shooter.unit[: problem.dim]
    guesses = guesses_around(lambda y: fit(y, t)[1], x, 0.3 * width, count=4, seed=0)
    least, best_p = torch.full_like(t, math.inf), gradient
    bound = None
    if shooter.segments == 1:  # over longer horizons a single backward path is unstable
        bound = _descended(problem if sign > 0 else problem.mirrored(), x, t, sign, guesses)
        guesses.append(sign * bound.p)
    # In one batch, since the slowest point sets the time.
    ends, done = _shoot(
        shooter, fit, x.repeat(len(guesses), 1), torch.cat(guesses), t.repeat(len(guesses))
    )
    for rows in torch.arange(len(done), device=x.device).split(len(x)):
        end, converged = ends.take(rows), done[rows]
        lower = converged & (sign * end.action < least)
        least, best_p = (sign * end.action).where(lower, least), end.p.where(lower[:, None], best_p)
    converged = least.isfinite()
    if bound is not None:
        # In a fan no characteristic starts smoothly on g, and only the descent finds the value.
        margin = 1e-5 * (shooter.unit[0] * shooter.unit[problem.dim] + bound.action.abs())
        undercut = bound.action < least - margin
        least, best_p = (
            bound.action.where(undercut, least),
            best_p.where(~undercut[:, None], sign * bound.p),
        )
        converged &= ~undercut
    return (sign * least).where(least.isfinite(), value), best_p, converged


def _descended(problem: Prepared, x: Tensor, t: Tensor, sign: int, guesses: list[Tensor]) -> State:
    H, form = rounded_if_cornered(problem), problem.form
    H.only.compile()
    steps = 1 if form.homogeneous and form.autonomous else 24
    tracer = Tracer(H, problem.initial, 0.0, Euler() if steps == 1 else RK4(), steps)
    starts = [*(sign * p for p in guesses), problem.initial(x)[1], torch.zeros_like(x)]
    return tracer.least(x, starts, t, iterations=90 if steps == 1 else 15)
