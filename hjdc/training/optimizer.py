"""SOAP and Adam on stacks of independent matrices."""

import torch
from torch import Tensor

_REFRESH = 20


class Optimizer:
    """Adam, or with `rotate` SOAP: Adam in the eigenbases of GGᵀ and GᵀG (Vyas et al., 2024).

    Leading axes of a weight are independent matrices. Libraries couple all axes of a tensor, so
    they would need a Python loop over windows and layers. `state` is all that a restart needs.
    """

    def __init__(self, weights: dict[str, Tensor], rotate: bool) -> None:
        self.weights = {name: weight for name, weight in weights.items() if weight.numel()}
        self.rotate = rotate
        self.betas, self.eps = ((0.93, 0.95), 1e-12) if rotate else ((0.9, 0.999), 1e-8)
        self.state: dict[str, Tensor] = {}
        for name, weight in self.weights.items():
            self.state |= {f"{name}.{key}": torch.zeros_like(weight) for key in ("mean", "square")}
            for side, n in zip("LR", weight.shape[-2:], strict=True) if rotate else ():
                identity = torch.eye(n).to(weight).repeat(*weight.shape[:-2], 1, 1)
                self.state |= {f"{name}.{side}": 0 * identity, f"{name}.Q{side}": identity}

    def step(self, gradients: dict[str, Tensor], lr: float, count: int) -> None:
        """The update number `count`, from 1."""
        (beta1, beta2), state = self.betas, self.state
        for name, weight in self.weights.items():
            gradient, mean, square = gradients[name], state[f"{name}.mean"], state[f"{name}.square"]
            if self.rotate:  # the moments live in the eigenbases
                self._precondition(name, gradient, count)
                left, right = state[f"{name}.QL"], state[f"{name}.QR"]
                gradient = left.mT @ gradient @ right
            mean.lerp_(gradient, 1 - beta1)
            square.mul_(beta2).addcmul_(gradient, gradient, value=1 - beta2)
            correction = (1 - beta2**count) ** 0.5
            update = mean / square.sqrt().add_(self.eps * correction)
            if self.rotate:
                update = left @ update @ right.mT
            weight.add_(update, alpha=-lr * correction / (1 - beta1**count))

    def _precondition(self, name: str, gradient: Tensor, count: int) -> None:
        if count > 10 and count % 2:  # the covariances change slowly
            return
        mean, square = self.state[f"{name}.mean"], self.state[f"{name}.square"]
        for side, G, m, v in (
            ("L", gradient, mean, square),
            ("R", gradient.mT, mean.mT, square.mT),
        ):
            covariance, basis = self.state[f"{name}.{side}"], self.state[f"{name}.Q{side}"]
            covariance.lerp_(G @ G.mT, 1 - self.betas[1])
            if count % _REFRESH == 0 or count in (2, 5, 10):
                # One power iteration. Sorting keeps each second moment with its direction.
                size = covariance.abs().amax((-2, -1), keepdim=True) + 1e-30
                image = (covariance / size) @ basis + 1e-7 * basis
                order = (basis * image).sum(-2).argsort(descending=True, stable=True)
                fresh = torch.linalg.qr(image.take_along_dim(order[..., None, :], -1)).Q
                m.copy_(fresh.mT @ basis @ m)
                v.copy_(v.take_along_dim(order[..., None], -2))
                basis.copy_(fresh)
