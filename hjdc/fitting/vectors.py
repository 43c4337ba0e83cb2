"""Fitting a network's outputs themselves, and not its gradient: for a control law."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.errors import SolveError
from hjdc.fitting import fused
from hjdc.fitting.optimizer import Optimizer
from hjdc.fitting.training import Training
from hjdc.model import ACTIVATIONS, Network


class Vectors(NamedTuple):
    """The `sides` (n, k) are 1 where an output may exceed its target, and −1 where fall below."""

    inputs: Tensor
    targets: Tensor
    weights: Tensor
    sides: Tensor


def _gradients(network: Network, batch: Vectors) -> dict[str, Tensor]:
    """Of the weighted distance, whose minimiser picks one way where two are as good."""
    first, hidden, last = (network.weights[name][0] for name in ("first", "hidden", "last"))
    activation, kappa = ACTIVATIONS[network.activation].forward, network.kappa
    layers = [activation(torch.addmm(first[-1], batch.inputs, first[:-1]))]
    for A in hidden:
        y = layers[-1][0]
        layers.append(activation(torch.addmm(A[-1], y, A[:-1]).mul_(kappa).add_(y)))
    signs = (layers[-1][0] @ last - batch.targets).sign_()
    d_outputs = signs * (signs != batch.sides) * batch.weights / len(signs)
    d_y, blocks = d_outputs @ last.T, list[Tensor]()
    for k in reversed(range(len(layers))):
        d_a, below = d_y * layers[k][1], layers[k - 1][0] if k else batch.inputs
        blocks.insert(0, torch.cat([below.T @ d_a, d_a.sum(0, keepdim=True)]))
        if k:
            d_y = torch.addmm(d_a, d_a, hidden[k - 1, :-1].T, alpha=kappa)
    d_hidden = kappa * torch.stack(blocks[1:]) if len(hidden) else hidden
    found = {"first": blocks[0], "hidden": d_hidden, "last": layers[-1][0].T @ d_outputs}
    return {name: gradient[None] for name, gradient in found.items()}


@torch.no_grad()
def fit_vectors(network: Network, data: Vectors, options: Training, seed: int) -> None:
    """Train the network's one copy in place."""
    like, generator = network.weights["first"], torch.Generator().manual_seed(seed)
    data = Vectors(*(tensor.to(like) for tensor in data))
    optimizer = Optimizer(network.weights, rotate=options.optimizer == "soap")
    with ExitStack() as stack:
        update: Callable[..., None] = optimizer.step
        is_fused = options.compiles and like.is_cpu and like.dtype == torch.float32
        if is_fused and (library := fused.library()):
            update = fused.FusedUpdate(stack.enter_context(fused.Team(library)), optimizer)
        for step in range(options.iterations):
            rows = torch.randint(len(data.inputs), (options.batch,), generator=generator)
            batch = Vectors(*(tensor.index_select(0, rows.to(like.device)) for tensor in data))
            update(_gradients(network, batch), options.rate(step), step + 1)
    if not all(weight.isfinite().all() for weight in network.weights.values()):
        raise SolveError("The fit of the control law is not finite. Try a lower train.lr.")
