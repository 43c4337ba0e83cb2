"""The paper's ResNet, as a stack of independent copies that run as batched matrix products."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.model.networks.activations import ACTIVATIONS


class Pass(NamedTuple):
    """A forward pass: its results, and what `Network.backward` needs of it."""

    value: Tensor  # (W, n)
    gradient: Tensor  # (W, n, inputs)
    inputs: Tensor
    matrices: list[Tensor]
    layers: list[tuple[Tensor, Tensor, Tensor]]  # a, σ(a) and σ'(a)
    adjoints: list[tuple[Tensor, Tensor]]  # ∂value/∂σ(a) and ∂value/∂a


@dataclass(frozen=True)
class Architecture:
    """`init` is torch (as `nn.Linear`), he (normal, gain √2) or quiet (output 0)."""

    depth: int
    width: int
    activation: str
    kappa: float
    init: str
    kinks: int

    @property
    def terms(self) -> int:
        return 1

    def random(self, inputs: int, seed: int) -> "Network":
        return Network.random(self, inputs, seed)


@dataclass
class Network:
    """y = σ(A₁u + b₁), then y ← σ(y + κ(Ay + b)), then a linear map without a bias.

    `weights` holds W copies, with biases as last rows: `first` (W, inputs + 1, width), `hidden`
    (W, depth − 2, width + 1, width) and `last` (W, width, 1 + K). With K > 0 further outputs o_j,
    `kinks` (W, 2, K) holds c and log δ, and the value gains Σ c_j·√(o_j² + δ_j²): up to 2^K sheets
    that meet as sharply as the data ask.
    """

    weights: dict[str, Tensor]
    activation: str
    kappa: float

    @property
    def terms(self) -> int:
        """How many times a point goes through the layers."""
        return 1

    @classmethod
    def random(cls, shape: Architecture, inputs: int, seed: int) -> "Network":
        """One copy."""
        depth, width, init, kinks = shape.depth, shape.width, shape.init, shape.kinks
        generator = torch.Generator().manual_seed(seed)

        def uniform(*shape: int) -> Tensor:
            return 2 * torch.rand(1, *shape, generator=generator, dtype=torch.float64) - 1

        def layer(*shape: int, bias: bool = True) -> Tensor:
            fan_in = shape[-2] - bias
            if init != "he":
                return uniform(*shape) / math.sqrt(fan_in)
            normal = torch.randn(1, *shape, generator=generator, dtype=torch.float64)
            normal[..., fan_in:, :] = 0
            return normal * math.sqrt(2 / fan_in)

        weights = {
            "first": layer(inputs + 1, width),
            "hidden": layer(depth - 2, width + 1, width),
            "last": layer(width, 1 + kinks, bias=False),
        }
        if init == "quiet":
            weights["first"][:, -1] = uniform(width) * (math.pi if shape.activation == "sin" else 1)
            weights["last"][..., 0] = 0
        if kinks:
            weights["kinks"] = torch.tensor([[[0.0], [-1.0]]]).repeat(1, 1, kinks).double()
        return cls(weights, shape.activation, shape.kappa)

    @classmethod
    def stack(cls, networks: list["Network"]) -> "Network":
        names = networks[0].weights
        weights = {name: torch.cat([net.weights[name] for net in networks]) for name in names}
        return replace(networks[0], weights=weights)

    def copy(self, index: int) -> "Network":
        weights = {name: w[index : index + 1].clone() for name, w in self.weights.items()}
        return replace(self, weights=weights)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Network":
        return replace(self, weights={k: w.to(device, dtype) for k, w in self.weights.items()})

    def is_silent(self) -> bool:
        """Whether the output is zero everywhere, as it is after a quiet start with no training."""
        return not any(weight.any() for weight in self.outputs())

    def outputs(self) -> list[Tensor]:
        """Views of the weights to which the value is proportional."""
        parts = {"last": (..., 0), "kinks": (slice(None), 0), "own_last": ..., "dense_last": ...}
        return [self.weights[name][at] for name, at in parts.items() if name in self.weights]  # type: ignore[index]

    def __call__(self, inputs: Tensor) -> Pass:
        """The value and its gradient in the inputs (W, n, inputs), both differentiable."""
        return self.run(inputs)

    def run(
        self, inputs: Tensor, shift: Tensor | None = None, read_out: Tensor | None = None
    ) -> Pass:
        """Each point may add a `shift` to the first layer's bias, and a `read_out` to the last."""
        first, hidden = self.weights["first"], self.kappa * self.weights["hidden"]
        identity = torch.eye(first.shape[-1], dtype=first.dtype, device=first.device)
        # With the skip connection folded into its matrix, a layer is one product.
        matrices = [first[:, :-1], *(A[:, :-1] + identity for A in hidden.unbind(1))]
        biases = [A[:, -1:] for A in (first, *hidden.unbind(1))]
        y, layers = inputs, list[tuple[Tensor, Tensor, Tensor]]()
        for matrix, bias in zip(matrices, biases, strict=True):
            a = torch.baddbmm(bias if layers or shift is None else bias + shift, y, matrix)
            y, slope = ACTIVATIONS[self.activation].forward(a)
            layers.append((a, y, slope))
        value, adjoint = _head(y, self.weights["last"], self.weights.get("kinks"))
        if read_out is not None:
            value, adjoint = value + (y * read_out).sum(-1), adjoint + read_out
        adjoints: list[tuple[Tensor, Tensor]] = []
        for matrix, (_, _, slope) in zip(matrices[::-1], layers[::-1], strict=True):
            adjoints.insert(0, (adjoint, adjoint * slope))
            adjoint = torch.bmm(adjoints[0][1], matrix.mT)
        return Pass(value, adjoint, inputs, matrices, layers, adjoints)

    def backward(self, run: Pass, d_value: Tensor | None, d_gradient: Tensor) -> dict[str, Tensor]:
        """A loss's gradient in the weights, from its gradients in the value and the input gradient.

        Autograd's double backward gives the same, but recomputes σ' and keeps a larger graph.
        """
        tangents, pushed = self._pushed(run, d_gradient)
        gradients, d_y = self._head_backward(run.layers[-1][1], d_value, tangents[-1])
        blocks: list[Tensor] = []
        for below, d_a, tangent, adjoint in self._factors(run, tangents, pushed, d_y):
            d_matrix = torch.bmm(below.mT, d_a).baddbmm_(tangent.mT, adjoint)
            blocks.insert(0, torch.cat([d_matrix, d_a.sum(1, keepdim=True)], 1))
        hidden = torch.stack(blocks[1:], 1) if blocks[1:] else self.weights["hidden"].clone()
        return gradients | {"first": blocks[0], "hidden": hidden.mul_(self.kappa)}

    def _pushed(self, run: Pass, direction: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """How each layer's input changes along this direction of the first; and how each a does."""
        tangents, pushed = [direction], []
        for matrix, (_, _, slope) in zip(run.matrices, run.layers, strict=True):
            pushed.append(torch.bmm(tangents[-1], matrix))
            tangents.append(pushed[-1] * slope)
        return tangents, pushed

    def _factors(
        self, run: Pass, tangents: list[Tensor], pushed: list[Tensor], d_y: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """From the last layer back: two pairs, whose outer products sum to its gradient."""
        for k in reversed(range(len(run.layers))):
            curvature = ACTIVATIONS[self.activation].curvature(*run.layers[k])
            d_a = pushed[k].mul_(run.adjoints[k][0]).mul_(curvature)
            if d_y is not None:
                d_a.addcmul_(d_y, run.layers[k][2])
            yield run.layers[k - 1][1] if k else run.inputs, d_a, tangents[k], run.adjoints[k][1]
            d_y = torch.bmm(d_a, run.matrices[k].mT) if k else None

    def _head_backward(
        self, y: Tensor, d_value: Tensor | None, d_adjoint: Tensor
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        last = self.weights["last"]
        if "kinks" not in self.weights:
            d_last = d_adjoint.sum(1)[..., None]
            if d_value is None:
                return {"last": d_last}, None
            return {"last": d_last + y.mT @ d_value[..., None]}, d_value[..., None] * last.mT
        kinks, d_slopes = self.weights["kinks"], d_adjoint @ last
        weight, rounding = kinks[:, :1], (2 * kinks[:, 1:]).exp()
        folded, d_slope = y @ last[..., 1:], d_slopes[..., 1:]
        v = torch.zeros_like(y[..., :1]) if d_value is None else d_value[..., None]
        size = (folded * folded + rounding).sqrt()
        sign, bend = folded / size, weight * rounding / size
        d_sign = d_slope / (size * size)
        d_outputs = torch.cat([v, v * weight * sign + d_sign * bend], -1)
        slopes = torch.cat([torch.ones_like(v), weight * sign], -1)
        d_kinks = [(v * size + d_slope * sign).sum(1), (bend * (v - d_sign * folded)).sum(1)]
        d_last = d_adjoint.mT @ slopes + y.mT @ d_outputs
        return {"last": d_last, "kinks": torch.stack(d_kinks, 1)}, d_outputs @ last.mT


def _head(y: Tensor, last: Tensor, kinks: Tensor | None) -> tuple[Tensor, Tensor]:
    """The value, and its gradient in y."""
    outputs = torch.bmm(y, last)
    if kinks is None:
        return outputs[..., 0], last.mT
    smooth, folded = outputs[..., :1], outputs[..., 1:]
    weight, rounding = kinks[:, :1], kinks[:, 1:].exp()
    size = (folded * folded + rounding * rounding).sqrt()
    slopes = torch.cat([torch.ones_like(smooth), weight * folded / size], -1)
    return smooth[..., 0] + (weight * size).sum(-1), torch.bmm(slopes, last.mT)
