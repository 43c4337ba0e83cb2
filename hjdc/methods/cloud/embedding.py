"""A window that was fitted along a few axes, as one in all coordinates."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjdc.fitting import following_frame
from hjdc.methods.cloud import tuning
from hjdc.model import Circles, Piecewise, Window
from hjdc.ode import Characteristics


def embedded(window: Window, axes: Tensor, paths: Characteristics) -> Window:
    """It takes x·axes, for orthonormal columns (d, k). Along the others, u is a quadratic."""
    (d, k), frames = axes.shape, [(window.frame, axes)]
    if k < d:
        others, (start, end) = (
            torch.linalg.qr(axes, "complete").Q[:, k:],
            (window.frame.start, window.frame.end),
        )
        options = (True, True, tuning.REST_TOLERANCE, Circles())
        frames.append((following_frame(paths.along(others), start, end, *options), others))

    def joined(name: str, lift: Callable[[Tensor, Tensor], Tensor]) -> Piecewise:
        own = [(getattr(frame, name), basis) for frame, basis in frames]
        lifted = [Piecewise(part.knots, lift(part.coefficients, basis)) for part, basis in own]
        return functools.reduce(Piecewise.plus, lifted)

    vectors = {name: joined(name, lambda v, A: v @ A.T) for name in ("mean", "momentum")}
    matrices = {name: joined(name, lambda S, A: A @ S @ A.T) for name in ("whiten", "hessian")}
    frame = replace(window.frame, **vectors, **matrices)  # type: ignore[arg-type]
    weights = window.network.weights
    space, rest = weights["first"].tensor_split([k], 1)  # the rest are the time and the bias
    first = torch.cat([pad(space, (0, 0, 0, d - k)), rest], 1)
    network = replace(window.network, weights=weights | {"first": first})
    assert window.stretch is not None
    return Window(frame, network, window.scale, pad(axes @ window.stretch, (0, d - k)))
