"""Torch's modes, which belong to the caller and must not change an answer."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor


@contextmanager
def own_modes() -> Iterator[None]:
    """No inference mode, autocast, coarse products or default device. The grad mode stays."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():  # in it, every function looks constant to autograd
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                torch.set_autocast_enabled(device, False)
                stack.callback(torch.set_autocast_enabled, device, True)
        if any(backend.fp32_precision not in ("none", "ieee") for backend in _products()):
            stack.enter_context(_full_precision())
        yield


def _products() -> list[Any]:
    backends: Any = torch.backends
    return [backends.cuda.matmul, backends.mkldnn.matmul]


@contextmanager
def _full_precision() -> Iterator[None]:
    """TF32 and bfloat16 have three digits at most. Torch has two switches, which must agree."""
    before, older = [backend.fp32_precision for backend in _products()], "highest"
    with suppress(RuntimeError):  # the caller has used only the newer one
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(_products(), before, strict=True):
            backend.fp32_precision = "none"  # it may have been inherited
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


def ordinary(tensor: Tensor) -> Tensor:
    """A tensor that autograd can use, also if it was made in inference mode."""
    return tensor.clone() if tensor.is_inference() else tensor


def is_transformed(tensor: Tensor) -> bool:
    """Whether `torch.func` or forward differentiation follows it, so that it must stay in torch."""
    has_tangent = torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    return has_tangent or torch._C._are_functorch_transforms_active()


def as_float64(values: Any, device: torch.device) -> Tensor:
    """A tensor is moved before it is cast, since its own device may have no float64."""
    if isinstance(values, Tensor):
        return ordinary(values).to(device).double()
    return torch.as_tensor(values, dtype=torch.float64, device=device)
