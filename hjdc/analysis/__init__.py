"""What a problem is like: its form, caustics, corners, couplings, stiffness and state of rest."""

from hjdc.analysis.caustics import crossing_times
from hjdc.analysis.corners import Corners, find_corners
from hjdc.analysis.couplings import Graph, find_graph, leaks
from hjdc.analysis.flow_map import FlowMap
from hjdc.analysis.lqr import SETTLING, Regulator, regulator
from hjdc.analysis.prepared import (
    SMOOTHING,
    SOFTENING,
    Prepared,
    prepare,
    tolerating_refusal,
    wanted_points,
)
from hjdc.analysis.reduction import Reduction, find_reduction
from hjdc.analysis.rests import Rests, other_rests
from hjdc.analysis.stiffness import MOST_DENSE, flow_exponents, focusing_rate
from hjdc.analysis.structure import agree, probe_points
from hjdc.analysis.symmetries import active_axes, centre_of_symmetry, uncoupled, uncoupling_axes
