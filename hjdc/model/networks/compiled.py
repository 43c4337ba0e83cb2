"""Networks as the C kernels see them, and a local one's terms evaluated there."""

import ctypes
import functools
from ctypes import c_float, c_int64, c_void_p
from importlib import resources
from typing import Any

import torch
from torch import Tensor

from hjdc.base import native
from hjdc.model.networks.dense import Network

_FLAGS = "-O3 -march=native -ffp-contract=fast -fno-trapping-math -fopenmp-simd"
_WEIGHTS = ("first", "hidden", "last", "kinks", "own_first", "own_last")
_WIDEST = 512  # beyond it a layer outgrows the cache, and a BLAS is faster


def build(package: str, *names: str) -> ctypes.CDLL | None:
    """These kernels of a package, after those of the network, as one file."""
    parts = [("hjdc.model.networks", name) for name in ("product", "network")]
    parts += [(package, name) for name in names]
    files = (resources.files(own).joinpath("kernels", f"{name}.c") for own, name in parts)
    return native.build("\n".join(file.read_text("utf-8") for file in files), _FLAGS)


def covers(activation: str, device: torch.device, dtype: torch.dtype) -> bool:
    return activation in ("sin", "tanh") and (device.type, dtype) == ("cpu", torch.float32)


def serves(network: Network) -> bool:
    first, last = network.weights["first"], network.weights["last"]
    return (
        covers(network.activation, first.device, first.dtype)
        and all(weight.is_contiguous() for weight in network.weights.values())
        # The kernels pad every matrix to the largest.
        and max(*first.shape[1:], last.shape[-1]) <= min(_WIDEST, 2 * first.shape[-1] + 32)
    )


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


def pointer(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


class Net(ctypes.Structure):
    _fields_ = (
        *fields(c_int64, "inputs width depth kinks terms is_tanh"),
        ("kappa", c_float),
        *fields(c_void_p, "first hidden last kink_weights own_first own_last"),
        *fields(c_void_p, "d_first d_hidden d_last d_kinks d_own_first d_own_last"),
    )

    @classmethod
    def of(cls, network: Network, k: int, gradients: dict[str, Tensor], prefix: str = "") -> "Net":
        """Of copy k's weights that have this prefix, if any. C writes into `gradients`."""
        weights, names = network.weights, [prefix + name for name in _WEIGHTS]
        if names[0] not in weights:
            return cls()
        first, hidden, last = (weights[name][k] for name in names[:3])
        sizes = (len(first) - 1, first.shape[1], len(hidden) + 2, last.shape[1] - 1)
        arrays = [
            own[name][k] if name in own else None for own in (weights, gradients) for name in names
        ]
        terms, is_tanh = 1 if prefix else network.terms, network.activation == "tanh"
        return cls(*sizes, terms, is_tanh, network.kappa, *map(pointer, arrays))


@functools.cache
def library() -> ctypes.CDLL | None:
    if built := build("hjdc.model.networks", "evaluation", "window"):
        built.evaluate_window.argtypes = [
            c_void_p,
            c_int64,
            *[c_void_p] * 3,
            c_int64,
            *[c_void_p] * 2,
        ]
        built.evaluate.argtypes = [c_void_p, c_void_p, c_int64, c_int64, *[c_void_p] * 4]
        built.evaluation_scratch.restype = c_int64
    return built


def can_sum(network: Network, sites: Tensor, size: int) -> bool:
    """Whether C can sum its terms, at padded points of this size."""
    # C would read past the end of a damaged solution's arrays.
    is_sound = sites.shape[1] + 1 == network.weights["first"].shape[1]
    is_sound &= all(len(w[0]) == len(sites) for k, w in network.weights.items() if "own" in k)
    return is_sound and serves(network) and bool(0 <= sites.min() <= sites.max() < size)


def summed(network: Network, sites: Tensor, padded: Tensor) -> tuple[Tensor, Tensor] | None:
    """The terms' sum and its gradient, with no graph. None if torch must do it."""
    (W, n, size), first = padded.shape, network.weights["first"]
    fits = (padded.dtype, W) == (first.dtype, len(first))
    if not (fits and can_sum(network, sites, size) and (built := library())):
        return None
    values = padded.new_zeros((W, n), dtype=torch.float64)
    slopes = padded.new_zeros(padded.shape, dtype=torch.float64)
    padded, sites = padded.contiguous(), sites.contiguous()
    for k in range(W):
        net = ctypes.byref(Net.of(network, k, {}))
        scratch = padded.new_zeros(built.evaluation_scratch(net))
        arrays = (padded[k], values[k], slopes[k], scratch)
        built.evaluate(net, pointer(sites), n, size, *map(pointer, arrays))
    return values, slopes.to(padded)
