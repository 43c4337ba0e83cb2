"""The best path from several guesses, on a mesh that is fine enough."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hjdc.base.deadline import is_overdue
from hjdc.methods.collocation.program.equations import MOST_STEPS, Equations
from hjdc.methods.collocation.program.guesses import cold_guess, hurried, mirrored
from hjdc.methods.collocation.program.paths import Guess, Path
from hjdc.methods.collocation.program.scales import Scales
from hjdc.methods.collocation.program.transcription import Transcription
from hjdc.paths import Status

MOST_INTERVALS = 400
_SHRINKING, _MOST_SHRINKINGS = 0.5, 12  # of a free time: see `_shortened`
_NEARLY_FEASIBLE = 0.02  # of a scale: a finer mesh may close such a gap
_GRAZING, _FINER = 1e-2, (1, 1, 2, 4, 8)  # of a scale, between nodes; and the meshes that are tried
_CONFIRMATIONS = 3
_SAME = 1e-2  # of the usual cost: a path that costs more on a finer mesh was spurious, or was lost
_SECOND_TRIES = 3  # cold guesses, for a start that has no feasible path yet


class Task(NamedTuple):
    """A start x (d,) with t to go. Its `guesses` are tried, and then so many `cold` ones.

    With any of those, the best path is also tried in a hurry, and on its other side.
    """

    x: np.ndarray
    t: float
    guesses: Sequence[Guess] = ()
    cold: int = 0
    seed: int = 0
    insists: bool = True  # a start that seems infeasible gets further tries


class Optimiser:
    """Any number of threads may use it at once."""

    def __init__(self, equations: Equations, scales: Scales, coarsest: int) -> None:
        """On fewer intervals than the `coarsest`, a path may have little to do with the problem."""
        self.equations, self.scales, self.coarsest = equations, scales, coarsest
        self._programs: dict[tuple[int, bool], Transcription] = {}
        self._building = threading.Lock()

    def program(self, intervals: int, recovers: bool = False) -> Transcription:
        with self._building:
            if (key := (intervals, recovers)) not in self._programs:
                self._programs[key] = Transcription(self.equations, self.scales, *key)
        return self._programs[key]

    @property
    def work(self) -> int:
        """Intervals times iterations, in all programs so far."""
        return sum(program.work for program in self._programs.values())

    def recovery(self, path: Path, intervals: int) -> Path:
        """From an infeasible path's start: one that breaks the constraints little and briefly."""
        return self.program(intervals, recovers=True)(path, path.t)

    def tries(self, task: Task, intervals: int) -> Iterator[Path]:
        """The local optimum that each guess leads to."""
        solve, is_found = self.program(intervals), False
        for attempt in range(-len(task.guesses), task.cold + _SECOND_TRIES * task.insists):
            if attempt < 0:
                guess = task.guesses[attempt].moved_to(task.x, self.equations.periodic)
            elif attempt < task.cold or not is_found:
                # The first cold guess is the same for every seed, so only one seed in two has it.
                number = attempt + task.seed % 2
                with self._building:
                    guess = cold_guess(
                        self.equations, self.scales, task.x, task.t, number, task.seed
                    )
            else:
                return
            if attempt < 0 or not self.equations.free_time:
                path = solve(guess, task.t)
            else:  # as a last resort, any way to the end comes first
                guess = solve(guess, task.t, 1.0) if attempt >= task.cold else guess
                path = _shortened(solve, guess, task.t)
            yield path
            is_found |= path.is_feasible
            if is_overdue():
                return

    def best(self, task: Task, intervals: int) -> Path:
        """The guesses compete on a coarse mesh. The winner then gets one that is laid for it."""
        coarse = min(max(intervals // 2, self.coarsest), intervals)
        rivals, found = sorted(self.tries(task, coarse), key=lambda path: path.rank), list[Path]()
        for rough in rivals:
            if not rough.is_solved or rough.violations.sum() > _NEARLY_FEASIBLE:
                break
            found.append(self._on_a_mesh(rough, task.t, intervals))
            # The winner may owe its cost to the coarse mesh. Then the next has its turn.
            if self._bears_out(found[-1], rough) or not rough.is_feasible or is_overdue():
                break
        path = min(found or rivals, key=lambda path: path.rank)
        if task.cold and path.is_feasible and not is_overdue():
            # On a mesh that was laid for another path, one can seem cheaper than it is.
            if self._bears_out(again := self._on_a_mesh(path, task.t, intervals), path):
                path = again
            guess = hurried(path, self.scales.width)
            for other in [guess, mirrored(guess, self.scales.width)][: self.equations.dim]:
                for _ in range(_CONFIRMATIONS):
                    other = again = self._on_a_mesh(other, task.t, intervals)
                    if again.rank >= path.rank:
                        break
                else:
                    path = again
        return path

    def _bears_out(self, finer: Path, rough: Path) -> bool:
        return finer.is_feasible and finer.values[0] <= rough.values[0] + _SAME * self.scales.cost

    def _on_a_mesh(self, guess: Guess, t: float, intervals: int) -> Path:
        """Of so many intervals; or of more, while it breaks a constraint between the nodes."""
        equations, time = self.equations, float(self.equations.time_at(t))
        most = max(intervals, MOST_INTERVALS)
        for tries, factor in enumerate(_FINER):
            guess = path = self.program(min(factor * intervals, most))(guess, t, _SHRINKING)
            if not (path.is_solved or tries or is_overdue()) and np.isfinite(path.states).all():
                continue  # a stalled optimiser often finishes on a mesh that is laid anew
            if not path.is_feasible or equations.is_mixed.all():
                return path
            h = equations.along(path, time, self.scales.constraints)[1]
            if h.max() <= _GRAZING:
                return path
        return replace(path, status=Status.UNFINISHED)

    def refined(self, path: Path, tolerance: float) -> tuple[Path, bool]:
        """On ever finer meshes, until its cost changes by less than this share of the usual one.

        Also says whether that was reached. A path that stays infeasible has reached it.
        A held control gets an interval for each of its steps, unless they are very many.
        """
        if self.equations.is_discrete:  # only the rounding of kinks can shrink
            finer = self._on_a_mesh(path, path.t, MOST_INTERVALS)
            return finer if finer.is_solved else path, finer.is_solved
        intervals, steps = path.intervals, self.equations.steps_in(path.duration)
        while path.is_solved and intervals <= MOST_INTERVALS // 2 and not is_overdue():
            intervals *= 2
            intervals = max(intervals, steps) if steps <= MOST_STEPS else intervals
            if not (finer := self._on_a_mesh(path, path.t, intervals)).is_solved:
                break
            if path.is_feasible and finer.is_feasible:
                size = max(self.scales.cost, abs(path.values[0] - path.values[-1]))
                is_settled = abs(finer.values[0] - path.values[0]) <= tolerance * size
            else:  # on a coarse mesh a start may only seem infeasible
                is_settled = (
                    finer.violations.sum() > path.violations.sum() / 2 and path.is_infeasible
                )
            if is_settled:
                return finer, True
            path = finer
        return path, False


def _shortened(solve: Transcription, guess: Guess, t: float) -> Path:
    """The optimum, with a free time that shrinks only step by step.

    A path that just misses its end may have to take much longer to meet it. Left free, the
    optimiser can jump from a good path to that near miss, and stay there.
    """
    for _ in range(_MOST_SHRINKINGS):
        path = solve(guess, t, _SHRINKING)
        if not path.is_feasible or path.duration > 1.01 * _SHRINKING * guess.duration:
            break
        guess = path
    return path
