"""Dense couplings: the action beside a network, and beside `refine`.

    python benchmarks/dense.py [NAME ...]
    python benchmarks/dense.py --rivals [NAME ...]

The gradient error is over all times. A query is of 2000 points at the final time.
"""

import sys
import time

import dense_problems as known
import numpy as np

import hjdc

CASES = {
    "rotated100d": lambda: (known.chain(100), {}),
    "recurrent100d": lambda: (known.recurrent(), {}),
    "swarm100d": lambda: (known.swarm(), {}),
    "flock100d": lambda: (known.flock(), {}),
    "chain10d": lambda: (known.chain(10, is_rotated=False), {"tolerance": 1e-7}),
    "rotated100d_late": lambda: (known.chain(100, T=0.9), {}),
    "rotated1000d": lambda: (known.chain(1000), {}),
}


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - started


def measure(name, **changes):
    problem, settings = CASES[name]()
    solution, seconds = timed(hjdc.solve, problem, progress=False, **settings | changes)
    count = 2 if problem.region else 24
    times = (np.arange(count) + 0.5) / count * problem.T
    truth = (
        known.by_collocation(problem, 1, times)
        if problem.region
        else known.particles(problem, 2**14 // problem.dim, times)
    )
    gaps = [(solution.gradient(x, t) - p, p) for t, (x, p) in zip(times, truth, strict=True)]
    gap, size = np.linalg.norm(gaps, axis=-1).mean((0, 2))
    x = np.resize(truth[-1][0], (2000, problem.dim))
    query = timed(solution.gradient, x, times[-1])[1] / len(x)
    reported = solution.info["gradient_error"]
    errors = f"error {gap / size:.1e} ({reported:.1e})"
    print(f"{name} {changes or ''}: {seconds:.0f} s, {errors}, {1e3 * query:.2g} ms a point")
    if changes:
        refining = timed(solution.refine, x[:64], times[-1], 1e-4)[1] / 64
        print(f"  refined to 1e-4: {1e3 * refining:.2g} ms a point")


if __name__ == "__main__":
    rivals = {"network": "dense"} if "--rivals" in sys.argv else {}
    for name in [name for name in sys.argv[1:] if name in CASES] or CASES:
        measure(name, **rivals)
