"""Users' functions as graphs: their derivatives, and their forms in C, in CasADi and on disk."""

from hjdc.functions.degree import Degree, degree_of, may_hide_features
from hjdc.functions.derivatives import NUDGE, differentiate, forward_jacobian, linearise
from hjdc.functions.from_casadi import in_torch
from hjdc.functions.jumps import smoothed, steepest_change
from hjdc.functions.recording import Recording
from hjdc.functions.replay import Replay, by_columns
from hjdc.functions.to_casadi import Expression, casadi, evaluated, symbolic
from hjdc.functions.tracing import Function, Untraceable, differing, nudged, trace
from hjdc.functions.users import RAISED_BY_USER, UserFunction, UserMethod
