"""ψ: networks, time windows, the `Solution` and its file format."""

from hjdc.model.arrival import arrival_times
from hjdc.model.bounded import BoundedField
from hjdc.model.circles import Circles, tangential
from hjdc.model.coordinates import Axes, Radius
from hjdc.model.embedding import embedded
from hjdc.model.field import Field
from hjdc.model.loading import load, solution_of
from hjdc.model.networks.activations import ACTIVATIONS
from hjdc.model.networks.compiled import Net, fields, pointer
from hjdc.model.networks.dense import Architecture, Network, Pass
from hjdc.model.networks.local import LocalArchitecture, LocalNetwork
from hjdc.model.optimal import CollocationReference
from hjdc.model.piecewise import Banded, Piecewise
from hjdc.model.policy import Law, Policy, PolicyField, network_inputs
from hjdc.model.policy_solution import PolicySolution
from hjdc.model.prediction import Examples, examples_from, output_units
from hjdc.model.reach import ReachSolution
from hjdc.model.solution import Solution
from hjdc.model.support import Support
from hjdc.model.truth import REFERENCES, Truth
from hjdc.model.window import Frame, Window
