"""What the benchmark measures: its cases, and how each method is run on them."""

import functools
import math
import threading
import time
from contextlib import contextmanager

import baselines
import psutil
import torch

import hjdc
from hjdc import presets
from hjdc.flow.reference import flow_through
from hjdc.flow.state import launch
from hjdc.problem.spec import problem_from_spec
from hjdc.training.optimizer import Optimizer
from hjdc.training.settings import settings_from_keywords

# name -> the example, changes to its problem, changes to the solver, and the stretches scored
FOCUS = 3 * math.pi / 4
CASES = {
    "chain10d": ("chain10d", {}, {}, [(0, 0.6)]),
    "potential30d": ("potential30d", {}, {}, [(0, 0.4)]),
    "sinusoid20d": ("sinusoid20d", {}, {}, [(0, 2 / 9)]),
    "caustic2d": ("caustic2d", {}, {}, [(0, 0.8)]),
    "harmonic30d-resnet": (
        "harmonic30d",
        {},
        {"network": "resnet"},
        [(0, FOCUS - 0.2), (FOCUS + 0.2, 5)],
    ),
    "chain100d": ("chain10d", {"dim": 100}, {}, [(0, 0.6)]),
}
TARGETS = list(CASES)
CASES |= {f"chain{d}d": ("chain10d", {"dim": d}, {}, [(0, 0.6)]) for d in range(2, 7)}
GRID_POINTS = {2: 101, 3: 51, 4: 25, 5: 15, 6: 11}
# Smooth problems that no default was tuned on, in awkward units.
OTHERS = {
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
    "offset4d": (
        "2e3*p@p + 1e-2*sum(cos((x - 1e4)/1e3))",
        "50 + sqrt(1 + sum((x - 1e4)**2)/1e6)",
        hjdc.Gaussian(1e4, 1e3, 4),
        100,
    ),
}
ABLATIONS = {
    "nothing": {},
    "Adam for SOAP": {"train.optimizer": "adam", "train.lr": 3e-3},
    "squares for distance": {"train.loss": "squares"},
    "no quadratic part": {"network": "resnet"},
    "no scaling": {"network.scaling": False},
    "constant rate": {"train.schedule": "constant", "train.lr": 3e-3},
    "tanh for sin": {"network.activation": "tanh"},
    "random for Sobol": {"sampling": "random"},
}
PAPER_CAP = 40  # iterations


@functools.cache
def case(name):
    """The problem, its solver's settings, and the test times and particles."""
    if name in OTHERS:
        problem, solver = hjdc.Problem(*OTHERS[name]), {}
        stretches = [(0, problem.T)]
    else:
        example, changes, solver, stretches = CASES[name]
        problem = problem_from_spec(presets.compose(example=example) | changes)
    times = [a + (b - a) * (j + 0.382) / 12 for a, b in stretches for j in range(12)]
    start = launch(problem, problem.density.draw(1000, seed=2024))
    return (
        problem,
        solver,
        times,
        flow_through(problem.hamiltonian, start, torch.tensor(times, dtype=torch.float64), 1e-10),
    )


@contextmanager
def measured(row):
    """Fill in the seconds and the process's peak memory."""
    done, sizes = threading.Event(), []

    def watch():
        while not done.wait(0.2):
            sizes.append(psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    yield
    row |= {"seconds": time.perf_counter() - started, "GB": max(sizes, default=0) / 1e9}
    done.set()


def score(name, fit):
    """Time `fit`, which returns ∇ψ(x, t), and measure its gradient error."""
    _, _, times, states = case(name)
    with measured(row := {}):
        gradient = fit()
    gaps = [
        (gradient(x, t) - p).norm(dim=-1).mean()
        for t, x, p in zip(times, states.x, states.p, strict=True)
    ]
    return row | {"error": float(torch.stack(gaps).mean() / states.p.norm(dim=-1).mean())}


def ours(name, seed, recipe="fast", **settings):
    problem, solver, _, _ = case(name)
    return score(
        name,
        lambda: (
            hjdc.solve(
                problem, seed=seed, recipe=recipe, progress=False, **solver | settings
            ).gradient
        ),
    )


def paper(name, seed, cap=None):
    """With a cap on the iterations, `seconds in full` is extrapolated from a run without any."""
    config = presets.compose(example=CASES[name][0], recipe="paper")
    values = {key: config[key] for key in ("N", "M", "integrator", "network", "partition", "train")}
    if cap is None:
        return ours(name, seed, "paper", **values)
    idle, row = (ours(name, seed, "paper", **values, **{"train.iterations": n}) for n in (0, cap))
    pace = (row["seconds"] - idle["seconds"]) / cap
    return row | {"seconds in full": idle["seconds"] + pace * config["train"]["iterations"]}


def physics_informed(name, seed, effort):
    settings = settings_from_keywords("fast", {"seed": seed, "train.effort": effort})
    return score(
        name, lambda: baselines.physics_informed(case(name)[0], settings, CASES[name][3][0][1])
    )


def grid(dim):
    name = f"chain{dim}d"
    return score(name, lambda: baselines.chain_on_grid(dim, GRID_POINTS[dim], case(name)[2]))


def viscosity_beside_grid(seed):
    """The relative gap in value at T, for an H that depends on x, well past its first caustic."""
    import jax.numpy as jnp

    H, g = "0.5*(1 + 0.3*sin(x[0]))*p@p + 0.4*cos(x[0] + x[1])", "cos(x[0]) + sin(x[1])"
    problem = hjdc.Problem(H, g, T=1.8, region=hjdc.Uniform(-3, 3, 2))
    with measured(row := {}):
        solution = hjdc.solve(problem, seed=seed, solution="viscosity", progress=False)
    value = baselines.on_grid(
        lambda x, p: 0.5 * (1 + 0.3 * jnp.sin(x[0])) * p @ p + 0.4 * jnp.cos(x.sum()),
        lambda x, p: (1 + 0.3 * jnp.sin(x[0])) * p,
        lambda x: jnp.cos(x[..., 0]) + jnp.sin(x[..., 1]),
        2, 7.0, 501, [problem.T],
    )  # fmt: skip
    x = problem.density.draw(4000, seed=2024).numpy()
    wanted = value(x, 0)
    return row | {
        "error": float(abs(solution.value(x, problem.T) - wanted).mean() / abs(wanted).mean())
    }


def speeds():
    """Queries and the training step, on chain10d's default network."""

    def seconds(function, repeats):
        function()
        started = time.perf_counter()
        for _ in range(repeats):
            function()
        return (time.perf_counter() - started) / repeats

    problem = case("chain10d")[0]
    solution, x = (
        hjdc.solve(problem, N=4096, train={"iterations": 50}, progress=False),
        problem.density.draw(10**6, 0),
    )
    before = psutil.Process().memory_info().rss / 1e9
    with measured(bulk := {}):
        solution.gradient(x, 0.3)
    network, batch = solution._field.windows[0].network, solution.info["settings"]["train"]["batch"]
    optimizer, inputs, counts = (
        Optimizer(network.weights, True),
        torch.randn(1, batch, 11),
        iter(range(20, 9999)),
    )
    step = seconds(
        lambda: optimizer.step(network.backward(network(inputs), None, inputs), 1e-9, next(counts)),
        200,
    )
    _, layers, _, width = network.weights["hidden"].shape
    big = torch.randn(2048, 2048)
    peak = 2048**3 / seconds(lambda: big @ big, 5)
    return {
        "points per second": 1e6 / bulk["seconds"],
        "extra GB for a million points": bulk["GB"] - before,
        "ms for one point": 1e3 * seconds(lambda: solution.gradient(x[0], 0.3), 500),
        "seconds to refine 1000 points": seconds(lambda: solution.refine(x[:1000], 0.6), 1),
        "ms per training step": 1e3 * step,
        "share of the matrix-product peak": layers
        * width**2
        * (6 * batch + 5 * width)
        / step
        / peak,
    } | optimizer_speeds(seconds, layers, width)


def optimizer_speeds(seconds, layers, width):
    from pytorch_optimizer import SOAP

    weights, slopes = torch.randn(2, layers, width + 1, width)
    own, counts, separate = (
        Optimizer({"w": weights}, True),
        iter(range(20, 9999)),
        [w.clone() for w in weights],
    )
    for weight, slope in zip(separate, slopes, strict=True):
        weight.grad = slope
    library = SOAP(separate, precondition_frequency=20)
    return {
        "ms for our SOAP": 1e3 * seconds(lambda: own.step({"w": slopes}, 1e-3, next(counts)), 200),
        "ms for pytorch-optimizer's": 1e3 * seconds(library.step, 200),
    }


def measurements(part, seed):
    """(case, method, setting, how to measure it)."""
    call, smooth = functools.partial, TARGETS[:4]
    return {
        "fast": [(n, "fast", "default", call(ours, n, seed)) for n in TARGETS],
        "curves": [
            (n, "fast", f"effort {e}", call(ours, n, seed, train={"effort": e}))
            for n in smooth
            for e in (0.01, 0.1)
        ],
        "precise": [("chain10d", "precise", "default", call(ours, "chain10d", seed, "precise"))],
        "others": [(n, "fast", "default", call(ours, n, seed)) for n in OTHERS],
        "pinn": [
            (n, "physics-informed", f"effort {e}", call(physics_informed, n, seed, e))
            for n in smooth
            for e in (0.1, 1)
        ],
        "paper": [
            (n, "paper", f"{PAPER_CAP} iterations", call(paper, n, seed, PAPER_CAP)) for n in smooth
        ],
        "paper-full": [("sinusoid20d", "paper", "default", call(paper, "sinusoid20d", seed))],
        "grid": [
            entry
            for d, n in ((d, f"chain{d}d") for d in GRID_POINTS)
            for entry in [
                (n, "grid", f"{GRID_POINTS[d]} per axis", call(grid, d)),
                (n, "fast", "effort 0.1", call(ours, n, seed, train={"effort": 0.1})),
            ]
        ],
        "viscosity": [("varying2d", "fast", "against a grid", call(viscosity_beside_grid, seed))],
        "ablation": [
            ("chain10d", "ablation", k, call(ours, "chain10d", seed, **{"train.effort": 0.15} | v))
            for k, v in ABLATIONS.items()
        ],
        "speeds": [("chain10d", "speeds", "default", speeds)],
    }[part]
