"""Hamilton–Jacobi equations in many dimensions, by density coupling.

This module lists the whole public API. It loads lazily, so that the command line starts without
importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hjdc.base import __version__ as __version__
from hjdc.base.errors import InputError, SolveError

if TYPE_CHECKING:
    from hjdc.problem.densities import Gaussian, Mixture, Product, Sphere, Step, Uniform
    from hjdc.problem.hamiltonian import Hamiltonian
    from hjdc.problem.keywords import Ball
    from hjdc.problem.kinds import ControlProblem, ReachProblem
    from hjdc.problem.problem import Problem
    from hjdc.solution.loading import load
    from hjdc.solution.solution import Solution
    from hjdc.solution.solve import solve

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
    "problem.keywords",
    "problem.kinds",
    "problem.problem",
    "solution.loading",
    "solution.solve",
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
