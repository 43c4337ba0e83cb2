"""The mathematics: Hamiltonians, systems, sets and densities. It knows no solver."""

from hjdc.problem.densities import Density, Gaussian, Samples, Uniform
from hjdc.problem.family import all_names, padded
from hjdc.problem.game import Game
from hjdc.problem.hamiltonian import (
    ENERGY,
    H_P,
    H_X,
    Derived,
    FunctionHamiltonian,
    Hamiltonian,
    Mirrored,
)
from hjdc.problem.input_sets import Box, Ellipsoid
from hjdc.problem.noise import Noise
from hjdc.problem.parts import Part
from hjdc.problem.problem import Problem
from hjdc.problem.sets import Sets
from hjdc.problem.spec import problem_from_spec, problem_to_spec, sets_from_spec, sets_to_spec
from hjdc.problem.system import System
