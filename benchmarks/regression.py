"""Small seeded solves by every method, to show that a refactoring changes no result.

    python benchmarks/regression.py before.json              # on the old commit
    python benchmarks/regression.py after.json before.json   # on the new one

It uses only the public API, so it runs on any commit.
"""

import json
import math
import sys
from pathlib import Path

import numpy as np

import hjdc

CHAIN = "0.5*sum(p**2) + sum(1 - cos(x)) + 0.25*sum((x - roll(x, 1))**2)"
PENDULUM = {"f": "[x[1], sin(x[0])]", "B": [0, 1], "q": "2 - 2*cos(x[0]) + x[1]**2", "R": 1}
CART = {"f": "[x[1], 0]", "B": [0, 1], "limits": (-1, 1), "target": "1 - x[0]", "horizon": 1}
WIND = {"D": [0, 1], "disturbance": (-0.25, 0.25)}


def box(dim):
    return hjdc.Uniform(-1, 1, dim=dim)


def chain(dim, **where):
    return hjdc.Problem(CHAIN, "0.25*sum(x**2)", T=0.5, **(where or {"rho0": box(dim)}))


def cases():
    """By name, a problem and its settings."""
    viscosity = {"solution": "viscosity"}
    cosines = ("0.5*p@p", "sum(cos(2*x))")
    return {
        "cloud": (chain(3), {}),
        "cloud, paper": (chain(3), {"recipe": "paper", "N": 64, "M": 4}),
        "cloud, quadratic": (hjdc.Problem("p@p + x@x", "x@x", box(3), 0.3), {}),
        "cloud, caustic": (hjdc.Problem(*cosines, box(1), 1), {}),
        "cloud, local": (chain(16), {"network.local": True}),
        "march": (chain(2, region=box(2)), {"partition.windows": 2}),
        "march, viscosity": (hjdc.Problem(*cosines, T=1, region=box(2)), viscosity),
        "march, local": (hjdc.Problem(*cosines, T=0.5, region=box(8)), viscosity),
        "march, front": (hjdc.Problem("norm(p)", "norm(x) - 0.3", box(2), 0.5), viscosity),
        "march, control": (
            hjdc.ControlProblem(**PENDULUM, terminal_cost=0, horizon=0.5, region=box(2)),
            {},
        ),
        "policy iteration": (
            hjdc.ControlProblem(**PENDULUM, horizon=math.inf, region=box(2)),
            {"N": 64, "network.kinks": 0},
        ),
        "policy iteration, kinks": (
            hjdc.ControlProblem(
                **PENDULUM, terminal_cost=0, horizon=2, discount=0.5, periodic=[0], region=box(2)
            ),
            {"N": 64},
        ),
        "value iteration": (hjdc.ReachProblem(**CART, **WIND, region=box(2)), {}),
        "value iteration, obstacle": (
            hjdc.ReachProblem(**CART, obstacle="norm(x) - 0.2", goal="reach", region=box(2)),
            {"M": 16, "partition.windows": 2},
        ),
    }


def record(problem, settings):
    brief = {"N": 1024, "network.width": 16, "train.iterations": 60, "train.effort": 0.02}
    solution = hjdc.solve(problem, progress=False, **brief | settings)
    x, t = problem.density.draw(8, seed=1).numpy(), min(problem.T, 1) / 2
    return {
        "value": solution.value(x, t).tolist(),
        "gradient": solution.gradient(x, t).tolist(),
        "refined": solution.refine(x, t, 1e-5).value.tolist(),
        "errors": [solution.info[key] for key in ("gradient_error", "value_error", "unchecked")],
    }


def main(output, earlier=None):
    records = {name: record(*case) for name, case in cases().items()}
    Path(output).write_text(json.dumps(records))
    for name, old in json.loads(Path(earlier).read_text()).items() if earlier else ():
        gaps = {key: abs(np.subtract(records[name][key], old[key])).max() for key in old}
        changes = [f"{key} by {gap:.0e}" for key, gap in gaps.items() if gap]
        print(f"{name}: {', '.join(changes) or 'the same'}")


if __name__ == "__main__":
    main(*sys.argv[1:])
