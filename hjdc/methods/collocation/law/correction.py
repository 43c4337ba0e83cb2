"""Making a predicted path keep the constraints, by one quadratic program.

Near a constraint on the end, u is singular, and no network tells the control well enough to arrive.
So the dynamics and the constraints are linearised along the path that the network predicts, and
its controls and span are changed as little as will keep them. This is the real-time iteration of
model predictive control (Diehl, Bock and Schlöder, 2005), with the prediction as its reference.
A change that keeps the constraints costs only to second order.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hjdc.functions import Expression, casadi
from hjdc.methods.collocation.law.projection import projection
from hjdc.methods.collocation.program.equations import SHARP, Equations
from hjdc.methods.collocation.program.scales import Scales

# A prediction holds a control between each two of these shares of its span. The first is applied.
EDGES = np.array([0, 0.01, 0.035, 0.09, 0.18, 0.32, 0.5, 0.73, 1])
PIECES = len(EDGES) - 1
KEPT = 1e-2  # of its scale: a closed loop that breaks a constraint by less is said to keep it
_SOFTNESS = 3e-4  # of its scale: breaking a constraint by this weighs as a control off by its scale
# Of its scale, for each usual duration that lies ahead: so much of a predicted miss of the end may
# be the network's own error. To chase that would make the control jitter.
_DOUBT = 0.1
# A path may cut corners, and so keeps off a constraint: at these shares of the span, by these of
# its scale. To gain clearance at once would take a jolt, and the end may lie on the constraint.
_MARGINS = (0, 0.3, 1), (2e-4, 1.5e-3, 0)
_LARGE = 0.05  # of its scale: the linearisation is trusted to mend a smaller violation
_TRUSTED = 2  # scales, by which a control may change
_SHORT = 0.05  # of the usual duration: a network does not resolve less


def edges(equations: Equations) -> Expression:
    """Of a span: the shares. A held control's lie on its steps, and its first piece is one step."""
    span, shares = casadi.SX.sym("span"), casadi.SX(EDGES)
    if equations.hold:
        steps = casadi.fmax(casadi.floor(span / equations.hold + 0.5), 1)
        wanted = casadi.fmax(casadi.floor(shares * steps + 0.5), casadi.DM(range(PIECES + 1)))
        wanted[1] = 1
        shares = casadi.fmin(wanted, steps) / steps
    return casadi.Function("edges", [span], [casadi.densify(shares)])


class Prediction(NamedTuple):
    """A column for each piece. A control beyond its limits is the less ready to leave them."""

    controls: Expression  # (m, PIECES)
    states: Expression  # (d, PIECES), at the end of the piece
    defects: Expression  # (d, PIECES): how far that is from where the held control leads
    span: Expression


class _Row(NamedTuple):
    value: Expression  # in units of its constraint's scale
    is_equality: bool
    margin: Expression = 0
    doubt: Expression = 0


class Correction:
    """Two functions of x, t and a `Prediction`.

    `whole` gives the corrected prediction, and last the given one's largest violation. It can be
    repeated. `first` gives what the law needs: the control to apply, the span, and whether the
    constraints will be broken.
    """

    def __init__(self, equations: Equations, scales: Scales, substeps: int) -> None:
        linear = _Linearisation(equations, scales, substeps)
        program, outcomes = linear.program(), linear.outcomes()
        x, t, *_ = arguments = program.mx_in()
        target, A, b, low, high, doubts, violation = program.call(arguments)
        is_equality = np.array([row.is_equality for row in linear.rows])
        nearest = projection(A.sparsity(), is_equality)

        def changed(by: Expression) -> Prediction:
            return Prediction(*(part(by, *arguments) for part in outcomes))

        change = nearest(target, A, b, _SOFTNESS, low, high)
        self.whole = casadi.Function("whole", arguments, [*changed(change), violation])
        change = nearest(target, A, b, _SOFTNESS + doubts, low, high)

        # Where two ways are as good, the network may predict a blend of them that is far from any
        # path. Its first control is then better than a change that rests on a false linearisation.
        # So a large change counts only if it achieves half of what it promises.
        trial, bar = casadi.MX.sym("change", change.numel()), casadi.MX.sym("bar")
        achieves = program(x, t, *changed(trial))[-1] <= bar
        tested, untested = (
            casadi.Function("test", [trial, bar, *arguments], [verdict])
            for verdict in (achieves, casadi.MX(1))
        )
        excess = A @ change - b
        excess = casadi.fmax(excess, -excess * casadi.DM(is_equality))
        promised = casadi.mmax(excess)
        test = casadi.Function.if_else("test_if_large", tested, untested)
        counts = test(
            violation > _LARGE, change, (violation + promised) / 2 + _MARGINS[1][1], *arguments
        )
        fails = casadi.mmax(excess - doubts) > KEPT
        if not equations.has_ending:  # then the network knows best how to recover
            counts *= 1 - fails
        kept = changed(change * counts)
        now = equations.path(x, kept.controls[:, 0], linear.time_at(t), SHARP)
        is_broken = casadi.mmax(casadi.vertcat(0, now / scales.constraints[: now.numel()])) > KEPT
        results = [kept.controls[:, 0], kept.span, casadi.logic_or(fails, is_broken)]
        self.first = casadi.Function("first", arguments, results)


def _tangent(
    function: Callable[..., Expression], at: list[Expression], new: list[Expression]
) -> Expression:
    """The function's linearisation `at` some arguments, evaluated at `new` ones."""
    point = [casadi.SX.sym("at", value.numel()) for value in at]
    whole, value = casadi.vcat(point), function(*point)
    both = [value, casadi.jacobian(value, whole)]
    here, slopes = casadi.substitute(both, [whole], [casadi.vcat(at)])
    return here + slopes @ (casadi.vcat(new) - casadi.vcat(at))


class _Linearisation:
    """The `rows` of the constraints, which are affine in the `change` of the controls and the span.

    That is scaled so that its entries weigh alike.
    """

    def __init__(self, equations: Equations, scales: Scales, substeps: int) -> None:
        self.equations, self.scales, self._step = equations, scales, equations.step(substeps)
        d, m, symbol = equations.dim, equations.controls, casadi.SX.sym
        self.x, self.t = symbol("x", d), symbol("t")
        self.time = self.time_at(self.t)
        columns = (symbol("given", size, PIECES) for size in (m, d, d))
        self.given = Prediction(*columns, symbol("span"))  # type: ignore[call-arg]
        self.change = symbol("change", m * PIECES + 1)

        self.controls = equations.saturation.map(PIECES)(self.given.controls)
        self._edges = edges(equations)(self.given.span)
        lengths = casadi.fmax(casadi.diff(self._edges), 1e-3)
        self._units = casadi.DM(scales.control) @ lengths.T**-0.5
        self._new_controls = self.controls + self._units * casadi.reshape(self.change[:-1], m, -1)
        # With nothing to arrive at, a shorter span would only hide a constraint.
        self._may_stretch = equations.free_time and equations.has_ending
        self._span_unit = (self.given.span + _SHORT * scales.duration) * self._may_stretch
        self._new_span = self.given.span + self._span_unit * self.change[-1]

        self.rows: list[_Row] = []
        self._states = [self.x]
        nodes = casadi.horzcat(self.x, self.given.states)
        for k, (start, end) in enumerate(pairwise(self._edges.elements())):
            self._add_path(nodes[:, k], k, start, equations.is_mixed)
            moved = self._moved(nodes[:, k], k, start, end)
            self._states.append(moved + self.given.defects[:, k])
            self._add_path(nodes[:, k + 1], k, end, ~(equations.is_mixed | equations.is_curved))
            for i in np.flatnonzero(equations.is_curved).tolist():
                self._add_obstacle(i, nodes[:, k], nodes[:, k + 1], k)
            if equations.is_round:
                self._add_ball(k)
        self._add_ending(nodes[:, -1])

    def time_at(self, t: Expression) -> Expression:
        return self.equations.T - t if math.inf > self.equations.T else 0

    def _in_piece(
        self, function: Callable[..., Expression], node: Expression, k: int
    ) -> Expression:
        """A function of the latest state, the control of piece k and the span."""
        new = [self._states[-1], self._new_controls[:, k], self._new_span]
        return _tangent(function, [node, self.controls[:, k], self.given.span], new)

    def _moved(self, node: Expression, k: int, start: Expression, end: Expression) -> Expression:
        def moved(y: Expression, c: Expression, span: Expression) -> Expression:
            return self._step(y, c, self.time + start * span, (end - start) * span)[0]

        return self._in_piece(moved, node, k)

    def _add_path(self, node: Expression, k: int, share: Expression, entries: np.ndarray) -> None:
        equations, sizes = self.equations, self.scales.constraints[: self.equations.path_size]

        def h(y: Expression, c: Expression, span: Expression) -> Expression:
            return equations.path(y, c, self.time + share * span, SHARP) / sizes

        values = self._in_piece(h, node, k)
        for i in np.flatnonzero(entries).tolist():
            is_equality = bool(equations.is_equality[i])
            has_margin = not (is_equality or equations.is_mixed[i])
            self.rows.append(_Row(values[i], is_equality, self._margin(i, k) if has_margin else 0))

    def _margin(self, i: int, k: int) -> Expression:
        """After piece k. A state need only keep its clearance, since it may not gain any."""
        now = self.equations.boundaries[i].function(self.x, self.time)[0]
        return casadi.fmin(np.interp(EDGES[k + 1], *_MARGINS), -now / self.scales.constraints[i])

    def _add_obstacle(self, i: int, a: Expression, b: Expression, k: int) -> None:
        """Where piece k comes closest to it on its way from a to b. It may be far smaller."""
        boundary, span = self.equations.boundaries[i], self.given.span
        start, length = self._edges[k], self._edges[k + 1] - self._edges[k]
        held = (a, self.controls[:, k], self.time + start * span)
        middle, end = (self._step(*held, part * length * span)[0] for part in (0.5, 1))

        def at(s: Expression, a: Any = a, b: Any = b, span: Any = span) -> tuple[Any, Any]:
            bulge = 4 * s * (1 - s) * (middle - (held[0] + end) / 2)
            return a + s * (b - a) + bulge, self.time + (start + s * length) * span

        share = boundary.closest(at)

        def h(*ends_and_span: Expression) -> Expression:
            return boundary.function(*at(share, *ends_and_span))[0] / self.scales.constraints[i]

        value = _tangent(h, [a, b, span], [*self._states[-2:], self._new_span])
        self.rows.append(_Row(value, False, self._margin(i, k)))

    def _add_ball(self, k: int) -> None:
        low, high = self.equations.limits

        def excess(c: Expression) -> Expression:
            return (casadi.sumsqr((2 * c - high - low) / (high - low)) - 1) / 2

        value = _tangent(excess, [self.controls[:, k]], [self._new_controls[:, k]])
        self.rows.append(_Row(value, False))

    def _add_ending(self, node: Expression) -> None:
        equations, first = self.equations, self.equations.path_size

        def e(y: Expression, span: Expression) -> Expression:
            return equations.ending(y, self.time + span, SHARP)[1] / self.scales.constraints[first:]

        values = _tangent(e, [node, self.given.span], [self._states[-1], self._new_span])
        kinds = equations.is_equality[first:]
        doubt = _DOUBT * self.given.span / self.scales.duration
        for value, is_equality in zip(values.elements(), kinds, strict=True):
            self.rows.append(_Row(value, bool(is_equality), doubt=doubt))

    def program(self) -> Expression:
        """Of x, t and the prediction: the `projection`'s data, doubts and violation."""
        values, is_equality, margins, doubts = map(casadi.vcat, zip(*self.rows, strict=True))
        both = [values, casadi.jacobian(values, self.change)]
        now, slopes = casadi.substitute(both, [self.change], [casadi.SX.zeros(self.change.numel())])
        excess = casadi.fmax(now, -now * is_equality)

        trusted = _TRUSTED * np.tile(self.scales.control[:, None], PIECES)
        low, high = (np.tile(v[:, None], PIECES) - self.controls for v in self.equations.bounds)
        is_plain = np.tile(1.0 - self.equations.is_angle[:, None], PIECES)
        beyond = (self.given.controls - self.controls) * is_plain
        span, shorter, longer = self.given.span, -1, 1
        if self._may_stretch:
            shorter = casadi.fmax(-span / self._span_unit, -0.5)
            longer = casadi.fmin((self.t - span) / self._span_unit, 1)

        def scaled(change: Expression, reach: np.ndarray, of_span: Expression) -> Expression:
            change = casadi.fmin(casadi.fmax(change, -reach), reach)
            return casadi.densify(casadi.vertcat(casadi.vec(change / self._units), of_span))

        results = [scaled(beyond, trusted / 2, 0), casadi.sparsify(slopes), -now - margins]
        results += [scaled(low, trusted, shorter), scaled(high, trusted, longer), doubts]
        arguments = [self.x, self.t, *self.given]
        return casadi.Function("program", arguments, [*results, casadi.mmax(excess)], {"cse": True})

    def outcomes(self) -> list[Expression]:
        """Of a change, x, t and the prediction: each part of the changed prediction."""
        solution = casadi.SX.sym("solution", self.change.numel())
        sound = casadi.if_else(solution == solution, solution, 0)  # NaN, outside a domain
        controls = self.equations.saturation.map(PIECES)(self._new_controls)
        span = casadi.fmax(self._new_span, 0)
        results = [controls, casadi.hcat(self._states[1:]), self.given.defects, span]
        results = casadi.substitute(results, [self.change], [sound])
        arguments = [solution, self.x, self.t, *self.given]
        return [casadi.Function("outcome", arguments, [result]) for result in results]
