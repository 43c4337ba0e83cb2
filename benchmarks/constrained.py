"""The control examples with constraints, against answers that share no code with hjdc.

usage: constrained.py [EXAMPLE ...] [KEY=VALUE ...]

Each is run as a whole command, into outputs/. The value is then scored on fresh starts. The closed
loop is integrated here, in 500 steps up to the end that `rollout` finds. A constraint's scale is
its largest size along a path, as the median over the paths.
"""

import subprocess
import sys
import time
from pathlib import Path

import constrained_references as references
import numpy as np

import hjdc

STARTS, OPTIMISED = 200, 24  # for the closed loop; and for the value, where it has no closed form


def milliseconds_a_query(solution, x):
    solution.control(x[0], 0.0)
    started = time.perf_counter()
    for point in x:
        solution.control(point, 0.0)
    return 1e3 * (time.perf_counter() - started) / len(x)


def scored(solution, model, x):
    optimum = np.array([model.optimum(start) for start in (x if model.exact else x[:OPTIMISED])])
    is_known, flags = np.isfinite(optimum), solution.extrapolates(x, solution.T)
    size = np.abs(optimum[is_known]).mean()
    error = np.abs(solution.value(x[: len(optimum)], solution.T) - optimum)[is_known].mean() / size
    is_feasible = np.r_[is_known, np.ones(len(x) - len(optimum), bool)]
    own = x[is_feasible]
    cost, seen = references.closed_loop(
        model, solution.control, own, solution.rollout(own).duration
    )
    excess = cost[: is_known.sum()] / np.abs(optimum[is_known]) - np.sign(optimum[is_known])
    k, scales = len(model.path(x.T)), np.median(np.abs(seen).max(0), 1)
    broken = np.vstack([seen[:, :k].max(0).clip(0), np.abs(seen[-1, k:])])
    text = (
        f"value error {error:.1e}, reported {solution.info['value_error']:.1e}; closed loop "
        f"{excess.mean():.3%} above the optimum, at worst {excess.max():.2%}; violation "
        f"{(broken / scales[:, None]).max():.3%}, reported {solution.info['violation']:.3%}; path "
        f"constraints kept exactly from {(broken[:k] == 0).all(0).mean():.1%}; flagged "
        f"{flags[~is_feasible].sum()} of {(~is_feasible).sum()} starts with no optimum, and "
        f"{flags[is_feasible].sum()} of {len(own)} others"
    )
    start, least = model.textbook
    found, least = solution.optimize(start).cost, least or model.optimum(start)
    return f"{text}; optimize {found:.6f} against {least:.6f}"


def main(arguments):
    names = [name for name in arguments if "=" not in name] or [*references.MODELS, "growth"]
    out = Path("outputs", time.strftime("constrained-%Y-%m-%d-%H-%M-%S"))
    for name in names:
        line = [
            f"example={name}",
            *(a for a in arguments if "=" in a),
            f"hydra.run.dir={out / name}",
        ]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "hjdc", *line], check=True, capture_output=True)
        seconds, solution = time.perf_counter() - started, hjdc.load(out / name)
        x = solution.problem.region.draw(STARTS, seed=2024).numpy()
        if name == "growth":
            wanted = references.growth_control(x)
            text = (
                f"control error {np.abs(solution.control(x) - wanted).mean() / wanted.mean():.1e}"
            )
        else:
            text = scored(solution, references.MODELS[name], x)
        query = milliseconds_a_query(solution, x)
        print(f"{name}: {seconds:.0f} s; {text}; {query:.3f} ms a query", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
