"""ψ on all of [0, T], on float64 tensors: the windows side by side."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from hjdc.base.workers import chunks
from hjdc.model.compiled_window import compiled_windows
from hjdc.model.networks.local import LocalNetwork
from hjdc.model.window import Frame, Window
from hjdc.problem import Hamiltonian

_NUMBERS = 2**17  # in a layer of the network at once


@dataclass
class Field:
    """Windows are closed on the left, and the last also on the right. t is (n,) or (1,)."""

    windows: list[Window]
    has_kinks: bool = False  # whether u may have any

    @property
    def device(self) -> torch.device:
        return self.windows[0].frame.mean.knots.device

    @property
    def frame(self) -> Frame:
        """The last one. All have the same circles, and are stationary or not."""
        return self.windows[-1].frame

    @property
    def step(self) -> float:
        """The shortest time that it is meant to resolve."""
        return self.frame.end

    @property
    def terms(self) -> int:
        return self.windows[0].network.terms

    def in_float64(self) -> "Field":
        """The same ψ, without the rounding of a network in single precision."""
        return Field(
            [replace(w, network=w.network.to(self.device, torch.float64)) for w in self.windows]
        )

    def compiled(self, is_repeated: bool = False) -> Self:
        """The same ψ in C, which is faster than torch."""
        return replace(self, windows=compiled_windows(self.windows, is_repeated))

    def owner(self, t: Tensor) -> Tensor:
        # Within rounding error, 0.6 and 3 * 0.2 are the same edge.
        edges = t.new_tensor([window.frame.start * (1 - 1e-14) for window in self.windows[1:]])
        return (t[:, None] >= edges).sum(1)

    def each(
        self, function: Callable[[Window, Tensor, Tensor], tuple[Tensor, ...]], x: Tensor, t: Tensor
    ) -> tuple[Tensor, ...]:
        """Apply `function` to every point in its own window, in chunks of bounded memory."""
        if len(t) > 1 and not t.requires_grad and bool((t == t[0]).all()):
            t = t[:1]
        # A local network's layers are mostly not stored, and its frame's calls would then lead.
        layer = self.windows[0].network.weights["first"].shape[-1]
        is_local = isinstance(self.windows[0].network, LocalNetwork)
        width = math.ceil(self.terms * layer / (8 if is_local else 1)) + x.shape[1]
        is_small = 0 < len(x) * width <= _NUMBERS
        if is_small and len(self.windows) == 1:
            return function(self.windows[0], x, t)
        owner = self.owner(t.detach())
        if is_small and len(t) == 1:
            return function(self.windows[int(owner)], x, t)
        results: list[Tensor] = []
        for k in owner.unique().tolist() or [0]:
            window, rows = self.windows[k], (owner == k).expand(len(x)).nonzero()[:, 0]
            for part in chunks(len(rows), width, _NUMBERS):
                index = rows[part]
                outputs = function(window, x[index], t if len(t) == 1 else t[index])
                results = results or [o.new_empty(len(x), *o.shape[1:]) for o in outputs]
                for result, output in zip(results, outputs, strict=True):
                    result[index] = output
        return tuple(results)

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        """ψ and ∇ψ."""
        return self.each(type(self.windows[0]).__call__, x, t)

    def gradient(self, x: Tensor, t: Tensor) -> Tensor:
        return self(x, t)[1]

    def extrapolates(self, x: Tensor, t: Tensor) -> Tensor:
        return self.each(lambda window, x, t: (window.extrapolates(x, t),), x, t)[0]

    def residual(self, H: Hamiltonian, x: Tensor, t: Tensor, discount: float = 0.0) -> Tensor:
        """|∇(ψ_t + discount·ψ + H(x, ∇ψ))|, from the change of ∇ψ along the flow."""
        keep = torch.is_grad_enabled() and (x.requires_grad or t.requires_grad)

        def in_window(window: Window, x: Tensor, t: Tensor) -> tuple[Tensor]:
            with torch.set_grad_enabled(keep):
                p = window(x, t)[1]
                if keep:
                    leaves = [v if v.requires_grad else v.requires_grad_() for v in (x + 0, p + 0)]
                    energy = H(leaves[0], leaves[1], t.expand(len(x))) + 0 * p.sum(-1)
                    H_x, H_p = torch.autograd.grad(
                        energy.sum(), leaves, create_graph=True, materialize_grads=True
                    )
                else:
                    _, H_x, H_p = H.derivatives(x, p, t.expand(len(x)))
            with torch.enable_grad():  # a directional derivative, as two reverse passes
                step, probe = t.new_zeros(1).requires_grad_(), torch.zeros_like(x).requires_grad_()
                moved = window(x + step * H_p, t + step)[1]
                (slope,) = torch.autograd.grad((moved * probe).sum(), step, create_graph=True)
                (change,) = torch.autograd.grad(slope.sum(), probe, create_graph=keep)
            return ((change + H_x + discount * p).norm(dim=-1),)

        return self.each(in_window, x, t)[0]
