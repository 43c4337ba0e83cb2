"""A control problem on a mesh, as a nonlinear program.

Each constraint may be broken by a slack, at a price so high that this pays only if it cannot be
kept. So every program has a solution, which for an infeasible start shows the constraint at fault.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from hjdc.base import processes
from hjdc.functions import Expression, casadi, evaluated
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.meshes import is_instant, mesh_for
from hjdc.methods.collocation.program.paths import (
    FEASIBLE,
    POINTS,
    STAGES,
    WEIGHTS,
    Guess,
    Path,
    basis,
)
from hjdc.methods.collocation.program.scales import Scales
from hjdc.paths import Status

_PRICE = 1e3  # usual costs, for a slack of a constraint's whole scale
# On a singular arc the cost ignores a control that chatters. This price for a change within an
# interval stops that, and vanishes as the mesh is refined.
_CHATTER = 3e-3
_ROUNDING = 0.3  # of a kink, over the square of the number of intervals
_ROUNDING_SLACK = 3  # times what it does to one constraint may show in another, of another scale
_FIRST_ROUNDING = 0.1  # of a lifted kink, in a guess
_REST = 1e3  # usual costs, for a velocity of a width in the discount's time: see `_tail`
# Of the usual cost, for all points. A heavier barrier drives even an optimal guess far from a wall.
_BARRIER = 1e-2
LONGEST = 1e3  # usual durations, where a free time has no horizon
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.option_file_name": "",  # or it would obey an ipopt.opt in the working folder
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-8,
    "ipopt.acceptable_tol": 1e-5,
    "ipopt.acceptable_iter": 8,
    "ipopt.max_iter": 300,
    "ipopt.mu_strategy": "adaptive",
    "ipopt.nlp_scaling_method": "none",
    "ipopt.bound_relax_factor": 0.0,  # a cost such as log c ends at the limit
    "ipopt.bound_push": 1e-4,
    "ipopt.bound_frac": 1e-3,
    "ipopt.slack_bound_push": 1e-4,
    # On programs this small and well scaled, these preparations cost more than they save.
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.min_refinement_steps": 0,
}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_NODES = np.r_[0, POINTS]
# The slopes (STAGES, STAGES + 1) at the points, of the polynomial through an interval's states.
_SLOPES = (
    np.vander(POINTS, STAGES) * np.arange(STAGES, 0, -1) @ np.linalg.inv(np.vander(_NODES))[:-1]
)


def _shares(mesh: np.ndarray) -> np.ndarray:
    return np.r_[0, (mesh[:-1, None] + np.diff(mesh)[:, None] * POINTS).ravel()]


class Transcription:
    """The unknowns are the states and controls at all points, the duration, and the slacks.

    Last come those of a `lifted` cost. All are in units of their scales. The start, its time and
    the mesh are parameters.

    A program that `recovers` has a slack at each point, and pays for their integral. So a path that
    must break a constraint comes back as soon as it can.
    """

    def __init__(
        self, equations: Equations, scales: Scales, intervals: int, recovers: bool = False
    ) -> None:
        self._rounding, self._recovers = _ROUNDING / intervals**2, recovers
        if equations.is_discrete:
            intervals = equations.steps_in(scales.duration if equations.is_endless else equations.T)
        self.equations, self.scales, self.intervals = equations, scales, intervals
        self._points = STAGES * intervals
        self._defects = self._points * equations.dim  # the first constraints are the dynamics
        # For each point after the start: where its rates are taken, and where its control is.
        self._acting = self._held = np.arange(1, self._points + 1)
        if equations.is_discrete:
            self._acting = STAGES * np.arange(intervals).repeat(STAGES)
            self._held = self._acting + STAGES
        program = self._program()
        options = _OPTIONS | {"ipopt.mu_max": _BARRIER / self._points}
        self._solver = casadi.nlpsol("collocation", "ipopt", program, options)
        self._rows = program["g"].numel()
        self.work = 0  # intervals times iterations, in all calls so far

    def _program(self) -> dict[str, Expression]:
        equations, scales, n, symbol = self.equations, self.scales, self._points, casadi.SX.sym
        Y, U = symbol("y", equations.dim, n), symbol("u", equations.controls, n)
        stretch = symbol("stretch")
        slacks = symbol("slack", len(equations.groups), n if self._recovers else 1)
        start, time, unit = symbol("start", equations.dim), symbol("time"), symbol("unit")
        mesh = symbol("mesh", 1, self.intervals + 1)
        duration = unit * stretch if equations.free_time else unit
        lengths = casadi.kron(casadi.diff(mesh, 1, 1), casadi.DM.ones(1, STAGES))
        weights, places = (casadi.DM(np.tile(v, self.intervals)).T for v in (WEIGHTS, POINTS))
        shares = casadi.kron(mesh[:, :-1], casadi.DM.ones(1, STAGES)) + lengths * places
        clock = duration * casadi.horzcat(0, shares)
        nodes = casadi.horzcat((start - scales.centre) / scales.width, Y)
        X = casadi.repmat(casadi.DM(scales.centre), 1, n + 1) + _by_row(scales.width, nodes)
        acting, held = self._acting.tolist(), self._held.tolist()
        C, elapsed = _by_row(scales.control, U)[:, (self._held - 1).tolist()], clock[:, acting]
        nudges = symbol("nudge", equations.dim, n)  # of the acting states: see `_pulls`
        at_points = (
            X[:, acting] + nudges if equations.is_discrete else X[:, acting],
            C,
            time + elapsed,
            self._rounding,
        )
        roots = symbol("root", equations.lifted.unknowns.numel_out(0), n)
        F = equations.rates.map(n)(*at_points)[0]
        L = equations.lifted.cost.map(n)(*at_points, roots)
        g, e = equations.ending(X[:, -1], time + duration, self._rounding)

        slopes = [nodes[:, k : k + STAGES + 1] @ _SLOPES.T for k in range(0, n, STAGES)]
        moves = _by_row(1 / scales.width, F) * casadi.repmat(duration * lengths, equations.dim, 1)
        defects = casadi.vec(casadi.hcat(slopes) - moves)

        discounts = casadi.exp(-equations.discount * elapsed)
        ending = self._tail(F[:, -1], L[-1]) if equations.is_endless else g
        cost = duration * casadi.sum2(weights * lengths * discounts * L)
        cost += casadi.exp(-equations.discount * duration) * ending
        is_inner = casadi.DM(np.tile(np.arange(STAGES) > 0, self.intervals)[1:]).T
        changes = (casadi.DM(equations.may_chatter).T @ casadi.diff(U, 1, 1) ** 2) * is_inner
        chatter = _CHATTER * casadi.sum2(changes * discounts[:, 1:]) / self.intervals

        rows = [defects, *[casadi.vec(casadi.diff(U, 1, 1))] * bool(equations.hold)]
        h = equations.path.map(n)(*at_points)
        if equations.is_discrete:  # no constraint on the state is asked of the start
            later = equations.path.map(n)(X[:, held], C, time + clock[:, held], self._rounding)
            h = _by_row(equations.is_mixed, h) + _by_row(~equations.is_mixed, later)
            h *= casadi.repmat(lengths > 0, equations.path_size, 1)
        entries = [*(h[i, :].T for i in range(equations.path_size)), *e.elements()]
        sizes = scales.constraints
        for k, group in enumerate(equations.groups):
            signs = (1, -1) if equations.is_equality[group[0]] else (1,)
            scaled = functools.reduce(casadi.fmax, (entries[i] / sizes[i] for i in group))
            if group[0] < equations.path_size and equations.is_curved[group[0]]:
                scaled = casadi.asinh(scaled)  # or far from it the barrier would swamp the cost
            rows += [sign * scaled - slacks[k, :].T for sign in signs]
        if equations.is_round:
            low, high = equations.limits
            offsets = C - casadi.repmat(casadi.DM(high + low) / 2, 1, n)
            rows.append(casadi.sum1(_by_row(2 / (high - low), offsets) ** 2).T - 1)
        broken = casadi.sum2(casadi.sum1(slacks) * (weights * lengths if self._recovers else 1))
        unknowns = (casadi.vertcat(Y, U), stretch, slacks, roots)
        program = {
            "x": casadi.vcat([*map(casadi.vec, unknowns)]),
            "p": casadi.vertcat(start, time, unit, mesh.T),
            "f": cost / scales.cost + chatter + _PRICE * broken,
            "g": casadi.vcat(rows),
        }
        return self._without(nudges, program) if equations.is_discrete else program

    def _without(self, nudges: Expression, program: dict[str, Expression]) -> dict[str, Expression]:
        """It keeps `_pulls`: how the Lagrangian changes with the state on which each step acts."""
        multipliers = casadi.SX.sym("multipliers", program["g"].numel())
        pulls = casadi.gradient(program["f"] + casadi.dot(multipliers, program["g"]), nudges)
        parts = [program["f"], program["g"], casadi.densify(pulls)]
        f, g, pulls = casadi.cse(casadi.substitute(parts, [nudges], [0 * nudges]))
        self._pulls = casadi.Function("pulls", [program["x"], program["p"], multipliers], [pulls])
        return program | {"f": f, "g": g}

    def _tail(self, velocity: Expression, running: Expression) -> Expression:
        """The cost after an endless path is cut off.

        Under a discount it stays where it is, at its last running cost. Unless it has come to
        rest that is priced, or a path would spend all that it has just before the cut.
        """
        equations, scales = self.equations, self.scales
        if not equations.discount:
            return 0
        pace = max(equations.discount, scales.rate / 10)  # or rounding drowns a fast mode
        drift = velocity * (equations.matters / scales.width / pace)
        return running * equations.annuity + _REST * scales.cost * casadi.sumsqr(drift)

    def __call__(self, guess: Guess, t: float, shortest: float = 0.0) -> Path:
        """From the guess's start, with t to go. A free time may shrink to its `shortest` share."""
        equations, scales = self.equations, self.scales
        time, start, stretch = float(equations.time_at(t)), guess.states[0], (1.0, 1.0)
        if equations.free_time:
            unit = min(max(guess.duration, 0.02 * scales.duration), t)
            longest = min(t, LONGEST * scales.duration) / unit if unit else 1.0
            stretch = (shortest * min(guess.duration / (unit or 1), 1), longest)
        elif equations.is_endless:
            guess = guess.lasting(unit := equations.snapped(scales.duration))
        else:
            unit = t
        guess = replace(guess, duration=unit) if equations.hold else guess
        shares = _shares(mesh := mesh_for(equations, scales, guess, time, self.intervals))
        x, c = guess.at(shares)
        times = time + unit * shares
        roots = evaluated(equations.lifted.unknowns, x, c, times, _FIRST_ROUNDING)[0][1:]
        violations = self._violations(x, c, times)
        slacks = [violations[group].max() for group in equations.groups]
        positive = np.r_[slacks * (self._points if self._recovers else 1), roots.ravel()]
        points = np.hstack([(x - scales.centre) / scales.width, c / scales.control])[1:]
        free = np.full((2, equations.dim), math.inf) * [[-1], [1]]
        bounds = np.tile(np.hstack([free, equations.bounds / scales.control]), self._points)
        low = np.r_[bounds[0], stretch[0], np.zeros(len(positive))]
        high = np.r_[bounds[1], stretch[1], np.full(len(positive), math.inf)]
        arguments = {"x0": np.r_[points.ravel(), 1, positive], "p": np.r_[start, time, unit, mesh]}
        arguments |= {"lbx": low, "ubx": high} | self._row_bounds(mesh, unit)
        result = processes.solve(self._solver, arguments)
        self.work += self.intervals * result.iterations
        return self._path(result, arguments["p"], t)

    def _row_bounds(self, mesh: np.ndarray, duration: float) -> dict[str, np.ndarray]:
        """Within a sample time, each control is tied to that of the point before."""
        equations, leeway = self.equations, np.zeros(self._defects)
        if equations.hold:
            lengths = np.diff(mesh) * equations.steps_in(duration)
            is_free = np.tile(lengths[:, None] > 1.5, STAGES)
            is_free[:, 0] = is_instant(equations, mesh[:-1], duration) & (lengths > 0)
            leeway = np.r_[
                leeway, np.where(is_free.ravel()[1:], math.inf, 0).repeat(equations.controls)
            ]
        others = np.zeros(self._rows - len(leeway))
        return {"lbg": np.r_[-leeway, others - math.inf], "ubg": np.r_[leeway, others]}

    def _violations(self, x: np.ndarray, c: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The largest (k,), but for what is due to the rounding of kinks.

        A rounded cone has no tip. A path that must end there breaks that or another constraint.
        """
        equations, both = self.equations, []
        if equations.is_discrete:  # each state, with the control that follows it
            x, c, times = x[::STAGES], np.vstack([c[1::STAGES], c[-1:]]), times[::STAGES]
        unused = -1 if equations.is_discrete else 0  # that control is not the program's
        for rounding in (0.0, self._rounding):
            h = evaluated(equations.path, x, c, times, rounding)[0]
            h[unused, equations.is_mixed] = 0
            e = evaluated(equations.ending, x[-1:], times[-1:], rounding)[1]
            both.append(np.hstack([h, e.repeat(len(h), 0)]) / self.scales.constraints)
        sharp, rounded = both
        shifts = np.abs(rounded - sharp)[rounded > -FEASIBLE]
        worst = equations.excess(rounded).max(0) - _ROUNDING_SLACK * shifts.max(initial=0)
        return np.nan_to_num(np.maximum(worst, 0), nan=1, posinf=1)

    def _path(self, result: processes.Result, parameters: np.ndarray, t: float) -> Path:
        equations, scales, d = self.equations, self.scales, self.equations.dim
        start, unit, mesh = parameters[:d], parameters[d + 1], parameters[d + 2 :]
        mesh = mesh[: 1 + np.argmax(mesh == mesh[-1])]
        n = STAGES * (len(mesh) - 1)
        size = self._points * (d + equations.controls)
        points, duration = result.variables[:size].reshape(self._points, -1), result.variables[size]
        points, duration, acting = points[:n], duration * unit, self._acting[:n]
        x = np.vstack([start, scales.centre + scales.width * points[:, :d]])
        c = scales.control * points[:, d:]
        c[:, equations.is_angle] = np.unwrap(c[:, equations.is_angle], axis=0)
        c = np.vstack([np.clip(basis(POINTS, np.zeros(1)) @ c[:STAGES], *equations.bounds), c])
        shares = _shares(mesh)
        times = equations.time_at(t) + duration * shares
        discounts = np.exp(-equations.discount * duration * shares)

        # The cost is that of the problem as it was given: with sharp kinks, and no further prices.
        running = evaluated(equations.rates, x[acting], c[1:], times[acting], 0.0)[1][:, 0]
        ending = evaluated(equations.ending, x[-1:], times[-1:], 0.0)[0].item()
        if equations.is_endless:
            ending = running[-1] * equations.annuity if equations.discount else 0.0
        costs = (
            duration * np.diff(mesh) * ((running * discounts[acting]).reshape(-1, STAGES) @ WEIGHTS)
        )
        values = np.cumsum(costs[::-1])[::-1] + discounts[-1] * ending
        # An interval's first state enters the rest of the path only through its defects.
        multipliers = result.multipliers[: n * d].reshape(-1, STAGES, d)
        costates = _SLOPES[:, 0] @ multipliers * scales.cost / scales.width
        if equations.is_discrete:  # and through the rates of its step
            pulls = evaluated(
                self._pulls, *(v[None] for v in (result.variables, parameters, result.multipliers))
            )
            costates += scales.cost * pulls[0][0, : n * d].reshape(-1, STAGES, d).sum(1)
        own = np.maximum(discounts[:-1:STAGES], 1e-300)
        violations = self._violations(x, c, times)
        status = Status.FOUND if (violations <= FEASIBLE).all() else Status.INFEASIBLE
        if result.status not in _SOLVED or not np.isfinite(values).all():
            status = Status.UNFINISHED
        found = (values / own, costates / own[:, None], violations)
        return Path(duration, shares, x, c, t, *found, status, result.iterations)


def _by_row(factors: np.ndarray, matrix: Expression) -> Expression:
    return casadi.diag(casadi.DM(1.0 * factors)) @ matrix
