"""Hamilton–Jacobi equations in many dimensions, by density coupling.

This module lists the whole public API. It loads lazily, so that the command line starts without
importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hjdc.errors import InputError, SolveError

if TYPE_CHECKING:
    from hjdc.model.loading import load
    from hjdc.model.solution import Solution
    from hjdc.problem.densities import Gaussian, Mixture, Product, Sphere, Step, Uniform
    from hjdc.problem.hamiltonian import Hamiltonian
    from hjdc.problem.limits import Ball
    from hjdc.problem.problem import ControlProblem, Problem, ReachProblem
    from hjdc.solving.solve import solve

__version__ = "0.1.0"
__all__ = [
    "Ball",
    "ControlProblem",
    "Gaussian",
    "Hamiltonian",
    "InputError",
    "Mixture",
    "Problem",
    "Product",
    "ReachProblem",
    "Solution",
    "SolveError",
    "Sphere",
    "Step",
    "Uniform",
    "load",
    "solve",
]
_MODULES = (
    "problem.densities",
    "problem.hamiltonian",
    "problem.limits",
    "problem.problem",
    "model.loading",
    "solving.solve",
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'hjdc' has no attribute '{name}'")
    for module in _MODULES:
        found = vars(importlib.import_module(f"hjdc.{module}"))
        globals().update({public: found[public] for public in __all__ if public in found})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
