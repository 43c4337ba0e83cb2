"""At each training node: the terms of the paper's Theorem 3.1, and the energy."""

import functools
import math

import torch
from torch import Tensor

from hjdc.checking import Scorer, Table, as_table
from hjdc.ode import Characteristics
from hjdc.problem import ENERGY

CONFIDENCE = 0.95
_MOST_ROWS = 301  # the paper's largest M has so many nodes; of more, only every few are shown
_LEAST_PARTICLES, _MOST_PARTICLES, _POINTS = 128, 512, 2**14  # in a row, and in all rows


def node_table(scorer: Scorer, paths: Characteristics, held_out: Characteristics) -> Table:
    """ε and δ are means over the first training particles, the residual over held-out ones.

    The Hoeffding term needs the supremum of the residual. The largest sampled value stands in for
    it, so the term is an estimate, and from below.
    """
    M, times = paths.M, paths.times.tolist()
    nodes = sorted({*range(0, M, math.ceil(M / (_MOST_ROWS - 1))), M})
    n = scorer.fewer(min(max(_POINTS // len(nodes), _LEAST_PARTICLES), _MOST_PARTICLES))
    own, other = paths.first(n).states, held_out.first(n).states
    hoeffding = math.sqrt(math.log(2 * M / (1 - CONFIDENCE)) / (2 * paths.N))

    @functools.lru_cache(2)
    def fitted(i: int) -> tuple[Tensor, ...]:
        """∇ψ at both sets of particles."""
        gradient = scorer.fitted(torch.cat([own.x[i], other.x[i]]), times[i])[1]
        return gradient.tensor_split([own.x.shape[1]])

    def energy(i: int, p: Tensor) -> Tensor:
        t = torch.full_like(p[:, 0], times[i])
        return scorer.problem.hamiltonian.only((ENERGY,), own.x[i], p, t)[0]

    rows, first_energy = [], energy(0, own.p[0])
    for i in nodes:
        residual = scorer.residual(other.x[i], times[i])
        e = fitted(i)[0] - own.p[i]
        row = {
            "t": times[i],
            "l1_residual": residual.mean(),
            "epsilon": e.norm(dim=-1).mean(),
            "delta": math.nan,
            "hoeffding_estimate": residual.max() * hoeffding,
            "held_out_mismatch": (fitted(i)[1] - other.p[i]).norm(dim=-1).mean(),
            "mean_momentum": other.p[i].norm(dim=-1).mean(),
            "energy": (now := energy(i, own.p[i])).mean(),
            "fitted_energy": energy(i, fitted(i)[0]).mean(),
        }
        if i < M:
            change = fitted(i + 1)[0] - own.p[i + 1] - e
            row["delta"] = change.norm(dim=-1).mean() / (times[i + 1] - times[i])
        if scorer.problem.form.autonomous:
            size = float(first_energy.abs().mean()) or 1.0
            row["energy_drift"] = (now - first_energy).abs().mean() / size
        rows.append({name: float(value) for name, value in row.items()})
    return as_table(rows)
