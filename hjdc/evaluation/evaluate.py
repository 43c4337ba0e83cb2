"""Everything that is measured of one run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdc.evaluation.check import Check
from hjdc.evaluation.nodes import node_table
from hjdc.evaluation.norms import Table
from hjdc.evaluation.optimal_paths import AgainstOptimalPaths
from hjdc.evaluation.scorer import Scorer
from hjdc.evaluation.views import control, cuts, folds, reach
from hjdc.words import short

_LOSS_ROWS = 500


@dataclass
class Evaluation:
    metrics: dict[str, Any]
    tables: dict[str, Table]  # errors and loss; nodes too, for a cloud
    warnings: list[str] = field(default_factory=list)
    closed_loop: dict[str, Any] | None = None


def evaluate(check: Check) -> Iterator[Evaluation]:
    """One evaluation, each time with more in it, so that its figures can be drawn meanwhile."""
    scorer, fit = check.scorer, check.scorer.fit
    metrics: dict[str, Any] = {"integration_error": fit.integration_error} | check.metrics
    metrics |= {"verdict": check.verdict, "lost_particles": fit.lost}
    tables = {"loss": loss_table(scorer), "errors": check.errors}
    yield (result := Evaluation(metrics, tables, list(scorer.solution.info["warnings"])))
    metrics["energy_drift"], error = None, metrics["gradient_error"] or 0.0
    if fit.cloud is not None:
        nodes = result.tables["nodes"] = node_table(scorer, fit.cloud)
        if "energy_drift" in nodes:
            metrics["energy_drift"] = float(nodes["energy_drift"].max())
        known = np.array([scorer.is_known(t) for t in nodes["t"]])
        own = nodes["held_out_mismatch"][known].sum() / (nodes["mean_momentum"][known].sum() or 1)
        # The fit follows its own particles better than the truth, and the integrator explains it.
        is_limited = error > 1.5 * own and fit.integration_error > error / 2
    else:  # the estimate is that of the worst window
        is_limited = fit.integration_error > 3 * error
    if is_limited and error > 1e-5:
        result.warnings.append(
            f"The integration error of {short(fit.integration_error)}, and not the fit, limits the "
            "accuracy. Raise M or integrator.substeps, or choose an integrator of higher order."
        )
    if (H := scorer.problem.control_affine) and not scorer.problem.noise:
        with scorer.in_time():
            result.closed_loop = control.closed_loop(scorer, H)
        metrics |= control.excess_costs(result.closed_loop)
    if isinstance(fit.test_points, AgainstOptimalPaths):
        result.closed_loop = fit.test_points.view(scorer)
    yield result


def loss_table(scorer: Scorer) -> Table:
    """Each window's loss, averaged over runs of steps."""
    rows = []
    for window, losses in enumerate(scorer.fit.losses):
        size = max(1, math.ceil(len(losses) / _LOSS_ROWS))
        for start in range(0, len(losses), size):
            part = losses[start : start + size]
            rows.append((window, start + len(part), float(part.mean())))
    return dict(zip(("window", "iteration", "loss"), np.array(rows).reshape(-1, 3).T, strict=True))


def figure_data(
    name: str, scorer: Scorer, evaluation: Evaluation, plane: list[int], times: list[float]
) -> dict[str, Any] | None:
    """What the named figure shows; None if it does not apply, or awaits the evaluation."""
    common, cloud = {"plane": plane, "caustic_time": scorer.solution.caustic_time}, scorer.fit.cloud
    if name in cuts.AT_TIMES:
        with scorer.in_time():
            return common | {"panels": cuts.AT_TIMES[name](scorer, plane, times)}
    if name in folds.VIEWS:
        with scorer.in_time():
            return folds.VIEWS[name](scorer, cloud, times) if cloud else None
    if name in reach.VIEWS:
        found = reach.VIEWS[name](scorer, plane, times)
        return found and common | found
    if name in ("phase", "orbits"):
        return common | cuts.paths(cloud, plane) if cloud else None
    if name == "fan":
        return control.fan(scorer) if scorer.problem.noise else None
    if name == "starts":
        view = evaluation.closed_loop
        return common | view["starts"] if view and "starts" in view else None
    if name in ("closed_loop", "cost"):
        view = evaluation.closed_loop
        return view if view and (name != "cost" or np.isfinite(view["optimum"]).any()) else None
    table = {"loss": "loss", "errors": "errors", "mismatch": "errors"}.get(name, "nodes")
    if table not in evaluation.tables or (name == "mismatch" and cloud is None):
        return None
    if name == "loss" and not any(map(len, scorer.fit.losses)):
        return None
    return common | evaluation.tables[table]
