"""A solved run as evaluation sees it: fresh points, and the true answer where there is one.

For an endless problem, t is the time since its paths left the region.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from hjdc.analysis.prepared import wanted_points
from hjdc.evaluation.fit import Fit
from hjdc.evaluation.known import closed_form
from hjdc.model.bounded import BoundedField
from hjdc.model.solution import Solution
from hjdc.model.truth import Truth, loop
from hjdc.ode.adaptive import flow, flow_through
from hjdc.ode.state import State, launch
from hjdc.pointwise.deviations import RolloutReference
from hjdc.pointwise.newton import HASTY, PATIENT
from hjdc.pointwise.reference import Found
from hjdc.pointwise.trajectories import AdaptiveTrajectories
from hjdc.streams import stream

# One stream for all runs, whatever their seed: sweeps are scored on the same particles.
_TEST_SEED = stream(0, "test")
# Tolerances: of paths that are scored against, and of paths that are only drawn.
_TIGHT, _ROUGH = 1e-9, 1e-7
_PLAYS = 384  # paths along which a played fit is scored
_USUAL_TERMS, _PLAYED_TERMS, _LEAST_SHARE = 32, 12, 1 / 16
_FINEST_FIT = 3e-6
_CHALLENGED = 256  # points, at first: only if one is beaten are all the others tried


def plain(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


class Scorer:
    def __init__(self, solution: Solution, fit: Fit) -> None:
        self.solution, self.fit, self.problem = solution, fit, fit.problem
        self.field, self.device = fit.field, fit.problem.device
        self.by_plays = self.field.is_played or isinstance(self.field, BoundedField)
        self.closed_form = None if self.by_plays else closed_form(self.problem, solution.kind)
        self.patience = HASTY if self.problem.switches else PATIENT
        self._shown: dict[int, dict[float, State]] = {}

    def fewer(self, n: int) -> int:
        """In place of n points. Each is as much work, and as many samples, as ψ has terms."""
        usual = _PLAYED_TERMS if self.by_plays else _USUAL_TERMS
        return math.ceil(n * min(max(usual / self.field.terms, _LEAST_SHARE), 1))

    def fitted(self, x: Tensor, t: float) -> tuple[Tensor, ...]:
        """ψ and ∇ψ."""
        return self.field(x, x.new_tensor([t]))

    def residual(self, x: Tensor, t: float) -> Tensor:
        return self.field.residual(
            self.problem.hamiltonian, x, x.new_tensor([t]), self.problem.discount
        )

    @property
    def blind_from(self) -> float | None:
        """The caustic, if nothing can be checked after it."""
        return None if self.is_known(self.problem.T) else self.fit.caustic_time

    def is_known(self, t: float) -> bool:
        """Whether u is single-valued at t. A linear flow is so again after its focus."""
        caustic = self.solution.caustic_time
        is_linear = self.fit.cloud is not None and self.fit.cloud.linear
        is_defined = self.solution.kind == "viscosity" or is_linear
        return is_defined or self.closed_form is not None or caustic is None or t < caustic

    def _launched(self, n: int) -> State:
        x = self.problem.density.draw(n, _TEST_SEED, held_out=True)
        return launch(self.problem, x.to(self.device))

    def particles(self, n: int, times: list[float]) -> State:
        """Fresh, tightly integrated particles (len(times), ≤ n, ·), at increasing times.

        One that cannot be followed is NaN from then on.
        """
        H, start = self.problem.hamiltonian, self._launched(n)
        # Beside a closed form they only say where to look.
        tolerance = _TIGHT if self.closed_form is None else _ROUGH
        return flow_through(H, start, start.x.new_tensor(times), tolerance)

    def shown(self, n: int, t: float) -> State:
        """Up to n fresh particles for a figure. They go on from where an earlier one left them."""
        known = self._shown.setdefault(n, {0.0: self._launched(n)})
        start = max(time for time in known if time <= t)
        if start < t:
            known[t] = flow(
                self.problem.hamiltonian, known[start], start, t, _ROUGH, self.patience.steps
            )
        return known[t].take(known[t].finite())

    def points(self, n: int, t: float) -> Tensor:
        """Fresh points from where the answer is wanted at t."""
        if self.fit.cloud is not None:
            return self.shown(n, t).x
        times = torch.full((n,), t, dtype=torch.float64, device=self.device)
        x = wanted_points(self.problem, times, stream(_TEST_SEED, t), held_out=True)
        elapsed = t if self.problem.infinite_horizon else self.problem.T - t
        if self.fit.earliest is None or not elapsed or not len(self._plays.t):
            return x
        # Every other point lies on a path from the region; or all, if none start there so late.
        rows = torch.arange(0, n, 1 + (t >= self.fit.earliest), device=self.device)
        paths = (torch.arange(len(rows), device=self.device) + stream(0, t) % 2**20) % len(
            self._plays.t
        )
        x[rows] = self._plays.at(self._plays.nodes.x, paths, times[rows] * 0 + elapsed)
        return x

    @functools.cached_property
    def _plays(self) -> AdaptiveTrajectories:
        x = self.problem.density.draw(_PLAYS, _TEST_SEED, held_out=True).to(self.device)
        t = torch.full_like(x[:, 0], self.problem.T)
        plays = loop(self.problem, self.field).play(x, t, 3e-2, 300)
        return plays.take(plays.nodes.value[plays.first].isfinite().nonzero()[:, 0])

    def truth(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """u and ∇u at any points; NaN where they are not known."""
        return self.truths({t: x})[t][:2]

    @functools.cached_property
    def _truth(self) -> Truth:
        kind, caustic = self.solution.kind, self.fit.caustic_time
        error = max(self.fit.integration_error, _FINEST_FIT)  # no fit is better than its labels
        return Truth(
            self.problem, self.field, kind, caustic, self.field.may_have_kinks(kind), error
        )

    @property
    def reference(self) -> RolloutReference | None:
        """Of a reach problem."""
        reference = self._truth.reference if isinstance(self.field, BoundedField) else None
        return reference if isinstance(reference, RolloutReference) else None

    def challenge(self, x: Tensor, t: Tensor, own: Found) -> tuple[Found, Tensor]:
        """Seek better paths than `own`, and any where it has none. Also says where it is beaten."""
        rows = ~own.known
        rows[:: math.ceil(len(x) / _CHALLENGED) or 1] = True
        found, beaten = self._truth.challenge(x, t, own, among=rows)
        if beaten.any() and not rows.all():
            return self._truth.challenge(x, t, own)
        return found, beaten

    def truths(
        self, points: dict[float, Tensor], challenges: bool = False
    ) -> dict[float, tuple[Tensor, Tensor, Tensor]]:
        """The same for several times in one batch, and where a search beat the first answer.

        With `challenges` there is always a search, since a closed form too may overlook a far path.
        """
        result = {t: (math.nan * x[:, 0], math.nan * x, x[:, 0].isnan()) for t, x in points.items()}
        if not (known := {t: x for t, x in points.items() if self.is_known(t)}):
            return result
        x, sizes = torch.cat(list(known.values())), [len(part) for part in known.values()]
        times = torch.cat([torch.full_like(part[:, 0], t) for t, part in known.items()])
        if self.closed_form is None:
            found = self._truth.reference.nearest(x, times)
        else:
            answers = (self.closed_form(part, t) for t, part in known.items())
            value, gradient = map(torch.cat, zip(*answers, strict=True))
            found = Found(value, gradient, value.isfinite(), value.isfinite())
        beaten = torch.zeros_like(found.known)
        if self.closed_form is None and self._truth.searches:
            found, beaten = self._truth.challenge(x, times, found, at_kinks=True)
        elif challenges or self.solution.info.get("beaten"):
            found, beaten = self.challenge(x, times, found)
        columns = (
            found.value.where(found.known, math.nan),
            found.gradient.where(found.known[:, None], math.nan),
            beaten,
        )
        return result | dict(
            zip(known, zip(*(c.split(sizes) for c in columns), strict=True), strict=True)
        )
