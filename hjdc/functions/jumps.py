"""Finding where a function jumps, and smoothing that: sign(z) becomes tanh(z/width)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hjdc.functions.derivatives import differentiate

_HALVINGS = 24  # a smooth change is then a ten-millionth of its size

_SIGNS = {"sign", "sgn"}
_COMPARISONS = {"gt": 1, "ge": 1, "greater": 1, "lt": -1, "le": -1, "less": -1}
_LOGIC: dict[str, Callable[..., Tensor]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "invert": lambda a: 1 - a,
}


class _Smoothing(TorchFunctionMode):
    """The k-th switch is spread over a share of `spreads[k]`. A missing one is measured."""

    def __init__(self, spreads: list[float], share: Tensor | float) -> None:
        super().__init__()
        self.spreads, self.share, self.count = spreads, share, 0

    def _sign(self, z: Tensor) -> Tensor:
        if self.count == len(self.spreads):
            self.spreads.append(float(z.detach().std()) or 1e-200)
        self.count += 1
        return (z / (self.share * self.spreads[self.count - 1])).tanh()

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
    """Each switch is spread over this share of its argument's spread at the `examples`.

    A call may give another `share`.
    """
    spreads: list[float] = []

    def call(*arguments: Tensor, share: Tensor | float = share) -> Tensor:
        with _Smoothing(spreads, share):
            return function(*arguments)

    call(*examples)
    return call


def steepest_change(
    gradient: Callable[[Tensor], Tensor], a: Tensor, b: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Halve segments towards the larger change of a gradient: only a jump survives.

    Returns the place, and the gradient on its two sides.
    """
    direction = b - a
    at_a = gradient(a)
    at_b = gradient(b)
    for _ in range(_HALVINGS):
        middle = (a + b) / 2
        between = gradient(middle)
        first, second = ((q * direction).sum(-1).abs() for q in (between - at_a, at_b - between))
        left = (first > second)[:, None]
        a, at_a = a.where(left, middle), at_a.where(left, between)
        b, at_b = middle.where(left, b), between.where(left, at_b)
    return a, at_a, at_b


def jumps(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether a function's values (n,) jump between the points x (n, d). A pole is no jump."""
    other = x.roll(1, 0)
    along = (other - x) / (other - x).square().sum(-1, True)

    def values(y: Tensor) -> Tensor:
        return function(y).detach()[:, None] * along

    place, before, after = steepest_change(values, x, other)
    step = 100 * (other - x) / 2**_HALVINGS
    pairs = (
        (before, after),
        (values(place - step), values(place + step)),
        (values(x), values(other)),
    )
    jump, wider, whole = (((b - a) * (other - x)).sum(-1).abs() for a, b in pairs)
    # Over a wider step a jump stays the same, while a slope gives more and a pole less.
    return bool(((jump > 1e-3 * whole.nanmean()) & ((wider - jump).abs() < 0.1 * jump)).any())


def has_kinks(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether its gradient jumps between these points."""
    direction = x.std(0) * torch.arange(2, 2 + x.shape[1]).to(x).sqrt()
    return jumps(lambda y: differentiate(function, y)[1] @ direction, x)
