"""Windows that were fitted in a few coordinates each, as their sum in all of them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.model import Frame, Network, Piecewise, Window


def embedded(terms: Sequence[tuple[Window, Tensor]], rest: tuple[Frame, Tensor] | None) -> Window:
    """Each term's window takes x·(its axes). Along the `rest`, ψ is the quadratic of that frame.

    All axes together are orthonormal columns that span the space.
    """
    frames = [*((window.frame, axes) for window, axes in terms), *filter(None, [rest])]

    def joined(name: str, lift: Callable[[Tensor, Tensor], Tensor]) -> Piecewise:
        own = [(getattr(frame, name), axes) for frame, axes in frames]
        lifted = [Piecewise(part.knots, lift(part.coefficients, axes)) for part, axes in own]
        return functools.reduce(Piecewise.plus, lifted)

    vectors = {name: joined(name, lambda v, A: v @ A.T) for name in ("mean", "momentum")}
    matrices = {name: joined(name, lambda S, A: A @ S @ A.T) for name in ("whiten", "hessian")}
    leader = terms[0][0]
    frame = replace(leader.frame, **vectors, **matrices)  # type: ignore[arg-type]

    stretch = torch.cat([axes @ w.stretch for w, axes in terms if w.stretch is not None], 1)
    d, k = stretch.shape
    networks = [window.network for window, _ in terms]
    network = _side_by_side(networks, [window.scale / leader.scale for window, _ in terms], d)
    return Window(frame, network, leader.scale, torch.nn.functional.pad(stretch, (0, d - k)))


def _side_by_side(networks: list[Network], factors: list[float], d: int) -> Network:
    """Their weighted sum, with block-diagonal layers. Only a single network may have kinks.

    They take the first of its d inputs in turn, and share the time.
    """

    def merged(layers: Sequence[Tensor], shared: int, inputs: int) -> Tensor:
        blocks = torch.block_diag(*(layer[:-shared] for layer in layers))
        unused = blocks.new_zeros(inputs - len(blocks), blocks.shape[1])
        return torch.cat([blocks, unused, torch.cat([layer[-shared:] for layer in layers], 1)])

    firsts, hiddens, lasts = (
        [network.weights[name][0] for network in networks] for name in ("first", "hidden", "last")
    )
    first = merged(firsts, 2, d)  # the last rows are those of the time and the bias
    width = first.shape[1]
    hidden = first.new_zeros(len(hiddens[0]), width + 1, width)
    for i, layers in enumerate(zip(*hiddens, strict=True)):
        hidden[i] = merged(layers, 1, width)
    last = torch.cat([factor * own for factor, own in zip(factors, lasts, strict=True)])
    weights = {"first": first[None], "hidden": hidden[None], "last": last[None]}
    return replace(networks[0], weights=networks[0].weights | weights)
