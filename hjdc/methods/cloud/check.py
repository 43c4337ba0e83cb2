"""The check of a cloud: its test points are fresh particles, which carry their own u and ∇u."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hjdc.checking import (
    PARTICLES,
    TEST_SEED,
    Accuracy,
    Check,
    Coverage,
    Finding,
    Fit,
    Found,
    Integration,
    Scored,
    Table,
    View,
    apart,
    arrows,
    errors_at,
    plain,
    ratio,
)
from hjdc.methods.cloud.nodes import node_table
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.sheets.check import MeanError, mean_scores
from hjdc.methods.cloud.sheets.views import density_view, sheets_view
from hjdc.ode import RK4, Characteristics, State, flow, flow_through, integrate, launch
from hjdc.paths import Rollout, patience_for

_TIGHT, _ROUGH = 1e-9, 1e-7  # tolerances: of paths that are scored against, and only drawn
_CHALLENGED = 192  # particles, to which a better path is sought
# Past the caustic a time costs a Poisson solve. They crowd where new folds make the error large.
_FOLDED_TIMES, _CROWDING, _MIDDLE = 12, 1.5, 0.52


class CloudCheck(Check):
    most_times = 64

    def __init__(
        self,
        fit: Fit,
        pilot: Pilot,
        paths: Characteristics,
        held_out: Characteristics,
        effort: float,
    ) -> None:
        """`paths` are those that were trained on."""
        super().__init__(fit)
        self.pilot, self.paths, self.held_out, self.effort = pilot, paths, held_out, effort
        self._fresh: dict[int, dict[float, State]] = {}  # by number and time

    def is_known(self, t: float) -> bool:
        return self.pilot.linear or super().is_known(t)

    def with_further_times(self, even: list[float]) -> list[float]:
        if (caustic := self.folded_from) is None:
            return even
        count, span = min(len(even) // 4 + 2, _FOLDED_TIMES), self.problem.T - caustic
        later = [caustic + span * ((j + _MIDDLE) / count) ** _CROWDING for j in range(count)]
        return [t for t in even if t < caustic] + later

    def _launched(self, n: int) -> State:
        feet = self.problem.density.draw(n, TEST_SEED, held_out=True)
        return launch(self.problem, feet.to(self.problem.device))

    def fresh(self, n: int, t: float) -> State:
        """Up to n particles for a figure. They go on from where an earlier call left them."""
        known = self._fresh.setdefault(n, {0.0: self._launched(n)})
        start = max(time for time in known if time <= t)
        if start < t:
            H, steps = self.problem.hamiltonian, patience_for(self.problem).steps
            known[t] = flow(H, known[start], start, t, _ROUGH, steps)
        return known[t].take(known[t].finite())

    def points(self, n: int, t: float) -> Tensor:
        return self.fresh(n, t).x

    def scores(self, n: int, times: list[float]) -> Iterator[Scored]:
        start = self._launched(n)
        states = flow_through(self.problem.hamiltonian, start, start.x.new_tensor(times), _TIGHT)
        is_followed = states.finite()
        folded = [t for t in times if not self.is_known(t)]
        means = mean_scores(self, self.pilot, self.effort, n, folded) if folded else {}
        when, is_beaten = self._challenged(states, times)
        for i, t in enumerate(times):
            x, p, action = states.take((i, is_followed[i]))
            fitted, row = self.fitted(x, t), means.get(t, {})
            if self.is_known(t):
                row = errors_at(
                    fitted, action, p, torch.full_like(action, 1 / n), self.problem.starts.dim
                )
            gap = (fitted[1] - p).norm(dim=-1)
            row["momentum_mismatch"] = ratio(gap.mean(), p.norm(dim=-1).mean())
            row["mean_square_mismatch"] = float(gap.square().mean())
            row["share_past_caustic"] = float((self.pilot.crossings <= t).double().mean())
            row["share_beaten"] = float(is_beaten[when == i].double().mean().nan_to_num())
            yield t, x, row

    def _challenged(self, states: State, times: list[float]) -> tuple[Tensor, Tensor]:
        """For some particles before the caustic: the index of their time, and if they are beaten.

        Particles are exact, but a path from where ρ₀ has none may have less action.
        """
        caustic = math.inf if self.fit.caustic_time is None else self.fit.caustic_time
        early = sum(t < caustic for t in times)
        picks = torch.arange(self.fewer(_CHALLENGED) if early else 0)
        when = picks * early // max(len(picks), 1)
        which = picks % states.x.shape[1]
        is_followed = states.take((when, which)).finite().cpu()
        when, which = when[is_followed], which[is_followed]
        picked = states.take((when, which))
        own = Found(picked.action, picked.p, picked.finite(), picked.finite())
        return when, self.challenge(picked.x, picked.x.new_tensor(times)[when], own)[1].cpu()

    def measured(self) -> list[Finding]:
        table = self.table
        self.accuracy = Accuracy(self, table, has_final_time=False)
        self.accuracy.scored_against = "fresh characteristics"
        # A beaten particle is still scored against its own characteristic, which proves nothing.
        checked = table["share_scored"] * (1 - table["share_beaten"])
        coverage = Coverage(self, table, checked + np.nan_to_num(table.get("share_mean_scored", 0)))
        self.mean = MeanError(self, table, self.pilot)
        if self.mean.is_scored:
            coverage.folded_from = None
        return [self.accuracy, self.mean, coverage]

    @cached_property
    def nodes(self) -> Table:
        return node_table(self, self.paths, self.held_out)

    def tables(self) -> dict[str, Table]:
        return super().tables() | {"nodes": self.nodes}

    def integration(self, error: float) -> Integration:
        nodes, own_error = self.nodes, self.fit.integration_error
        known = np.array([self.is_known(t) for t in nodes["t"]])
        own = ratio(nodes["held_out_mismatch"][known].sum(), nodes["mean_momentum"][known].sum())
        drift = float(nodes["energy_drift"].max()) if "energy_drift" in nodes else None
        # The fit follows its own particles better than the truth, and the integrator explains it.
        return Integration(own_error, 1.5 * own < error < 2 * own_error, drift)

    def rollouts(self, x: Tensor) -> dict[str, Rollout]:
        """x are fresh particles. Unless they cross, their own paths are optimal, run backwards."""
        laws, problem = super().rollouts(x), self.problem
        times, start = laws["learned"].times, self._launched(len(x))
        paths = integrate(problem.hamiltonian, start, problem.T, len(times) - 1, RK4())
        states, p, action = paths.map(lambda tensor: tensor.flip(0))
        if self.fit.caustic_time is None and torch.allclose(states[0], x, 1e-3):
            controls = problem.system.inputs(states, p, times[:, None])
            laws["optimal"] = Rollout(times, states, controls, action[0])
        return laws

    def view(self, name: str, plane: list[int], times: list[float]) -> View | None:
        if name in ("bound", "energy"):
            return self.nodes
        if name == "mismatch":
            return self.table
        if name in ("phase", "orbits"):  # as the run's own integrator moved them
            x, p = (plain(v[..., plane]) for v in self.paths.first(40).states[:2])
            return {"t": plain(self.paths.times), "x": x, "p": p}
        if name == "field":  # also past a caustic, where there is no ∇u
            clouds = {t: self.fresh(PARTICLES, t) for t in times}
            pairs = {t: state.take(apart(state.x[:, plane]))[:2] for t, state in clouds.items()}
            return {"panels": arrows(self, plane, pairs)}
        if name == "sheets":
            return sheets_view(self, self.pilot, self.fresh, self.mean.is_by_newton, times)
        if name == "density":
            return density_view(self, self.pilot, self.fresh, times)
        return super().view(name, plane, times)
