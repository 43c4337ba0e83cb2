"""At each training node: the terms of the paper's Theorem 3.1, and the energy."""

import math

import torch

from hjdc.evaluation.judge import Judge
from hjdc.evaluation.scores import Table, as_table
from hjdc.flow.structure import structure

CONFIDENCE = 0.95
_PARTICLES = 512


def node_table(judge: Judge) -> Table:
    """ε and δ are means over the first training particles, the residual over held-out ones.

    The Hoeffding term needs the supremum of the residual. The largest sampled value stands in for
    it, so the term is an estimate, and from below.
    """
    fit, solution, H = judge.fit, judge.solution, judge.problem.hamiltonian
    assert fit.paths is not None and fit.held_out is not None
    paths, h = fit.paths.first(_PARTICLES), fit.paths.T / fit.paths.M
    hoeffding = math.sqrt(math.log(2 * paths.M / (1 - CONFIDENCE)) / (2 * fit.paths.N))
    is_conserved = structure(judge.problem, judge.device).autonomous
    rows: list[dict[str, float]] = []
    previous = first_energy = None
    for i, t in enumerate(paths.times.tolist()):
        (x, p, _), other = paths.states.take(i), fit.held_out.first(_PARTICLES).states.take(i)
        times, fitted = torch.full_like(x[:, 0], t), solution.gradient(x, t)
        residual, energy, e = solution.residual(other.x, t), H(x, p, times), fitted - p
        if previous is not None:
            rows[-1]["delta"] = float((e - previous).norm(dim=-1).mean() / h)
        previous, first_energy = e, energy if first_energy is None else first_energy
        rows.append(
            {
                "t": t,
                "l1_residual": float(residual.mean()),
                "epsilon": float(e.norm(dim=-1).mean()),
                "delta": math.nan,
                "hoeffding_estimate": float(residual.max()) * hoeffding,
                "held_out_mismatch": float(
                    (solution.gradient(other.x, t) - other.p).norm(dim=-1).mean()
                ),
                "mean_momentum": float(other.p.norm(dim=-1).mean()),
                "energy": float(energy.mean()),
                "fitted_energy": float(H(x, fitted, times).mean()),
            }
        )
        if is_conserved:
            size = float(first_energy.abs().mean()) or 1.0
            rows[-1]["energy_drift"] = float((energy - first_energy).abs().mean()) / size
    return as_table(rows)
