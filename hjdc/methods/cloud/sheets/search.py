"""The sheets at a solution's points, and the particles' density: what users get of them."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.base.streams import stream
from hjdc.base.workers import chunks
from hjdc.methods.cloud.sheets.finder import Arrivals, SheetFinder
from hjdc.methods.cloud.sheets.flow_map import FlowMap
from hjdc.ode import flow, launch

log = logging.getLogger(__name__)
_SEED = stream(0, "missed sheets")
_PROBES, _LEAST_PROBES, _PROBE_NUMBERS = 256, 8, 2**16  # particles, fewer if a Jacobian is large
_MUCH_MISSED = 0.01
_POINTS = 2**14  # at once, to bound the memory


@dataclass
class Sheets:
    """The characteristics from ρ₀ that reach each point, the heaviest first. Padding is NaN.

    `missed` is the share of fresh particles, at these times, whose own sheet the search fails to
    find. The density that is found integrates to 1 less that share.
    """

    count: Any  # (n,)
    value: Any  # (n, K): the action
    gradient: Any  # (n, K, d): the momentum
    weight: Any  # (n, K): the share of the density
    missed: float


class SheetSearch:
    """x is (n, d) and t is (n,)."""

    def __init__(self, problem: Prepared, purpose: str) -> None:
        self._problem, self._rho0 = problem, problem.density
        if problem.rho0 is None:
            raise InputError(f"{purpose} needs particles from rho0, but this problem has a region.")
        if problem.infinite_horizon:
            raise InputError(f"{purpose} needs a finite horizon, at whose end the particles start.")
        if not self._rho0.has_density:
            raise InputError(
                f"{purpose} needs the density of rho0, and samples have none. Give rho0 as a "
                "density, such as an hjdc.Mixture of Gaussians that is fitted to the samples."
            )
        self._finder = SheetFinder(FlowMap(problem))
        self._missed: dict[tuple[float, ...], float] = {}

    def density(self, x: Tensor, t: Tensor) -> Tensor:
        self._share_missed(t)
        parts = (self._weighed(x[rows], t[rows])[2] for rows in chunks(len(x), 1, _POINTS))
        return torch.cat(list(parts)).exp()

    def sheets(self, x: Tensor, t: Tensor, export: Callable[[Tensor], Any]) -> Sheets:
        found, weight, _ = self._weighed(x, t)
        order = weight.argsort(descending=True)
        order = order[found.point[order].argsort(stable=True)]
        found, weight = found.take(order), weight[order]
        count = found.point.bincount(minlength=len(x))
        rank = torch.arange(len(order), device=x.device) - (count.cumsum(0) - count)[found.point]
        most = max(count.tolist(), default=1) or 1

        def padded(rows: Tensor) -> Any:
            table = rows.new_full((len(x), most, *rows.shape[1:]), math.nan)
            table[found.point, rank] = rows
            return export(table)

        tables = map(padded, (found.action, found.p, weight))
        return Sheets(export(count), *tables, self._share_missed(t))  # type: ignore[call-arg]

    def _weighed(self, x: Tensor, t: Tensor) -> tuple[Arrivals, Tensor, Tensor]:
        """Those that start where ρ₀ is positive, their weights, and log ρ at the points."""
        found = self._finder(x, t)
        logs = self._finder.log_rho0(found)
        rows = logs > -math.inf
        found = found.take(rows)
        return found, *found.weights(logs[rows], len(x))

    def _share_missed(self, t: Tensor) -> float:
        """At a few of these times. It warns once if that share is large."""
        if not len(t):
            return 0.0
        times = t.sort().values[torch.linspace(0, len(t) - 1, 4).long()]
        if (key := tuple(times.tolist())) not in self._missed:
            problem = self._problem
            size = (self._finder.flow_map.k + 1) * problem.dim
            n = min(max(_PROBE_NUMBERS // size, _LEAST_PROBES), _PROBES) // 4 * 4
            feet, when = self._rho0.draw(n, _SEED).to(t), times.repeat(n // 4)
            ends = flow(problem.hamiltonian, launch(problem, feet), 0.0, when, 1e-9)
            rows = ends.finite()
            has_own = self._finder.has_own(self._finder(ends.x[rows], when[rows]), feet[rows])
            self._missed[key] = missed = 1 - int(has_own.sum()) / n
            if missed > _MUCH_MISSED:
                log.warning(
                    "Sheets may have been missed: at these times the search finds only %.0f%% of "
                    "the particles, so the density is too low. The cloud folds too often, or in "
                    "too many directions.",
                    100 * (1 - missed),
                )
        return self._missed[key]
