"""Problems that are stated by their dynamics, and whose H follows from those."""

import math
from typing import Any, Never

from hjdc.base.modes import own_modes
from hjdc.problem.game import Game
from hjdc.problem.problem import Problem, refuse_unknown, scope, the_density, with_files_read
from hjdc.problem.system import System


class ControlProblem(Problem):
    """Minimise ∫ cost(x, c) dτ + terminal_cost(x at the end) subject to ẋ = dynamics(x, c).

    Each function is a torch callable or a formula, and all but the terminal cost may also take
    `time` (...), the physical time τ. The solution's t is the time to go; its `control`, `rollout`
    and `optimize` use physical time.

    Args:
        dynamics: (..., d), (..., m) -> (..., d). Or give f(x) and the matrix B(x), for f + Bc.
        step: in place of the dynamics, the next state in discrete time. A step is one unit of time.
        shock: a density. `step` then takes (x, c, w), with a fresh w from it at each step.
        sample_time: for how long the control is held.
        cost: (..., d), (..., m) -> (...). Or give q(x) and R, for q + ½cᵀRc. R is a number, a
            diagonal or a matrix.
        controls: their number, or their names.
        limits: (low, high) for c, of which any may be infinite; or a `Ball`.
        constraint: every entry of it, at (x, c), is at most 0 at all times.
        terminal_constraint: every entry of it is 0 at the end.
        target: every entry of it is at most 0 at the end.
        free_time: whether a path may end at any time up to the horizon.
        discount: a rate ρ that weighs every cost by exp(−ρτ).
        noise: σ in dx = dynamics·dτ + σ dW, as for `Problem`, or a function of x and c. The
            expected cost is then minimised. With noise or a shock there need be no controls, and
            `free_time` is optimal stopping: anywhere, or only in the target.
    """

    @own_modes()
    def __init__(
        self,
        *,
        f: Any = None,
        B: Any = None,
        q: Any = None,
        R: Any = None,
        dynamics: Any = None,
        step: Any = None,
        shock: Any = None,
        sample_time: Any = None,
        cost: Any = None,
        controls: Any = None,
        limits: Any = None,
        constraint: Any = None,
        terminal_constraint: Any = None,
        target: Any = None,
        free_time: bool = False,
        terminal_cost: Any = None,
        horizon: float,
        region: Any = None,
        rho0: Any = None,
        parameters: dict[str, Any] | None = None,
        discount: float = 0.0,
        periodic: Any = None,
        states: Any = None,
        noise: Any = None,
        **unknown: Never,
    ) -> None:
        typed = locals().copy()  # the keywords, as a problem file would give them
        refuse_unknown(unknown)
        dim = the_density(rho0, region).dim
        parameters = with_files_read(parameters)
        T, _, known, _ = scope(horizon, states, dim, parameters)
        H = System(typed, dim, known, T, discount, noise is not None)
        can_end = math.inf > T or free_time
        g = terminal_cost if can_end and terminal_cost is not None else 0
        where = {"region": region, "parameters": parameters, "periodic": periodic}
        super().__init__(H, g, rho0, T, states=states, noise=noise, **where)


class ReachProblem(Problem):
    """From where can ẋ = dynamics(x, c, w) reach a target, or not avoid it, within a time t?

    u(x, t) ≤ 0 exactly there. Each function is a torch callable or a formula, and may also take
    the physical `time`.

    Args:
        dynamics: F(x, c) or F(x, c, w). Or give f(x), B(x) and D(x), for f + Bc + Dw.
        controls: their number, or their names. `disturbances` is the number of entries of w.
        limits: (low, high) or a `Ball`, for the control c. Without it there is no control.
        disturbance: the same for w, which wants the opposite of c.
        target, obstacle: functions that are negative inside. c always keeps out of the obstacle.
        goal: "avoid" or "reach": what c wants of the target. With "forward", u ≤ 0 where c and w
            together can take the state from the target.
        tube: whether the target counts at any time, and not only at the horizon.
        sample_time: for how long the control is held. The disturbance may change at any time.
    """

    @own_modes()
    def __init__(
        self,
        *,
        f: Any = None,
        B: Any = None,
        limits: Any = None,
        target: Any,
        horizon: float,
        region: Any,
        dynamics: Any = None,
        controls: Any = None,
        D: Any = None,
        disturbance: Any = None,
        disturbances: int | None = None,
        obstacle: Any = None,
        goal: str = "avoid",
        tube: bool = True,
        sample_time: Any = None,
        parameters: dict[str, Any] | None = None,
        periodic: Any = None,
        states: Any = None,
        noise: Any = None,
        **unknown: Never,
    ) -> None:
        typed = locals().copy()  # the keywords, as a problem file would give them
        refuse_unknown(unknown)
        dim = the_density(None, region).dim
        parameters = with_files_read(parameters)
        T, _, known, _ = scope(horizon, states, dim, parameters)
        H = Game(typed, dim, known, T)
        where = {"region": region, "parameters": parameters, "periodic": periodic}
        super().__init__(H, H.g, T=T, states=states, noise=noise, **where)
