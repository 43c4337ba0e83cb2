"""The outer eigenvalues of a large Jacobian, from a few products with it (Arnoldi's method)."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_DENSE = 64  # coordinates: with more, a whole Jacobian costs more than it tells
_PRODUCTS = 20  # an eigenvalue that stands apart is then right to three digits


def ritz_values(product: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """(n, m), complex. `product` takes a vector (n, d) for each of n matrices."""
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
