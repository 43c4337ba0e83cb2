"""The benchmark's problems, their test points, and how a method is scored on them."""

import functools
import math
import threading
import time
from contextlib import contextmanager
from typing import NamedTuple

import psutil
import torch

import hjdc
from hjdc.base import presets
from hjdc.ode import State, flow_through, launch
from hjdc.problem import problem_from_spec

_FOCUS = 3 * math.pi / 4
# name -> the example, changes to its problem, changes to the solver, and the stretches scored
EXAMPLES = {
    "chain10d": ("chain10d", {}, {}, [(0, 0.6)]),
    "potential30d": ("potential30d", {"T": 0.4}, {}, [(0, 0.4)]),
    "sinusoid20d": ("sinusoid20d", {"T": 0.22}, {}, [(0, 0.22)]),
    "caustic2d": ("caustic2d", {"T": 0.8}, {}, [(0, 0.8)]),
    "harmonic30d-resnet": (
        "harmonic30d",
        {},
        {"network": "resnet"},
        [(0, _FOCUS - 0.2), (_FOCUS + 0.2, 5)],
    ),
    "chain100d": ("chain10d", {"dim": 100}, {}, [(0, 0.6)]),
}
TARGETS = list(EXAMPLES)
EXAMPLES["potential30d-folded"] = ("potential30d", {}, {}, [(0, 0.4)])
EXAMPLES |= {
    f"chain{d}d": ("chain10d", {"dim": d}, {}, [(0, 0.6)]) for d in (2, 3, 4, 5, 6, 30, 300, 1000)
}

_UNITS = torch.logspace(-3, 3, 9, dtype=torch.float64)


def _wells_hamiltonian(x, p):
    """Coupled double wells. Each coordinate has a unit and an offset of its own."""
    y, q = x / _UNITS.to(x) - 50, p * _UNITS.to(x)
    return (q**2 / 2 + (y**2 - 1) ** 2 / 8 + y * y.roll(1, -1) / 4).sum(-1)


def _wells_g(x):
    return (x / _UNITS.to(x) - 50).cosh().log().sum(-1) / 2


# Smooth problems that are not examples: name -> H, g, ρ₀ and T.
OTHERS = {
    "offset4d": (
        "2e3*p@p + 1e-2*sum(cos((x - 1e4)/1e3))",
        "50 + sqrt(1 + sum((x - 1e4)**2)/1e6)",
        hjdc.Gaussian(1e4, 1e3, 4),
        100,
    ),
    "twisted5d": (
        "0.5*p@p + sum(1 - cos(x)) + 0.2*sum(sin(x*roll(x, 1)))",
        "0.25*x@x",
        hjdc.Gaussian(0, 1, 5),
        0.5,
    ),
    "driven6d": (
        "0.5*(1 + 0.5*sin(4*t))*p@p + t*sum(cos(x)) + p[0]*sin(x[1])",
        "log(sum(exp(x)))",
        hjdc.Uniform(-2, 2, 6),
        0.5,
    ),
    "relativistic8d": (
        "sqrt(1 + p@p) - 0.05*sum(x**4)",
        "0.3*x@x + 0.3*sin(x[0]*x[1])",
        hjdc.Gaussian(0, 0.8, 8),
        0.5,
    ),
    "wells9d": (_wells_hamiltonian, _wells_g, hjdc.Uniform(48.5 * _UNITS, 51.5 * _UNITS, 9), 0.5),
    "toda10d": (
        "0.5*p@p + 0.3*sum(exp(0.5*(x - roll(x, 1))))",
        "sqrt(1 + x@x)",
        hjdc.Gaussian(0, 1, 10),
        0.5,
    ),
}


ROTATED = {f"rotated{d}d": d for d in (10, 30, 100)}


def _rotated_chain(dim):
    """The same chain in randomly rotated coordinates, all of which are then coupled."""
    noise = torch.randn(dim, dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    rotation = torch.linalg.qr(noise).Q

    def hamiltonian(x, p):
        y = x @ rotation.to(x)
        return (p**2 / 2 + 1 - y.cos() + (y - y.roll(1, -1)) ** 2 / 4).sum(-1)

    return hamiltonian, "0.25*x@x", hjdc.Gaussian(dim=dim), 0.6


def _pendula(dim, pairs):
    """With random gravities, random springs between these pairs, and shuffled coordinates."""
    generator = torch.Generator().manual_seed(0)
    first, second = torch.randperm(dim, generator=generator)[torch.tensor(pairs)].T
    gravities = 0.5 + torch.rand(dim, generator=generator, dtype=torch.float64)
    springs = 0.25 + 0.5 * torch.rand(len(pairs), generator=generator, dtype=torch.float64)

    def hamiltonian(x, p):
        stretched = springs.to(x) * (x[..., first] - x[..., second]) ** 2
        return (p**2 / 2 + gravities.to(x) * (1 - x.cos())).sum(-1) + stretched.sum(-1) / 2

    return hamiltonian, "0.25*x@x", hjdc.Gaussian(dim=dim), 0.6


_ROWS = [(7 * i + j, 7 * i + j + 1) for i in range(7) for j in range(6)]
UNEVEN = {
    "shuffled100d": _pendula(100, [(i, (i + 1) % 100) for i in range(100)]),
    "lattice49d": _pendula(49, _ROWS + [(i, i + 7) for i in range(42)]),
}


class Case(NamedTuple):
    problem: hjdc.Problem
    solver: dict  # settings that belong to the case
    horizon: float  # where the scored times end
    times: list[float]
    states: State  # of fresh particles, at those times


@functools.cache
def case(name):
    if name not in EXAMPLES:
        parts = _rotated_chain(ROTATED[name]) if name in ROTATED else (OTHERS | UNEVEN)[name]
        problem, solver = hjdc.Problem(*parts), {}
        stretches = [(0, problem.T)]
    else:
        example, changes, solver, stretches = EXAMPLES[name]
        problem = problem_from_spec(presets.compose(example=example) | changes)
    # The golden section keeps the times off the nodes, whatever M is.
    times = [a + (b - a) * (j + 0.382) / 12 for a, b in stretches for j in range(12)]
    start = launch(problem, problem.density.draw(min(1000, 100_000 // problem.dim), seed=2024))
    states = flow_through(problem.hamiltonian, start, start.x.new_tensor(times), 1e-10)
    return Case(problem, solver, stretches[-1][1], times, states)


@contextmanager
def measured(row):
    """Fill in the seconds and the process's peak memory."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.2):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    try:
        yield
    finally:
        done.set()
    row |= {"seconds": time.perf_counter() - started, "GB": max(sizes) / 1e9}


def score(name, fit):
    """Time `fit`, which returns ∇ψ(x, t), and measure its gradient error."""
    *_, times, states = case(name)
    with measured(row := {}):
        gradient = fit()
    gaps = [
        (gradient(x, t) - p).norm(dim=-1).mean()
        for t, x, p in zip(times, states.x, states.p, strict=True)
    ]
    return row | {"error": float(torch.stack(gaps).mean() / states.p.norm(dim=-1).mean())}
