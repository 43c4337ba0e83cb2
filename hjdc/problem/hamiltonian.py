"""Hamiltonians, and the derivatives of users' functions."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.functions import Recording, Replay, UserMethod, differentiate
from hjdc.reading.formula import Formula
from hjdc.reading.names import unsupported

_TIME = ("t", "time")
ENERGY, H_X, H_P = range(3)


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


def _has_slopes_outside_its_domain(H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor) -> bool:
    """As log p has, whose slope 1/p would let a path go on where H is NaN."""
    try:
        energy, _, H_p = H.derivatives(x, -p, t)
    except Exception:  # a user's H may refuse such points, which is as good
        return False
    return bool((energy.isnan() & H_p.isfinite().all(-1)).any())


def _within_domain(
    H: Hamiltonian, x: Tensor, p: Tensor, t: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    energy, H_x, H_p = H.derivatives(x, p, t)
    is_inside = (energy == energy)[..., None]
    return energy, H_x.where(is_inside, math.nan), H_p.where(is_inside, math.nan)


class Derived(Hamiltonian):
    """H, traced at the x, p and t of `examples`. `breaks` are times that no step should pass."""

    def __init__(self, original: Hamiltonian, *examples: Tensor) -> None:
        derivatives = original.derivatives
        if examples and _has_slopes_outside_its_domain(original, *examples):
            derivatives = functools.partial(_within_domain, original)
        self.original, self.only = original, Replay("H", derivatives, *examples)
        self.breaks: Sequence[float] = ()
        # Only a traced function is sure to keep no state, and so may run in several threads.
        self.is_traced = self.only.tape is not None
        self.may_use_time = self.only.tape is None or self.only.tape.uses(2)

    @classmethod
    def of(cls, H: Hamiltonian) -> "Derived":
        """H itself if it is derived, and otherwise as it is."""
        return H if isinstance(H, cls) else cls(H)

    def __call__(self, x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        return self.original(x, p, t)

    def derivatives(self, x: Tensor, p: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        H, H_x, H_p = self.only((ENERGY, H_X, H_P), x, p, t)
        return H, H_x, H_p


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
