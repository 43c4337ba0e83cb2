"""What a problem is like: its form, caustics, corners, couplings and stiffness."""

from hjdc.analysis.caustics import crossing_times
from hjdc.analysis.corners import Corners, find_corners
from hjdc.analysis.couplings import Graph, find_graph, leaks
from hjdc.analysis.directions import count_curved, count_directions
from hjdc.analysis.prepared import Lessons, Prepared, prepare, tolerating_refusal, wanted_points
from hjdc.analysis.stiffness import MOST_DENSE, flow_exponents, focusing_rate
from hjdc.analysis.structure import agree, probe_points, time_breaks
