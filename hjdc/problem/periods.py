"""Periodic coordinates: reading them, and holding H and g to them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from hjdc.errors import InputError
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.game import Game
from hjdc.problem.general import GeneralControl
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.noise import Noise
from hjdc.reading.formula import number
from hjdc.reading.names import ENTRIES

_SLACK = 1e-4  # of a function's size: a period such as 6.28319 is near enough


def read_periods(source: Any, dim: int, parameters: dict[str, Any]) -> dict[int, float]:
    """From an index or a name, a list of them (for a period of 2π), or a mapping to periods."""
    source = source.tolist() if hasattr(source, "tolist") else source
    if source is None:
        return {}
    if isinstance(source, str) or not isinstance(source, Iterable):
        source = [source]
    pairs = source.items() if isinstance(source, Mapping) else ((i, 2 * math.pi) for i in source)
    periods: dict[int, float] = {}
    for key, period in pairs:
        if isinstance(key, bool):
            raise InputError("periodic: needs the coordinates' indices, such as [0], not a mask.")
        variable, index = parameters.get(ENTRIES, {}).get(str(key), (None, None))
        index = index if variable == "x" else number(key, "periodic")
        if index % 1 or not -dim <= index < dim:
            raise InputError(f"periodic: {key!r} is not a coordinate. Use 0 to {dim - 1}.")
        if (index := int(index) % dim) in periods:
            raise InputError(f"periodic: coordinate {index} is given twice. List each index once.")
        periods[index] = number(period, f"periodic.{key}", parameters)
        if periods[index] <= 0:
            raise InputError(f"periodic.{key}: a period must be positive, but got {period}.")
    return dict(sorted(periods.items()))


def require_periodic(
    periods: dict[int, float],
    H: Hamiltonian,
    g: Callable[[Tensor], Tensor],
    noise: Noise | None,
    x: Tensor,
    T: float,
) -> None:
    """At the points x, and at times up to T."""
    generator = torch.Generator().manual_seed(0)
    p, t = torch.randn(x.shape, generator=generator).to(x), torch.linspace(0, T, len(x)).to(x)
    parts: dict[str, Callable[[Tensor], Tensor]] = {"the hamiltonian": lambda y: H(y, p, t), "g": g}
    if isinstance(H, ControlHamiltonian):
        parts = {"f": lambda y: H.f(y, t), "B": lambda y: H.B(y, t), "q": lambda y: H.q(y, t)}
        parts["the terminal cost"] = g
    if isinstance(H, Game | GeneralControl):
        parts = {part.label: functools.partial(part, time=t) for part in H.parts}
    if isinstance(H, GeneralControl):
        parts["the terminal cost"] = g
    if noise:
        parts["the noise"] = lambda y: noise.variances(y, t)
    for index, period in periods.items():
        turn = torch.zeros_like(x[0]).index_fill(0, torch.tensor(index, device=x.device), period)
        for name, function in parts.items():
            here, there = function(x).detach(), function(x + turn).detach()
            if not ((here - there).abs() <= _SLACK * here.abs().amax(0) + 1e-12).all():
                raise InputError(
                    f"periodic: {name} does not repeat when x[{index}] grows by {period:.6g}. "
                    f"Write it in sin and cos, such as 1 - cos(x[{index}]) for a square, or give "
                    f"the period: {{{index}: period}}."
                )
