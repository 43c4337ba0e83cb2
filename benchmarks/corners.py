"""Hamiltonians whose ∂H/∂p jumps, against a grid scheme or an exact answer.

    python benchmarks/corners.py [NAME ...]

It prints the true value error at T, and the one that hjdc reports over all of [0, T].
"""

import functools
import math
import sys
import time

import numpy as np
import torch
from reach_references import subscribers
from scipy.interpolate import RegularGridInterpolator

import hjdc

PI = math.pi
CAR = hjdc.Uniform([-2, -2, -PI], [2, 2, PI])
DRIFT = "-x/2 - (x[0] + 20*x[0]**2*x)*(1 - unit(0))"


def plain(H, g, T=1.0, region=None, dim=2):
    return hjdc.Problem(H, g, T=T, region=region or hjdc.Uniform(-1, 1, dim=dim))


def car_as_a_set():
    parts = {"f": "[cos(x[2]), sin(x[2]), 0]", "B": [0, 0, 1], "limits": (-1, 1), "tube": False}
    return hjdc.ReachProblem(
        **parts, target="norm(x[0:2]) - 0.5", goal="reach", horizon=1, region=CAR
    )


def bang_bang_pendulum():
    parts = {"f": "[x[1], -sin(x[0])]", "B": [0, 1], "q": "0.5*x@x", "R": 0, "limits": (-0.5, 0.5)}
    return hjdc.ControlProblem(**parts, terminal_cost="x@x", horizon=2, region=hjdc.Uniform(dim=2))


CASES = {
    "dubins": lambda: plain(
        "-cos(x[2])*p[0] - sin(x[2])*p[1] + abs(p[2])", "norm(x[0:2]) - 0.5", region=CAR
    ),
    "dubins_set": car_as_a_set,
    "subscribers": lambda: plain(
        f"-p@({DRIFT}) + 0.17*sum(abs(p[1:]))", "0.5*sum(x[0]**2 + x[1:]**2 - 0.25**2)", dim=40
    ),
    "pendulum": bang_bang_pendulum,
    "front": lambda: plain("(1 + 0.3*sin(2*x[0]))*abs(p[0])", "abs(x[0] - 0.2) - 0.5", 0.7, dim=1),
    "manhattan": lambda: plain("(1 + 0.3*sin(2*x[0]))*sum(abs(p))", "norm(x - 0.2) - 0.5", 0.5),
    "two_wells": lambda: plain(
        "-x[1]*p[0] + abs(p[1])", "min(0.5*x@x, 4*sum((x - [1, 1.5])**2) - 1)", 1.5
    ),
    "turntable": lambda: plain("abs(p[0]*x[1] - p[1]*x[0]) + 0.3*p[0]", "sum(cos(2*x + 1))"),
    "concave": lambda: plain("-x[1]*p[0] - 0.7*abs(p[1]) + 0.3*t*x[0]", "sin(2*x[0]) - x[1]**2/4"),
    "half_smooth": lambda: plain(
        "abs(p[0]) + 0.5*p[1]**2 - x[1]*p[0] - 0.3*cos(2*x[0])",
        "min(0.5*x@x, sum((x - [0, 2.5])**2) - 2)",
    ),
}


def on_a_grid(problem, nodes, margin, is_monotone=False):
    """u(·, T) by the local Lax–Friedrichs scheme: of first order, or with ENO slopes of second."""
    region, d = problem.region, problem.dim
    axes = [
        np.linspace(a - margin, b + margin, nodes)
        for a, b in zip(region.low, region.high, strict=True)
    ]
    x = torch.tensor(np.stack(np.meshgrid(*axes, indexing="ij"), -1)).reshape(-1, d)
    h = x.new_tensor([axis[1] - axis[0] for axis in axes])

    def slopes(u, i):
        slope = u.diff(dim=i).movedim(i, 0) / h[i]
        slope = torch.cat([slope[:1], slope[:1], slope, slope[-1:], slope[-1:]])
        bend = slope.diff(dim=0) * (not is_monotone)
        least = bend[:-1].where(bend[:-1].abs() < bend[1:].abs(), bend[1:])
        sides = slope[1:-2] + least[:-1] / 2, slope[2:-1] - least[1:] / 2
        return torch.stack([side.movedim(0, i).flatten() for side in sides])

    def rate(u, t):
        left, right = torch.stack([slopes(u, i) for i in range(d)], -1)
        at = functools.partial(problem.hamiltonian.derivatives, x, t=torch.full_like(x[:, 0], t))
        speed = at(left)[2].abs().maximum(at(right)[2].abs())
        speed = speed.amax(0) if is_monotone else speed
        energy = problem.hamiltonian(x, (left + right) / 2, torch.full_like(x[:, 0], t))
        change = (speed * (right - left)).sum(-1) / 2 - energy
        return change.view_as(u), float(0.8 / (speed / h).sum(-1).max())

    u, t = problem.g(x).view([nodes] * d), 0.0
    while t < problem.T:
        change, step = rate(u, t)
        step = min(step, problem.T - t)
        ahead = u + step * change
        t += step
        u = (u + ahead + step * rate(ahead, t)[0]) / 2
    return RegularGridInterpolator(axes, u.numpy())


def exact(name, problem, x):
    if name == "subscribers":
        return subscribers(x, problem.T)
    nodes, margin = {1: (8001, 2), 2: (501, 2.5), 3: (121, 1.1)}[problem.dim]
    return on_a_grid(problem, nodes, margin)(x)


def main(names):
    for name in names or CASES:
        problem, started = CASES[name](), time.perf_counter()
        solution = hjdc.solve(problem, solution="viscosity", progress=False)
        seconds, info = time.perf_counter() - started, solution.info
        x = problem.density.draw(20_000, seed=1).numpy()
        true = exact(name, problem, x)
        error = abs(solution.value(x, problem.T) - true).mean() / abs(true).mean()
        print(
            f"{name}: true {error:.1e}, reported {info['value_error']:.1e}, "
            f"{info['unchecked']:.0%} unchecked, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
