"""The control examples with constraints, typed anew, and solved with no code of hjdc.

Where there is no closed form, the optimum comes from multiple shooting with a piecewise linear
control, on a uniform mesh, with hard constraints.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

ca.GlobalOptions.setNumpyMode(-1)  # np.sin of a symbol is a symbol


@dataclass
class Model:
    """Its functions take lists of entries, which may be arrays or CasADi's symbols."""

    rates: Callable  # x, c, time -> the entries of ẋ, and then the running cost
    controls: int = 1
    limits: tuple = (-np.inf, np.inf)
    path: Callable = lambda x: []  # each at most 0
    end: Callable = lambda x: []  # each 0
    terminal: Callable = lambda x: 0
    duration: float = 1.0  # or a guess of it
    free_time: bool = False
    exact: Callable | None = None  # x -> u, or NaN where no path is allowed
    guesses: Callable | None = None  # x0 and shares of the duration -> pairs of states and controls
    intervals: int = 60
    textbook: tuple | None = None  # a start, and its least cost

    def step(self, x, first, last, time, h):
        """By RK4, for a control that goes from `first` to `last`. x ends with the cost so far."""

        def rate(y, share):
            c = [a + share * (b - a) for a, b in zip(first, last, strict=True)]
            return self.rates(y[:-1], c, time + share * h)

        def ahead(k, span):
            return [a + span * b for a, b in zip(x, k, strict=True)]

        k1 = rate(x, 0)
        k2 = rate(ahead(k1, h / 2), 0.5)
        k3 = rate(ahead(k2, h / 2), 0.5)
        k4 = rate(ahead(k3, h), 1)
        return ahead(
            [a + 2 * b + 2 * c + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6
        )

    @functools.cached_property
    def _shooting(self):
        n, d, opti = self.intervals, len(self.textbook[0]), ca.Opti()
        X, C = opti.variable(d, n + 1), opti.variable(self.controls, n + 1)
        start, duration = opti.parameter(d), opti.variable() if self.free_time else self.duration
        cost, h = self.terminal(ca.vertsplit(X[:, n])), duration / n
        for k in range(n):
            y = [*ca.vertsplit(X[:, k]), 0]
            for j in range(3):  # so that a path cannot cut far through an obstacle
                ends = (ca.vertsplit(C[:, k] + i / 3 * (C[:, k + 1] - C[:, k])) for i in (j, j + 1))
                y = self.step(y, *ends, (k + j / 3) * h, h / 3)
                for entry in self.path(y[:-1]):
                    opti.subject_to(entry <= 0)
            opti.subject_to(X[:, k + 1] == ca.vcat(y[:-1]))
            cost += y[-1]
        opti.subject_to([X[:, 0] == start, *(e == 0 for e in self.end(ca.vertsplit(X[:, n])))])
        if np.isfinite(self.limits[0]):
            opti.subject_to(opti.bounded(self.limits[0], ca.vec(C), self.limits[1]))
        if self.free_time:
            opti.subject_to(duration >= self.duration / 10)
            opti.set_initial(duration, self.duration)
        opti.minimize(cost)
        quiet = {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 300}
        opti.solver(
            "ipopt", {"print_time": False, "expand": True, "show_eval_warnings": False}, quiet
        )
        return opti, X, C, start, cost

    def optimum(self, x):
        """NaN if none is found."""
        if self.exact:
            return self.exact(*x)
        (opti, X, C, start, cost), found = self._shooting, [np.inf]
        opti.set_value(start, x)
        for states, controls in self.guesses(np.array(x), np.linspace(0, 1, self.intervals + 1)):
            opti.set_initial(X, states.T)
            opti.set_initial(C, controls.reshape(len(states), -1).T)
            try:
                found.append(opti.solve().value(cost))
            except RuntimeError:
                continue
        return min(found) if len(found) > 1 else np.nan


def _line(x, end, shares):
    return x + shares[:, None] * (np.array(end) - x)


def _least_time(x, v):
    side = 1 if x + v * abs(v) / 2 > 0 else -1
    return side * v + 2 * np.sqrt(side * x + v * v / 2)


def _orbit(x, c, time):
    (r, v, w), a = x, 0.1405 / (1 - 0.0749 * time)
    return [v, w * w / r - 1 / r**2 + a * np.sin(c[0]), -v * w / r + a * np.cos(c[0]), 0]


def _rocket(x, c, time):
    h, v, m = x
    return [v, (c[0] - 310 * v * v * np.exp(-500 * (h - 1))) / m - 1 / h**2, -2 * c[0], 0]


def _quadcopter(x, c, time):
    (s1, s2, s3), (c1, c2, c3) = ([f(angle) for angle in x[3:6]] for f in (np.sin, np.cos))
    thrust = [s1 * s3 + c1 * s2 * c3, -c1 * s3 + s1 * s2 * c3, c2 * c3]
    accelerations = [c[0] * thrust[0], c[0] * thrust[1], c[0] * thrust[2] - 9.81]
    return [*x[6:], *accelerations, *c[1:], 2 + sum(entry**2 for entry in c)]


def _round_the_ball(x, shares):
    """Over it and to either side; pitching or rolling so far that a negative thrust brakes."""
    bump = np.sin(np.pi * shares)[:, None]
    for side in ([-0.6, -0.6, 1.2], [1, -1, 0], [-1, 1, 0]):
        for tilt in ([0, 1.5, -0.7], [0, 0.7, -1.5]):
            states = _line(x, [2] * 3 + [0] * 9, shares)
            states[:, :6] += bump * [*side, *tilt]
            yield states, np.cos(np.pi * shares)[:, None] * [50, 0, 0, 0]


MODELS = {
    "moon_lander": Model(
        lambda x, c, time: [x[1], c[0] - 1.5, c[0]],
        path=lambda x: [-x[0]],
        end=lambda x: x,
        free_time=True,
        exact=lambda h, v: np.sqrt(2 * v * v + 6 * h) if v * v <= 3 * h else np.nan,
        textbook=([10, -2], 2 * 17**0.5),
    ),
    "bryson_denham": Model(
        lambda x, c, time: [x[1], c[0], c[0] ** 2 / 2],
        path=lambda x: [x[0] - 1 / 9],
        end=lambda x: [x[0], x[1] + 1],
        exact=lambda x, v: 2 * v**3 / (9 * (1 / 9 - x)) + 2,
        textbook=([0, 1], 4),
    ),
    "brachistochrone": Model(
        lambda x, c, time: [x[2] * np.sin(c[0]), -x[2] * np.cos(c[0]), 9.80665 * np.cos(c[0]), 1],
        end=lambda x: [x[0] - 10, x[1] - 5],
        limits=(-0.5, 2.5),  # without them, the angle of a single node may settle a turn away
        duration=2,
        free_time=True,
        guesses=lambda x, s: [(_line(x, [10, 5, 10], s), 0.1 + 1.6 * s)],
        intervals=30,
        textbook=([0, 10, 0], 1.8016),
    ),
    "orbit_raising": Model(
        _orbit,
        end=lambda x: [x[1], x[2] - x[0] ** -0.5],
        terminal=lambda x: -x[0],
        duration=3.32,
        guesses=lambda x, s: [(_line(x, [1.5, 0, 0.8], s), c) for c in (0.4 + 5 * s, 1 - 2 * s)],
        intervals=80,
        textbook=([1, 0, 1], -1.52528),
    ),
    "goddard": Model(
        _rocket,
        limits=(0, 3.5),
        path=lambda x: [0.6 - x[2]],
        terminal=lambda x: -x[0],
        duration=0.2,
        free_time=True,
        guesses=lambda x, s: [(_line(x, [1.01, 0.05, 0.6], s), 3 * (s < 0.3))],
        intervals=80,
        textbook=([1, 0, 1], -1.01284),
    ),
    "least_time": Model(
        lambda x, c, time: [x[1], c[0], 1],
        end=lambda x: x,
        free_time=True,
        exact=_least_time,
        textbook=([1, 0], 2),
    ),
    "quadcopter_ball": Model(
        _quadcopter,
        controls=4,
        path=lambda x: [1 - sum((entry - 0.25) ** 2 for entry in x[:3]) ** 0.5],
        end=lambda x: [entry - 2 for entry in x[:3]],
        terminal=lambda x: 2500 * sum(entry**2 for entry in x[3:]),
        guesses=_round_the_ball,
        intervals=60,
        textbook=([-1.5] * 3 + [0] * 9, None),
    ),
}


def growth_control(capital):
    return capital * (0.05 + 0.05 * (1 - 0.3)) / 0.3


def closed_loop(model, law, x, durations, steps=500):
    """From starts (n, d): the costs, and the constraints' values (steps + 1, k, n) on the way."""
    y, h = [*x.T, np.zeros(len(x))], durations / steps
    seen = [[*model.path(y[:-1]), *model.end(y[:-1])]]
    for k in range(steps):
        c = list(law(np.column_stack(y[:-1]), k * h).T)
        y = model.step(y, c, c, k * h, h)
        seen.append([*model.path(y[:-1]), *model.end(y[:-1])])
    return y[-1] + model.terminal(y[:-1]), np.array(seen)
