"""A cloud from ρ₀, and its test points: fresh particles, which carry their own u and ∇u."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis import FlowMap, Prepared, Reduction
from hjdc.evaluation.means import mean_metrics, mean_scores
from hjdc.evaluation.norms import Table, errors_at, ratio
from hjdc.evaluation.points import TEST_SEED, Scored, TestPoints
from hjdc.ode import Characteristics, State, flow, flow_through, launch
from hjdc.pointwise import Found

if TYPE_CHECKING:
    from hjdc.evaluation.scorer import Scorer

_TIGHT, _ROUGH = 1e-9, 1e-7  # tolerances: of paths that are scored against, and only drawn
_CHALLENGED = 192  # particles, to which a better path is sought


@dataclass
class Particles(TestPoints):
    paths: Characteristics  # those that were trained on
    held_out: Characteristics
    crossings: Tensor  # the first caustic of each surveyed particle, or infinity
    linear: bool  # p stays an affine function of x
    flow_map: FlowMap | None = None  # if they fold
    reduction: Reduction | None = None
    _fresh: dict[int, dict[float, State]] = field(default_factory=dict)  # by number and time

    most_times = 64

    def further_times(self, first: float, T: float) -> list[float]:
        return []

    def fresh(self, scorer: "Scorer", n: int, t: float) -> State:
        """Up to n particles for a figure. They go on from where an earlier call left them."""
        known = self._fresh.setdefault(n, {0.0: _launched(scorer.problem, n)})
        start = max(time for time in known if time <= t)
        if start < t:
            H = scorer.problem.hamiltonian
            known[t] = flow(H, known[start], start, t, _ROUGH, scorer.patience.steps)
        return known[t].take(known[t].finite())

    def draw(self, scorer: "Scorer", n: int, t: float) -> Tensor:
        return self.fresh(scorer, n, t).x

    def scores(self, scorer: "Scorer", n: int, times: list[float]) -> Iterator[Scored]:
        start = _launched(scorer.problem, n)
        tolerance = _ROUGH if scorer.closed_form else _TIGHT  # then they only say where to look
        states = flow_through(
            scorer.problem.hamiltonian, start, start.x.new_tensor(times), tolerance
        )
        is_followed = states.finite()
        folded = [t for t in times if not scorer.is_known(t)]
        means = mean_scores(scorer, self.flow_map, self.reduction, n, folded) if folded else {}
        when, is_beaten = _challenged(scorer, states, times)
        for i, t in enumerate(times):
            x, p, action = states.take((i, is_followed[i]))
            fitted, row = scorer.fitted(x, t), means.get(t, {})
            if scorer.is_known(t):
                exact = scorer.closed_form(x, t) if scorer.closed_form else (action, p)
                row = errors_at(fitted, *exact, torch.full_like(action, 1 / n))
            gap = (fitted[1] - p).norm(dim=-1)
            row["momentum_mismatch"] = ratio(gap.mean(), p.norm(dim=-1).mean())
            row["mean_square_mismatch"] = float(gap.square().mean())
            row["share_past_caustic"] = float((self.crossings <= t).double().mean())
            row["share_beaten"] = float(is_beaten[when == i].double().mean().nan_to_num())
            yield t, x, row

    def metrics(self, scorer: "Scorer", table: Table, scored: np.ndarray) -> dict[str, Any]:
        # A beaten particle is still scored against its own characteristic, which proves nothing.
        checked = table["share_scored"] * (1 - table["share_beaten"])
        checked += np.nan_to_num(table.get("share_mean_scored", 0.0))
        unchecked = min(float(table["weight"] @ (1 - checked)), 1.0)
        metrics = {"unchecked": unchecked, "scored_against": "fresh characteristics"}
        if (unscored := table["headline"].astype(bool) & ~scored).any():
            metrics["mismatch_past_caustic"] = float(
                np.average(table["momentum_mismatch"][unscored], weights=table["weight"][unscored])
            )
        if scorer.fit.caustic_time is not None:
            metrics["share_past_caustic"] = float(table["share_past_caustic"][-1])
            metrics |= mean_metrics(table, scorer.fit.caustic_time)
        return metrics


def _launched(problem: Prepared, n: int) -> State:
    return launch(problem, problem.density.draw(n, TEST_SEED, held_out=True).to(problem.device))


def _challenged(scorer: "Scorer", states: State, times: list[float]) -> tuple[Tensor, Tensor]:
    """For some particles before the caustic: the index of their time, and whether they are beaten.

    Particles are exact, but a path from where ρ₀ has none may have less action.
    """
    caustic = math.inf if scorer.fit.caustic_time is None else scorer.fit.caustic_time
    early = sum(t < caustic for t in times)
    picks = torch.arange(scorer.fewer(_CHALLENGED) if early else 0)
    when = picks * early // max(len(picks), 1)
    which = picks % states.x.shape[1]
    is_followed = states.take((when, which)).finite().cpu()
    when, which = when[is_followed], which[is_followed]
    picked = states.take((when, which))
    own = Found(picked.action, picked.p, picked.finite(), picked.finite())
    return when, scorer.challenge(picked.x, picked.x.new_tensor(times)[when], own)[1].cpu()
