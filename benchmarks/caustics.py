"""The paper's examples past their caustics, against answers that share no code with hjdc.

usage: caustics.py [CASE ...] [KEY=VALUE ...]

Each case is run as a whole command, into outputs/. Its mean error is then measured on fresh
particles at eight even times past the caustic. `sheets` and `density` are held against the sheets
of the reference.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import caustic_references as references
import numpy as np
import torch

import hjdc

CASES = {
    "caustic1d": (["example=caustic2d", "dim=1"], references.caustic2d(1)),
    "sinusoid20d": (["example=sinusoid20d"], references.sinusoid20d()),
    "caustic2d": (["example=caustic2d"], references.caustic2d()),
    "caustic2d_step": (["example=caustic2d_step"], references.caustic2d(2, 1 / 11)),
    "potential30d": (["example=potential30d"], references.potential30d()),
}


def particles(solution, reference, n, t, seed):
    return reference.moved(solution.problem.rho0.draw(n, seed).numpy(), t)


def mean_error(solution, reference, n=2**16, cells=768):
    gaps, sizes = [], []
    for j in range(8):
        t = solution.caustic_time + (j + 0.5) / 8 * (solution.T - solution.caustic_time)
        x = particles(solution, reference, n, t, 100 + j)
        wanted = reference.minimiser(x, t, cells)
        gaps.append(np.nanmean(np.linalg.norm(solution.gradient(x, t) - wanted, axis=1)))
        sizes.append(np.nanmean(np.linalg.norm(wanted, axis=1)))
    return sum(gaps) / sum(sizes)


def true_sheets(solution, reference, x, t):
    """The density, and the mean momentum, with the weights of ρ₀ in all dimensions."""
    feet, p, factors = reference.sheets(x, t)
    whole = x[:, None] + (feet - (x @ reference.axes)[:, None]) @ reference.axes.T
    logs = solution.problem.rho0.log_prob(torch.from_numpy(whole.reshape(-1, x.shape[1])))
    weights = factors * np.exp(logs.numpy()).reshape(factors.shape)
    density = weights.sum(1)
    return density, np.einsum("ns,nsk->nk", weights, p) / density[:, None] @ reference.axes.T


def share_right(solution, reference, t, n=1000):
    """Of n particles: those at which both are right to 1e-3; and the seconds for `sheets`."""
    x, started = particles(solution, reference, n, t, 7), time.perf_counter()
    sheets = solution.sheets(x, t)
    seconds = time.perf_counter() - started
    density, mean = true_sheets(solution, reference, x, t)
    found = np.nansum(sheets.weight[..., None] * sheets.gradient, 1)
    is_right = abs(solution.density(x, t) / density - 1) < 1e-3
    return (is_right & (np.linalg.norm(found - mean, axis=1) < 1e-3)).mean(), seconds


def main(arguments):
    names = [name for name in arguments if "=" not in name] or CASES
    out = Path("outputs", time.strftime("caustics-%Y-%m-%d-%H-%M-%S"))
    for name in names:
        overrides, reference = CASES[name]
        line = [*overrides, *(a for a in arguments if "=" in a), f"hydra.run.dir={out / name}"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "hjdc", *line], check=True, capture_output=True)
        seconds = time.perf_counter() - started
        metrics = json.loads((out / name / "metrics.json").read_text())
        solution = hjdc.load(out / name)
        share, sheet_seconds = share_right(solution, reference, 0.9 * solution.T)
        print(
            f"{name}: mean error {mean_error(solution, reference):.1e}, reported "
            f"{metrics['mean_error']:.1e}; gradient error {metrics['gradient_error']:.1e}, "
            f"unchecked {metrics['unchecked']:.1%}, {seconds:.0f} s. "
            f"Sheets right at {share:.1%} of 1000 particles, in {sheet_seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    with np.errstate(invalid="ignore"):  # a particle on a caustic may miss the reference's sheets
        main(sys.argv[1:])
