"""Closed-form answers. Each is used only if the problem at hand proves to have its form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis import Prepared, agree, tolerating_refusal
from hjdc.autodiff import linearise
from hjdc.ode import spread
from hjdc.pointwise import rounded_if_cornered
from hjdc.workers import chunks, in_batches

Answer = Callable[[Tensor, float], tuple[Tensor, Tensor]]  # x, t -> u, ∇u
_MOST_RICCATI_STEPS = 10_000
_FEW_AXES = 12  # one after another they cost d² for each point, but are exact at a kink of g too


def closed_form(problem: Prepared, kind: str) -> Answer | None:
    with tolerating_refusal("no closed form is used"):
        return _linear_quadratic(problem) if kind == "mean" else _hopf_lax(problem)
    return None


class Riccati:
    """∇²u(t) under the linear flow d(x, p)/dt = generator·(x, p), in steps that stay in range."""

    def __init__(self, generator: Tensor, hessian: Tensor, T: float) -> None:
        steps = math.ceil(T * float(torch.linalg.eigvals(generator).real.max()) / 2)
        self._generator, self._step = generator, T / min(max(steps, 1), _MOST_RICCATI_STEPS)
        self._whole, self._known = torch.linalg.matrix_exp(generator * self._step), [hessian]

    def __call__(self, t: float) -> Tensor:
        steps, rest = divmod(t, self._step)
        while len(self._known) <= steps:
            self._known.append(self._moved(self._known[-1], self._whole))
        return self._moved(self._known[int(steps)], torch.linalg.matrix_exp(self._generator * rest))

    @staticmethod
    def _moved(hessian: Tensor, advance: Tensor) -> Tensor:
        d = len(hessian)
        X, P = (advance[:, :d] + advance[:, d:] @ hessian).split(d)
        return torch.linalg.solve_ex(X.T, P.T).result


def _affine(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor | None:
    """The function's matrix, if it is affine on and well beyond these points."""
    centre = points.mean(0)
    matrix = linearise(function, centre[None], spread(points))[0]
    far = centre + (points - centre) * torch.logspace(0, 2, len(points)).to(points)[:, None]
    change = function(far) - function(centre[None])
    return matrix if change.isfinite().all() and agree(change, (far - centre) @ matrix.T) else None


def _linear_quadratic(problem: Prepared) -> Answer | None:
    """Quadratic H and g: the harmonic oscillator's ½cot(t + π/4)|x|², and the pendulum's PX⁻¹x.

    A further coordinate that stays 1 carries the linear and the constant terms.
    """
    (x, p, t), d = problem.probe, problem.dim
    centre = x.mean(0, keepdim=True)

    def slopes(z: Tensor) -> Tensor:
        return torch.cat(problem.hamiltonian.derivatives(z[:, :d], z[:, d:], 0 * z[:, 0])[1:], -1)

    if not (problem.form.autonomous and problem.is_quadratic):
        return None
    if (curvature := _affine(slopes, torch.cat([x, p], -1))) is None:
        return None
    if (start := _affine(lambda y: problem.initial(y)[1], x)) is None:
        return None

    def bordered(hessian: Tensor, gradient: Tensor, value: Tensor) -> Tensor:
        return torch.cat(
            [torch.cat([2 * value[None], gradient], 1), torch.cat([gradient.T, hessian], 1)]
        )

    energy, *rest = problem.hamiltonian.derivatives(centre, 0 * centre, 0 * t[:1])
    form = bordered(curvature, torch.cat(rest, 1), energy)  # in (1, x − centre, p)
    form = torch.block_diag(form, x.new_zeros(1, 1))
    order = [*range(d + 1), 2 * d + 1, *range(d + 1, 2 * d + 1)]  # the 1 gets a momentum too
    by_position, by_momentum = form[order][:, order].chunk(2)
    generator = torch.cat([by_momentum, -by_position])
    hessian = Riccati(generator, bordered(start, *problem.initial(centre)[::-1]), problem.T)

    def answer(x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        y = torch.cat([torch.ones_like(x[:, :1]), x - centre], 1)
        bent = y @ hessian(t)
        return (bent * y).sum(-1) / 2, bent[:, 1:]

    return answer if hessian(problem.T).isfinite().all() else None


@dataclass
class _HopfLax:
    """Sums of one-dimensional Hopf–Lax formulas along the orthonormal `axes` (k, d)."""

    problem: Prepared
    axes: Tensor
    steepest: float

    def __call__(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        if len(self.axes) > _FEW_AXES and t:
            batches = chunks(len(x), x.shape[1], 2**11)
            return in_batches(
                lambda rows: self._together(x[rows], t), batches, self.problem.is_traced
            )
        H, g, zero = self.problem.hamiltonian, self.problem.g, 0 * x[:1]
        value = (1 - len(self.axes)) * (g(zero) - t * H(zero, zero, zero[:, 0]))
        gradient = torch.zeros_like(x)
        grid = torch.linspace(-1, 1, 65).to(x)
        for axis in self.axes:
            z = (x @ axis)[:, None]
            best = torch.zeros_like(x[:, :1])
            reach = self.steepest
            for _ in range(3):  # the least action over the momentum q, on ever finer grids
                q = best + reach * grid
                p = q[..., None] * axis
                energy, _, velocity = H.derivatives(0 * p, p, 0 * q)
                speed = velocity @ axis
                action = g((z - t * speed)[..., None] * axis) + t * (q * speed - energy)
                least, where = action.min(1, keepdim=True)
                best = q.gather(1, where)
                reach = reach / 30
            value = value + least[:, 0]
            gradient = gradient + best * axis
        return (value, gradient) if t else self.problem.initial(x)

    def _together(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """All coordinates at once. Each one's action is the integral of its own derivative."""
        H, best, reach = self.problem.hamiltonian, 0 * x[:, None], self.steepest
        for size in (129, 17, 17):
            q = best + reach * torch.linspace(-1, 1, size).to(x)[:, None]
            feet = x[:, None] - t * H.derivatives(0 * q, q, 0 * q[..., 0])[2]
            r = self.problem.initial(feet)[1] - q
            rises = ((r[:, 1:] + r[:, :-1]) * feet.diff(dim=1)).cumsum(1)
            where = torch.nn.functional.pad(rises, (0, 0, 1, 0)).argmin(1, keepdim=True)
            best = q.gather(1, where)
            reach = reach * 2.4 / size
        energy, _, velocity = H.derivatives(0 * x, p := best[:, 0], 0 * x[:, 0])
        return self.problem.g(x - t * velocity) + t * ((p * velocity).sum(-1) - energy), p


def _hopf_lax(problem: Prepared) -> Answer | None:
    """For a smooth convex H(p), when g is a ridge or both are sums over the coordinates."""
    form, H, (x, p, _) = problem.form, problem.hamiltonian, problem.probe
    is_smooth = rounded_if_cornered(problem) is H
    if not (form.has_straight_paths and form.convex and is_smooth):
        return None
    x = x.mean(0) + (x - x.mean(0)) * torch.linspace(1, 4, len(x)).to(x)[:, None]
    slopes = problem.initial(x)[1]
    identity = torch.eye(problem.dim).to(x)

    def is_sum(function: Callable[[Tensor], Tensor], at: Tensor) -> bool:
        at = at[: max(2, min(64, 2**18 // problem.dim**2))]
        parts = function(at[:, None] * identity).sum(1)
        return agree(parts, function(at) + (problem.dim - 1) * function(0 * at))

    _, strengths, directions = torch.linalg.svd(slopes, full_matrices=False)
    if (strengths[1:] < 1e-10 * strengths[0]).all():
        axes = directions[:1]
    elif is_sum(problem.g, x) and is_sum(lambda q: H(q, q, q[..., 0]), p):
        axes = identity
    else:
        return None
    return _HopfLax(problem, axes, 1.05 * float((slopes @ axes.T).abs().max()))
