"""Problems on which a solver can be sure and wrong, against their right values.

    python benchmarks/hard_cases.py [NAME ...]

It prints the true value error in the region at the horizon, and the one that hjdc reports. A safe
set is also attacked, with an integrator and disturbances that share nothing with hjdc's.
"""

import itertools
import math
import sys
import time

import numpy as np
from scipy.optimize import minimize_scalar

import hjdc


def on_a_line(low, high, **parts):
    parts = {"f": "[0]", "B": [1], "R": 1, "horizon": math.inf} | parts
    return hjdc.ControlProblem(**parts, region=hjdc.Uniform(low, high, dim=1))


def in_a_box(half_width, dim, **parts):
    parts = {"B": np.eye(dim), "R": 1, "horizon": math.inf} | parts
    return hjdc.ControlProblem(**parts, region=hjdc.Uniform(-half_width, half_width, dim=dim))


def by_the_nearer_rest(x):
    return (abs(x) - 1) ** 2 * (abs(x) + 2) / 3


def two_rests():
    return on_a_line(-1.5, 2, q="0.5*(x[0]**2 - 1)**2"), lambda x: by_the_nearer_rest(x[:, 0])


def ring():
    problem = in_a_box(1.6, 2, f="[0, 0]", q="0.5*(x@x - 1)**2")
    return problem, lambda x: by_the_nearer_rest(np.linalg.norm(x, axis=1))


def far_rest():
    def value(x):
        e = np.exp(-(x[:, 0] ** 2))
        return np.minimum(2 * (2**0.5 - 1) * (1 - e), 2 * (2**0.5 + 1) * e)

    drift = {"a": "-2*x[0]*exp(-x[0]**2)"}
    return on_a_line(-2, 2, f="[a]", q="a**2", R=2, parameters=drift), value


def free_mode():
    problem = in_a_box(1, 2, f="[-x[0], 0.5*x[1]]", q="0.5*x[0]**2")
    return problem, lambda x: (2**0.5 - 1) / 2 * x[:, 0] ** 2


def friction():
    def least(x):
        """From the left, the path reaches 0 at the best time s, and goes on at a constant speed."""

        def after(y, left):
            return 2 * (y - left - 2) ** 2 / (1 + 4 * left)

        def crossing(s):
            return s * (-x / s - 1) ** 2 / 2 + after(0, 1 - s)

        return after(x, 1) if x > 0 else minimize_scalar(crossing, bounds=(1e-9, 1)).fun

    parts = {"f": "[-sign(x[0])]", "q": 0, "terminal_cost": "2*(x[0] - 2)**2", "horizon": 1}
    return on_a_line(-1, 1, **parts), lambda x: np.array([least(y) for y in x[:, 0]])


def hypersensitive():
    def primitive(x):
        """Of the costate 2x(√(1 + x⁴) − x²), with which H = 0 on the way to the turnpike."""
        return (x**2 * np.sqrt(1 + x**4) + np.arcsinh(x**2) - x**4) / 2

    parts = {"f": "[-x[0]**3]", "q": "x[0]**2", "R": 2, "terminal_cost": "100*(x[0] - 1.5)**2"}
    leaving = minimize_scalar(lambda y: primitive(y) + y**4 + 100 * (y - 1.5) ** 2, (1, 2)).fun
    return on_a_line(0.5, 1.5, **parts, horizon=1e4), lambda x: primitive(x[:, 0]) + leaving


def saving():
    """H needs p > 0. u = A(t) log x + b(t), and the equation gives the rates of A and b."""
    H = "exp(rho*t)*(log(p[0]) - rho*t + 1) - r*x[0]*p[0]"
    where = {"region": hjdc.Uniform(10, 100, dim=1), "parameters": {"rho": 0.02, "r": 0.05}}
    t = (np.arange(10**4) + 0.5) / 1e3
    A = 1 + np.expm1(0.02 * t) / 0.02
    b = 10 * (0.05 * A - np.exp(0.02 * t) * (np.log(A) - 0.02 * t + 1)).mean()
    problem = hjdc.Problem(H, "log(x[0])", T=10, **where)
    return problem, lambda x: (1 + math.expm1(0.2) / 0.02) * np.log(x[:, 0]) + b


def drone():
    def value(x):
        speed, height, gain = x.T
        t = np.linspace(0, 1.2, 121)[:, None]
        # It brakes fully, and then as fully the other way from the best moment on.
        margins = []
        for first, turn in itertools.product((1, -1), np.linspace(0, 1.2, 61)):
            push = first * gain * (t**2 / 2 - np.maximum(t - turn, 0) ** 2)
            margins.append((1.5 - abs(height + speed * t - 4.9 * t**2 + push - 1.5)).min(0))
        return np.max(margins, 0)

    parts = {"f": "[-9.8, x[0], 0]", "B": "[x[2], 0, 0]", "limits": (-1, 1), "horizon": 1.2}
    region = hjdc.Uniform([-4, -0.5, 0], [4, 3.5, 12])
    return hjdc.ReachProblem(**parts, target="1.5 - abs(x[1] - 1.5)", region=region), value


def room():
    def value(x):
        across, height, speed, climb = x.T
        stop = height + np.where(climb > 0, climb**2 / 12, -(climb**2) / 4.38)
        walls = [5 - s * across - np.maximum(s * speed + 1, 0) ** 2 / 9.81 for s in (1, -1)]
        return np.min([*walls, 1 - abs(height - 2), 1 - abs(stop - 2)], 0)

    problem = hjdc.ReachProblem(
        f="[x[2], x[3], 0, 0]",
        B=[[0, 0], [0, 0], [9.81, 0], [0, 1]],
        limits=[[-0.5, 0], [0.5, 12]],
        D=[[1, 0], [0, 0], [0, 0], [0, -1]],
        disturbance=[[-1, 6], [1, 9.81]],
        target="min(5 - abs(x[0]), 1 - abs(x[1] - 2))",
        horizon=5,
        region=hjdc.Uniform([-6, -0.1, -5, -5], [6, 4.1, 5, 5]),
    )
    return problem, value


def attacked_room(solution, n=3000):
    """The share of certified starts that any of ten disturbances beats, with exact steps."""
    rng, h = np.random.default_rng(0), solution.info["step"]
    x = solution.problem.density.draw(10 * n, seed=1).numpy()
    x = x[solution.value(x, 5.0) > solution.info["certificate"]["level"]][:n]
    winds = [lambda y, c, s, own=own: np.tile(own, (n, 1)) for own in np.ndindex(2, 2)]
    winds += [
        lambda y, c, s: y[:, :2] > [0, 2],  # towards the nearer wall
        lambda y, c, s: y[:, 2:] > 0,  # with the velocity
        lambda y, c, s: c > [0, 6],  # with the control
        lambda y, c, s: y[:, :2] + 0.3 * y[:, 2:] > [0, 2],
        lambda y, c, s: np.tile(np.sin(np.array([2, 5]) * s) > 0, (n, 1)),
        lambda y, c, s: rng.random((n, 2)) < 0.5,
    ]
    is_lost = np.zeros(n, bool)
    for wind in winds:
        y = x.copy()
        for i in range(round(5 / h)):
            c = solution.control(y, i * h)
            is_up = wind(y, c, i * h)
            push = np.c_[9.81 * c[:, 0], c[:, 1] - np.where(is_up[:, 1], 6, 9.81)]
            drift = np.c_[2.0 * is_up[:, 0] - 1, np.zeros(n)]
            y = np.c_[y[:, :2] + h * (y[:, 2:] + drift) + h**2 / 2 * push, y[:, 2:] + h * push]
            is_lost |= (abs(y[:, 0]) >= 5) | (abs(y[:, 1] - 2) >= 1)
    return is_lost.mean()


CASES = (two_rests, ring, far_rest, free_mode, friction, hypersensitive, saving, drone, room)


def main(names):
    for case in (case for case in CASES if case.__name__ in names or not names):
        (problem, value), started = case(), time.perf_counter()
        solution = hjdc.solve(problem, progress=False)
        seconds, info = time.perf_counter() - started, solution.info
        x = problem.density.draw(20_000 if problem.sets else 2000, seed=1).numpy()
        true = value(x)
        error = abs(solution.value(x, problem.T) - true).mean() / abs(true).mean()
        line = f"{case.__name__}: true {error:.1e}, reported {info['value_error']:.1e}"
        line += f", unchecked {info['unchecked']:.0%}, {seconds:.0f} s"
        if problem.sets:
            line += f"; safe {(true > 0).mean():.1%}, certified {info['certificate']['volume']:.1%}"
        if case is room:
            line += f", of which {attacked_room(solution):.2%} are beaten"
        print(line, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
