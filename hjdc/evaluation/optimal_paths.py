"""The check of a control problem in full: ψ and the closed loop, against optimal paths."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.evaluation.norms import Table, errors_at
from hjdc.evaluation.points import Scored, TestPoints
from hjdc.evaluation.scorer import Scorer, plain
from hjdc.model import CollocationReference
from hjdc.model.optimal import on_common_times
from hjdc.pointwise.collocation import STAGES, Path

KEPT = 1e-2  # of its scale: a closed loop that breaks a constraint by less is said to keep it
FOLLOWED = 0.8  # of a path is scored: towards a constraint on the end, u is singular
_LEAST_STARTS, _LATER_SHARE = 8, 0.25
_SHOWN, _STEPS = 6, 400


def _reference(scorer: Scorer) -> CollocationReference:
    assert isinstance(scorer.truth.reference, CollocationReference)
    return scorer.truth.reference


def _errors(scorer: Scorer, x: Tensor, t: Tensor, value: Any, gradient: Any) -> dict[str, float]:
    value, gradient = (x.new_tensor(np.array(v)) for v in (value, gradient))
    return errors_at(scorer.field(x, t), value, gradient, torch.ones_like(t) / len(t))


class AgainstOptimalPaths(TestPoints):
    """Fresh starts in the region, at the times in `weights`, and at most `most_starts` at each.

    An infeasible start counts as checked. It has no u, and so no error.
    """

    def __init__(self, weights: dict[float, float], most_starts: int) -> None:
        self.weights, self.most_starts = weights, most_starts

    def scores(self, scorer: Scorer, n: int, times: list[float]) -> Iterator[Scored]:
        reference, T = _reference(scorer), scorer.problem.T
        n, rows = max(min(n // 4, self.most_starts), _LEAST_STARTS), []
        for t in reversed(times):  # the whole horizon first, should time run out
            x = self.draw(scorer, n if t == T else math.ceil(_LATER_SHARE * n), t)
            to_go = np.full(len(x), math.inf if scorer.problem.infinite_horizon else t)
            paths = reference.finder(plain(x), to_go, None)[0]
            if t == T:
                self._x, self._paths = x, paths
            own = [path if path and path.is_feasible else None for path in paths]
            value = [path.values[0] if path else math.nan for path in own]
            gradient = [path.costates[0] if path else [math.nan] * x.shape[1] for path in own]
            row = _errors(scorer, x, torch.full_like(x[:, 0], t), value, gradient)
            judged = np.mean([bool(path and path.is_solved) for path in paths])
            rows.append((t, x, row | {"share_scored": float(judged)}))
        self._is_feasible = np.array([bool(path and path.is_feasible) for path in self._paths])
        self._optimal = [path for path in self._paths if path and path.is_feasible]
        self._run = reference.law.rollouts(plain(self._x)[self._is_feasible])
        yield from reversed(rows)

    def metrics(self, scorer: Scorer, table: Table, scored: np.ndarray) -> dict[str, Any]:
        law, run = _reference(scorer).law, self._run
        names, scales = law.equations.names, law.policy.scales
        lost = [path for path in self._paths if path and path.is_infeasible]
        metrics: dict[str, Any] = {"infeasible": len(lost) / len(self._paths), "violation": None}
        metrics["test_starts"] = len(self._paths)
        if lost:
            faults = np.bincount([path.violations.argmax() for path in lost])
            metrics["infeasible_by"] = names[faults.argmax()]
        if not self._optimal:
            return metrics
        optimum = np.array([path.values[0] for path in self._optimal])
        worst = run.violations.max(0)
        metrics |= {
            "violation": float(worst.max(initial=0)),
            "violations": dict(zip(names, (worst * scales.constraints).tolist(), strict=True)),
            "violating": float((run.violations > KEPT).any(1).mean()),
            "closed_loop_excess": float(
                (run.cost - optimum).mean() / (np.abs(optimum).mean() or 1)
            ),
            "cost_variation": scales.cost / (float(np.abs(optimum).mean()) or 1),
        }
        if names:
            metrics["violated_most"] = names[worst.argmax()]
        return metrics | self._along_paths(scorer)

    def _along_paths(self, scorer: Scorer) -> dict[str, float]:
        is_endless, columns = _reference(scorer).law.equations.is_endless, []
        for path in self._optimal:
            nodes = np.flatnonzero(path.mesh[:-1] <= FOLLOWED / (1 + 2 * is_endless))
            t = np.clip(path.t - path.duration * path.mesh[nodes], 0, scorer.field.frame.end)
            columns.append(
                (path.states[STAGES * nodes], t, path.values[nodes], path.costates[nodes])
            )
        x, t, value, gradient = map(np.concatenate, zip(*columns, strict=True))
        row = _errors(scorer, self._x.new_tensor(x), self._x.new_tensor(t), value, gradient)
        return {
            f"path_{name}": row.get(name, math.inf) for name in ("value_error", "gradient_error")
        }

    def view(self, scorer: Scorer) -> dict[str, Any] | None:
        """The data of the figures."""
        if not self._optimal:
            return None
        equations, run = _reference(scorer).law.equations, self._run
        optimum = np.array([path.values[0] for path in self._optimal])

        def shown(paths: list[Any], cost: np.ndarray) -> dict[str, np.ndarray]:
            end = run.paths[0].duration / 2 if equations.is_endless else None
            own = on_common_times(equations, paths[:_SHOWN], _STEPS, end)
            is_over = own["times"][:, None] > own["duration"] * (1 + 1e-9)
            own["states"][is_over] = own["controls"][is_over] = math.nan
            return own | {"cost": cost}

        value = plain(scorer.fitted(self._x, scorer.problem.T)[0])
        error, violating = np.full(len(value), math.nan), np.zeros(len(value), bool)
        error[self._is_feasible] = np.abs(value[self._is_feasible] - optimum)
        violating[self._is_feasible] = (run.violations > KEPT).any(1)
        infeasible = np.array([isinstance(p, Path) and p.is_infeasible for p in self._paths])
        starts = {"x": plain(self._x), "value": value, "error": error}
        return {
            "optimum": optimum,
            "laws": {
                "learned": shown(run.paths, run.cost),
                "optimal": shown(self._optimal, optimum),
            },
            "starts": starts | {"infeasible": infeasible, "violating": violating},
        }
