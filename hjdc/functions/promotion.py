"""Calling users' functions on our points, whatever precision and device their own tensors have."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hjdc.base.modes import ordinary


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif type(value) in (list, tuple):
        for item in value:
            yield from tensors_in(item)


def promoted(value: Any, device: torch.device) -> Any:
    if type(value) in (list, tuple):
        return type(value)(promoted(item, device) for item in value)
    if not isinstance(value, Tensor):
        return value
    dtype = torch.float64 if value.dtype == torch.float32 else value.dtype
    return ordinary(value).to(value.device if value.is_meta else device).to(dtype)


class Promoting(TorchFunctionMode):
    """Each operation is in float64, and on our device unless that is the CPU and theirs is not."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        places = [self.device, *(v.device for v in tensors_in([*args, *kwargs.values()]))]
        # What is written into a copy would be lost.
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if writes := writes and bool(args) and isinstance(args[0], Tensor):
            device = args[0].device
        else:
            device = next((place for place in places if place.type != "cpu"), self.device)
        arguments = [*args[:writes], *promoted(list(args[writes:]), device)]
        result = func(*arguments, **{key: promoted(v, device) for key, v in kwargs.items()})
        return promoted(result, device) if len(places) == 1 else result
