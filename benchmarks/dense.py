"""Dense couplings: the action beside a dense network, a PINN and `refine`.

    python benchmarks/dense.py [NAME ...]
    python benchmarks/dense.py --rivals [NAME ...]

The gradient error is over all times. A query is of 2000 points at the final time.
"""

import sys
import time

import baselines
import dense_problems as known
import numpy as np
import torch

import hjdc
from hjdc.solving import settings_from_keywords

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


def measure(name, with_rivals):
    problem, settings = CASES[name]()
    count = 2 if problem.region else 24
    times = (np.arange(count) + 0.5) / count * problem.T
    truth = (
        known.by_collocation(problem, 1, times)
        if problem.region
        else known.particles(problem, 2**14 // problem.dim, times)
    )
    many = np.resize(truth[-1][0], (2000, problem.dim))

    def score(label, gradient, seconds, remark="", points=many):
        gaps = [(gradient(x, t) - p, p) for t, (x, p) in zip(times, truth, strict=True)]
        gap, size = np.linalg.norm(gaps, axis=-1).mean((0, 2))
        query = 1e3 * timed(gradient, points, times[-1])[1] / len(points)
        print(f"{label}: {seconds:.0f} s, error {gap / size:.1e}{remark}, {query:.2g} ms a point")

    for network in ("auto", "dense")[: 1 + with_rivals]:
        solution, seconds = timed(hjdc.solve, problem, progress=False, network=network, **settings)
        reported = f" ({solution.info['gradient_error']:.1e})"
        score(f"{name}, network={network}", solution.gradient, seconds, reported)
    if with_rivals:
        score("refine", lambda *at: solution.refine(*at, 1e-4).gradient, seconds, "", many[:256])
        defaults = settings_from_keywords("fast", {"seed": 0})
        fitted, seconds = timed(baselines.physics_informed, problem, defaults, problem.T)
        score("PINN", lambda x, t: fitted(torch.tensor(x), t).numpy(), seconds)


if __name__ == "__main__":
    for name in [name for name in sys.argv[1:] if name in CASES] or CASES:
        measure(name, "--rivals" in sys.argv)
