"""How fast the flow turns, parts and focuses: the eigenvalues of its linearisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.functions import NUDGE, forward_jacobian
from hjdc.ode import State, rates
from hjdc.problem import Hamiltonian, Problem

MOST_DENSE = 64  # coordinates: with more, a whole Jacobian costs more than it tells
_PRODUCTS = 20  # an eigenvalue that stands apart is then right to three digits


def ritz_values(product: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The outer eigenvalues (n, m) of n matrices, by Arnoldi. `product` maps vectors (n, d)."""
    generator = torch.Generator().manual_seed(0)
    vector = torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like)
    basis, matrix = like.new_zeros(len(like), _PRODUCTS, like.shape[1]), []
    for k in range(_PRODUCTS):
        basis[:, k] = vector / vector.norm(dim=-1, keepdim=True)
        matrix.append(vector := product(basis[:, k]).nan_to_num(0, 0, 0))
        # If the product adds no direction, as for a multiple of the identity, noise must.
        noise = torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like)
        vector = vector + noise * (1e-9 * vector.abs().amax(-1, True) + 1e-100)
        for _ in range(2):
            vector = vector - ((basis @ vector[..., None]) * basis).sum(1)
    return torch.linalg.eigvals(basis @ torch.stack(matrix, -1))


def _eigenvalues(function: Callable[[Tensor], Tensor], z: Tensor, unit: Tensor) -> Tensor:
    """Of the function's Jacobian, at the first few points."""
    z = z[: max(4, min(64, 2**14 // len(unit) ** 2))]
    if len(unit) > 2 * MOST_DENSE:
        here = function(z[:, None])[:, 0]
        return ritz_values(
            lambda v: (function((z + NUDGE * unit * v)[:, None])[:, 0] - here) / (NUDGE * unit), z
        )
    jacobian = forward_jacobian(function, z, unit)
    return torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0) * unit / unit[:, None])


def flow_exponents(H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor, unit: Tensor) -> Tensor:
    """The linearised flow's eigenvalues at some of the points. Real parts drive paths apart."""

    def velocity(z: Tensor) -> Tensor:
        return rates(H, State.of(z), t[: len(z), None].expand(z.shape[:2])).phase()

    return _eigenvalues(velocity, torch.cat([x, p], -1), unit)


def focusing_rate(problem: Problem, x: Tensor, width: Tensor) -> float:
    """How fast the particles that start at x typically converge or spread."""

    def velocity(y: Tensor) -> Tensor:
        return problem.hamiltonian.derivatives(y, problem.initial(y)[1], 0 * y[..., 0])[2]

    return float(_eigenvalues(velocity, x, width).abs().amax(-1).quantile(0.7))
