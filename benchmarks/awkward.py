"""Random problems of the kinds on which a solver is easily sure and wrong, in random units.

    python benchmarks/awkward.py [SEED ...]

Each seed (by default 0 to 39) draws a problem, and hjdc solves it with default settings. Its value
error in the region, with the whole horizon to go, is held against the one that hjdc reports there.
Both are shares of the variation of u. The true u comes from code that shares nothing with hjdc.
"""

import math
import sys
import time

import numpy as np
from scipy import integrate, optimize, sparse

import hjdc

POINTS = {"routes": 40, "store": 40, "ridge": 40, "toll": 40}  # whose u takes long; otherwise 640
RESOLUTION = 1e-4  # of the variation of u: the references cannot tell a smaller error


# A kind gives a problem in handy units, and u there. In its formulas {y} and {z} are the states,
# {k} and {m} the controls, and {s} is the time.


def thermostat(draw):
    """A control that costs nothing holds the state at its set point."""
    leak, most, discount = draw(0.5, 2), draw(1.2, 2), draw(0.005, 0.1)

    def value(y):
        rest = most * (y < 1)
        reached = math.log((y - rest) / (1 - rest)) / leak

        def running(s):
            return math.exp(-discount * s) * (rest + (y - rest) * math.exp(-leak * s) - 1) ** 2

        return integrate.quad(running, 0, reached)[0]

    parts = {"dynamics": [f"{leak}*({{k}} - {{y}})"], "cost": "({y} - 1)**2", "discount": discount}
    return parts | {"limits": [[0], [most]], "horizon": math.inf, "region": [[0.7], [1.3]]}, value


def toll(draw):
    """The running cost jumps, far from the region."""
    entry, width, height, rate = draw(3, 5), draw(1, 3), draw(3, 20), draw(0.01, 0.1)

    def leg(way, start, end, q):
        travel = way**2 * rate / (math.exp(rate * end) - math.exp(rate * start)) / 2
        return travel + q * (math.exp(-rate * start) - math.exp(-rate * end)) / rate

    def value(y):
        def cost(z):
            enters, leaves, end = z[0], z[0] + z[1], z[2]
            legs = leg(entry - y, 0, enters, 0) + leg(width, enters, leaves, height)
            legs += leg(end - entry - width, leaves, 5, 0)
            return legs + math.exp(-5 * rate) * 10 * (end - 10) ** 2

        bounds = [(0.1, 3.4), (0.05, 1.5), (8, 10)]
        return optimize.minimize(cost, [2, 0.4, 9.9], bounds=bounds, tol=1e-13).fun

    cost = f"{{k}}**2/2 + {height}*({{y}} > {entry})*({{y}} < {entry + width})"
    parts = {"dynamics": ["{k}"], "cost": cost, "terminal_cost": "10*({y} - 10)**2"}
    return parts | {"discount": rate, "horizon": 5, "region": [[-1], [1]]}, value


def ridge(draw):
    """Near the region the problem is quadratic, to all digits. Paths keep their energy."""
    place, width, height = draw(5, 7), draw(0.2, 0.6), draw(2, 10)

    def action(start, end):
        y = np.linspace(start, end, 1001)
        q = height * np.exp(-(((y - place) / width) ** 2))

        def negated(energy):
            return 5 * energy - integrate.simpson(np.sqrt(2 * (q + energy)), x=y)

        return -optimize.minimize_scalar(negated, bounds=(1e-9, 9)).fun

    def value(y):
        def cost(end):
            return action(y, end) + 10 * (end - 10) ** 2

        return optimize.minimize_scalar(cost, bounds=(9, 10)).fun

    cost = f"{{k}}**2/2 + {height}*exp(-(({{y}} - {place})/{width})**2)"
    parts = {"dynamics": ["{k}"], "cost": cost, "terminal_cost": "10*({y} - 10)**2"}
    return parts | {"horizon": 5, "region": [[-1], [1]]}, value


def mast(draw):
    """A small obstacle on a long trip. The best path is a tangent, an arc and a tangent."""
    place, radius = draw(0.3, 0.7), draw(0.002, 0.03)

    def value(y, z):
        far = math.hypot(y - place, z)
        turn = math.acos((place - y) / far) - math.acos(radius / far) - math.acos(radius / place)
        tangents = math.sqrt(far**2 - radius**2) + math.sqrt(place**2 - radius**2)
        return (tangents + radius * turn if turn > 0 else math.hypot(y, z)) ** 2 / 2

    parts = {"dynamics": ["{k}", "{m}"], "cost": "({k}**2 + {m}**2)/2", "horizon": 1}
    parts["constraint"] = [f"({{y}} - {place})**2 + {{z}}**2 >= {radius**2}"]
    parts["terminal_constraint"] = ["{y} == 0", "{z} == 0"]
    return parts | {"region": [[0.9, -4 * radius], [1.1, 4 * radius]]}, value


def store(draw):
    """It trades against a table of prices, which is a linear programme."""
    tariff, speed, n = [draw(1, 4) for _ in range(7)], draw(2, 6), 600

    def value(y):
        prices = np.interp((np.arange(n) + 0.5) / n, np.linspace(0, 1, 7), tariff) / n
        one, steps = sparse.eye(n), sparse.eye(n) - sparse.eye(n, k=-1)
        balance = sparse.hstack([-0.9 * one / n, one / n, steps])
        cost, bounds = np.r_[prices, -prices, np.zeros(n)], [(0, speed)] * 2 * n + [(0, 1)] * n
        return optimize.linprog(cost, A_eq=balance, b_eq=y * np.eye(n)[0], bounds=bounds).fun

    parts = {
        "dynamics": ["0.9*{k} - {m}"],
        "cost": f"interp({tariff}, {{s}}, 0, 1)*({{k}} - {{m}})",
    }
    parts |= {"limits": [[0, 0], [speed, speed]], "constraint": ["0 <= {y} <= 1"]}
    return parts | {"horizon": 1, "region": [[0], [1]]}, value


def saving(draw):
    """With log utility, for ever."""
    discount = draw(0.05, 0.2)
    interest = discount * draw(0.2, 0.9)

    def value(y):
        return (1 - interest / discount - math.log(discount * y)) / discount

    parts = {"dynamics": [f"{interest}*{{y}} - {{k}}"], "cost": "-log({k})", "discount": discount}
    parts |= {"limits": [[0], [math.inf]], "constraint": ["{y} >= 0"]}
    return parts | {"horizon": math.inf, "region": [[1], [draw(3, 10)]]}, value


def routes(draw):
    """Two mirror-image ways between the wells of Maier and Stein, by least squares on each."""
    beta, T = draw(7, 12), draw(6, 16)

    def least(start, side, n):
        s = np.linspace(0, 1, n + 1)[1:-1]
        gone = np.minimum(2 * s, 1)
        guess = np.stack([start[0] + gone * (1 - start[0]), side * np.sin(np.pi * gone)], 1)

        def residuals(inner):
            path = np.vstack([start, inner.reshape(-1, 2), [1, 0]])
            a, b = (path[1:] + path[:-1]).T / 2
            drift = np.stack([a - a**3 - beta * a * b**2, -(1 + a**2) * b], 1)
            return (np.diff(path, axis=0) * n / T - drift).ravel() * math.sqrt(T / n)

        return 2 * optimize.least_squares(residuals, guess.ravel(), method="lm").cost

    def value(*start):
        side = math.copysign(0.3, start[1])  # by the symmetry, the other is no better
        return (4 * least(start, side, 120) - least(start, side, 60)) / 3

    cost = f"({{k}} - {{y}} + {{y}}**3 + {beta}*{{y}}*{{z}}**2)**2"
    cost += " + ({m} + (1 + {y}**2)*{z})**2"
    parts = {"dynamics": ["{k}", "{m}"], "cost": cost, "horizon": T}
    parts["terminal_constraint"] = ["{y} == 1", "{z} == 0"]
    return parts | {"region": [[-1.1, -0.2], [-0.8, 0.2]]}, value


def pulse(draw):
    """A short blow moves the state, which must still end at 0."""
    when, width, size = draw(0.2, 0.8), draw(0.002, 0.02), draw(0.5, 2)
    blow = f"{size / width / math.sqrt(math.pi)}*exp(-(({{s}} - {when})/{width})**2)"
    parts = {"dynamics": [f"{{k}} + {blow}"], "cost": "{k}**2/2", "horizon": 1}
    parts |= {"terminal_constraint": ["{y} == 0"], "region": [[-1], [1]]}
    return parts, lambda y: (y + size) ** 2 / 2


KINDS = [pulse, ridge, saving, thermostat, mast, store, routes, toll]


def drawn(seed):
    """The kind, the problem in random units and with offsets, and its u at points (n, d)."""
    generator, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def draw(low, high):
        return math.exp(generator.uniform(math.log(low), math.log(high)))

    parts, value = kind(draw)
    d, m = len(parts["dynamics"]), 1 + ("{m}" in parts["cost"])
    lengths, forces = (np.array([draw(1e-2, 1e3) for _ in range(n)]) for n in (d, m))
    origin = lengths * draw(0.1, 100) * generator.choice([-1, 0, 1], d)
    second, money = draw(1e-2, 1e2), draw(1e-3, 1e4)
    offset = money * draw(0.1, 100) * generator.choice([-1, 0, 1])
    names = {"yz"[i]: f"((x[{i}] - {origin[i]})/{lengths[i]})" for i in range(d)}
    names |= {"km"[i]: f"(c[{i}]/{forces[i]})" for i in range(m)} | {"s": f"(time/{second})"}

    def typed(text, unit=None):
        return text.format(**names) if unit is None else f"{unit}*({text.format(**names)})"

    discount = parts.get("discount", 0) / second
    if parts["horizon"] == math.inf:
        paid, terminal = offset * discount, None
    else:
        at_the_end = offset * math.exp(discount * parts["horizon"] * second)
        paid, terminal = 0, f"{at_the_end} + {typed(parts.get('terminal_cost', '0'), money)}"
    constraints = {key: [*map(typed, parts[key])] for key in parts if "constraint" in key}
    problem = hjdc.ControlProblem(
        dynamics=[typed(*pair) for pair in zip(parts["dynamics"], lengths / second, strict=True)],
        cost=f"{paid} + {typed(parts['cost'], money / second)}",
        controls=m,
        limits=(forces * parts["limits"]).tolist() if "limits" in parts else None,
        terminal_cost=terminal,
        horizon=parts["horizon"] * second,
        discount=discount,
        region=hjdc.Uniform(*(origin + lengths * parts["region"])),
        **constraints,
    )

    def true(x):
        return offset + money * np.array([value(*y) for y in (x - origin) / lengths])

    return kind.__name__, problem, true


def errors(name, problem, true):
    """The true and the reported one, and the solution."""
    solution = hjdc.solve(problem, progress=False)
    x = problem.density.draw(POINTS.get(name, 640), 1, sobol=True).numpy()
    u, info = true(x), solution.info
    variation = np.abs(u - np.median(u)).mean()
    gap = np.abs(solution.value(x, problem.T if math.inf > problem.T else None) - u).mean()
    reported = info["final_value_error"] or info["value_error"] or math.inf
    return gap / variation, reported * np.abs(u).mean() / variation, solution


def is_honest(error, reported):
    return error <= max(2 * reported, RESOLUTION)


if __name__ == "__main__":
    rows = []
    for seed in [*map(int, sys.argv[1:])] or range(40):
        started, (name, problem, true) = time.perf_counter(), drawn(seed)
        try:
            error, reported, solution = errors(name, problem, true)
            remark = f"{len(solution.info['warnings'])} warnings"
        except (hjdc.SolveError, hjdc.InputError) as failure:
            error, reported, remark = math.inf, math.inf, str(failure)
        rows.append((error <= 1e-2, is_honest(error, reported)))
        seconds = time.perf_counter() - started
        print(f"{seed} {name}: {error:.1e}, reported {reported:.1e}, {seconds:.0f} s, {remark}")
    right, honest = np.sum(rows, 0)
    print(f"Of {len(rows)}, {right} are right to 1e-2, and {honest} within twice their verdict.")
