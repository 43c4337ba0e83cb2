"""A control problem in CasADi."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import Prepared, time_breaks
from hjdc.base.modes import own_modes
from hjdc.functions import Expression, casadi, evaluated, smoothed, symbolic
from hjdc.methods.collocation.program.boundaries import Boundary, scanned
from hjdc.methods.collocation.program.lifting import lifted
from hjdc.methods.collocation.program.paths import Guess
from hjdc.problem import Part, Problem

Rate = Callable[[Expression, Expression], Expression]  # of the state and the time

SHARP = 1e-9  # a rounding that changes no value, and keeps the slope at a kink finite
_EXAMPLES, _SCANNED = 64, 3  # points; and those of them at which the time is scanned
_RAMP = 2  # times the root of the rounding, is the share of its spread that a jump takes
MOST_STEPS = 1000  # of a path in discrete time: with more, each takes many seconds
_FADED = 12  # e-foldings of the discount
_MOST_EXPLICIT, _IMPLICIT = 8, 4  # steps


class Equations:
    """Its functions take columns, and last the share by which kinks are rounded.

    rates(x, c, time) gives ẋ and the running cost, and path(x, c, time) the constraints that hold
    at all times. ending(x, time) gives the terminal cost and the constraints on the end. Arrays
    over all constraints list those of the path first.

    A control may be held for a time `hold`. In discrete time that is 1, and ẋ is the change in a
    step, which like the cost and the constraints is taken at the step's start.
    """

    @own_modes()
    def __init__(self, problem: Problem) -> None:
        """Only a `Prepared` problem knows its jumps, which are then rounded too."""
        seen = problem.seen if isinstance(problem, Prepared) and problem.jumps else ()
        problem = problem.original if isinstance(problem, Prepared) else problem
        system = problem.system
        self.T, self.discount, self.periodic = problem.T, problem.discount, problem.periodic
        self.dim, self.controls, self.free_time = problem.dim, system.controls, system.free_time
        self.hold, self.is_discrete = system.sample_time, system.is_discrete
        self._set, own, last = system.input_sets[0], list(system.path), list(system.ending)
        self.limits, self.is_round = self._set.limits.cpu().numpy().copy(), self._set.is_round
        self.names = [name for part in own + last for name in part.names]
        self.is_equality = np.array([v for part in own + last for v in part.is_equality], bool)

        generator = torch.Generator().manual_seed(0)
        x = problem.density.draw(_EXAMPLES, 0).cpu()
        c = torch.from_numpy(self.within(torch.randn(len(x), self.controls, generator=generator)))
        time = torch.linspace(0, self.T if math.inf > self.T else 1, len(x), dtype=x.dtype)
        self._symbols = y, u, now, rounding = self.symbols()

        def of_all(label: str, function: Expression) -> Expression:
            return symbolic(label, function, x, c, time, rounds=True)(y, u, now, rounding)

        def with_ramps(label: str, function: Expression, *parts: Part | None) -> Expression:
            """A jump becomes a ramp that the mesh resolves, and so narrows with its intervals."""
            sharp = of_all(label, function)
            if not (seen and any(part and part.jumps(seen[0], seen[2]) for part in parts)):
                return sharp
            far, _, when = (v.cpu() for v in seen)
            ramp = smoothed(function, 1, far, c[torch.arange(len(far)) % len(c)], when)
            at = (x, c, time, torch.ones_like(time))
            own = symbolic(label, lambda *v: ramp(*v[:3], share=v[3][0]), *at, rounds=True)
            rounded = own(y, u, now, _RAMP * casadi.sqrt(rounding), rounding)
            return casadi.if_else(rounding > SHARP, rounded, sharp)

        def constraints(parts: Sequence[Part], takes_control: bool) -> Expression:
            def of(part: Expression) -> Expression:
                return of_all(part.label, lambda x, c, t: part(x, t, c if takes_control else None))

            return casadi.vertcat(casadi.SX(0, 1), *map(of, parts))

        f, running = system.dynamics, system.cost
        F = with_ramps(f.part.label if f.is_whole else "f or B", system.velocity, *f.parts)
        L = with_ramps("cost" if running.is_whole else "q", system.running_cost, running.part)
        g = of_all("terminal_cost", lambda x, *_: problem.g(x))
        h, e = constraints(own, True), constraints(last, False)
        self.rates = casadi.Function("rates", self._symbols, [F, L])
        self.path = casadi.Function("path", self._symbols, [h])
        self.ending = casadi.Function("ending", [y, now, rounding], [g, e])
        self.path_size, self.has_ending = h.numel(), bool(e.numel())
        self.is_mixed = np.array([casadi.depends_on(entry, u) for entry in h.elements()], bool)
        self.takes_time = casadi.depends_on(casadi.vertcat(F, L, h, e), now)
        # Nothing depends on the other coordinates, which may drift for ever.
        self.matters = np.array(casadi.which_depends(casadi.vertcat(F, L, h), y, 1), bool)
        cost = casadi.Function("cost", self._symbols, [L])
        self.lifted = lifted(cost, x.numpy(), c.numpy(), time.numpy(), SHARP)
        # Only where the cost has no curvature of its own can a control chatter.
        has_kinks = self.lifted.unknowns.numel_out(0) > 0
        self.may_chatter = np.array([has_kinks or casadi.is_linear(L, v) for v in u.elements()])
        self._steps: dict[int, Expression] = {}
        self.is_angle = self._angles(x.numpy(), c.numpy(), time.numpy())
        self._examples = x.numpy(), c.numpy()
        sharp = casadi.substitute(casadi.vertcat(h, e), rounding, casadi.SX(SHARP)).elements()
        on_the_state = (pair for pair in enumerate(sharp) if not casadi.depends_on(pair[1], u))
        self.boundaries = {i: Boundary(entry, y, now) for i, entry in on_the_state}
        self.is_curved = np.zeros(self.path_size, bool)
        for i in np.flatnonzero(~self.is_mixed & ~self.is_equality[: self.path_size]).tolist():
            self.is_curved[i] = self.boundaries[i].is_curved and not self.is_discrete

    @functools.cached_property
    def groups(self) -> list[list[int]]:
        """The constraints whose greatest is one row of a program, whose cost grows with its rows.

        Those are obstacles that never meet. At a corner between two, the optimiser would stall.
        """
        groups, x = list[list[int]](), self._examples[0]
        curved = {i: self.boundaries[i] for i in np.flatnonzero(self.is_curved).tolist()}
        is_clear = {}  # for each one's surface, of every constraint
        for i, boundary in curved.items() if len(curved) > 1 else ():
            y, time = boundary.surface(x, self.T if math.inf > self.T else 1)
            h = evaluated(self.path, y, np.zeros((len(y), self.controls)), time, 0.0)[0]
            is_clear[i] = h.max(0) < 0

        def are_apart(i: int, j: int) -> bool:
            is_alike = i in curved and j in curved and curved[i].depends == curved[j].depends
            return is_alike and is_clear[i][j] and is_clear[j][i]

        for i in range(len(self.names)):
            if group := next((own for own in groups if all(are_apart(i, j) for j in own)), None):
                group.append(i)
            else:
                groups.append([i])
        return groups

    @functools.cached_property
    def depths(self) -> np.ndarray:
        """Each constraint's own size (k,), whatever the paths. That of a plain wall is infinite."""
        depths, x = np.full(len(self.names), math.inf), self._examples[0]
        for i, boundary in self.boundaries.items():
            depths[i] = boundary.depth(x, float(self.time_at(self.T / 2)))
        return depths

    @functools.cached_property
    def breaks(self) -> list[float]:
        """Physical times, which crowd where the functions change quickly with the time."""

        def values(times: Tensor) -> Tensor:
            points = (v[:_SCANNED].repeat(len(times), 0) for v in self._examples)
            at = (*points, np.tile(times.numpy(), _SCANNED), 0.0)
            table = np.hstack([*evaluated(self.rates, *at), *evaluated(self.path, *at)])
            return torch.from_numpy(table.T.reshape(-1, len(times)))

        work = _SCANNED * (self.dim + self.path_size)
        return (self.takes_time and time_breaks(values, self.T, work)) or []

    def along(self, path: Guess, time: float, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shares (n,) of a path from this time, and there the `path` constraints (n, k) over sizes.

        Those on the control count as kept, and those on the state are also seen between the nodes.
        """

        def h(shares: np.ndarray) -> np.ndarray:
            at = (*path.sampled(shares), time + path.duration * shares, 0.0)
            values = evaluated(self.path, *at)[0] / sizes[: self.path_size]
            return np.where(self.is_mixed, -math.inf, np.nan_to_num(values))

        with np.errstate(invalid="ignore"):
            if self.is_discrete:  # nothing lies between two steps
                return (nodes := np.linspace(0, 1, self.steps_in(path.duration) + 1)), h(nodes)
            return scanned(h, path.shares)

    def symbols(self) -> list[Expression]:
        """For x, c, the time and the rounding."""
        sizes = {"x": self.dim, "c": self.controls, "time": 1, "rounding": 1}
        return [casadi.SX.sym(name, size) for name, size in sizes.items()]

    @property
    def is_endless(self) -> bool:
        """Whether paths go on for ever, so that only their first part can be followed."""
        return math.inf == self.T and not self.free_time

    @property
    def comes_back(self) -> bool:
        """Whether a path can break a constraint and recover. One that misses its end cannot."""
        return bool(self.path_size) and not (self.has_ending or self.free_time)

    @property
    def faded(self) -> float:
        """The time after which nothing counts, so that an optimiser would let a path wander."""
        return _FADED / self.discount if self.is_endless and self.discount else self.T

    @property
    def longest(self) -> float:
        """The time for which the path of a label is followed, at most."""
        return min(self.faded, MOST_STEPS) if self.is_discrete else self.faded

    @property
    def annuity(self) -> float:
        """The cost of staying for ever at a running cost of 1, under a discount."""
        return -1 / math.expm1(-self.discount) if self.is_discrete else 1 / self.discount

    def steps_in(self, duration: float) -> int:
        """Of a held control."""
        return max(round(duration / (self.hold or math.inf)), 1)

    def snapped(self, duration: float) -> float:
        """To whole steps, if the control is held."""
        return self.hold * self.steps_in(duration) if self.hold else duration

    def substeps(self, span: float, rate: float) -> int:
        """For `step`, if each may take 1/rate. In discrete time each is one step."""
        return math.ceil(span - 1e-6) if self.is_discrete else 1 + int(span * rate)

    @property
    def bounds(self) -> np.ndarray:
        """The limits (2, m), but for those of an angle, which only say where it wraps."""
        return np.where(self.is_angle, np.array([[-math.inf], [math.inf]]), self.limits)

    def time_at(self, t: np.ndarray | float) -> np.ndarray:
        """The physical time, with t to go."""
        return self.T - np.asarray(t) if math.inf > self.T else np.zeros_like(t)

    def within(self, z: np.ndarray | Tensor, unit: np.ndarray | float = 1.0) -> np.ndarray:
        """Controls strictly within the limits, from any numbers (..., m)."""
        return self._set.inside(
            *(torch.as_tensor(v, device="cpu").double() for v in (z, unit))
        ).numpy()

    def allowed(self, c: np.ndarray) -> np.ndarray:
        """Controls (..., m), brought within the limits."""
        return evaluated(self.saturation, c.reshape(-1, self.controls))[0].reshape(c.shape)

    @functools.cached_property
    def saturation(self) -> Expression:
        c, (low, high) = self._symbols[1], self.limits
        if self.is_round:
            centre, radius = (high + low) / 2, (high - low) / 2
            length = casadi.norm_2((c - centre) / radius)
            return casadi.Function(
                "saturation", [c], [centre + (c - centre) / casadi.fmax(length, 1)]
            )
        first = np.where(np.isfinite(low), low, np.minimum(high, math.pi) - 2 * math.pi)
        wrapped = c - 2 * math.pi * casadi.floor((c - first) / (2 * math.pi)) * casadi.DM(
            self.is_angle
        )
        return casadi.Function("saturation", [c], [casadi.fmin(casadi.fmax(wrapped, low), high)])

    def excess(self, values: np.ndarray, first: int = 0) -> np.ndarray:
        """By how much the constraints (..., k) from this one on are broken."""
        is_equality = self.is_equality[first : first + values.shape[-1]]
        return np.where(is_equality, np.abs(values), np.maximum(values, 0))

    @functools.cached_property
    def jacobian(self) -> Expression:
        """Of x, c and the time: ∂ẋ/∂x, by columns."""
        y, u, now, _ = self._symbols
        slopes = casadi.jacobian(self.rates(y, u, now, SHARP)[0], y)
        return casadi.Function("jacobian", [y, u, now], [casadi.vec(casadi.densify(slopes))])

    def step(self, substeps: int) -> Expression:
        """Of x, c, the time and a span for which c is held: the next x, and the cost.

        It takes so many `substeps` of RK4. If they are many the system is stiff, and a few
        implicit ones take their place.
        """
        substeps = substeps if self.is_discrete else min(substeps, _MOST_EXPLICIT + 1)
        if substeps not in self._steps:
            y, u, now, _ = self._symbols
            span, is_stiff = (
                casadi.SX.sym("span"),
                substeps > _MOST_EXPLICIT and not self.is_discrete,
            )
            scheme, count = (_rosenbrock, _IMPLICIT) if is_stiff else (_rk4, substeps)
            z, elapsed = casadi.SX.sym("z", self.dim + 1), casadi.SX.sym("elapsed")
            F, L = self.rates(z[:-1], u, now + elapsed, SHARP)
            both = casadi.vertcat(F, L * casadi.exp(-self.discount * elapsed))

            def at(value: Expression, state: Expression, time: Expression) -> Expression:
                return casadi.substitute([value], [z, elapsed], [state, casadi.SX(time)])[0]

            rate, slope = (functools.partial(at, v) for v in (both, casadi.jacobian(both, z)))
            end = casadi.vertcat(y, 0)
            for i in range(count):
                if self.is_discrete:  # for as many of the steps as the span holds
                    end += casadi.fmin(casadi.fmax(span - i, 0), 1) * rate(end, i)
                else:
                    end = scheme(rate, slope, end, i * span / count, span / count)
            results = casadi.cse([end[:-1], end[-1]])
            self._steps[substeps] = casadi.Function("step", [y, u, now, span], results)
        return self._steps[substeps]

    def _angles(self, x: np.ndarray, c: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The controls (m,) that are headings: a whole turn changes nothing, and is allowed."""

        def values(c: np.ndarray) -> np.ndarray:
            parts = (evaluated(f, x, c, time, 0.0) for f in (self.rates, self.path))
            return np.hstack([array for part in parts for array in part])

        may_turn = (np.diff(self.limits, axis=0)[0] > 2 * math.pi - 1e-2) & (not self.is_round)
        now, turns = values(c), 2 * math.pi * np.eye(self.controls)
        size = 1e-9 * np.abs(np.nan_to_num(now)).max(0)

        def is_same(change: np.ndarray) -> bool:
            return bool((np.abs(values(c + change) - now) <= size).all())

        pairs = zip(may_turn, turns, strict=True)
        return np.array([may and is_same(turn) and not is_same(turn / 7) for may, turn in pairs])


def _rk4(rate: Rate, _: Rate, z: Expression, time: Expression, h: Expression) -> Expression:
    k1 = rate(z, time)
    k2 = rate(z + h / 2 * k1, time + h / 2)
    k3 = rate(z + h / 2 * k2, time + h / 2)
    return z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(z + h * k3, time + h))


def _rosenbrock(
    rate: Rate, slope: Rate, z: Expression, time: Expression, h: Expression
) -> Expression:
    """ROS2 (Verwer and others, 1999): of order 2, and stable for any decaying mode."""
    matrix = casadi.SX.eye(z.numel()) - (1 - math.sqrt(0.5)) * h * slope(z, time)
    k1 = casadi.solve(matrix, rate(z, time))
    k2 = casadi.solve(matrix, rate(z + h * k1, time + h) - 2 * k1)
    return z + h / 2 * (3 * k1 + k2)
