"""A gridded map as a function: multilinear interpolation over a box.

As in `operations.py`, every term carries the batch of points as its last axis.
"""

import torch
from torch import Tensor

from hjdc.base.words import counted

USAGE = "Write interp(array, point, low, high), such as interp(room, x[:2], [0, 0], [8, 6])."
_MOST_AXES = 3


def fault_of(table: Tensor, point: Tensor, low: Tensor, high: Tensor) -> str | None:
    """Why these cannot be the arguments of `interpolated`."""
    shape, axes = tuple(table.shape[:-1]), table.ndim - 1
    if not 1 <= axes <= _MOST_AXES or min(shape) < 2:
        return f"the array needs 1 to 3 axes of 2 entries or more, but has shape {shape}."
    if point.ndim > 2 or point[..., 0].numel() != axes:
        found = point[..., 0].numel()
        return (
            f"an array of shape {shape} needs a point of {counted(axes, 'coordinate')}, "
            f"but got {found}."
        )
    if any(end.shape[:-1] not in ((), (axes,)) for end in (low, high)) or (low >= high).any():
        return f"the box needs low < high, each one number or {axes}."
    return None


def interpolated(table: Tensor, point: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The first and last entries of an axis lie at `low` and `high`, and hold on beyond them."""
    sizes = table.shape[:-1]
    shares = ((point - low) / (high - low)).reshape(len(sizes), -1).clamp(0, 1)
    corners, fractions = [torch.zeros_like(shares[0])], []  # corners index the flattened table
    for share, size in zip(shares.unbind(), sizes, strict=True):
        position = share * (size - 1)
        cell = position.detach().nan_to_num(0).floor()
        cell = cell - (cell / (size - 1)).floor()  # no `clamp`, which collocation would round
        fractions.append(position - cell)
        corners = [corner * size + cell + side for corner in corners for side in (0, 1)]
    values = [table.flatten().index_select(0, corner.long()) for corner in corners]
    for fraction in reversed(fractions):
        values = [a + fraction * (b - a) for a, b in zip(values[::2], values[1::2], strict=True)]
    return values[0]
