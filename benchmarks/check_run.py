"""Check a run against an independent answer.

That is a run of satellite6d, burgers, quadcopter12d or swing_up, of van_der_pol with horizon=inf,
of sinusoid20d, or of a reach example.

python benchmarks/check_run.py RUN
"""

import math
import sys
from pathlib import Path

import baselines
import control_references as references
import numpy as np
import reach_references

import hjdc
from hjdc.cli.folder import read_config


def satellite_errors(solution):
    """The errors at t = 20 on 40 points of the box, against `solve_bvp`."""
    x = solution.problem.density.draw(40, seed=2024).numpy()
    value, gradient = map(np.array, zip(*map(baselines.satellite_by_collocation, x), strict=True))
    gaps = np.linalg.norm(solution.gradient(x, 20) - gradient, axis=1)
    return {
        "error": float(gaps.mean() / np.linalg.norm(gradient, axis=1).mean()),
        "value error": float(abs(solution.value(x, 20) - value).mean() / value.mean()),
    }


def on_the_diagonal(solution):
    """The paper's view of sinusoid20d: the error of η·∇ψ at x = zη, for 99% of the particles' z."""
    eta, feet = np.full(solution.dim, solution.dim**-0.5), np.linspace(-6.7, 6.7, 2001)
    momenta, errors = -math.sqrt(3) * np.sin(math.sqrt(3) * feet), {}
    for name, t in {"1/9": 1 / 9, "1/6": 1 / 6, "5/18": 5 / 18}.items():
        x = (feet + t * (3 + momenta))[:, None] * eta
        errors[f"t={name}"] = relative(solution.gradient(x, t) @ eta, momenta)
    return errors


def relative(found, wanted):
    found, wanted = (np.reshape(v, (len(v), -1)) for v in (found, wanted))
    return float(
        np.linalg.norm(found - wanted, axis=1).mean() / np.linalg.norm(wanted, axis=1).mean()
    )


def along_optimal_paths(model, solution, starts=20):
    """Errors at 81 even times of each path and at its start, and the closed loop's excess cost."""
    x, times = solution.problem.density.draw(starts, seed=2024).numpy(), np.linspace(0, 1, 81)
    times *= model.horizon
    paths, costs = zip(*(references.optimal_path(model, solution, y, 1e-4) for y in x), strict=True)
    states, costates, values = map(
        np.concatenate, zip(*(path(times) for path in paths), strict=True)
    )
    when = np.tile(times, starts)
    fitted = (f(states, model.horizon - when) for f in (solution.gradient, solution.value))
    controls = solution.control(states, when), model.control(states.T, costates.T, when).T
    pairs = dict(
        zip(("gradient", "value"), zip(fitted, (costates, values), strict=True), strict=True)
    )
    pairs["control"] = controls
    errors = {f"{name} error": relative(*pair) for name, pair in pairs.items()}
    errors |= {f"{k} error at the start": relative(a[::81], b[::81]) for k, (a, b) in pairs.items()}
    return errors | {"excess cost": float(np.mean(costs) / values[::81].mean() - 1)}


def swing_up_errors(solution):
    """At T, against a grid; and how far that is from one of half the nodes."""
    x, T = solution.problem.density.draw(4000, seed=2024).numpy(), solution.T
    coarse, fine = (references.swing_up_on_a_grid(T, nodes=n, steps=100)(x) for n in (400, 800))
    return {
        "value error": relative(solution.value(x, T), fine),
        "grids' gap": relative(coarse, fine),
    }


def against(reference, solution, n=50_000):
    """At the horizon, on fresh points of the region."""
    x = solution.problem.density.draw(n, seed=2024).numpy()
    found, wanted = solution.value(x, solution.T), reference(x)
    level, sign = solution.info["certificate"]["level"], solution.problem.hamiltonian.sets.sign
    is_won, is_certified = sign * wanted > 0, sign * (found - level) > 0
    return {
        "mean square error": float(np.mean((found - wanted) ** 2)),
        "value error": relative(found, wanted),
        "wrong signs, %": 100 * float(np.mean((found <= 0) != (wanted <= 0))),
        "won set not certified, %": 100 * float(np.mean(~is_certified[is_won])),
    }


def air3d_errors(solution):
    """And the share of a million fresh certified starts that are caught; and under the filter."""
    level, caught, plays = solution.info["certificate"]["level"], 0, 0
    while plays < 1e6:
        x = solution.problem.density.draw(20_000, seed=2025 + plays).numpy()
        x = x[solution.value(x, 1.0) > level]
        caught, plays = caught + (chased(solution, x) <= 0).sum(), plays + len(x)

    def reckless(y, time):
        return solution.filter(y, 3 * np.sign(y[:, 1:2]), time)

    return against(reach_references.air3d, solution) | {
        "share of certified starts caught": caught / plays,
        "caught of 1000 under the filter": (chased(solution, x[:1000], reckless) <= 0).sum(),
    }


def chased(solution, x, control=None, steps=60):
    """The least of air3d's target function along each path, by the midpoint rule."""

    def velocity(y, c, w):
        ahead, side = 0.75 * (np.cos(y[:, 2]) - 1), 0.75 * np.sin(y[:, 2])
        return np.column_stack([ahead + c * y[:, 1], side - c * y[:, 0], w - c])

    least = np.hypot(x[:, 0], x[:, 1])
    for time in np.arange(steps) / steps:
        p = solution.gradient(x, 1 - time)
        best = 3 * np.sign(p[:, 0] * x[:, 1] - p[:, 1] * x[:, 0] - p[:, 2])
        inputs = control(x, time)[:, 0] if control else best, -3 * np.sign(p[:, 2])
        x = x + velocity(x + velocity(x, *inputs) / (2 * steps), *inputs) / steps
        least = np.minimum(least, np.hypot(x[:, 0], x[:, 1]))
    return least - 0.25


CHECKS = {
    "air3d": air3d_errors,
    "pursuit6d": lambda run: against(reach_references.pursuit6d, run),
    "dubins_reach": lambda run: against(reach_references.dubins_reach, run, n=1500),
    "subscribers": lambda run: against(reach_references.subscribers, run),
    "satellite6d": satellite_errors,
    "sinusoid20d": on_the_diagonal,
    "burgers": lambda run: along_optimal_paths(references.burgers(run.dim), run),
    "quadcopter12d": lambda run: along_optimal_paths(references.quadcopter(), run),
    "van_der_pol": lambda run: along_optimal_paths(references.van_der_pol(), run),
    "swing_up": swing_up_errors,
}

if __name__ == "__main__":
    if len(sys.argv) != 2 or (name := read_config(Path(sys.argv[1]))["name"]) not in CHECKS:
        sys.exit(__doc__)
    for what, number in CHECKS[name](hjdc.load(sys.argv[1])).items():
        print(f"{what}: {number:.2g}")
