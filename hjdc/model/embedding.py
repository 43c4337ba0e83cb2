"""A window that was fitted in a few coordinates, as one in all of them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.model.piecewise import Piecewise
from hjdc.model.window import Frame, Window


def embedded(window: Window, axes: Tensor, rest: tuple[Frame, Tensor] | None) -> Window:
    """`window` takes x·axes. In the other coordinates ψ is the quadratic of the `rest`'s frame.

    Both sets of axes are orthonormal columns, and together they span the space.
    """
    (d, k), first = axes.shape, window.network.weights["first"]
    parts = [(window.frame, axes), *filter(None, [rest])]

    def joined(name: str, lift: Callable[[Tensor, Tensor], Tensor]) -> Piecewise:
        own = [getattr(frame, name) for frame, _ in parts]
        lifted = [
            Piecewise(piece.knots, lift(piece.coefficients, columns))
            for piece, (_, columns) in zip(own, parts, strict=True)
        ]
        return lifted[0].plus(lifted[1]) if rest else lifted[0]

    vectors = {name: joined(name, lambda v, A: v @ A.T) for name in ("mean", "momentum")}
    matrices = {name: joined(name, lambda S, A: A @ S @ A.T) for name in ("whiten", "hessian")}
    assert window.stretch is not None
    stretch = torch.nn.functional.pad(axes @ window.stretch, (0, d - k))
    unused = first.new_zeros(1, d - k, first.shape[-1])
    weights = window.network.weights | {"first": torch.cat([first[:, :k], unused, first[:, k:]], 1)}
    frame = replace(window.frame, **vectors, **matrices)  # type: ignore[arg-type]
    return Window(frame, replace(window.network, weights=weights), window.scale, stretch)
