"""The map from a characteristic's foot x₀ to its end, and the directions in which it is linear."""

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.streams import stream
from hjdc.base.workers import chunks, in_batches
from hjdc.methods.cloud.sheets.tangents import Tangents, tangent_flow
from hjdc.ode import flow, launch, length, momentum_scale, spread

_SEED = stream(0, "flow map")
_TOLERANCE, _TIGHT = 1e-7, 1e-9  # of paths: the usual one, and where two Jacobians are compared
_NOISE = 1e-5  # of a Jacobian from differences, as a share of its size
_JACOBIAN_NUMBERS, _TEST_NUMBERS = 2**15, 2**16  # in all the Jacobians, and in the test's particles
_SHARES_OF_T = (0.07, 0.43, 1.0)  # fast growth hides at late times what an early one shows


def row_space(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal directions (d, d) by falling strength, and the strengths that exceed the noise.

    `rows` (n, d) are in units in which their errors are of the same size.
    """
    powers, axes = torch.linalg.eigh(rows.T @ rows)
    strengths = powers.flip(0).clamp(min=0).sqrt()
    return axes.flip(1), strengths[strengths > _NOISE * (len(rows) / rows.shape[1]) ** 0.5]


class FlowMap:
    """A foot's coordinates are z = (x₀/width)·basis. The map is affine in all but the first k.

    So a Jacobian costs k further paths, however many dimensions there are.
    """

    def __init__(self, problem: Prepared) -> None:
        self.problem, d = problem, problem.dim
        n = min(max(_TEST_NUMBERS // d, 32), 1024)
        feet = problem.density.draw(n, _SEED, sobol=True).to(problem.device)
        self.width, self.centre = spread(feet), feet[0]
        self._momentum = momentum_scale(self.width, problem.probe[1])
        few = feet[: min(max(_JACOBIAN_NUMBERS // d**2, 4), 128)]
        # For each time, (n, 2d, d): the Jacobians of x and p, in their own units.
        self.jacobians = [self._jacobians(few, share * problem.T) for share in _SHARES_OF_T]
        self.basis, self.strengths = row_space(torch.cat(self.bends()).flatten(0, 1))
        if len(self.strengths) < d and not self._is_affine_in_the_rest(feet):
            self.strengths = torch.ones_like(self.width)
        self.k = len(self.strengths)
        self.directions = self.width[:, None] * self.basis  # ∂x₀/∂z

    def _along(self, feet: Tensor, t: Tensor, directions: Tensor, tolerance: float) -> Tangents:
        problem = self.problem
        H, needed = problem.hamiltonian, None if problem.form.has_straight_paths else tolerance

        def move(rows: slice) -> Tangents:
            return tangent_flow(H, problem.initial, feet[rows], t[rows], directions, needed)

        batches = chunks(len(feet), directions.numel() + problem.dim)
        return in_batches(move, batches, problem.is_traced)

    def _jacobians(self, feet: Tensor, t: float) -> Tensor:
        ends = self._along(feet, torch.full_like(feet[:, 0], t), self.width.diag(), _TIGHT)
        both = torch.cat([ends.dx / self.width[:, None], ends.dp / self._momentum[:, None]], 1)
        return both[both.isfinite().all((1, 2))]

    def bends(self) -> list[Tensor]:
        """For each time, how the particles' Jacobians differ, as a share of their size."""
        sizes = [own.abs().amax((1, 2), True) for own in self.jacobians]
        pairs = zip(self.jacobians, sizes, strict=True)
        return [(own - own.roll(1, 0)) / (size + size.roll(1, 0)) for own, size in pairs]

    def _is_affine_in_the_rest(self, feet: Tensor) -> bool:
        """On far more particles than have given a Jacobian, since a bump may meet only a few."""
        rest = self.basis[:, len(self.strengths) :]
        shift = (feet[1] - feet[0]) / self.width @ rest @ rest.T * self.width
        H, T = self.problem.hamiltonian, self.problem.T
        here, there = (
            flow(H, launch(self.problem, x), 0.0, T, _TIGHT).x / self.width
            for x in (feet, feet + shift)
        )
        change = there - here
        gaps = length(change - change.nanmedian(0).values) / (length(change) + length(here))
        return not (gaps > _NOISE).any()

    def linear_columns(self, t: Tensor) -> Tangents:
        """The derivatives along the other d − k directions, which all particles share at t (n,)."""
        feet = self.centre.expand(len(t), -1)
        return self._along(feet, t, self.directions[:, self.k :], _TOLERANCE)

    def __call__(self, feet: Tensor, t: Tensor) -> Tangents:
        """With the derivatives along the first k directions."""
        return self._along(feet, t, self.directions[:, : self.k], _TOLERANCE)
