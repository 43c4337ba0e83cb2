"""The answer that is an action, and its check."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from hjdc.base.deadline import TimeLimit
from hjdc.base.errors import InputError
from hjdc.checking import TEST_SEED, Answer, Check, Found, Scored, Scoring, errors_at
from hjdc.checking.check import LEAST_SECONDS
from hjdc.functions import Expression
from hjdc.methods.action.chord import STRETCHES, stretch_starts
from hjdc.methods.action.window import ActionWindow
from hjdc.model import Window
from hjdc.ode import flow, launch
from hjdc.problem import Problem

_OWN = ("linear", "nodes", "steps", "error")
_TIGHT = 1e-10  # the tolerance of particles that are scored against
_USUAL_DIM, _LEAST_SHARE = 12, 1 / 8  # with more coordinates, there are fewer test points
_MOST_TIMES, _SECONDS = 12, 40  # unless queries are dear
_CHALLENGED, _RESIDUAL_POINTS = 64, 4


@dataclass
class ActionAnswer(Answer):
    name = "action"

    @property
    def action(self) -> ActionWindow:
        (window,) = self.windows
        assert isinstance(window, ActionWindow)
        return window

    @property
    def is_plain(self) -> bool:
        return False

    def compiled(self, is_repeated: bool = False) -> Self:
        return self

    def in_float64(self) -> Self:
        return self

    def expression(self, x: Expression, t: Expression) -> tuple[Expression, Expression]:
        return self.action.expression(x, t)

    def stretches(self) -> Any:
        action = self.action
        sweeps = zip(*map(action.sweep, range(STRETCHES)), strict=True)
        tables = {
            k: (torch.stack(v), torch.arange(STRETCHES)) for k, v in zip("SEG", sweeps, strict=True)
        }

        def function(x: Tensor, t: Tensor, arrays: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
            value, gradient, *_ = action.iterates(x, t, list(arrays.values()))[-1]
            return value[:, 0], gradient

        return stretch_starts(action.frame.end), tables, function

    def of(self, problem: Problem) -> Self:
        return replace(self, windows=[replace(self.action, problem=problem)])

    def saved(self, problem: Problem | None) -> dict[str, Any]:
        window = Window(*(getattr(self.action, own.name) for own in fields(Window)))
        own = {name: getattr(self.action, name) for name in _OWN}
        return super().saved(problem) | {"windows": [window], "action": own}

    @classmethod
    def restored(cls, content: dict[str, Any], problem: Problem | None) -> Self:
        if not problem:
            raise InputError(
                "problem: this value is made of H and g, but a Python function could not be saved. "
                "Give it again: hjdc.load(folder, problem=problem)."
            )
        return cls(
            [ActionWindow(**vars(content["windows"][0]), **content["action"], problem=problem)]
        )


class ActionCheck(Check):
    """From ρ₀, the test points are fresh particles, which carry their own u and ∇u."""

    field: ActionAnswer
    closed_loop = None  # it would ask for ψ a thousand times in a row

    def run(self, scoring: Scoring, seconds: float = math.inf) -> Self:
        """Particles take a fixed work, and one that the clock had cut short would tell nothing."""
        dearness = self.field.action.dearness
        self.most_times = math.ceil(_MOST_TIMES / dearness)
        self.most_shown = math.ceil(Check.most_shown / dearness**2)
        limit = max(seconds, _SECONDS * dearness) if self.problem.region else math.inf
        return super().run(scoring, limit)

    @property
    def share_of_points(self) -> float:
        return min(max(_USUAL_DIM / self.problem.dim, _LEAST_SHARE), 1) / self.field.action.dearness

    def residual(self, x: Tensor, t: float) -> Tensor:
        return super().residual(x[:_RESIDUAL_POINTS], t)

    def visited(self) -> list[Tensor]:
        """It assumes nothing of the problem's form."""
        return list(self.problem.probe)

    def scores(self, n: int, times: list[float]) -> Iterator[Scored]:
        problem = self.problem
        if problem.region is not None:
            yield from super().scores(n, times)
            return
        feet = problem.density.draw(n, TEST_SEED, held_out=True).to(problem.device)
        states = [launch(problem, feet)]
        for span in pairwise([0.0, *times]):  # to interpolate between steps would cost digits
            states.append(flow(problem.hamiltonian, states[-1], *span, _TIGHT))
        states = [state.take(state.finite()) for state in states[1:]]
        # Particles are exact, but a path from where ρ₀ has none may have less action.
        last = states[-1].take(slice(self.fewer(_CHALLENGED)))
        own = Found(last.action, last.p, last.finite(), last.finite())
        with TimeLimit(LEAST_SECONDS).part():
            is_beaten = self.challenge(last.x, times[-1] + 0 * last.action, own)[1]
        beaten = float(is_beaten.sum()) / max(len(is_beaten), 1)
        for t, (x, p, action) in zip(times, states, strict=True):
            shares = torch.full_like(action, 1 / n)
            row = errors_at(self.fitted(x, t), action, p, shares, problem.starts.dim)
            yield t, x, row | {"share_beaten": beaten * (t >= times[-2])}

    def measured(self) -> list[Any]:
        findings = super().measured()
        self.accuracy.is_wide = False
        if self.problem.region is None:
            self.accuracy.scored_against = "fresh characteristics"
        return findings
