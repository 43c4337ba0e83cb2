"""The dynamics and the running cost of a system, each typed in pieces or as a whole.

`inputs` (..., m) hold the control c and then any disturbance w. `time` is physical.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions import differentiate
from hjdc.problem.family import padded
from hjdc.problem.input_sets import Box
from hjdc.problem.parts import Channel, Part


def _equal(a: Tensor, b: Tensor, size: Tensor) -> bool:
    """Up to rounding, wherever both are numbers."""
    gaps = (a - b).abs() - 1e-9 * size
    return bool(gaps.isfinite().any() and not (gaps > 0).any())


def require_one_form(given: Mapping[str, Any], whole: str, *pieces: str) -> None:
    for piece in pieces:
        if whole in given and piece in given:
            listed = f"{', '.join(pieces[:-1])} and {pieces[-1]}"
            raise InputError(f"{piece}: give either {listed} or {whole}, not both.")


class Dynamics:
    """f + Bc + Dw, if there are `channels` or no inputs. Otherwise `part` is all of F(x, c, w).

    In discrete time `part` is the next state, and the velocity is the change in one step.
    """

    def __init__(self, part: Part, channels: list[Channel], size: int) -> None:
        self.part, self.channels, self.size = part, channels, size
        self.is_whole, self.is_discrete = part.label != "f", part.label == "step"
        part.shaped((part.states,))
        matrices = [own.constant for own in channels if own.constant is not None]
        is_constant = channels and len(matrices) == len(channels)
        self.constant = torch.cat(matrices, 1) if is_constant else None  # `matrix`, if it is so

    @property
    def parts(self) -> list[Part]:
        return [self.part, *self.channels]

    def _of_part(self, x: Tensor, inputs: Tensor, time: Tensor | None) -> Tensor:
        states = self.part.states
        rates = self.part(x, time, inputs).reshape(*x.shape[:-1], states)
        return padded(rates - x[..., :states] if self.is_discrete else rates, x.shape[-1])

    def __call__(self, x: Tensor, inputs: Tensor, time: Tensor | None) -> Tensor:
        velocity, first = self._of_part(x, inputs, time), 0
        for channel in self.channels:
            own = inputs[..., first : first + channel.size]
            velocity, first = velocity + channel.velocity(x, own, time), first + channel.size
        return velocity

    def slope(self, x: Tensor, inputs: Tensor, p: Tensor, time: Tensor) -> Tensor:
        """Of p·velocity in the inputs."""
        if self.channels:
            return self.along(x, p, time)
        return differentiate(lambda own: (p * self(x, own, time)).sum(-1), inputs)[1]

    def form(
        self, x: Tensor, time: Tensor, a: Tensor, b: Tensor, controls: int
    ) -> tuple[bool, bool]:
        """Whether it is affine in all inputs; and whether it is a part in c plus a part in w.

        That is as far as two sets of inputs show at these points.
        """
        if not self.is_whole:
            return True, True
        mixed = torch.cat([a[:, :controls], b[:, controls:]], 1)
        one, other, middle, crossed, opposite = (
            self(x, inputs, time) for inputs in (a, b, (a + b) / 2, mixed, a + b - mixed)
        )
        size = one.abs() + other.abs()
        return _equal(one + other, 2 * middle, size), _equal(one + other, crossed + opposite, size)

    # The rest is for affine dynamics.

    def drift(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        """f."""
        return self._of_part(x, x.new_zeros(*x.shape[:-1], self.size), time)

    def matrix(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        """B and D side by side, (..., d, m)."""
        if self.channels:
            return torch.cat([channel.matrix(x, time) for channel in self.channels], -1)
        units = torch.eye(self.size, dtype=x.dtype, device=x.device)
        columns = [self(x, unit.expand(*x.shape[:-1], -1), time) for unit in units]
        return torch.stack(columns, -1) - self.drift(x, time)[..., None]

    def along(self, x: Tensor, p: Tensor, time: Tensor | None) -> Tensor:
        """pᵀ times that matrix."""
        if self.constant is not None:
            return p @ self.constant.to(p)
        return (p[..., None] * self.matrix(x, time)).sum(-2)


class RunningCost:
    """L(x, c) as a `whole`, or else q + ½cᵀRc, of which either may be left out."""

    def __init__(self, part: Part | None, R: Tensor, controls: Box) -> None:
        self.part, self.controls = part and part.shaped(()), controls
        self.is_whole = bool(part and part.label == "cost")
        self.weigh(R)

    def weigh(self, R: Tensor) -> None:
        self.R, self.is_free = R, R.diag() == 0
        self.has_free_controls = bool(self.is_free.any())
        self.inverse = torch.linalg.inv_ex(R + self.is_free.diag()).inverse

    def __call__(self, x: Tensor, c: Tensor, time: Tensor | None) -> Tensor:
        if self.part and self.is_whole:
            return self.part(x, time, c)
        return self.q(x, time) + 0.5 * (c @ self.R.to(c) * c).sum(-1)

    def q(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        """With no control."""
        if self.part is None:
            return torch.zeros_like(x[..., 0])
        return self.part(x, time, x.new_zeros(*x.shape[:-1], len(self.R)))

    def find_weights(self, x: Tensor, c: Tensor, time: Tensor) -> bool:
        """Read R off a whole cost. Returns whether it is q + ½cᵀRc at these points."""
        if not self.is_whole:
            return True
        units = torch.eye(len(self.R)).to(x)
        at, now = (v[:1].expand(len(units), *v.shape[1:]) for v in (x, time))
        R = differentiate(lambda own: self(at, own, now), units)[1]
        cost, q = self(x, c, time), self.q(x, time)
        if not (
            R.isfinite().all() and _equal(cost, q + 0.5 * (c @ R * c).sum(-1), cost.abs() + q.abs())
        ):
            return False
        self.weigh(R)
        return True

    @property
    def lacks(self) -> str | None:
        """What a quadratic cost would need for its best control to have a closed form."""
        weights, (low, high) = self.R.diag(), self.controls.limits
        if (self.is_free & (high - low).isinf()).any():
            return "limits on both sides for a control that costs nothing"
        if self.controls.limits.isfinite().any() and not self.R.equal(weights.diag()):
            return "a diagonal R, since there are limits"
        if torch.linalg.eigvalsh(self.R + self.is_free.diag())[0] <= 0:
            return "a positive definite R"
        scaled = weights * (high - low).square()
        is_centred = weights.all() or not (low + high).any()
        if self.controls.is_round and not (_equal(scaled, scaled[0], scaled.max()) and is_centred):
            return "the same R·radius² for each control within a ball"
        return None

    def best(self, pB: Tensor) -> Tensor:
        """The control that minimises pB·c + ½cᵀRc."""
        c, own = -pB @ self.inverse.to(pB), self.controls
        if own.is_round and self.has_free_controls:
            return own.extreme(-pB)
        if own.is_round:
            return own.at((c - own.centre.to(c)) / own.radius.to(c))
        if own.is_unlimited:
            return c
        low, high = own.limits.to(c)
        if self.has_free_controls:
            c = (c.sign() * high.maximum(-low)).where(self.is_free.to(c.device), c)
        return c.clamp(low, high)
