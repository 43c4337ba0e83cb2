"""Calling users' functions on our points, whatever precision and device their own tensors have."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hjdc.modes import ordinary

RAISED_BY_USER = "This was raised in a function of the problem."


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif type(value) in (list, tuple):
        for item in value:
            yield from _tensors(item)


def _promoted(value: Any, device: torch.device) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_promoted(item, device) for item in value)
    if not isinstance(value, Tensor):
        return value
    dtype = torch.float64 if value.dtype == torch.float32 else value.dtype
    return ordinary(value).to(value.device if value.is_meta else device, dtype)


class _Promoting(TorchFunctionMode):
    """Each operation is in float64, and on our device unless that is the CPU and theirs is not."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        places = [self.device, *(v.device for v in _tensors([*args, *kwargs.values()]))]
        # What is written into a copy would be lost.
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if writes := writes and bool(args) and isinstance(args[0], Tensor):
            device = args[0].device
        else:
            device = next((place for place in places if place.type != "cpu"), self.device)
        arguments = [*args[:writes], *_promoted(list(args[writes:]), device)]
        result = func(*arguments, **{key: _promoted(v, device) for key, v in kwargs.items()})
        return _promoted(result, device) if len(places) == 1 else result


def promoting(function: Callable[..., Any]) -> Callable[..., Any]:
    """Torch promotes by itself in most operations, but not in `x @ A` and not across devices."""
    is_needed = False

    @functools.wraps(getattr(function, "forward", function), updated=())
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return promoted(*arguments, **keywords)
        except Exception as error:
            error.add_note(RAISED_BY_USER)
            raise

    def promoted(*arguments: Any, **keywords: Any) -> Any:
        nonlocal is_needed
        if not is_needed:
            try:
                return function(*arguments, **keywords)
            except RuntimeError:
                pass  # another kind of error will come again
        device = next(_tensors([*arguments, *keywords.values()])).device
        with _Promoting(device):
            result = function(*arguments, **keywords)
        is_needed = True
        return _promoted(result, device)

    return call
