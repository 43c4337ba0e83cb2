"""The check of collocation: ψ and the closed loop, against optimal paths.

The verdict never gives a cost while a constraint is broken.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from hjdc.base.words import percent, short
from hjdc.checking import (
    MORE_EFFORT,
    Accuracy,
    Answer,
    Check,
    Coverage,
    Excess,
    Finding,
    Fit,
    Hold,
    Scored,
    Scoring,
    View,
    as_arrays,
    errors_at,
    paths_view,
    plain,
)
from hjdc.methods.collocation.law.correction import KEPT
from hjdc.methods.collocation.law.policy import Controller
from hjdc.methods.collocation.law.simulation import Simulated
from hjdc.methods.collocation.program.meshes import is_instant
from hjdc.methods.collocation.program.paths import STAGES, Guess, Path
from hjdc.methods.collocation.recovery import Recovery
from hjdc.methods.collocation.reference import CollocationReference, on_common_times

FOLLOWED = 0.8  # of a path is scored: towards a constraint on the end, u is singular
_LARGE_ERROR, _LARGE_EXCESS = 1e-2, 2e-2  # of the amount by which the cost varies
_LEAST_STARTS, _LATER_SHARE = 8, 0.25
_SHOWN, _SHOWN_IN_A_PLANE, _STEPS = 6, 16, 400


def _errors(field: Answer, x: Any, t: Any, value: Any, gradient: Any) -> dict[str, Any]:
    arrays = (
        torch.from_numpy(np.array(v, float)).to(field.device) for v in (x, t, value, gradient)
    )
    x, t, value, gradient = arrays
    return errors_at(field(x, t), value, gradient, torch.ones_like(t) / len(t), field.states)


class Loop(Excess):
    """From starts with the whole horizon to go: their optimal `paths`, and the closed loop."""

    metrics = (
        *("test_starts", "infeasible", "infeasible_by", "path_value_error", "path_gradient_error"),
        *("violation", "violations", "violating", "violated_most", "violation_distance"),
        *Excess.metrics,
    )

    def __init__(
        self, field: Answer, controller: Controller, paths: list[Path | None], run: Simulated
    ) -> None:
        self.equations, self.scales = controller.equations, controller.policy.scales
        names, self.test_starts = self.equations.names, len(paths)
        self.is_feasible = np.array([bool(path and path.is_feasible) for path in paths])
        self.is_infeasible = np.array([bool(path and path.is_infeasible) for path in paths])
        self.infeasible = float(self.is_infeasible.mean())
        if faults := [path.violations.argmax() for path in paths if path and path.is_infeasible]:
            self.infeasible_by = names[np.bincount(faults).argmax()]

        self.optimal = [path for path in paths if path and path.is_feasible]
        self.violation = None
        if not self.optimal:
            return
        self.run = run.take(np.flatnonzero(self.is_feasible))
        super().__init__(self.run.cost, np.array([path.values[0] for path in self.optimal]))
        worst = self.run.violations.max(0)
        self.is_violating = (self.run.violations > KEPT).any(1)
        self.violation = float(worst.max(initial=0))
        self.violating = float(self.is_violating.mean())
        self.violations = dict(zip(names, (worst * self.scales.constraints).tolist(), strict=True))
        if names:
            self.violated_most = names[worst.argmax()]
            self.violation_distance = self._distance(int(worst.argmax()))

        columns = []
        for path in self.optimal:
            is_early = path.mesh[:-1] <= FOLLOWED / (1 + 2 * self.equations.is_endless)
            nodes = np.flatnonzero(
                is_early & is_instant(self.equations, path.mesh[:-1], path.duration)
            )
            t = np.clip(path.t - path.duration * path.mesh[nodes], 0, field.frame.end)
            columns.append(
                (path.states[STAGES * nodes], t, path.values[nodes], path.costates[nodes])
            )
        row = _errors(field, *map(np.concatenate, zip(*columns, strict=True)))
        self.path_value_error = row.get("value_error", math.inf)
        self.path_gradient_error = row.get("gradient_error", math.inf)

    def sentences(self) -> Iterator[str]:
        if self.optimal:
            errors = f"{short(self.path_value_error)} and {short(self.path_gradient_error)}"
            yield f"Along the optimal paths from it, their errors are {errors}."
        if self.infeasible:
            yield (
                f"From {percent(self.infeasible)} of the region no path was found that keeps the "
                f"constraints. The one that fails most is '{self.infeasible_by}'."
            )
        if self.violation and math.isfinite(self.violation):
            yield self._on_the_constraints(self.violation)
        elif self.violation == 0 and self.violations:
            yield "The closed loop keeps the constraints exactly."
        if self.violation is not None and not KEPT < self.violation < math.inf:
            yield from super().sentences()

    def _distance(self, i: int) -> float | None:
        """How far the worst closed loop goes beyond constraint i, if that is on the state alone."""
        equations, path = self.equations, self.run.paths[self.run.violations[:, i].argmax()]
        if i not in equations.boundaries or not self.violation:
            return None
        share = np.ones(1)
        if i < equations.path_size:
            shares, h = equations.along(path, 0, self.scales.constraints)
            share = shares[[h[:, i].argmax()]]
        return equations.boundaries[i].distance(path.at(share)[0][0], path.duration * share[0])

    def _on_the_constraints(self, violation: float) -> str:
        name, distance = self.violated_most, self.violation_distance
        breach = f"'{name}', by {self.violations[name]:.3g}: {percent(violation)} of its scale"
        breach += "." if distance is None else f" and a distance of {distance:.2g}."
        if violation <= KEPT:
            return f"The closed loop keeps the constraints, but for {breach}"
        return (
            f"From {percent(self.violating)} of the feasible starts the closed loop breaks a "
            f"constraint, so its cost cannot be judged. The worst is {breach}"
        )

    def warnings(self) -> Iterator[str]:
        if self.violation is None:
            yield "No test start is feasible, so neither ψ nor the law could be checked."
        elif not self.violation <= KEPT:
            yield f"Do not rely on the law to keep '{self.violated_most}'. {MORE_EFFORT}"
        elif not (self.cost - self.least).mean() <= _LARGE_EXCESS * self.scales.cost:
            yield f"The closed loop costs clearly more than the optimal paths. {MORE_EFFORT}"

    def view(self, n: int = _SHOWN) -> View:
        def shown(paths: Sequence[Guess], cost: np.ndarray) -> View:
            end = self.run.paths[0].duration / 2 if self.equations.is_endless else None
            own = as_arrays(on_common_times(self.equations, paths[:n], cost, _STEPS, end))
            is_over = own["times"][:, None] > own["duration"] * (1 + 1e-9)
            own["states"][is_over] = own["controls"][is_over] = math.nan
            return own

        laws = {"learned": shown(*self.run[:2]), "optimal": shown(self.optimal, self.least)}
        return {"optimum": self.least, "laws": laws}


class PathAccuracy(Accuracy):
    def scope(self) -> str:
        if self.stationary:
            when = "at any time" if self.problem.infinite_horizon else "given enough time"
            return f"in the region, {when}"
        is_once = self.table["headline"].sum() == 1
        return "in the region, with the whole horizon to go" if is_once else super().scope()

    def warnings(self) -> Iterator[str]:
        if (error := self.variation_error or 0) > _LARGE_ERROR:
            yield (
                f"The value error is {short(error)} of the variation of u. Most likely u has jumps "
                f"or steep edges, or there were too few paths. {self.scorer.more_work} For single "
                "starts, use solution.optimize."
            )


class CollocationCheck(Check):
    """Fresh starts in the region, at T and at `earlier` times, and at most `most_starts` at each.

    An infeasible start counts as checked. It has no u, and so no error.
    """

    equation = "u is the least cost from x with the time t to go, among paths that are allowed"
    closed_loop = None  # it has a `loop` of its own

    def __init__(
        self, fit: Fit, earlier: Sequence[float] = (), most_starts: float = math.inf
    ) -> None:
        super().__init__(fit)
        self._times, self._most_starts = [*earlier, fit.problem.T], most_starts

    def run(self, scoring: Scoring, seconds: float = math.inf) -> Self:
        return super().run(replace(scoring, with_residual=False), seconds)

    def weights(self, n: int) -> dict[float, float]:
        return dict.fromkeys(self._times, 1 / len(self._times))

    def scores(self, n: int, times: list[float]) -> Iterator[Scored]:
        reference = self.truth.reference
        assert isinstance(reference, CollocationReference)
        n, T = max(int(min(n // 4, self._most_starts)), _LEAST_STARTS), self.problem.T
        starts = {t: self.points(n if t == T else math.ceil(_LATER_SHARE * n), t) for t in times}
        # The times take turns, so that none goes unchecked should time run out.
        turns = sorted((i / len(x), t, i) for t, x in starts.items() for i in range(len(x)))
        points = torch.stack([starts[t][i] for _, t, i in turns])
        to_go = np.array([math.inf if self.problem.infinite_horizon else t for _, t, _ in turns])
        is_whole = to_go == self.field.horizon
        run = reference.controller.rollouts(plain(points)[is_whole])
        of_the_starts = np.flatnonzero(np.array([t == T for _, t, _ in turns])[is_whole])
        guesses = reference.guesses(plain(points), to_go, run)
        found = reference.finder.from_guesses(plain(points), to_go, guesses)[0]
        for t, x in starts.items():
            paths = [path for path, turn in zip(found, turns, strict=True) if turn[1] == t]
            if t == T:
                self._starts = x
                self.loop = Loop(self.field, reference.controller, paths, run.take(of_the_starts))
                self._lost = [path for path in paths if path and path.is_infeasible]
            own = [path if path and path.is_feasible else None for path in paths]
            value = [path.values[0] if path else math.nan for path in own]
            gradient = [path.costates[0] if path else [math.nan] * x.shape[1] for path in own]
            row = _errors(self.field, plain(x), [t] * len(x), value, gradient)
            judged = np.mean([bool(path and path.is_solved) for path in paths])
            yield t, x, row | {"share_scored": float(judged)}

    def measured(self) -> list[Finding]:
        self.accuracy = PathAccuracy(self, self.table, has_final_time=len(self._times) > 1)
        reference = self.truth.reference
        assert isinstance(reference, CollocationReference)
        recovery = Recovery(reference, self._lost)
        return [self.accuracy, self.loop, recovery, Coverage(self, self.table)]

    def hold(self) -> Hold | None:
        loop = self.loop
        if self.problem.system.sample_time or loop.violation is None or not loop.violation <= KEPT:
            return None
        x = self._starts[torch.from_numpy(loop.is_feasible)]
        return Hold(self, x, x.new_tensor(loop.run.cost), loop.violation)

    @property
    def figures(self) -> list[str]:
        return ["plane", "closed_loop", "cost", "starts", "loss"]

    def view(self, name: str, plane: list[int], times: list[float]) -> View | None:
        loop = self.loop
        if name not in ("plane", "closed_loop", "cost", "starts") or not loop.optimal:
            return super().view(name, plane, times)
        if name == "plane":
            return paths_view(self.problem, plane, loop.view(_SHOWN_IN_A_PLANE)["laws"])
        if name != "starts":
            return loop.view()
        value = plain(self.fitted(self._starts, self.problem.T)[0])
        error, is_violating = np.full(len(value), math.nan), np.zeros(len(value), bool)
        error[loop.is_feasible] = np.abs(value[loop.is_feasible] - loop.least)
        is_violating[loop.is_feasible] = loop.is_violating
        marks = {"infeasible": loop.is_infeasible, "violating": is_violating}
        return {"x": plain(self._starts), "value": value, "error": error} | marks
