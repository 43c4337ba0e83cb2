"""A function whose jumps are smoothed: sign(z) becomes tanh(z/width), and a comparison likewise."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SIGNS = {"sign", "sgn"}
_COMPARISONS = {"gt": 1, "ge": 1, "greater": 1, "lt": -1, "le": -1, "less": -1}
_LOGIC: dict[str, Callable[..., Tensor]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "invert": lambda a: 1 - a,
}


class _Smoothing(TorchFunctionMode):
    """The k-th switch gets `widths[k]`. A missing one is set to a share of its spread."""

    def __init__(self, widths: list[float], share: float) -> None:
        super().__init__()
        self.widths, self.share, self.count = widths, share, 0

    def _sign(self, z: Tensor) -> Tensor:
        if self.count == len(self.widths):
            self.widths.append(self.share * float(z.detach().std()) or 1e-300)
        self.count += 1
        return (z / self.widths[self.count - 1]).tanh()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_").removeprefix("logical_")
        if kwargs or not (args and isinstance(args[0], Tensor) and args[0].is_floating_point()):
            return func(*args, **(kwargs or {}))
        if name in _SIGNS:
            return self._sign(args[0])
        if name == "heaviside":
            return (1 + self._sign(args[0])) / 2
        if name in _COMPARISONS:
            return (1 + self._sign(_COMPARISONS[name] * (args[0] - args[1]))) / 2
        if name in _LOGIC:
            return _LOGIC[name](*args)
        if name == "where":
            share, *sides = args if func is torch.where else (args[1], args[0], args[2])
            if share.is_floating_point():
                return share * sides[0] + (1 - share) * sides[1]
        return args[0] if name in ("float", "bool") else func(*args)


def smoothed(
    function: Callable[..., Tensor], share: float, *examples: Tensor
) -> Callable[..., Tensor]:
    """Each switch is spread over this share of its argument's spread at the `examples`."""
    widths: list[float] = []

    def call(*arguments: Tensor, **keywords: Tensor) -> Tensor:
        with _Smoothing(widths, share):
            return function(*arguments, **keywords)

    call(*examples)
    return call
