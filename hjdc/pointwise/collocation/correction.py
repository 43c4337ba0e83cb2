"""Making a predicted path keep the constraints, by one quadratic program.

Near a constraint on the end, u is singular, and no network tells the control well enough to arrive.
So the dynamics and the constraints are linearised along the path that the network predicts, and
its controls and duration are changed as little as will keep them. This is the real-time iteration
of model predictive control (Diehl, Bock and Schlöder, 2005), with the prediction as its reference.
A change that keeps the constraints costs only to second order.
"""

import math
from itertools import pairwise

import numpy as np

from hjdc.autodiff import Expression, casadi
from hjdc.pointwise.collocation.equations import SHARP, Equations
from hjdc.pointwise.collocation.scales import Scales

# A prediction holds a control between each two of these shares of its span. The first is applied.
EDGES = np.array([0, 0.01, 0.035, 0.09, 0.18, 0.32, 0.5, 0.73, 1])
PIECES = len(EDGES) - 1
_SOFTNESS = 3e-4  # of its scale: breaking a constraint by this weighs as a control off by its scale
_MARGIN = 2e-3  # of its scale, by which a path keeps off a constraint, since it may cut corners
_TRUSTED = 2  # scales, by which a control may change
_SHORT = 0.05  # of the usual duration: a network does not resolve less
_OPTIONS = {"max_iter": 60, "error_on_fail": False, "inputs_check": False}
_OPTIONS |= dict.fromkeys(("print_header", "print_iter", "print_info"), False)


def correction(equations: Equations, scales: Scales, substeps: int) -> Expression:
    """Of x, t and a prediction: the corrected prediction, and the given one's largest violation.

    A prediction is its controls (m, PIECES), the states (d, PIECES) to which they lead, and its
    span. A control may lie beyond its limits, and is then the less ready to leave them.
    """
    linearised, outcome = _linearised(equations, scales, substeps)
    arguments = linearised.mx_in()
    gradient, A, lower, upper, low, high, violation = linearised.call(arguments)
    identity = casadi.DM.eye(gradient.numel())
    program = casadi.conic("qp", "qrqp", {"h": identity.sparsity(), "a": A.sparsity()}, _OPTIONS)
    bounds = {"lba": lower, "uba": upper, "lbx": low, "ubx": high}
    # A control beyond a limit most likely stays there, and the solver starts from that guess.
    change = program(h=identity, g=gradient, a=A, lam_x0=-gradient, **bounds)["x"]
    return casadi.Function("correction", arguments, [*outcome(change, *arguments), violation])


def _linearised(equations: Equations, scales: Scales, substeps: int) -> tuple[Expression, ...]:
    """The data of the program; and the prediction that its solution stands for.

    Its unknowns are scaled so that it minimises half their squared length, plus a linear term.
    """
    d, m, symbol = equations.dim, equations.controls, casadi.SX.sym
    x, t, span = symbol("x", d), symbol("t"), symbol("span")
    asked, predicted = symbol("controls", m, PIECES), symbol("states", d, PIECES)
    controls = equations.saturation.map(PIECES)(asked)
    units = np.outer(scales.control, np.diff(EDGES) ** -0.5)
    span_unit = (span + _SHORT * scales.duration) * equations.free_time
    change = symbol("change", m * PIECES + 1)
    new_controls = controls + units * casadi.reshape(change[:-1], m, PIECES)
    new_span = span + span_unit * change[-1]

    def linear(function: Expression, at: list[Expression], new: list[Expression]) -> Expression:
        point = [symbol("at", value.numel()) for value in at]
        whole, value = casadi.vcat(point), function(*point)
        both = casadi.Function("both", [whole], [value, casadi.jacobian(value, whole)])
        here, slopes = both(casadi.vcat(at))
        return here + slopes @ (casadi.vcat(new) - casadi.vcat(at))

    time = equations.T - t if math.inf > equations.T else 0
    step, size = equations.step(substeps), equations.path_size
    at, new, states = x, x, []
    rows: list[tuple[Expression, bool, float]] = []  # each with its kind and its margin

    def add(values: Expression, entries: np.ndarray, share: float = 1.0, first: int = 0) -> None:
        for i in np.flatnonzero(entries).tolist():
            is_equality = bool(equations.is_equality[first + i])
            margin = _MARGIN * (1 - share) * (not is_equality)
            rows.append((values[i] / scales.constraints[first + i], is_equality, margin))

    def on_path(share: float, k: int) -> Expression:
        def h(y: Expression, c: Expression, D: Expression) -> Expression:
            return equations.path(y, c, time + share * D, SHARP)

        return linear(h, [at, controls[:, k], span], [new, new_controls[:, k], new_span])

    def after(start: float, end: float, k: int) -> Expression:
        def moved(y: Expression, c: Expression, D: Expression) -> Expression:
            return step(y, c, time + start * D, (end - start) * D)[0]

        return linear(moved, [at, controls[:, k], span], [new, new_controls[:, k], new_span])

    for k, (start, end) in enumerate(pairwise(EDGES.tolist())):
        add(on_path(start, k), equations.is_mixed)
        new = after(start, end, k)
        at = predicted[:, k]
        states.append(new)
        add(on_path(end, k), ~equations.is_mixed, end)
        if equations.is_round:
            centre, radius = equations.limits.mean(0), np.diff(equations.limits, axis=0)[0] / 2
            offset = (controls[:, k] - centre) / radius
            ahead = casadi.dot(offset, (new_controls[:, k] - controls[:, k]) / radius)
            rows.append(((casadi.sumsqr(offset) - 1) / 2 + ahead, False, 0.0))
    e = linear(lambda y, D: equations.ending(y, time + D, SHARP)[1], [at, span], [new, new_span])
    add(e, np.ones(e.numel(), bool), first=size)

    # The rows are affine in the change.
    values, zero = casadi.vcat([row[0] for row in rows]), casadi.DM.zeros(change.numel())
    is_equality, margins = (np.array([row[i] for row in rows]) for i in (1, 2))
    slopes = casadi.substitute(casadi.jacobian(values, change), change, zero)
    now = casadi.substitute(values, change, zero)
    violation = casadi.mmax(casadi.fmax(now, -now * casadi.DM(is_equality)))
    A = casadi.horzcat(slopes, -_SOFTNESS * casadi.SX.eye(len(rows)))
    upper = -now - margins
    lower = upper + casadi.DM(np.where(is_equality, 0, -math.inf))

    trusted = _TRUSTED * np.tile(scales.control[:, None], PIECES)
    low, high = (np.tile(bound[:, None], PIECES) - controls for bound in equations.bounds)
    beyond = (asked - controls) * np.tile(~equations.is_angle[:, None], PIECES).astype(float)
    beyond = casadi.fmin(casadi.fmax(beyond, -trusted / 2), trusted / 2)
    shorter, longer = -1, 1  # with a fixed span, its unknown has no effect
    if equations.free_time:
        shorter, longer = -span / span_unit, casadi.fmin((t - span) / span_unit, 1)
    slack = casadi.DM(np.full(len(rows), math.inf))
    low = casadi.vertcat(casadi.vec(casadi.fmax(low, -trusted) / units), shorter, -slack)
    high = casadi.vertcat(casadi.vec(casadi.fmin(high, trusted) / units), longer, slack)
    gradient = casadi.vertcat(casadi.vec(-beyond / units), casadi.DM.zeros(1 + len(rows)))

    arguments = [x, t, asked, predicted, span]
    data = [casadi.densify(gradient), A, lower, upper, low, high, violation]
    solution = symbol("solution", A.size2())
    sound = casadi.if_else(solution == solution, solution, 0)[: change.numel()]
    results = [equations.saturation.map(PIECES)(new_controls), casadi.hcat(states), new_span]
    results = casadi.substitute(results, [change], [sound])
    return (
        casadi.Function("linearised", arguments, data, {"cse": True}),
        casadi.Function("outcome", [solution, *arguments], results),
    )
