"""ψ alone: networks, frames and time windows, in torch, NumPy, C and CasADi."""

from hjdc.model.arrival import arrival_times
from hjdc.model.circles import Circles, tangential
from hjdc.model.compiled_window import compiled_windows
from hjdc.model.coordinates import Axes, Features, Radius
from hjdc.model.expressions import last_layer, own_coordinates, place, switched, windows_value
from hjdc.model.field import Field
from hjdc.model.networks.activations import ACTIVATIONS
from hjdc.model.networks.compiled import Net, fields, pointer
from hjdc.model.networks.dense import Architecture, Network, Pass
from hjdc.model.networks.local import LocalArchitecture, LocalNetwork
from hjdc.model.piecewise import Banded, Diagonal, Piecewise
from hjdc.model.single import Single, law_at_a_point
from hjdc.model.support import Support
from hjdc.model.transform import Transform
from hjdc.model.window import Frame, Window
