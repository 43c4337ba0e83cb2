"""The problem u_t + H(x, ∇u, t) = 0, u(·, 0) = g, and where its answer is wanted."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Never

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.base.modes import own_modes
from hjdc.functions import Recording, UserFunction, differentiate
from hjdc.problem.densities import Density, as_density
from hjdc.problem.family import Family, as_function, separated
from hjdc.problem.game import Game
from hjdc.problem.hamiltonian import Derived, FunctionHamiltonian, Hamiltonian, takes_time
from hjdc.problem.keywords import read_periods
from hjdc.problem.noise import read_noise
from hjdc.problem.parts import Part
from hjdc.problem.sets import Sets
from hjdc.problem.system import HamiltonianSystem, System
from hjdc.problem.vetting import (
    require_finite,
    require_periodic,
    require_usable,
    usual_width,
    vet_coefficient,
    vet_hamiltonian,
)
from hjdc.reading.formula import Formula, number
from hjdc.reading.names import is_infinity, read_names, replace_files, second_order, with_names
from hjdc.reading.tables import read_matrix


class Problem:
    """A Hamilton–Jacobi equation on [0, T].

    Args:
        hamiltonian: H(x, p) or H(x, p, t), in torch, (..., d) -> (...); or a formula.
        g: the initial data g(x), likewise.
        rho0: where particles start: a density, a `torch.distributions` object or samples (n, d).
        T: the final time.
        region: in place of `rho0`, where the answer is wanted at every time.
        parameters: named numbers, vectors, matrices or their files. A function gets those that it
            names. One that is a density varies, and one solve serves all its values.
        periodic: coordinates of period 2π, or {index: period}.
        states: names for the coordinates, which serve in formulas, tables and figures.
        noise: σ, which puts ½ tr(σσᵀ∇²u) on the right of the equation. It is a number, a diagonal,
            a matrix (d, k), or a function of x and t that gives one of these.
    """

    @own_modes()
    def __init__(
        self,
        hamiltonian: Hamiltonian | Callable[..., Tensor] | str,
        g: Callable[[Tensor], Tensor] | str | float,
        rho0: Any = None,
        T: float | None = None,
        *,
        region: Any = None,
        parameters: dict[str, Any] | None = None,
        periodic: Any = None,
        states: Any = None,
        noise: Any = None,
        **unknown: Never,
    ) -> None:
        refuse_unknown(unknown)
        density = the_density(rho0, region)
        dim = density.dim
        self.T, self.states, parameters, family = scope(T, states, dim, parameters)
        density = Family(density, family) if family else density
        self.rho0 = density if region is None else None
        self.region = None if region is None else density
        self.density, self.dim = density, density.dim
        if isinstance(hamiltonian, Hamiltonian):
            takes_time(hamiltonian)
            if family and not isinstance(hamiltonian, System):
                raise InputError("hamiltonian: with a parameter that varies, give a function.")
        H = _function(hamiltonian, "xpt", dim, parameters, "hamiltonian")
        self.hamiltonian = H if isinstance(H, Hamiltonian) else FunctionHamiltonian(H)
        self.g = _function(g, "x", dim, parameters, "g")
        self.periodic = read_periods(periodic, dim, parameters)
        self.discount, system = self.system.discount, self.system
        is_controlled = not isinstance(system, HamiltonianSystem)
        if math.inf == self.T and not is_controlled:
            raise InputError("T: must be finite. Only a control problem has an infinite horizon.")
        self.noise = read_noise(noise, dim, parameters, system if is_controlled else None)
        if self.noise and (reason := _against_noise(system)):
            raise InputError(f"noise: cannot be used {reason}")
        if isinstance(H, System):
            _require_fitting_keys(H, self.is_random)
            H.find_form(density, self.noise.part if self.noise else None)

    @property
    def is_random(self) -> bool:
        return bool(self.noise or self.system.shock)

    @property
    def family(self) -> Family | None:
        """If parameters vary. They are then its last coordinates, and count in `dim`."""
        return self.density if isinstance(self.density, Family) else None

    @property
    def starts(self) -> Density:
        """The density of the states alone."""
        return self.family.starts if self.family else self.density

    @property
    def system(self) -> System:
        H = self._stated
        return H if isinstance(H, System) else HamiltonianSystem(self.hamiltonian, self.T)

    @property
    def game(self) -> Game | None:
        return self._stated if isinstance(self._stated, Game) else None

    @property
    def sets(self) -> Sets | None:
        """The target and the obstacle, if the sign of u tells where they can be reached."""
        return self.game.sets if self.game else None

    @property
    def control_affine(self) -> System | None:
        """The system, if its dynamics are affine in a control whose cost is quadratic."""
        system = self.system
        return system if system.controls and system.has_hamiltonian and not self.game else None

    @property
    def _stated(self) -> Hamiltonian:
        H = self.hamiltonian
        return H.original if isinstance(H, Derived) else H

    def initial(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """g and ∇g."""
        value, gradient = differentiate(self.g, x)
        return value.to(x), gradient.contiguous()

    @property
    def parts(self) -> list[Part]:
        """The functions besides g that it is made of, such as f, B and σ. A plain H is none."""
        return self.system.parts + ([self.noise.part] if self.noise else [])

    @property
    def plain_function(self) -> Callable[..., Tensor]:
        """The formula or the recording that H is; or else H itself."""
        H = self._stated
        is_data = isinstance(H, FunctionHamiltonian) and isinstance(H.function, Formula | Recording)
        return H.function if isinstance(H, FunctionHamiltonian) and is_data else H

    @property
    def python_parts(self) -> list[str]:
        """The names of the functions that are Python code."""
        names = [part.label for part in self.parts if part.is_code]
        names += ["g"] * isinstance(self.g, UserFunction)
        return names + ["H"] * (not isinstance(self.plain_function, System | Formula | Recording))

    def vet(self, x: Tensor, p: Tensor, t: Tensor) -> None:
        """Near these points, refuse Python code that mixes points or has false derivatives."""
        # A point may lie exactly on a kink, as at a state of rest.
        noise = torch.randn(2, *x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        x = x + 1e-2 * usual_width(x) * noise[0]
        p = p + 1e-2 * usual_width(p) * noise[1]
        for part in self.parts:
            if part.is_code and not part.is_one_matrix:
                vet_coefficient(part.label, part, x, t)
        if isinstance(g := self.g, UserFunction):
            vet_coefficient(
                "terminal_cost" if self.system.controls else "g", lambda y, _: g(y), x, t
            )
        if "H" in self.python_parts:
            vet_hamiltonian(self._stated, x, p, t)

    @own_modes()
    def check(self, device: torch.device | str = "cpu") -> None:
        """Try g and H on a few points, and explain what is wrong before any work is done."""
        # Two sizes, neither equal to dim, so that a sum over the wrong axis shows.
        for n in (self.dim + 1, self.dim + 64):
            x = self.density.draw(n, seed=0).to(device)
            t = x.new_zeros(n)
            for part in self.sets.parts if self.sets else ():
                require_usable(part.label, part, x)
            require_usable("g", self.g, x)
            if noise := self.noise:
                require_usable("noise", lambda x, t=t, of=noise.variances: of(x, t).sum(-1), x)
            breaches = (own(x, t) > 0 for own in self.system.path)
            is_allowed = ~torch.column_stack([t < 0, *breaches]).any(1)
            for part in self.system.parts:
                require_finite(part.label, part.rows(x, t)[is_allowed], x[is_allowed])
            if self.system.has_hamiltonian:
                p = self.initial(x)[1]
                require_usable("hamiltonian", lambda x, p, t=t: self.hamiltonian(x, p, t), x, p)
        p = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        t = torch.linspace(0, min(self.T, 1e3), len(x)).to(x)
        parts: dict[str, Any] = {
            own.label: functools.partial(own, time=t) for own in self.system.parts
        }
        g = {"the terminal cost" if parts else "g": self.g}
        parts = (parts or {"the hamiltonian": lambda y: self.hamiltonian(y, p, t)}) | g
        if noise := self.noise:
            parts["the noise"] = lambda y: noise.variances(y, t)
        require_periodic(self.periodic, parts, x)

    @property
    def with_noise_in_H(self) -> Hamiltonian:
        """H plus a term in σ. It depends on x as the equation does, and so shows its structure."""
        H, noise = self.hamiltonian, self.noise
        if noise is None:
            return H
        return FunctionHamiltonian(
            lambda x, p, t: H(x, p, t) + (noise.variances(x, t) * p.square()).sum(-1) / 7
        )


def _against_noise(system: System) -> str | None:
    if isinstance(system, Game):
        return (
            "in a reach problem, since under noise no start is sure to reach a set or to avoid it. "
            "Bound it as a disturbance, or pose a control problem with a cost for the target."
        )
    if system.is_discrete:
        return "with step. Give a shock: the density of the w in step(x, c, w)."
    return None


def _require_fitting_keys(system: System, is_random: bool) -> None:
    """Of a control problem. Noise allows some keys, and rules out others."""
    if isinstance(system, Game):
        return
    if not is_random and (not system.controls or (system.free_time and system.sample_time)):
        raise InputError("noise: is 0, but this problem is one with noise.")
    for part in (*system.path, *system.ending) if is_random else ():
        if any(part.is_equality) or (part in system.ending and not system.free_time):
            raise InputError(
                f"noise: cannot be used with this {part.label}, which no control can meet for "
                "sure. Add a penalty to the cost instead, or give a target with free_time."
            )


def refuse_unknown(keywords: dict[str, Any]) -> None:
    for key in keywords:
        if reason := second_order(key):
            raise InputError(f"{key}: {reason}")
        raise TypeError(f"A problem got an unexpected keyword argument '{key}'.")


def with_files_read(parameters: Any) -> dict[str, Any]:
    """With arrays in place of their files."""
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters: needs names with values, but got {parameters!r:.80}.")
    return dict(replace_files(dict(parameters or {}), lambda file: read_matrix(Path(file))))


def scope(
    horizon: Any, states: Any, dim: int, parameters: Any
) -> tuple[float, tuple[str, ...], dict[str, Any], dict[str, Density]]:
    """T, the states' names, all that functions may name, and the densities of what varies."""
    known, family = separated(with_files_read(parameters), dim)
    T = math.inf if is_infinity(horizon) else number(horizon, "T", known)
    if T <= 0:
        raise InputError(f"T: must be positive, but got {horizon}.")
    known = ({"T": T, "horizon": T} if math.inf > T else {}) | known
    names = () if states is None else read_names(states, "states", dim)
    return T, names, with_names(known, "x", names), family


def the_density(rho0: Any, region: Any) -> Density:
    if (rho0 is None) == (region is None):
        raise InputError("rho0: give exactly one of rho0 and region.")
    return as_density(rho0 if region is None else region)


def _function(
    source: Any, variables: str, dim: int, parameters: dict[str, Any], label: str
) -> Callable[..., Tensor]:
    if callable(source):
        is_ours = isinstance(source, Formula | Recording | Hamiltonian | UserFunction)
        is_ours |= isinstance(getattr(source, "__self__", None), Game)
        vectors = 1 + ("p" in variables)
        return source if is_ours else as_function(source, dim, parameters, vectors, vectors)
    return Formula(source, variables, dim, parameters, label).require_scalar()
