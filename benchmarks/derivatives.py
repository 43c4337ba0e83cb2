"""Ways to evaluate H and its derivatives at 256 points: their start-up, and one call."""

import time

import torch
from speeds import seconds
from torch.fx.experimental.proxy_tensor import make_fx

from hjdc.analysis import probe_points
from hjdc.base import presets
from hjdc.problem import Derived, problem_from_spec


def derivatives(example):
    problem = problem_from_spec(presets.compose(example=example))
    H, at = problem.hamiltonian, [v[:256].clone() for v in probe_points(problem)]

    def functional(x, p, t):
        energy, pull = torch.func.vjp(lambda x, p: H(x, p, t), x, p)
        return energy, *pull(torch.ones_like(energy))

    def ours():
        derived = Derived(H, *at)
        derived.only.compile()
        return derived.derivatives

    ways = {
        "autograd": lambda: H.derivatives,
        "torch.func": lambda: functional,
        "make_fx": lambda: make_fx(functional)(*at),
        "torch.compile": lambda: torch.compile(make_fx(functional)(*at), dynamic=True),
        "our tape": lambda: Derived(H, *at).derivatives,
        "our tape, or C": ours,
    }
    figures = {}
    for name, build in ways.items():
        started = time.perf_counter()
        (function := build())(*at)
        figures[f"{example}, {name}: s to start"] = time.perf_counter() - started
        figures[f"{example}, {name}: µs a call"] = 1e6 * seconds(lambda f=function: f(*at), 40)
    return figures
