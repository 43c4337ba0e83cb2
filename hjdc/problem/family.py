"""A family of problems. A parameter that varies is a further coordinate, which never moves.

So every method solves for all its values at once. Only users' functions tell it from a state.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.base.streams import stream
from hjdc.functions import UserFunction, in_torch
from hjdc.problem.densities import Density, Product, Uniform, as_density
from hjdc.reading.formula import constant
from hjdc.reading.names import ENTRIES, VARYING, varying

_ROLES = ("c", "w", "t", "time", "tau", "T")  # of arguments, whatever fixed parameters there are
_TAKEN = ("x", "p", "t", "time", "d", "dim", "pi", "value", "gradient", "control", "disturbance")


class Family(Product):
    """The density of the `starts`, and then that of each of the `parameters`."""

    def __init__(self, starts: Density, parameters: Mapping[str, Density]) -> None:
        super().__init__([starts, *parameters.values()])
        self.starts, self.parameters, self.held_out = starts, dict(parameters), starts.held_out

    def draw(self, n: int, seed: int, sobol: bool = False, held_out: bool = False) -> Tensor:
        try:
            return super().draw(n, seed, sobol, held_out)
        except NotImplementedError:  # samples are no image of a cube
            blocks = (
                own.draw(n, stream(seed, i), False, held_out) for i, own in enumerate(self.factors)
            )
            return torch.cat(list(blocks), 1)

    @property
    def ranges(self) -> list[list[Any]]:
        """Each parameter's name, and the least and the greatest values that are solved for."""

        def ends(own: Density) -> tuple[Tensor, ...]:
            return (
                (own.low, own.high)
                if isinstance(own, Uniform)
                else own.draw(1024, 0).aminmax(dim=0)
            )

        return [[name, *map(Tensor.tolist, ends(own))] for name, own in self.parameters.items()]


def separated(parameters: dict[str, Any], dim: int) -> tuple[dict[str, Any], dict[str, Density]]:
    """The parameters as functions are to know them; and the densities of those that vary."""
    kinds = Density | torch.distributions.Distribution
    densities = {k: as_density(v) for k, v in parameters.items() if isinstance(v, kinds)}
    entries = dict(parameters.get(ENTRIES, {}))
    for name, own in densities.items():
        if name in _TAKEN or not str(name).isidentifier():
            raise InputError(f"parameters.{name}: this name cannot be used. Choose another.")
        entries[name], dim = [VARYING, dim, own.dim], dim + own.dim
    fixed = {name: value for name, value in parameters.items() if name not in densities}
    return fixed | ({ENTRIES: entries} if entries else {}), densities


def all_names(states: Sequence[str], dim: int, ranges: Sequence[Any]) -> list[str]:
    """Of all `dim` coordinates, if any has one. The entries of a vector are numbered."""
    last = [f"{name}{i}" if low[1:] else name for name, low, _ in ranges for i in range(len(low))]
    return [*(states or (f"x{i}" for i in range(dim - len(last)) if last)), *last]


def padded(rates: Tensor, size: int, axis: int = -1) -> Tensor:
    """Rates of the states, and 0 for the parameters."""
    more = size - rates.shape[axis]
    return torch.nn.functional.pad(rates, (0, 0) * (-1 - axis) + (0, more)) if more else rates


class _Bound:
    """Its first arguments, so many `vectors`, are cut to the states. The `values` go by name.

    A value that is an index is taken from x.
    """

    def __init__(
        self, function: UserFunction, dim: int, vectors: int, values: dict[str, Any]
    ) -> None:
        self.function, self.dim, self.vectors, self.values = function, dim, vectors, values
        self.whole = _signature(function)
        others = [own for own in self.whole.parameters.values() if own.name not in values]
        self.__signature__ = self.whole.replace(parameters=others)

    def __call__(self, *arguments: Tensor, **named: Tensor) -> Any:
        x, states = arguments[0], (v[..., : self.dim] for v in arguments[: self.vectors])
        given = self.__signature__.bind(*states, *arguments[self.vectors :], **named).arguments
        for name, value in self.values.items():
            given[name] = x[..., value] if isinstance(value, int | slice) else value
        call = inspect.BoundArguments(self.whole, given)
        return self.function.function(*call.args, **call.kwargs)


def _signature(function: UserFunction) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return inspect.signature(lambda *arguments: None)


def as_function(
    source: Callable[..., Any],
    dim: int,
    parameters: Mapping[str, Any],
    vectors: int = 1,
    leading: int = 1,
) -> UserFunction:
    """Of all coordinates, from code in torch or CasADi. It gets the parameters that it names.

    It takes so many `vectors` of that size, such as x and p. Its `leading` arguments are no
    parameters, whatever their names.
    """
    function, values = UserFunction(in_torch(source)), dict[str, Any]()
    family = varying(parameters)
    for name in list(_signature(function).parameters)[leading:]:
        if name in family:
            values[name] = family[name]
        elif name in parameters and name not in _ROLES:
            fixed = constant(parameters[name], f"parameters.{name}", dim, parameters)
            values[name] = fixed if fixed.ndim else float(fixed)
    return UserFunction(_Bound(function, dim, vectors, values)) if values or family else function
