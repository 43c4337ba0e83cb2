"""Hamiltonians, and the derivatives of users' functions."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions import Recording, UserMethod, differentiate
from hjdc.reading.formula import Formula
from hjdc.reading.names import unsupported

_TIME = ("t", "time")


class Hamiltonian:
    """H(x, p, t), with x and p of shape (..., d) and t of shape (...).

    Subclass it and override `derivatives` to replace autograd with closed forms.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name in () if cls.__module__.startswith("hjdc.") else ("__call__", "derivatives"):
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, UserMethod(method))

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """H, ∂H/∂x and ∂H/∂p."""
        H, H_x, H_p = differentiate(lambda x, p: self(x, p, t), x, p)
        return H, H_x, H_p


class FunctionHamiltonian(Hamiltonian):
    """A formula, a recording, or a callable of (x, p) or (x, p, t)."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        self._takes_time = isinstance(function, Formula | Recording) or takes_time(function)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return self.function(x, p, t) if self._takes_time else self.function(x, p)


class Mirrored(Hamiltonian):
    """−H(x, −p, t): the Hamiltonian of −u. It is convex in p where H is concave."""

    def __init__(self, original: Hamiltonian) -> None:
        self.original = original

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return -self.original(x, -p, t)

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        H, H_x, H_p = self.original.derivatives(x, -p, t)
        return -H, -H_x, H_p


def takes_time(function: Callable[..., Tensor]) -> bool:
    """Whether H has a third argument for t. Refuses names that ask for anything but x, p and t."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    # A further argument with a default is a coefficient, unless it is called t.
    names = [
        parameter.name
        for i, parameter in enumerate(signature.parameters.values())
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        and (i < 2 or parameter.default is parameter.empty or (i == 2 and parameter.name in _TIME))
    ]
    call = f"hamiltonian: H({', '.join(names)})"
    for name in names[1 if "p" in names[2:] else 2 :]:
        if reason := unsupported(name):
            raise InputError(f"{call} cannot be given '{name}'. {reason}")
    is_swapped = names[:2] in (["p", "x"], ["p", "q"])
    if is_swapped or (len(names) > 2 and any(name in _TIME for name in names[:2])):
        raise InputError(f"{call} is called by position, so write it as H(x, p) or H(x, p, t).")
    return len(names) > 2
