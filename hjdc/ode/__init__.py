"""Integrators: of characteristics, and of the Riccati equation."""

from hjdc.ode.adaptive import MOST_STEPS, flow, flow_through
from hjdc.ode.characteristics import (
    MAX_LOST_SHARE,
    Characteristics,
    integrate,
    integrate_through,
    node_times,
    relative_distance,
    without_lost,
)
from hjdc.ode.integrators import INTEGRATORS, RK4, Euler, Integrator, named, rk4
from hjdc.ode.riccati import Leg
from hjdc.ode.rows import Rows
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
