"""u itself near a solution's ψ: what `refine`, `error` and the check rest on."""

import logging
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.analysis import Prepared, tolerating_refusal
from hjdc.base.workers import chunks, concatenated
from hjdc.checking.answer import Answer
from hjdc.checking.reference import Found

log = logging.getLogger(__name__)

_USUAL_ERROR = 1e-4  # of a fit that has not been checked
_UNUSUAL_ERROR, _CLEARLY_WORSE = 3, 2e-2  # times the fit's mean error, and the spread of ψ
_POINTS = 2**14  # at once, to bound the memory


@dataclass
class Truth:
    """`searches` says whether the least action is sought widely. x is (n, d) and t is (n,)."""

    problem: Prepared
    field: Answer
    kind: str
    caustic_time: float | None
    searches: bool
    fit_error: float | None = None
    value_error: float | None = None
    failed_search: str | None = None  # a warning, once H or g has refused the points of a search

    def __post_init__(self) -> None:
        accuracy = 0.2 * (self.fit_error or _USUAL_ERROR)
        accuracy = min(max(accuracy, 1e-9), 2e-5 if self.field.has_kinks else 5e-4)
        self.reference = self.field.reference(self.problem, accuracy)

    def is_single_valued(self, t: Tensor) -> Tensor:
        """A linear flow is so again after its focus."""
        if self.kind == "viscosity" or self.caustic_time is None or self.problem.is_quadratic:
            return torch.ones_like(t, dtype=torch.bool)
        return (t < self.caustic_time) | (t == 0)

    def challenge(
        self,
        x: Tensor,
        t: Tensor,
        own: Found,
        tolerance: float | None = None,
        at_kinks: bool = False,
        among: Tensor | bool = True,
    ) -> tuple[Found, Tensor]:
        """The best of `own` and a wide search, and where that beat it."""
        found, beaten = own.clone(), torch.zeros_like(own.known)
        rows = among & (t > 0)
        if self.kind == "mean" and self.caustic_time is not None:
            rows &= t < self.caustic_time
        if not rows.any():
            return found, beaten
        with tolerating_refusal("no better path could be sought") as warnings:
            at = (x[rows], t[rows], own.take(rows))
            best, beaten[rows] = self.reference.best(*at, tolerance, at_kinks)
            found.put(rows, best)
        if warnings:
            if not self.failed_search:
                log.warning(warnings[0])
            self.failed_search = warnings[0]
            found.converged[rows] &= self.kind == "mean"  # else it may be a local optimum
        return found, beaten

    def __call__(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        """To `tolerance`, or else well enough to tell the error of ψ."""
        if not len(x):
            return Found(t, x, t > 0, t > 0)

        def find(rows: slice) -> Found:
            found = self.reference.nearest(x[rows], t[rows], tolerance)
            if not self.searches:
                return found
            return self.challenge(x[rows], t[rows], found, tolerance, self.field.has_kinks)[0]

        found = concatenated([find(rows) for rows in chunks(len(x), 1, _POINTS)])
        # No reference follows the jump of a momentum where H jumps.
        is_doubtful = self._is_worse_than_the_fit(x, t, found) | self.reference.problem.jumps
        return replace(found, converged=found.converged & ~is_doubtful)

    def _is_worse_than_the_fit(self, x: Tensor, t: Tensor, found: Found) -> Tensor:
        """By more than the fit's error explains. ψ may then know a way that no search has found."""
        form = self.problem.form
        if self.kind != "viscosity" or form.convex == form.concave or self.value_error is None:
            return t < 0
        probe, _, times = self.problem.probe
        usual, value = self.field(probe, times)[0], self.field(x, t)[0]
        allowed = _UNUSUAL_ERROR * self.value_error * (usual.abs().mean() + value.abs())
        excess = (found.value - value) * (1 if form.convex else -1)
        return excess > allowed + _CLEARLY_WORSE * usual.std()

    def error(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """|ψ − u| and |∇ψ − ∇u|; infinite where u is not known."""
        errors, rows = t.new_full((2, len(t)), math.inf), self.is_single_valued(t)
        value, gradient = self.field(x[rows], t[rows])
        found = self(x[rows], t[rows])
        slopes = (gradient - found.gradient)[:, : self.problem.starts.dim]
        gaps = torch.stack([(value - found.value).abs(), slopes.norm(dim=-1)])
        errors[:, rows] = gaps.where(found.known, math.inf).nan_to_num(math.inf, math.inf)
        return errors[0], errors[1]
