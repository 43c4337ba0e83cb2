"""Calling users' functions in float64, although their own tensors may be float32."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _double(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_double, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


class _InDouble(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_double(args), **{key: _double(v) for key, v in (kwargs or {}).items()})


def promoting(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Torch promotes by itself in most operations, but not in `x @ A` or in a linear layer."""
    is_needed = False

    @functools.wraps(getattr(function, "forward", function), updated=())
    def call(*arguments: Tensor) -> Tensor:
        nonlocal is_needed
        if not is_needed:
            try:
                return function(*arguments)
            except RuntimeError:
                pass  # another kind of error will come again
        with _InDouble():
            result = function(*arguments)
        is_needed = True
        return result

    return call
