"""Losses on the mismatch e = ∇ψ − p. Each gives its values (W, G, b) and its gradient in e."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.fitting.data import Batch, TrainingSet
from hjdc.model import Network, Pass, tangential

Loss = Callable[[Tensor, TrainingSet, Batch], tuple[Tensor, Tensor]]


@dataclass
class SquaresOrDistance:
    """The paper's |e|², or |e| in the windows (W,) so marked.

    Where p is single-valued both have the same minimiser, and |e| gets there sooner: the few worst
    particles do not set the step. Past a caustic only |e|² gives the mean. `by_coordinate` sums the
    coordinates' distances instead: in many dimensions some coordinate is nearly always at a kink.
    """

    use_distance: Tensor
    by_coordinate: bool = False

    def __call__(self, e: Tensor, data: TrainingSet, batch: Batch) -> tuple[Tensor, Tensor]:
        if self.by_coordinate:
            k = data.normals.shape[-1] // 2  # a circle's two coordinates count as one
            plain, cos, sin = e.split([e.shape[-1] - 2 * k, k, k], -1)
            sizes, weight = torch.cat([plain.abs(), cos.hypot(sin)], -1), (e.shape[-1] - k) ** -0.5
            divisors = torch.cat([sizes, sizes[..., plain.shape[-1] :]], -1) + 1e-12
            return weight * sizes.sum(-1), weight * e / divisors
        distance, chosen = torch.linalg.vector_norm(e, dim=-1), self.use_distance[:, None, None]
        slope = torch.where(chosen, 1 / (distance + 1e-12), 2.0)
        return distance.where(chosen, distance * distance), slope[..., None] * e


def bregman(derivatives: Callable[..., tuple[Tensor, Tensor, Tensor]]) -> Loss:
    """D_H(∇ψ : p) = H(x, ∇ψ) − H(x, p) − ∂H/∂p(x, p)·(∇ψ − p), from H's `derivatives`."""

    def loss(e: Tensor, data: TrainingSet, batch: Batch) -> tuple[Tensor, Tensor]:
        assert data.physical is not None
        x, p, t = map(batch.pick, data.physical)
        unit = data.unit[:, None, None]
        gap = e * unit[..., None]
        (fitted, _, fitted_p), (true, _, true_p) = (derivatives(x, q, t) for q in (p + gap, p))
        divergence = (fitted - true - (true_p * gap).sum(-1)) / unit**2
        return divergence.to(e), ((fitted_p - true_p) / unit[..., None]).to(e)

    return loss


def _mapped(rows: Tensor, maps: Tensor, transposed: bool = False) -> Tensor:
    if maps.shape[-2] == 1:
        return rows * maps
    return rows @ (maps.mT if transposed else maps)


def mismatch(network: Network, data: TrainingSet, batch: Batch) -> tuple[Pass, Tensor, Tensor]:
    """The network's pass, the mismatch (W, G, b, d), and the maps that led to it."""
    run = network(batch.pick(data.inputs).flatten(1, 2))
    maps = data.maps[batch.slices]
    slope = run.gradient[..., :-1].unflatten(1, batch.rows.shape[1:])
    e = _mapped(slope, maps) - batch.pick(data.targets)
    if r := data.chains.shape[2]:
        e = e + (e[..., -r:, None] * batch.pick(data.chains)).sum(-2)
    e = e.where(~batch.pick(data.targets).isnan(), 0)  # there only the value is labelled
    return run, tangential(e, batch.pick(data.normals)) if data.normals.numel() else e, maps


@dataclass
class Regression:
    """The mean loss on the momenta, plus `value_weight` times the same on the action."""

    loss: Loss
    value_weight: float = 0.0

    def weight_for(self, network: Network) -> float:
        """All terms answer at once to an error in their sum, which would drown the gradient's."""
        return self.value_weight / network.terms

    def __call__(
        self, network: Network, data: TrainingSet, batch: Batch
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Each window's loss (W,), and the gradient in the weights."""
        run, e, maps = mismatch(network, data, batch)
        losses, d_e = self.loss(e, data, batch)
        if r := data.chains.shape[2]:
            d_e[..., -r:] += (batch.pick(data.chains) * d_e[..., None, :]).sum(-1)
        d_slope = _mapped(d_e * batch.share[..., None], maps, True).flatten(1, 2)
        d_value = None
        if weight := self.weight_for(network):
            gap = run.value.view_as(losses).to(losses) - batch.pick(data.values)
            assert isinstance(self.loss, SquaresOrDistance)
            is_distance = self.loss.use_distance[:, None, None] | self.loss.by_coordinate
            losses = losses + weight * gap.abs().where(is_distance, gap * gap)
            d_value = (gap.sign().where(is_distance, 2 * gap) * (weight * batch.share)).flatten(1)
        gradients = network.backward(run, d_value, torch.nn.functional.pad(d_slope, (0, 1)))
        return (losses * batch.share).sum((1, 2)), gradients
