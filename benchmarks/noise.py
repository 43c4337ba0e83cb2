"""Problems with noise, against exact answers; and beside deep BSDE and least-squares Monte Carlo.

    python benchmarks/noise.py [NAME ...]
    python benchmarks/noise.py --bsde [NAME ...]

The first solves each problem with default settings, and prints the true errors on the whole region
beside the reported ones. A max call is also priced by least squares, in the time that hjdc took.
The second gives that time to a deep BSDE solver (Han, Jentzen and E, 2018). It answers at a single
start, so both are scored there.
"""

import itertools
import math
import sys
import time

import noise_economics
import noise_problems
import numpy as np
import torch
from noise_problems import errors

import hjdc

CASES = noise_economics.CASES | noise_problems.CASES
_STEPS, _BATCH, _RATE = 40, 128, 1e-2


def solved(name):
    """The solution, the exact answer and the seconds. Prints the errors on the whole region."""
    problem, answer = CASES[name]()
    started = time.perf_counter()
    solution = hjdc.solve(problem, progress=False)
    seconds = time.perf_counter() - started
    info = solution.info
    found = (
        f"{name}: {seconds:.0f} s, reported {info['gradient_error']:.1e} {info['value_error']:.1e}"
    )
    if answer:
        print(found, "| gradient, value, control:", *(f"{v:.1e}" for v in errors(solution, answer)))
    else:
        price, rival = (
            -solution.value(np.full(problem.dim, 100.0), 3),
            least_squares(problem.dim, seconds),
        )
        print(found, f"| price {price:.3f}; by least squares {rival[0]:.3f} ± {rival[1]:.3f}")
    return solution, answer, seconds


def least_squares(dim, seconds):
    """Longstaff and Schwartz's price of the max call at 100, on fresh paths, and its error.

    The basis is the cubics in the three highest prices, and the other prices. The paths double for
    as long as the time allows.
    """
    generator, end, n = np.random.default_rng(0), time.perf_counter() + seconds, 2**14
    powers = [own for own in itertools.product(range(4), repeat=min(dim, 3)) if sum(own) <= 3]

    def gains(rules):
        steps = generator.normal(-0.07 / 3, 0.2 / 3**0.5, (9, n, dim)).astype(np.float32)
        prices, gain = np.sort(np.exp(steps.cumsum(0)))[..., ::-1], np.zeros(n)
        for k in reversed(range(9)):
            rows = np.flatnonzero(prices[k, :, 0] > 1)
            x, now = prices[k, rows] - 1, 100 * (prices[k, rows, 0] - 1)
            basis = np.column_stack([*((x[:, :3] ** own).prod(1) for own in powers), x[:, 3:]])
            if k not in rules:
                rules[k] = np.linalg.lstsq(basis, gain[rows], rcond=None)[0]
            gain[rows] = np.where(now >= basis @ rules[k], now, gain[rows])
            gain *= math.exp(-0.05 / 3)
        return gain

    while True:
        started, rules = time.perf_counter(), {}
        gains(rules)
        found, n = gains(rules), 2 * n
        if 3 * time.perf_counter() - 2 * started > end or n * dim > 2**24:
            return found.mean(), found.std() / len(found) ** 0.5


def deep_bsde(drift, gain, g, sigma, start, seconds, steps=_STEPS):
    """u and ∇u at the start with a time of 1 to go, for H = ½gain·|p|² − drift·p.

    Along uncontrolled paths dY = ½gain·|p|²dτ + σp·dW, and Y must end at g. The unknowns are Y and
    p at the start, and a network for p at later times.
    """
    torch.manual_seed(0)
    d, h, width = len(start), 1 / steps, len(start) + 64
    layers = [torch.nn.Linear(*sizes) for sizes in ((d + 1, width), (width, width), (width, d))]
    network = torch.nn.Sequential(layers[0], torch.nn.SiLU(), layers[1], torch.nn.SiLU(), layers[2])
    times = h * torch.arange(steps)[:, None, None].expand(-1, _BATCH, 1)

    def paths():
        kicks, x = sigma * math.sqrt(h) * torch.randn(steps, _BATCH, d), [start.expand(_BATCH, d)]
        for kick in kicks:
            x.append(x[-1] + h * drift(x[-1]) + kick)
        return torch.stack(x), kicks

    value = g(paths()[0][-1]).mean().requires_grad_()
    gradient = torch.zeros(d, requires_grad=True)
    optimizer = torch.optim.Adam([value, gradient, *network.parameters()])
    end = time.perf_counter() + seconds
    while (left := end - time.perf_counter()) > 0:
        x, kicks = paths()
        later = network(torch.cat([x[1:-1], times[1:]], -1)) / math.sqrt(d)
        p = torch.cat([gradient.expand(1, _BATCH, d), later])
        final = value + (p * (gain / 2 * h * p + kicks)).sum((0, 2))
        optimizer.zero_grad()
        (final - g(x[-1])).square().mean().backward()
        optimizer.param_groups[0]["lr"] = _RATE * (left / seconds) ** 2
        optimizer.step()
    return value.item(), gradient.detach().numpy()


def at_one_start(names):
    kappa, nu = torch.tensor([[5.0] * 3 + [1.0] * 7, [3.0] * 3 + [1.0] * 7])
    equations = {
        "log_cost100d": (torch.zeros_like, 2, lambda x: ((1 + (x * x).sum(-1)) / 2).log(), 2**0.5),
        "double_well10d": (
            lambda x: -4 * kappa * x * (x * x - 1),
            1,
            lambda x: (nu * (x * x - 1) ** 2).sum(-1),
            1.0,
        ),
    }
    for name in names or equations:
        solution, answer, seconds = solved(name)
        x = solution.problem.density.draw(1, seed=5).numpy()
        steps = _STEPS if name == "log_cost100d" else 200  # Euler's steps must follow deep wells
        found = {
            "hjdc": (solution.value(x[0], 1.0), solution.gradient(x[0], 1.0)),
            "deep BSDE": deep_bsde(*equations[name], torch.tensor(x[0]).float(), seconds, steps),
        }
        (u,), (p,) = answer(x, 1.0)
        for method, (value, gradient) in found.items():
            gap = np.linalg.norm(gradient - p) / np.linalg.norm(p)
            print(
                f"{name}, {method}: {seconds:.0f} s, gradient error {gap:.1e}, "
                f"value error {abs(value / u - 1):.1e}",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--bsde"]:
        at_one_start(sys.argv[2:])
    else:
        for name in sys.argv[1:] or CASES:
            solved(name)
