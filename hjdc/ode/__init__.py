"""Integrators: of characteristics, of stiff closed loops and of the Riccati equation."""

from hjdc.ode.adaptive import MOST_STEPS, flow, flow_through
from hjdc.ode.characteristics import (
    MAX_LOST_SHARE,
    Characteristics,
    integrate,
    integrate_through,
    relative_distance,
    without_lost,
)
from hjdc.ode.exponential import Modes, discounted_sum
from hjdc.ode.integrators import INTEGRATORS, RK4, Euler, Integrator, named, rk4
from hjdc.ode.riccati import Leg
from hjdc.ode.state import (
    Fitted,
    Initial,
    State,
    join,
    launch,
    length,
    momentum_scale,
    phase_units,
    rates,
    spread,
    unexplained,
)
from hjdc.ode.tangents import Tangents, tangent_flow
