"""Optimal paths by direct collocation, on CasADi and IPOPT. It works in NumPy, on the CPU.

States and controls at the three Radau points of each interval of a mesh are the unknowns of one
nonlinear program (Biegler, Nonlinear Programming, 2010, chapter 10). Its multipliers give ∇u.
"""

from hjdc.pointwise.collocation.correction import EDGES, PIECES, Correction, Prediction
from hjdc.pointwise.collocation.equations import SHARP, Equations
from hjdc.pointwise.collocation.guesses import cold_guess, nudged, rough_scales
from hjdc.pointwise.collocation.optimiser import Optimiser, Task
from hjdc.pointwise.collocation.paths import STAGES, Guess, Path
from hjdc.pointwise.collocation.scales import Scales, measured_scales
from hjdc.pointwise.collocation.simulation import Simulated, simulated
