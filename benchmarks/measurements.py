"""What the benchmark measures: how each method is run, and on which cases."""

import functools

import baselines
from cases import EXAMPLES, OTHERS, ROTATED, TARGETS, UNEVEN, case, measured, score
from derivatives import derivatives
from speeds import speeds

import hjdc
from hjdc.base import presets
from hjdc.solving import settings_from_keywords

GRID_POINTS = {2: (51, 101), 3: (25, 51), 4: (17, 25, 31), 5: (11, 15), 6: (9, 11)}
SMALL = [f"chain{d}d" for d in GRID_POINTS]
COMPARED = [*TARGETS[:4], "chain2d"]  # in all but the first, u varies in few directions
ABLATIONS = {
    "chain10d": {
        "nothing": {},
        "Adam for SOAP": {"train.optimizer": "adam", "train.lr": 3e-3},
        "squares for distance": {"train.loss": "squares"},
        "no quadratic part": {"network": "resnet"},
        "no scaling": {"network.scaling": False},
        "constant rate": {"train.schedule": "constant", "train.lr": 3e-3},
        "tanh for sin": {"network.activation": "tanh"},
        "random for Sobol": {"sampling": "random"},
    },
    "potential30d-folded": {
        "nothing": {},
        "no scaling": {"network.scaling": False},
        "one window": {"partition.windows": 1},
    },
}
DIMENSIONS, DIMENSION_EFFORT = (2, 4, 10, 30, 100, 300, 1000), 0.15
MOST_DENSE = 300  # dimensions: a dense network learns nothing by then, and its cost grows as d³
PAPER_CAP = 40  # iterations


def ours(name, seed, recipe="fast", **settings):
    problem, solver, *_ = case(name)
    solve = functools.partial(hjdc.solve, seed=seed, recipe=recipe, progress=False)
    return score(name, lambda: solve(problem, **solver | settings).gradient)


def paper(name, seed, cap=None):
    """With a cap on the iterations, the full time is extrapolated from it and a run of none."""
    config = presets.compose(example=EXAMPLES[name][0], recipe="paper")
    values = {key: config[key] for key in ("N", "M", "integrator", "network", "partition", "train")}
    if cap is None:
        return ours(name, seed, "paper", **values)
    idle, row = (ours(name, seed, "paper", **values, **{"train.iterations": n}) for n in (0, cap))
    pace = (row["seconds"] - idle["seconds"]) / cap
    return row | {"seconds in full": idle["seconds"] + pace * config["train"]["iterations"]}


def physics_informed(name, seed, effort):
    settings = settings_from_keywords("fast", {"seed": seed, "train.effort": effort})
    problem, _, horizon, *_ = case(name)
    return score(name, lambda: baselines.physics_informed(problem, settings, horizon))


def grid(dim, points):
    name, solve = f"chain{dim}d", baselines.chain_on_grid(dim, points)
    times = case(name).times
    solve([1e-6 * t for t in times])  # JAX compiles here, off the clock
    return score(name, lambda: solve(times))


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
        2, 7.0, 501,
    )([problem.T])  # fmt: skip
    x = problem.density.draw(4000, seed=2024).numpy()
    wanted = value(x, 0)
    return row | {
        "error": float(abs(solution.value(x, problem.T) - wanted).mean() / abs(wanted).mean())
    }


def measurements(part, seed):
    """(case, method, setting, how to measure it)."""
    call = functools.partial

    def at_efforts(names, *efforts):
        return [
            (n, "fast", f"effort {e}", call(ours, n, seed, train={"effort": e}))
            for n in names
            for e in efforts
        ]

    def trained(names):
        settings = {"network.action": False}
        return [(n, "fast", "default", call(ours, n, seed, **settings)) for n in names]

    def by_network(name, network):
        own = call(ours, name, seed, network=network, train={"effort": DIMENSION_EFFORT})
        return name, "rotated" if name in ROTATED else network, f"effort {DIMENSION_EFFORT}", own

    return {
        "dimensions": [
            *(
                by_network(f"chain{d}d", network)
                for d in DIMENSIONS
                for network in ("local", "dense")
                if network == "local" or d <= MOST_DENSE
            ),
            *(by_network(name, "auto") for name in ROTATED),
        ],
        "uneven": [(n, "fast", "default", call(ours, n, seed, network="local")) for n in UNEVEN],
        "fast": trained(TARGETS),
        "curves": at_efforts(COMPARED, 0.1),
        "small": trained(SMALL),
        "precise": [("chain10d", "precise", "default", call(ours, "chain10d", seed, "precise"))],
        "others": trained(OTHERS),
        "pinn": [
            *(
                (n, "physics-informed", f"effort {e}", call(physics_informed, n, seed, e))
                for n in COMPARED
                for e in ((0.1, 0.5) if n == "chain10d" else (0.1,))
            ),
        ],
        "paper": [
            (n, "paper", f"{PAPER_CAP} iterations", call(paper, n, seed, PAPER_CAP))
            for n in TARGETS[:4]
        ],
        "paper-full": [("sinusoid20d", "paper", "default", call(paper, "sinusoid20d", seed))],
        "grid": [
            (f"chain{d}d", "grid", f"{points} per axis", call(grid, d, points))
            for d, sizes in GRID_POINTS.items()
            for points in sizes
        ],
        "viscosity": [("varying2d", "fast", "against a grid", call(viscosity_beside_grid, seed))],
        "ablation": [
            (n, "ablation", label, call(ours, n, seed, **{"train.effort": 0.15} | changes))
            for n, variants in ABLATIONS.items()
            for label, changes in variants.items()
        ],
        "derivatives": [
            (n, "derivatives", "default", call(derivatives, n)) for n in ("chain10d", "satellite6d")
        ],
        "speeds": [("chain10d", "speeds", "default", speeds)],
    }[part]
