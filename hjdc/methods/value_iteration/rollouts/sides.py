"""The sides of a game, and the inputs from which they choose in a rollout."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.ode import momentum_scale
from hjdc.problem import Box, Ellipsoid

_ALL_CORNERS = 8  # if a side has more, they are sampled


class Side(NamedTuple):
    """The control, or the disturbance."""

    inputs: Tensor  # (m,): true for its own
    sign: int  # 1 if it wants u large, and −1 if small
    corners: Tensor | None  # (K, m): the directions of its extreme inputs, if those are few


class Inputs:
    """All m inputs, side by side. Each is named by a point z (..., m) of the cube [−1, 1]^m.

    The inputs of a plain H are momenta. They have no limits, and are explored up to their usual
    size: at the corners of a box if the velocity switches, and otherwise in all directions.
    """

    def __init__(self, problem: Prepared, width: Tensor) -> None:
        system, p = problem.system, problem.probe[1]
        usual = momentum_scale(width, p).cpu()
        limits = torch.stack([-usual, usual]) if system.limits is None else system.limits
        is_round = system.limits is None and not problem.switches
        self.sets = list(system.input_sets) or [(Ellipsoid if is_round else Box)(limits)]
        self.limits, self.size = limits.to(p), limits.shape[1]
        signs = problem.game.signs if problem.game else (-1 if problem.form.convex else 1,) * 2
        columns = torch.arange(self.size, device=p.device)
        is_control = columns < self.sets[0].size
        if len(self.sets) == 1 or signs[0] == signs[1]:
            self.sides = [Side(columns >= 0, signs[0], self._corners(self.sets))]
        else:
            self.sides = [
                Side(is_control, signs[0], self._corners(self.sets[:1])),
                Side(~is_control, signs[1], self._corners(self.sets[1:])),
            ]

    def _corners(self, own: list[Box]) -> Tensor | None:
        found = self.limits.new_zeros(1, 0)
        for inputs in self.sets:
            if inputs in own and len(found) * inputs.corner_count > _ALL_CORNERS:
                return None
            more = inputs.corners().to(found) if inputs in own else found.new_zeros(1, inputs.size)
            found = torch.cat(
                [found.repeat_interleave(len(more), 0), more.repeat(len(found), 1)], 1
            )
        return found

    def _by_set(self, z: Tensor) -> Iterator[tuple[Box, Tensor]]:
        return zip(self.sets, z.split([own.size for own in self.sets], -1), strict=True)

    def at(self, z: Tensor) -> Tensor:
        """The inputs at z, or on the boundary if z lies beyond it."""
        return torch.cat([own.at(part) for own, part in self._by_set(z)], -1)

    def corner(self, z: Tensor) -> Tensor:
        """The extreme inputs in the direction of z."""
        return torch.cat([own.corner(part) for own, part in self._by_set(z)], -1)
