"""u itself near a solution's ψ: what `refine`, `error` and `extrapolates` rest on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.analysis.prepared import Prepared, venturing
from hjdc.model.bounded import BoundedField
from hjdc.model.field import Field
from hjdc.ode.state import Fitted
from hjdc.pointwise.closed_loop import ClosedLoop
from hjdc.pointwise.deviations import RolloutReference
from hjdc.pointwise.optimisation import OptimisationReference
from hjdc.pointwise.reference import Found
from hjdc.pointwise.rollout import Simulator
from hjdc.pointwise.shooting import ShootingReference
from hjdc.workers import chunks

_USUAL_ERROR = 1e-4  # of a fit that has not been checked
_POINTS = 2**14  # at once, to bound the memory


def loop(problem: Prepared, field: Field, fit: Fitted | None = None) -> ClosedLoop:
    """For a field that was made by playing. `fit` is played in its place."""
    frame = field.frame
    return ClosedLoop(
        problem.softened.looked_at_for(frame.end), fit or field, frame.rest, frame.onset or 0.0
    )


@dataclass
class Truth:
    """`searches` says whether the least action is sought widely. x is (n, d) and t is (n,)."""

    problem: Prepared
    field: Field
    kind: str
    caustic_time: float | None
    searches: bool
    fit_error: float | None = None

    def __post_init__(self) -> None:
        self.has_kinks = has_kinks = self.field.may_have_kinks(self.kind)
        accuracy = 0.2 * (self.fit_error or _USUAL_ERROR)
        accuracy = min(max(accuracy, 1e-9), 2e-5 if has_kinks else 5e-4)
        self.reference: ShootingReference | OptimisationReference | RolloutReference
        if isinstance(self.field, BoundedField):
            self.reference = RolloutReference(Simulator(self.problem), self.field, self.field.step)
        elif self.field.is_played:
            precise = self.field.in_float64()
            self.reference = OptimisationReference(
                loop(self.problem, self.field), precise, accuracy
            )
        else:
            precise, is_local = self.field.in_float64(), self.field.terms > 1
            self.reference = ShootingReference(
                self.problem, self.field, precise, accuracy, has_kinks, is_local
            )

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
        found, beaten = Found(*map(torch.clone, own)), torch.zeros_like(own.known)
        is_open = self.kind == "viscosity" or self.caustic_time is None
        rows = among & (t > 0) & (t < (math.inf if is_open else self.caustic_time or 0))
        if self.reference.can_search and rows.any():
            with venturing("no better path could be sought"):
                best, beaten[rows] = self.reference.least(
                    x[rows], t[rows], own.take(rows), tolerance, at_kinks
                )
                for mine, theirs in zip(found, best, strict=True):
                    mine[rows] = theirs
        return found, beaten

    def __call__(
        self, x: Tensor, t: Tensor, tolerance: float | None = None, fitted: tuple[Tensor, ...] = ()
    ) -> Found:
        """To `tolerance`, or else well enough to tell the error of ψ. `fitted` may be ψ, ∇ψ."""
        if not len(x):
            return Found(t, x, t > 0, t > 0)
        parts = []
        for rows in chunks(len(x), 1, _POINTS):
            found = self.reference.nearest(x[rows], t[rows], tolerance, [v[rows] for v in fitted])
            if self.searches:
                found = self.challenge(x[rows], t[rows], found, tolerance, self.has_kinks)[0]
            parts.append(found)
        return Found(*map(torch.cat, zip(*parts, strict=True)))

    def error(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """|ψ − u| and |∇ψ − ∇u|; infinite where u is not known."""
        errors, rows = t.new_full((2, len(t)), math.inf), self.is_single_valued(t)
        x, t = x[rows], t[rows]
        value, gradient = fitted = self.field(x, t)
        found = self(x, t, fitted=fitted)
        gaps = torch.stack([(value - found.value).abs(), (gradient - found.gradient).norm(dim=-1)])
        errors[:, rows] = gaps.where(found.known, math.inf).nan_to_num(math.inf, math.inf)
        return errors[0], errors[1]
