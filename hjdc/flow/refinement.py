"""True values of u and ∇u, from a fitted guess. Each returns them with a flag of convergence."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.flow.envelope import Tracer, guesses_around, rounded_if_cornered
from hjdc.flow.integrators import RK4, Euler
from hjdc.flow.shooting import Shooter, flow_exponents, phase_units
from hjdc.flow.state import State, spread
from hjdc.flow.structure import probe_points, structure
from hjdc.problem.problem import Problem

Fit = Callable[[Tensor, Tensor], tuple[Tensor, ...]]  # x, t -> ψ, ∇ψ
Result = tuple[Tensor, Tensor, Tensor]


def _shooter(problem: Problem, fit: Fit, x: Tensor, t: Tensor, tolerance: float) -> Shooter:
    sample = problem.density.draw(256, seed=0).to(x)
    p = fit(x, t)[1]
    unit = phase_units(spread(sample), torch.cat([p, problem.initial(sample)[1]]))
    exponents = flow_exponents(problem.hamiltonian, x, p, t, unit).real
    growth = float(exponents.amax(-1).quantile(0.7) * t.max())
    return Shooter(problem, min(max(math.ceil(growth / 1.5), 1), 1000), unit, tolerance)


def _shoot(shooter: Shooter, fit: Fit, x: Tensor, p: Tensor, t: Tensor) -> tuple[State, Tensor]:
    return shooter.solve(shooter.guess(lambda x, t: fit(x, t)[1], x, p, t), t)


def nearest(problem: Problem, fit: Fit, x: Tensor, t: Tensor, tolerance: float) -> Result:
    """The characteristic that the fit leads to. Where none is found, the fit itself."""
    value, gradient = fit(x, t)
    if not len(x):
        return value, gradient, value > 0
    end, converged = _shoot(_shooter(problem, fit, x, t, tolerance), fit, x, gradient, t)
    return end.action.where(converged, value), end.p.where(converged[:, None], gradient), converged


def least_action(problem: Problem, fit: Fit, x: Tensor, t: Tensor, tolerance: float) -> Result:
    """The viscosity solution: the least action over several guesses (greatest, for concave H)."""
    value, gradient = fit(x, t)
    if not len(x):
        return value, gradient, value > 0
    sign = 1 if structure(problem, x.device).convex else -1
    shooter = _shooter(problem, fit, x, t, tolerance)
    width = shooter.unit[: problem.dim]
    guesses = guesses_around(lambda y: fit(y, t)[1], x, 0.3 * width, count=4, seed=0)
    least, best_p = torch.full_like(t, math.inf), gradient
    bound = None
    if shooter.segments == 1:  # over longer horizons a single backward path is unstable
        bound = _descended(problem if sign > 0 else problem.mirrored(), x, t, sign, guesses)
        guesses.append(sign * bound.p)
    for p in guesses:
        end, converged = _shoot(shooter, fit, x, p, t)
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


def _descended(problem: Problem, x: Tensor, t: Tensor, sign: int, guesses: list[Tensor]) -> State:
    H = rounded_if_cornered(problem.hamiltonian, *probe_points(problem, x.device))
    form = structure(problem, x.device)
    steps = 1 if form.homogeneous and form.autonomous else 24
    tracer = Tracer(H, problem.initial, 0.0, Euler() if steps == 1 else RK4(), steps)
    starts = [*(sign * p for p in guesses), problem.initial(x)[1], torch.zeros_like(x)]
    return tracer.least(x, starts, t, iterations=90 if steps == 1 else 15)
