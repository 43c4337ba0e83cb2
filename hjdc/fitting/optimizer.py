"""SOAP and Adam on stacks of independent matrices."""

import torch
from torch import Tensor

_REFRESH = 20  # steps between two power iterations; more of them gained nothing at equal time
_EARLY_REFRESHES = (2, 5, 10)  # the first bases are a guess
_OWN_RATE = 0.04  # of the rate: a few points in each step would make them wander
# β₁, β₂ and ε. The short memories suit SOAP, whose bases keep turning.
_SOAP, _ADAM = (0.93, 0.95, 1e-12), (0.9, 0.999, 1e-8)


def updates_covariances(count: int) -> bool:
    return count <= _EARLY_REFRESHES[-1] or count % 2 == 0  # they change slowly


def refreshes_bases(count: int) -> bool:
    return count % _REFRESH == 0 or count in _EARLY_REFRESHES


class Optimizer:
    """Adam, or with `rotate` SOAP: Adam in the eigenbases of GGᵀ and GᵀG (Vyas et al., 2024).

    Leading axes of a weight are independent matrices. Libraries couple all axes of a tensor, so
    they would need a Python loop over windows and layers. `state` is all that a restart needs.
    """

    def __init__(self, weights: dict[str, Tensor], rotate: bool) -> None:
        self.weights = {name: weight for name, weight in weights.items() if weight.numel()}
        # A site's own weights see too few points in a step to estimate covariances from.
        self.rotated = {name for name in self.weights if rotate and not name.startswith("own")}
        *self.betas, self.eps = _SOAP if rotate else _ADAM
        self.state: dict[str, Tensor] = {}
        for name, weight in self.weights.items():
            self.state |= {f"{name}.{key}": torch.zeros_like(weight) for key in ("mean", "square")}
            if name not in self.rotated:
                continue
            for side, n in zip("LR", weight.shape[-2:], strict=True):
                identity = torch.eye(n).to(weight).repeat(*weight.shape[:-2], 1, 1)
                self.state |= {f"{name}.{side}": 0 * identity, f"{name}.Q{side}": identity}

    def corrected(self, lr: float, count: int) -> tuple[float, float]:
        """ε and the rate, with Adam's corrections for moments that start at zero."""
        correction = (1 - self.betas[1] ** count) ** 0.5
        return self.eps * correction, lr * correction / (1 - self.betas[0] ** count)

    def step(self, gradients: dict[str, Tensor], lr: float, count: int) -> None:
        """The update number `count`, from 1, of the weights that have gradients."""
        (beta1, beta2), state, (eps, rate) = self.betas, self.state, self.corrected(lr, count)
        for name, weight in ((k, w) for k, w in self.weights.items() if k in gradients):
            gradient, mean, square = gradients[name], state[f"{name}.mean"], state[f"{name}.square"]
            if name in self.rotated:  # the moments live in the eigenbases
                self._precondition(name, gradient, count)
                left, right = state[f"{name}.QL"], state[f"{name}.QR"]
                gradient = left.mT @ gradient @ right
            mean.lerp_(gradient, 1 - beta1)
            square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
            update = mean / square.sqrt().add_(eps)
            if name in self.rotated:
                update = left @ update @ right.mT
            weight.add_(update, alpha=-rate * (_OWN_RATE if name.startswith("own") else 1))

    def _precondition(self, name: str, gradient: Tensor, count: int) -> None:
        if not updates_covariances(count):
            return
        mean, square = self.state[f"{name}.mean"], self.state[f"{name}.square"]
        for side, G, m, v in (
            ("L", gradient, mean, square),
            ("R", gradient.mT, mean.mT, square.mT),
        ):
            covariance, basis = self.state[f"{name}.{side}"], self.state[f"{name}.Q{side}"]
            covariance.lerp_(G @ G.mT, 1 - self.betas[1])
            if refreshes_bases(count):
                # One power iteration. Sorting keeps each second moment with its direction.
                size = covariance.abs().amax((-2, -1), keepdim=True) + 1e-30
                image = (covariance / size) @ basis + 1e-7 * basis
                order = (basis * image).sum(-2).argsort(descending=True, stable=True)
                fresh = torch.linalg.qr(image.take_along_dim(order[..., None, :], -1)).Q
                m.copy_(fresh.mT @ basis @ m)
                v.copy_(v.take_along_dim(order[..., None], -2))
                basis.copy_(fresh)
