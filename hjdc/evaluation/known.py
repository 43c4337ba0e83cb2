"""Closed-form answers. Each is used only if the problem at hand proves to have its form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hjdc.flow.envelope import rounded_if_cornered
from hjdc.flow.state import State, launch, rates, spread
from hjdc.flow.structure import agree, probe_points, structure
from hjdc.problem.problem import Problem

Answer = Callable[[Tensor, float], tuple[Tensor, Tensor]]  # x, t -> u, ∇u


def closed_form(problem: Problem, kind: str, device: torch.device) -> Answer | None:
    if kind == "viscosity":
        return _hopf_lax(problem, device)
    return _linear_quadratic(problem, device)


def linearise(function: Callable[[Tensor], Tensor], at: Tensor, steps: Tensor) -> Tensor:
    """The Jacobian (out, in) of a function of rows, by central differences."""
    return (function(at + steps.diag()) - function(at - steps.diag())).T / (2 * steps)


def riccati(generator: Tensor, hessian: Tensor, t: float) -> Tensor:
    """∇²u(t) under the linear flow d(x, p)/dt = generator·(x, p), in steps that stay in range."""
    steps = max(1, math.ceil(t * float(torch.linalg.eigvals(generator).real.max()) / 2))
    advance, d = torch.linalg.matrix_exp(generator * t / steps), len(hessian)
    for _ in range(steps):
        X, P = (advance[:, :d] + advance[:, d:] @ hessian).split(d)
        hessian = torch.linalg.solve_ex(X.T, P.T).result
    return hessian


def _affine(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor | None:
    """The function's matrix, if it is affine on and well beyond these points."""
    centre = points.mean(0)
    matrix = linearise(function, centre, spread(points))
    far = centre + (points - centre) * torch.logspace(0, 2, len(points)).to(points)[:, None]
    change = function(far) - function(centre[None])
    return matrix if change.isfinite().all() and agree(change, (far - centre) @ matrix.T) else None


def _linear_quadratic(problem: Problem, device: torch.device) -> Answer | None:
    """Quadratic H and g: the harmonic oscillator's ½cot(t + π/4)|x|², and the pendulum's PX⁻¹x."""
    (x, p, _), d = probe_points(problem, device), problem.dim

    def velocity(z: Tensor) -> Tensor:
        _, H_x, H_p = problem.hamiltonian.derivatives(z[:, :d], z[:, d:], z.new_zeros(len(z)))
        return torch.cat([H_p, -H_x], -1)

    generator = _affine(velocity, torch.cat([x, p], -1))
    start = _affine(lambda y: problem.initial(y)[1], x)
    if generator is None or start is None or not structure(problem, device).autonomous:
        return None

    # The characteristic from the origin carries the linear and constant terms.
    origin = launch(problem, 0 * x[:1])
    first = torch.cat([origin.x[0], origin.p[0], x.new_ones(1)])
    drift = velocity(0 * first[None, :-1]).T
    affine = torch.nn.functional.pad(torch.cat([generator, drift], 1), (0, 0, 0, 1))
    size = 16 + math.ceil(2 * problem.T * float(torch.linalg.eigvals(generator).abs().max()))
    nodes, weights = (x.new_tensor(v) for v in np.polynomial.legendre.leggauss(min(size, 500)))

    def centre(t: float) -> State:
        times = torch.cat([(nodes + 1) / 2, nodes.new_ones(1)]) * t
        z = torch.linalg.matrix_exp(affine * times[:, None, None]) @ first
        path = State(z[:, :d], z[:, d:-1], times)
        lagrangian = rates(problem.hamiltonian, path, times).action[:-1]
        return State(path.x[-1], path.p[-1], origin.action + t / 2 * weights @ lagrangian)

    def answer(x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        position, momentum, action = centre(t)
        bent = (x - position) @ riccati(generator, start, t)
        return action + ((momentum + bent / 2) * (x - position)).sum(-1), momentum + bent

    # If that characteristic runs far off, the terms cancel and the digits are gone.
    is_near = centre(problem.T).x.norm() < 1e3 * x.norm(dim=-1).mean()
    return answer if is_near and size <= 500 else None


@dataclass
class _HopfLax:
    """Sums of one-dimensional Hopf–Lax formulas along the orthonormal `axes` (k, d)."""

    problem: Problem
    axes: Tensor
    steepest: float

    def __call__(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        H, g, zero = self.problem.hamiltonian, self.problem.g, 0 * x[:1]
        value = (1 - len(self.axes)) * (g(zero) - t * H(zero, zero, zero[:, 0]))
        gradient, grid = torch.zeros_like(x), torch.linspace(-1, 1, 65).to(x)
        for axis in self.axes:
            z, best, reach = (x @ axis)[:, None], torch.zeros_like(x[:, :1]), self.steepest
            for _ in range(3):  # the least action over the momentum q, on ever finer grids
                q = best + reach * grid
                p = q[..., None] * axis
                energy, _, velocity = H.derivatives(0 * p, p, 0 * q)
                speed = velocity @ axis
                action = g((z - t * speed)[..., None] * axis) + t * (q * speed - energy)
                least, where = action.min(1, keepdim=True)
                best, reach = q.gather(1, where), reach / 30
            value, gradient = value + least[:, 0], gradient + best * axis
        return (value, gradient) if t else self.problem.initial(x)


def _hopf_lax(problem: Problem, device: torch.device) -> Answer | None:
    """For a smooth convex H(p), when g is a ridge or both are sums over the coordinates."""
    form, H = structure(problem, device), problem.hamiltonian
    x, p, t = probe_points(problem, device)
    is_smooth = rounded_if_cornered(H, x, p, t) is H
    if not (form.homogeneous and form.autonomous and form.convex and is_smooth):
        return None
    x = x.mean(0) + (x - x.mean(0)) * torch.linspace(1, 4, len(x)).to(x)[:, None]
    slopes, identity = problem.initial(x)[1], torch.eye(problem.dim).to(x)

    def is_sum(function: Callable[[Tensor], Tensor], at: Tensor) -> bool:
        parts = function(at[:64, None] * identity).sum(1)
        return agree(parts, function(at[:64]) + (problem.dim - 1) * function(0 * at[:64]))

    _, strengths, directions = torch.linalg.svd(slopes, full_matrices=False)
    if (strengths[1:] < 1e-10 * strengths[0]).all():
        axes = directions[:1]
    elif is_sum(problem.g, x) and is_sum(lambda q: H(q, q, q[..., 0]), p):
        axes = identity
    else:
        return None
    return _HopfLax(problem, axes, 1.05 * float((slopes @ axes.T).abs().max()))
