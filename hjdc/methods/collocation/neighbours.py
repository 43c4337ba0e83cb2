"""Solving many starts, each from the paths of its neighbours."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from hjdc.analysis import Prepared
from hjdc.base import progress
from hjdc.base.ranks import Ranks
from hjdc.base.workers import in_parallel
from hjdc.functions import evaluated
from hjdc.methods.collocation import tuning
from hjdc.methods.collocation.law.policy import Controller
from hjdc.methods.collocation.pilot import Pilot
from hjdc.methods.collocation.plan import CollocationPlan
from hjdc.methods.collocation.program.guesses import nudged
from hjdc.methods.collocation.program.optimiser import Task
from hjdc.methods.collocation.program.paths import Guess, Path
from hjdc.solving import Starts

log = logging.getLogger(__name__)
_LARGEST_WAVE = 256  # starts that are solved side by side, and so cannot learn from each other
_GENERATIONS = 4  # of restarts: each starts beside the ones before, and so closer to the end


class Paths:
    """The `starts` lie in the region, and are feasible or not. The `restarts` are all feasible.

    The `recoveries` show the law what to do where it cannot keep a constraint. The `strays` show
    it the way back from far outside, where the swerve before a constraint may throw it.
    """

    def __init__(
        self, problem: Prepared, plan: CollocationPlan, pilot: Pilot, ranks: Ranks
    ) -> None:
        self.problem, self.plan, self.ranks = problem, plan, ranks
        self.optimiser, self.equations = pilot.optimiser, pilot.optimiser.equations
        self.starts, self.restarts = list(pilot.paths), list[Path]()
        self.recoveries, self.strays = list[Path](), list[Path]()
        self._recovered: set[int] = set()  # the infeasible starts that have one
        self._tried: set[tuple[int, int]] = set()  # a start, with another whose path was its guess
        # Neighbours are near in the coordinates that bear on the cost.
        width = problem.density.draw(256, 0).std(0).cpu().numpy() + 1e-300
        weights = np.mean([np.abs(path.costates[0]) for path in pilot.paths], 0) * width
        self._metric = np.sqrt(weights / (weights.max() or 1) + 0.02) / width
        self._metric = np.r_[self._metric, 3 / self.equations.T]

    @property
    def feasible(self) -> list[Path]:
        return [path for path in self.starts if path.is_feasible]

    def extend(self, n: int, seed: int, law: Controller | None) -> None:
        """By n paths. A law that has been fitted gives some of them a second guess."""
        restarts = round(tuning.RESTARTS * n)
        strays = round(tuning.STRAYS * n) * self.equations.comes_back
        x, t = self._draw(n - restarts - strays, seed)
        first = 0
        while first < len(x):
            rows = slice(first, first + min(len(self.starts), _LARGEST_WAVE))
            with progress.stage(f"solving start {first + 1} of {len(x)}"):
                self.starts += self._solved(self._tasks(x[rows], t[rows], seed + first, law))
            first = rows.stop
        with progress.stage("solving doubtful starts again"):
            for _ in range(tuning.MENDINGS):
                if not self._mend(math.ceil(tuning.MOST_MENDED * n)):
                    break
        generator = np.random.default_rng(seed)
        with progress.stage("solving starts beside the paths"):
            lost = {i for i, path in enumerate(self.starts) if path.is_infeasible} - self._recovered
            self._recovered |= lost
            self.recoveries += self._recoveries([self.starts[i] for i in sorted(lost)])
            for _ in range(_GENERATIONS):
                parents = self.feasible + (self.restarts + self.recoveries) * tuning.RESTART_PARENTS
                chosen = generator.integers(len(parents), size=restarts // _GENERATIONS)
                tasks = [self._beside(parents[i], generator) for i in chosen]
                found = self._solved(tasks)
                self.restarts += [path for path in found if path.is_feasible]
                self.recoveries += self._recoveries(found)
            found = self._solved([self._far_from(generator) for _ in range(strays)])
            self.strays += [path for path in found if path.is_feasible] + self._recoveries(found)
        log.debug(
            "Of %d starts, %d are feasible and %d were not solved. There are %d restarts.",
            *(len(self.starts), len(self.feasible), self.unsolved, len(self.restarts)),
        )

    @property
    def unsolved(self) -> int:
        return sum(not path.is_solved for path in self.starts)

    def _recoveries(self, paths: list[Path]) -> list[Path]:
        """Of those that are infeasible."""
        lost = [path for path in paths if path.is_infeasible and self.equations.comes_back]
        return [path for path in self._shared(self.optimiser.recovery, lost) if path.is_solved]

    def _solved(self, tasks: list[Task]) -> list[Path]:
        return self._shared(self.optimiser.best, tasks)

    def _shared(self, solve: Callable[[Any, int], Path], tasks: list[Any]) -> list[Path]:
        mine = in_parallel(lambda task: solve(task, self.plan.intervals), self.ranks.mine(tasks))
        by_rank, size = self.ranks.gather(mine), self.ranks.size
        return [by_rank[i % size][i // size] for i in range(len(tasks))]

    def _draw(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        starts, T = Starts(self.problem, n, seed), self.equations.T
        t = torch.full_like(starts.uniform(), T)
        if self.plan.has_later_starts:
            t = (T * starts.uniform()).where(starts.uniform() < tuning.LATER_STARTS, t)
        return starts.points(t).cpu().numpy(), np.array([*map(self._snapped, t.tolist())])

    def _snapped(self, t: float) -> float:
        return self.equations.snapped(t) if math.inf > t else t

    def _places(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.column_stack([x, np.nan_to_num(t, posinf=0)])

    def _neighbours(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest starts (n, K) that were solved; and the steps (n, K, d + 1) from them."""
        own = self._own_places()
        parts = []
        for rows in np.array_split(places, 1 + len(places) * own.size // 2**22):
            steps = rows[:, None] - own
            for i, period in self.equations.periodic.items():
                steps[..., i] -= period * np.round(steps[..., i] / period)
            distances = np.square(steps * self._metric).sum(-1)
            distances[:, [not path.is_solved for path in self.starts]] = math.inf
            near = np.argsort(distances, 1)[:, : tuning.NEIGHBOURS + self.equations.dim]
            parts.append((near, np.take_along_axis(steps, near[..., None], 1)))
        near, steps = map(np.concatenate, zip(*parts, strict=True))
        return near, steps

    def _own_places(self) -> np.ndarray:
        return self._places(
            *map(np.array, zip(*((p.states[0], p.t) for p in self.starts), strict=True))
        )

    def _expansions(self) -> tuple[np.ndarray, np.ndarray]:
        """u (n,) at the starts, which is infinite if there is none; and its slopes in x and t."""
        firsts = (
            (p.states[0], p.controls[0], p.costates[0], p.values[0], p.t) for p in self.starts
        )
        x, c, p, u, t = map(np.array, zip(*firsts, strict=True))
        F, L = evaluated(self.equations.rates, x, c, self.equations.time_at(t), 0.0)
        slopes = np.column_stack([p, (p * F).sum(1) + L[:, 0] - self.equations.discount * u])
        is_feasible = np.array([path.is_feasible for path in self.starts])
        return np.where(is_feasible, u, math.inf), np.nan_to_num(slopes) * is_feasible[:, None]

    def _tasks(self, x: np.ndarray, t: np.ndarray, seed: int, law: Controller | None) -> list[Task]:
        """Each start takes the neighbour that promises the least cost, so better ways spread."""
        (near, steps), (u, slopes) = self._neighbours(self._places(x, t)), self._expansions()
        promises = u[near] + (slopes[near] * steps).sum(-1)
        predicted, tasks = law.guesses(x, t) if law else [], []
        for i, (start, to_go) in enumerate(zip(x, t, strict=True)):
            guesses: list[Guess] = [self.starts[near[i, promises[i].argmin()]]]
            turn = i % tuning.SECOND_OPINIONS
            if turn == 1 and predicted and np.isfinite(predicted[i].states).all():
                guesses.append(predicted[i])
            is_promising = bool(np.isfinite(u[near[i, :2]]).all())
            tasks.append(Task(start, to_go, guesses, int(not turn), seed + i // 2, is_promising))
        return tasks

    def _mend(self, most: int) -> int:
        """Solve again where a neighbour promises clearly less. Returns how often that was so."""
        (near, steps), (u, slopes) = self._neighbours(self._own_places()), self._expansions()
        promises = u[near] + ((slopes[near] + slopes[:, None]) * steps).sum(-1) / 2
        for i, k in zip(*np.nonzero(np.isfinite(promises)), strict=True):
            if (i, near[i, k]) in self._tried or i == near[i, k]:
                promises[i, k] = math.inf
        best, scale = promises.argmin(1), self.optimiser.scales.cost
        # A start with no path is doubtful if most of its neighbours have one.
        own = np.where(
            np.isfinite(u[near]).mean(1) > 0.5, u, np.where(np.isfinite(u), u, -math.inf)
        )
        with np.errstate(invalid="ignore"):
            gains = (own - promises.min(1)) / scale  # NaN sorts last
        rows = [i for i in np.argsort(-gains, kind="stable")[:most] if gains[i] > tuning.SUSPICIOUS]
        pairs = [(i, near[i, best[i]]) for i in rows]
        self._tried.update(pairs)
        starts = self.starts
        tasks = [
            Task(starts[i].states[0], starts[i].t, [starts[j]], insists=False) for i, j in pairs
        ]
        better = 0
        for i, path in zip(rows, self._solved(tasks), strict=True):
            better += path.is_feasible and path.values[0] < u[i] - tuning.SUSPICIOUS * scale
            starts[i] = min(starts[i], path, key=lambda one: one.rank)
        log.debug("Of %d doubtful starts, %d found a clearly better path.", len(rows), better)
        return int(better)

    def _beside(self, path: Path, generator: np.random.Generator) -> Task:
        """A start to which an inexact control leads from somewhere on this path."""
        equations, scales = self.equations, self.optimiser.scales
        reach = 0.5 if equations.is_endless else 0.95
        share = np.interp(
            generator.uniform() * reach, np.linspace(0, 1, len(path.shares)), path.shares
        )
        if equations.free_time and equations.has_ending and generator.uniform() < tuning.ARRIVALS:
            # Of a whole path, or each generation would come closer still, and need wild controls.
            left = math.exp(generator.uniform(*np.log(tuning.ARRIVING_SHARES))) * scales.duration
            share = max(1 - left / (path.duration or left), 0)
        ahead = min(1 - share, (self.plan.lookahead or math.inf) / (path.duration or 1))
        end = share + ahead * math.exp(generator.uniform(*np.log(tuning.NUDGED_SHARES)))
        change = tuning.NUDGE * scales.control * generator.normal(size=equations.controls)
        guess = nudged(equations, scales, path, share, end, change)
        t = path.t - end * path.duration * (not self.plan.is_stationary)
        return Task(guess.states[0], self._snapped(max(t, 0)), [guess], insists=False)

    def _far_from(self, generator: np.random.Generator) -> Task:
        """A start some widths from that of another path."""
        path, width = self.starts[generator.integers(len(self.starts))], self.optimiser.scales.width
        offset = generator.uniform(*tuning.STRAY_WIDTHS) * width * generator.normal(size=len(width))
        offset[self.problem.starts.dim :] = 0  # parameters stay within their range
        return Task(path.states[0] + offset, path.t, [path], insists=False)
