"""Random control and reach problems in 1D and 2D, and dynamic programming on a grid for them.

The grid shares no code with hjdc. To hold further seeds against it, with default settings:

    python tests/random_control.py 10 11 12
"""

import itertools
import math
import sys
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

import hjdc

REGION, GRID = 1.5, 4.0  # half widths
SETTLED = 10.0  # a time that stands in for an infinite horizon


@dataclass
class Case:
    """ẋ = f + (0, c + w) in 2D, and f + c + w in 1D. The formulas also read as NumPy."""

    f: list[str]
    T: float
    limit: float | None
    q: str = "0"
    g: str = "0"  # the terminal cost, or the target
    discount: float = 0.0
    goal: str | None = None
    tube: bool = True
    wind: float = 0.0

    def problem(self):
        dim = len(self.f)
        last = [0] * (dim - 1) + [1]
        common = {"f": self.f, "B": last, "horizon": self.T}
        common["region"] = hjdc.Uniform(-REGION, REGION, dim=dim)
        common["limits"] = self.limit and (-self.limit, self.limit)
        if self.goal is None:
            costs = {"q": self.q, "R": 1, "terminal_cost": self.g, "discount": self.discount}
            return hjdc.ControlProblem(**common, **costs)
        wind = {"D": last, "disturbance": (-self.wind, self.wind)} if self.wind else {}
        return hjdc.ReachProblem(**common, **wind, target=self.g, goal=self.goal, tube=self.tube)


def random_case(seed):
    """In turn: a finite horizon, an infinite one and a game; in 1D for even seeds."""
    rng, dim = np.random.default_rng(seed), 1 + seed % 2

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def choice(*options):
        return options[rng.integers(len(options))]

    a, b, speed = number(-1.2, -0.4), number(0.4, 1.2), f"x[{dim - 1}]"
    friction = f"-{number(0.2, 0.5)}*sign({speed})"
    drift = choice(f"-{number(0.2, 1)}*sin({number(1, 2)}*x[0])", friction, f"-0.4*{speed}")
    wells = f"{number(0.3, 0.8)}*(x[0] - {a})**2*(x[0] - {b})**2" + " + 0.5*x[1]**2" * (dim - 1)
    limit = choice(None, number(1, 2))
    if seed % 3 == 0:
        g = choice(f"(x[0] - {b})**2", f"min((x[0] - {a})**2, 2*(x[0] - {b})**2 - 0.3)")
        return Case(["x[1]", drift][-dim:], number(0.8, 1.6), limit, choice(wells, "0.2"), g)
    if seed % 3 == 1:
        discount = choice(0.0, number(0.7, 1.5))
        drift = drift if discount else ("0", "-0.4*x[1]")[dim - 1]  # both wells must be free
        return Case(["x[1]", drift][-dim:], math.inf, limit, wells, discount=discount)
    target = choice(f"abs(x[0] - {b}) - 0.3", f"min(abs(x[0] - {a}), abs(x[0] - {b})) - 0.2")
    rules = {"goal": choice("avoid", "reach"), "tube": choice(True, False), "wind": choice(0, 0.3)}
    return Case(["x[1]", drift][-dim:], number(0.6, 1.2), number(0.8, 1.2), g=target, **rules)


def evaluate(text, x):
    names = {"x": x, "min": np.minimum, "abs": np.abs, "sin": np.sin, "sign": np.sign}
    return eval(text, names) + 0 * x[0]


def grid_values(case, times, points):
    """u at the points (n, d) for each of the times to go, which are multiples of the first."""
    dim = len(case.f)
    nodes, step, controls = (2001, 0.01, 121) if dim == 1 else (241, 0.04, 33)
    axis = np.linspace(-GRID, GRID, nodes)
    x = np.stack(np.meshgrid(*[axis] * dim, indexing="ij"))
    h = times[0] / math.ceil(times[0] / step)

    def at(u, y):
        return map_coordinates(u, (y + GRID) / (axis[1] - axis[0]), order=1, mode="nearest")

    def move(push):
        """Where a step ends, and its running cost. Short parts place a jump of f."""
        y, cost = x.copy(), 0.0
        for part in range(8):
            velocity = np.stack([evaluate(text, y) for text in case.f])
            velocity[-1] += push
            running = evaluate(case.q, y + h / 16 * velocity) + push**2 / 2
            cost = cost + h / 8 * running * math.exp(-case.discount * h * (part + 0.5) / 8)
            y = y + h / 8 * velocity
        return y, cost * (case.goal is None)

    most = case.limit or 4
    # In these games the control and the wind act alike, so the wind just weakens the control.
    pushes = np.linspace(-1, 1, 5 if case.goal else controls) * (most - case.wind)
    moves = [move(push) for push in pushes]
    u = target = evaluate(case.g, x)
    best, found = np.max if case.goal == "avoid" else np.min, []
    for k in itertools.count(1):
        u = best([cost + math.exp(-case.discount * h) * at(u, y) for y, cost in moves], 0)
        u = np.minimum(u, target) if case.goal and case.tube else u
        if math.isclose(k * h, times[len(found)]):
            found.append(at(u, points.T))
        if len(found) == len(times):
            return np.array(found)


def true_value_error(case, solution):
    """Over the region and all times."""
    times = [SETTLED] if math.inf == case.T else (2 * np.arange(4) + 1) / 8 * case.T
    points = np.random.default_rng(0).uniform(-REGION, REGION, (2000, len(case.f)))
    true = grid_values(case, times, points)
    fitted = np.array([solution.value(points, t) for t in times])
    return abs(fitted - true).mean() / abs(true).mean()


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        case = random_case(seed)
        solution = hjdc.solve(case.problem(), progress=False)
        reported, unchecked = solution.info["value_error"], solution.info["unchecked"]
        true = true_value_error(case, solution)
        print(
            f"{seed}: {case}\n  true {true:.1e}, reported {reported:.1e}, unchecked {unchecked:.0%}"
        )
