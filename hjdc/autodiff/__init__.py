"""Users' functions: tracing them, their derivatives, and compiling them to C."""

from hjdc.autodiff.derivatives import NUDGE, differentiate, forward_jacobian, linearise
from hjdc.autodiff.replay import Replay, by_columns
from hjdc.autodiff.scalars import ARITHMETIC, Unsupported, terms_of
from hjdc.autodiff.smoothing import smoothed
from hjdc.autodiff.symbolic import Expression, casadi, evaluated, symbolic
from hjdc.autodiff.tracing import Function, Untraceable, differing, nudged, reproduces, trace
from hjdc.autodiff.users import RAISED_BY_USER, UserFunction, UserMethod
