"""A window that is evaluated in C, frame and all.

A rollout evaluates ψ at every step, where the number of torch's calls costs more than their work.
It gives what `Window` does, and a test holds the two together.
"""

import ctypes
import functools
from ctypes import c_double, c_int64, c_void_p
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from hjdc.base.modes import is_transformed
from hjdc.model.networks import compiled
from hjdc.model.networks.compiled import Net, fields
from hjdc.model.networks.local import LocalNetwork, as_terms
from hjdc.model.piecewise import Piecewise
from hjdc.model.window import Window

_MOST_DIM = 128  # beyond it the frame's products are quicker in a BLAS


class _Polynomial(ctypes.Structure):
    _fields_ = (*fields(c_int64, "pieces powers size"), *fields(c_void_p, "knots coefficients"))


class _Window(ctypes.Structure):
    _fields_ = (
        ("dim", c_int64),
        ("scale", c_double),
        *fields(_Polynomial, "mean level momentum hessian inward"),
        ("net", Net),
        ("sites", c_void_p),
    )


def compiled_windows(windows: list[Window], is_repeated: bool = False) -> list[Window]:
    """The same ψ. If it `is_repeated`, C pays for any number of points."""
    return [
        CompiledWindow(w.frame, as_terms(w.network, is_repeated), w.scale, w.stretch, w.support)
        for w in windows
    ]


@dataclass
class CompiledWindow(Window):
    """What C does not cover, and whatever needs a graph, is left to `Window`."""

    network: LocalNetwork

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_in_c"}

    @functools.cached_property
    def _in_c(self) -> tuple[_Window, list[Tensor]] | None:
        """The structure, and the arrays that it points to."""
        frame, network, stretch = self.frame, self.network, self.stretch
        d = frame.mean.coefficients.shape[-1]
        is_dense = type(frame.whiten) is type(frame.hessian) is Piecewise and d <= _MOST_DIM
        if stretch is None or not is_dense or network.part("dense_") or network.is_silent():
            return None
        if not compiled.can_sum(network, network.sites, d + 2):
            return None
        matrix = stretch if stretch.ndim == 2 else stretch.expand(d).diag()
        inward = replace(frame.whiten, coefficients=frame.whiten.coefficients @ matrix)
        parts = (frame.mean, frame.level, frame.momentum, frame.hessian, inward)
        arrays, polynomials = [network.sites.contiguous()], []
        for part, size in zip(parts, (d, 1, d, d * d, d * d), strict=True):
            knots, numbers = (v.double().contiguous() for v in (part.knots, part.coefficients))
            pieces, powers = len(knots) - 1, numbers.shape[1]
            if not 0 < pieces * powers * size == numbers.numel():  # as in a damaged solution
                return None
            arrays += [knots, numbers]
            polynomials.append(
                _Polynomial(pieces, powers, size, knots.data_ptr(), numbers.data_ptr())
            )
        net = Net.of(network, 0, {})
        return _Window(d, self.scale, *polynomials, net, arrays[0].data_ptr()), arrays

    def on_lifted(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        is_wanted = self.network.wants_c(x, x.shape[0]) and not (
            t.requires_grad or is_transformed(t)
        )
        if not (is_wanted and (found := self._in_c) and (built := compiled.library())):
            return super().on_lifted(x, t)
        (n, d), window = x.shape, found[0]
        assert d == window.dim and len(t) in (1, n)
        arrays = [v.double().contiguous() for v in (x, t, self.frame.phase(t))]
        value, gradient = arrays[0].new_empty(n), arrays[0].new_empty(n, d)
        given = (ctypes.byref(window), n, *(v.data_ptr() for v in arrays), len(t) > 1)
        if not built.evaluate_window(*given, value.data_ptr(), gradient.data_ptr()):
            raise MemoryError
        return value, gradient
