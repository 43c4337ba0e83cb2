"""A control problem as a linear-quadratic one, around given states and controls."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.functions import differentiate, linearise
from hjdc.ode import length, spread

_NUDGE, _SECANT = 1e-5, 0.02  # widths; over the latter, a kink of a cost has a moderate curvature
_STIFFENING = 1e-3  # of q's size, in every direction: then the first policy is a stable one


class Linearisation:
    """Its quadratics are forms in z = (1, x − centre). `centre` starts as the cheapest state."""

    def __init__(self, problem: Prepared) -> None:
        assert problem.control_affine is not None
        self.problem, self.plant = problem, problem.control_affine
        self.sample = x = problem.density.draw(512, seed=0, sobol=True).to(problem.device)
        self.width, self.is_exact = spread(x), problem.is_quadratic
        running = self.q(x, 0 * x[:, 0])
        self.size = float((running - running.min()).mean())
        self.R = self.plant.cost.R.to(x)
        self.centre = self._cheapest(lambda y: self.q(y, 0 * y[:, 0]) + problem.g(y) / problem.T)

    def q(self, x: Tensor, t: Tensor) -> Tensor:
        return self.plant.cost.q(x, self.problem.T - t).to(x)

    def _expanded(
        self, cost: Callable[[Tensor], Tensor], x: Tensor, less: Tensor | float = 0.0
    ) -> tuple[Tensor, ...]:
        """A cost's values, gradients and Hessians at x (K, d). The last are convex, or exact."""
        value, gradient = differentiate(cost, x)
        steps = _SECANT * self.width
        scale = self.width * self.width[:, None]
        hessian = linearise(lambda y: differentiate(cost, y)[1], x, steps) - less
        hessian = hessian.nan_to_num(0, 0, 0)
        if not self.is_exact:
            sizes, axes = torch.linalg.eigh((hessian + hessian.mT) / 2 * scale)
            hessian = axes * sizes.clamp(min=0)[:, None] @ axes.mT / scale
        return value.to(x), gradient.nan_to_num(0, 0, 0), hessian

    def _cheapest(self, cost: Callable[[Tensor], Tensor]) -> Tensor:
        """A minimum near the region, by Newton's method. The origin and the centre win ties.

        Parameters stand in the middle of their range, since they choose the problem.
        """
        moves = self.problem.moves
        middle = self.sample.mean(0).where(self.sample.mean(0).abs() > 0.05 * self.width, 0)
        x = torch.cat(
            [(0 * middle).where(middle.abs() < 4 * self.width, middle)[None], middle[None]]
        )
        x, lengths = torch.cat([x, self.sample]), 2.0 ** -torch.arange(12).to(x)[:, None]
        x = x.where(moves, middle)
        costs = cost(x).nan_to_num(math.inf)
        best = x[costs.argmin()]
        size = float((costs - costs.min()).nanmedian()) + 1e-300
        for _ in range(40):
            value, gradient, hessian = self._expanded(cost, best[None])
            hessian = (hessian[0] + (1e-6 * size / self.width**2).diag()) * moves * moves[:, None]
            step = torch.linalg.pinv(hessian) @ gradient[0]
            step = step / (length(step / self.width) / 2).clamp(min=1)
            costs = cost(trials := best - lengths * step).nan_to_num(math.inf)
            if not costs.min() < value[0]:
                break
            best = trials[costs.argmin()]
        return best

    def _bordered(self, x: Tensor, value: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
        """An expansion around x (K, d), as a form in z."""
        y = x - self.centre
        slope = gradient - (hessian @ y[..., None])[..., 0]
        top = torch.cat([2 * value[:, None] - ((gradient + slope) * y).sum(-1, True), slope], 1)
        return torch.cat([top[:, None], torch.cat([slope[..., None], hessian], 2)], 1)

    def final(self, x: Tensor) -> Tensor:
        return self._bordered(x[None], *self._expanded(self.problem.g, x[None]))[0]

    def system(
        self, x: Tensor, c: Tensor, p: Tensor, t: Tensor, stiffening: float = _STIFFENING
    ) -> tuple[Tensor, ...]:
        """A, C and Q of `Leg`, around states x (K, d), controls c and costates p.

        With p = 0 the curvature of the dynamics is left out. The discount is within A.
        """
        plant, problem, pad = self.plant, self.problem, torch.nn.functional.pad
        time = problem.T - t
        steps = (1.0 if self.is_exact else _NUDGE) * self.width

        def each(values: Tensor, y: Tensor) -> Tensor:
            return values.repeat_interleave(len(y) // len(x), 0)

        def velocity(y: Tensor) -> Tensor:
            return plant.velocity(y, each(c, y), each(time, y))

        def energy(y: Tensor) -> Tensor:
            return self.q(y, each(t, y)) + (each(p, y) * velocity(y)).sum(-1)

        # Where B depends on x, the best control does so too, and by this gain.
        B = plant.dynamics.matrix(x, time)
        mixed = linearise(lambda y: plant.dynamics.along(y, each(p, y), each(time, y)), x, steps)
        gain = torch.linalg.solve(self.R, mixed)
        A = linearise(velocity, x, steps) - B @ gain
        drift = plant.dynamics.drift(x, time).to(x)[..., None] - A @ (x - self.centre)[..., None]
        A = pad(torch.cat([drift, A], 2), (0, 0, 1, 0))
        value, gradient = differentiate(lambda y: self.q(y, t), x)
        gradient = gradient.nan_to_num(0, 0, 0) - (c[:, None] @ mixed)[:, 0]
        hessian = self._expanded(energy, x, mixed.mT @ gain)[2]
        if not self.is_exact:
            steered = problem.matters & problem.moves
            hessian = hessian + (stiffening * self.size * steered / self.width**2).diag()
        return (
            A - problem.discount / 2 * torch.eye(A.shape[-1]).to(A),
            pad(B @ torch.linalg.solve(self.R, B.mT), (1, 0, 1, 0)),
            self._bordered(x, value.to(x), gradient, hessian),
        )

    def control(self, x: Tensor, S: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """And the costate."""
        p = (S[:, 1:, 1:] @ (x - self.centre)[..., None])[..., 0] + S[:, 1:, 0]
        c = -torch.linalg.solve(self.R, self.plant.dynamics.along(x, p, self.problem.T - t).T).T
        return c if self.plant.limits is None else c.clamp(*self.plant.limits.to(c)), p

    def is_at_rest(self, x: Tensor, p: Tensor, t: Tensor) -> bool:
        """Whether the characteristic through x and p, each (d,), stands still at the times t."""
        H, (xs, ps, ts) = self.problem.hamiltonian, self.problem.probe
        usual = (length(v).nanmedian() for v in H.derivatives(xs, ps, ts)[1:])
        _, H_x, H_p = H.derivatives(x.expand(len(t), -1), p.expand(len(t), -1), t)
        rates = (H_x + self.problem.discount * p, H_p * self.problem.matters)
        return all(length(v).max() <= 1e-6 * size for v, size in zip(rates, usual, strict=True))
