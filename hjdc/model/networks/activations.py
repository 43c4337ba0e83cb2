"""Activations, each with its first two derivatives, so that ∇ψ needs no autograd."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Activation(NamedTuple):
    forward: Callable[[Tensor], tuple[Tensor, Tensor]]  # a -> σ(a), σ'(a)
    curvature: Callable[[Tensor, Tensor, Tensor], Tensor]  # a, σ(a), σ'(a) -> σ''(a)


def _tanh(a: Tensor) -> tuple[Tensor, Tensor]:
    y = a.tanh()
    return y, 1 - y * y


def _silu(a: Tensor) -> tuple[Tensor, Tensor]:
    gate = a.sigmoid()
    y = a * gate
    return y, gate + y - y * gate


def _silu_curvature(a: Tensor, y: Tensor, slope: Tensor) -> Tensor:
    gate = a.sigmoid()
    return (1 - gate) * (2 * gate + y * (1 - 2 * gate))


ACTIVATIONS: dict[str, Activation] = {
    "sin": Activation(lambda a: (a.sin(), a.cos()), lambda a, y, slope: -y),
    "tanh": Activation(_tanh, lambda a, y, slope: -2 * y * slope),
    "silu": Activation(_silu, _silu_curvature),
    "softplus": Activation(
        lambda a: (a.relu() + (1 + (-a.abs()).exp()).log(), a.sigmoid()),
        lambda a, y, slope: slope * (1 - slope),
    ),
    "relu": Activation(
        lambda a: (a.relu(), (a > 0).to(a.dtype)), lambda a, y, slope: torch.zeros_like(a)
    ),
}
