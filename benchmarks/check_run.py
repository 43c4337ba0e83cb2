"""Check a run of satellite6d, or of caustic2d with dim=1, against an independent answer.

python benchmarks/check_run.py RUN
"""

import math
import sys

import baselines
import numpy as np

import hjdc


def satellite_errors(solution):
    """The errors at t = 20 on 40 points of the box, against `solve_bvp`."""
    x = solution.problem.density.draw(40, seed=2024).numpy()
    value, gradient = map(np.array, zip(*map(baselines.satellite_by_collocation, x), strict=True))
    gaps = np.linalg.norm(solution.gradient(x, 20) - gradient, axis=1)
    return {
        "error": float(gaps.mean() / np.linalg.norm(gradient, axis=1).mean()),
        "value error": float(abs(solution.value(x, 20) - value).mean() / value.mean()),
    }


def weighted_momentum_gaps(solution):
    """The mean distance from the paper's formula on [−π, π], 0.15 away from its jumps."""
    z, feet, gaps = np.linspace(-np.pi, np.pi, 602)[1:-1], np.linspace(-np.pi, np.pi, 40001), {}
    for t in (1.5, 3.0):
        rows, roots = np.nonzero(np.diff(feet - t * np.sin(feet) > z[:, None]))
        weights = 1 / abs(1 - t * np.cos(feet[roots]))
        mean = np.bincount(rows, -np.sin(feet[roots]) * weights) / np.bincount(rows, weights)
        away = abs(abs(z) - math.sqrt(t**2 - 1) + math.acos(1 / t)) > 0.15
        gaps[f"t={t}"] = float(abs(solution.gradient(z[:, None], t)[:, 0] - mean)[away].mean())
    return gaps


if __name__ == "__main__":
    checks = {6: satellite_errors, 1: weighted_momentum_gaps}
    if len(sys.argv) != 2 or (run := hjdc.load(sys.argv[1])).dim not in checks:
        sys.exit(__doc__)
    print(checks[run.dim](run))
