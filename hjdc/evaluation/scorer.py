"""A solved run as evaluation sees it: fresh points, and the true answer where there is one.

Over an infinite horizon, t is the time since its paths left the region.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from hjdc import deadline
from hjdc.evaluation.fit import Fit
from hjdc.evaluation.known import closed_form
from hjdc.model import REFERENCES, Solution, Truth
from hjdc.pointwise import HASTY, PATIENT, Found, RolloutReference, noisy_residual
from hjdc.workers import concatenated

_USUAL_TERMS, _ROLLOUT_TERMS, _LEAST_SHARE = 32, 12, 1 / 16
LEAST_SECONDS = 15.0  # that a check is allowed
_WINDING_UP = 0.1  # of its time is kept for the work that follows the last iteration
_USUAL_STEPS, _LEAST_STEP_SHARE = 100, 1 / 4
_EXACT_SHARE = _NOISY_SHARE = 1 / 4
_FINEST_FIT = 3e-6
_CHALLENGED = 256  # points, at first: only if one is beaten are all the others tried


def plain(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


class Scorer:
    """`solve_seconds` is how long the solve took, which its check may take too."""

    def __init__(self, solution: Solution, fit: Fit, solve_seconds: float = math.inf) -> None:
        self.solution, self.fit = solution, fit
        self.seconds = max(solve_seconds, LEAST_SECONDS)
        self.ran_out_of_time = False
        self.problem, self.field = fit.problem, fit.field
        self.reference = REFERENCES[fit.field.reference]
        # A closed form knows no discount and no bounds, so it stands in only for shooting.
        self.closed_form = None
        if not self.reference.uses_rollouts:
            self.closed_form = closed_form(self.problem, solution.kind)
        self.patience = HASTY if self.problem.switches else PATIENT

    @functools.cached_property
    def truth(self) -> Truth:
        kind, caustic = self.solution.kind, self.fit.caustic_time
        error = max(self.fit.integration_error, _FINEST_FIT)  # no fit is better than its labels
        return Truth(self.problem, self.field, kind, caustic, self.field.has_kinks, error)

    @property
    def rollouts(self) -> RolloutReference:
        """The reference of a problem with sets."""
        assert isinstance(self.truth.reference, RolloutReference)
        return self.truth.reference

    @contextmanager
    def in_time(self, share: float = 1 - _WINDING_UP, reported: bool = True) -> Iterator[None]:
        """Iterations stop after this share of the time that is allowed.

        Work that has another way to go on need not be `reported` as cut short.
        """
        with deadline.within(share * self.seconds):
            yield
            self.ran_out_of_time |= reported and deadline.is_overdue()

    def fewer(self, n: int) -> int:
        """In place of n points. Each is as much work, and as many samples, as ψ has terms."""
        usual = _ROLLOUT_TERMS if self.reference.uses_rollouts else _USUAL_TERMS
        share = min(max(usual / self.field.terms, _LEAST_SHARE), 1)
        if step := self.field.step:  # so it is with the steps of a rollout
            share *= min(max(_USUAL_STEPS * step / self.problem.T, _LEAST_STEP_SHARE), 1)
        if self.problem.noise:  # each takes many paths, and in more dimensions errors vary less
            share = min(share, max(1 / self.problem.dim, _NOISY_SHARE))
        # The error of a quadratic shows alike at every point, and takes very fine steps to see.
        is_exact = self.field.may_be_stiff and self.problem.is_quadratic
        return math.ceil(n * (min(share, _EXACT_SHARE) if is_exact else share))

    def fitted(self, x: Tensor, t: float) -> tuple[Tensor, ...]:
        """ψ and ∇ψ."""
        return self.field(x, x.new_tensor([t]))

    def residual(self, x: Tensor, t: float) -> Tensor:
        if self.problem.noise:
            return noisy_residual(self.problem, self.field.in_float64(), x, x.new_tensor([t]))
        H, discount = self.problem.hamiltonian, self.problem.discount
        return self.field.residual(H, x, x.new_tensor([t]), discount)

    @property
    def folded_from(self) -> float | None:
        """The caustic, if there is no u after it."""
        return None if self.is_known(self.problem.T) else self.fit.caustic_time

    def is_known(self, t: float) -> bool:
        """Whether u is single-valued at t. A linear flow is so again after its focus."""
        caustic = self.solution.caustic_time
        is_linear = self.fit.cloud is not None and self.fit.cloud.linear
        is_defined = self.solution.kind == "viscosity" or is_linear
        return is_defined or self.closed_form is not None or caustic is None or t < caustic

    def points(self, n: int, t: float) -> Tensor:
        """Fresh points from where the answer is wanted at t."""
        return self.fit.test_points.draw(self, n, t)

    def challenge(self, x: Tensor, t: Tensor, own: Found) -> tuple[Found, Tensor]:
        """Seek better paths than `own`, and any where it has none. Also says where it is beaten."""
        rows = ~own.known
        rows[:: math.ceil(len(x) / _CHALLENGED) or 1] = True
        found, beaten = self.truth.challenge(x, t, own, among=rows)
        if beaten.any() and not rows.all():
            return self.truth.challenge(x, t, own)
        return found, beaten

    def truths(
        self, points: dict[float, Tensor], challenges: bool = False
    ) -> dict[float, tuple[Tensor, Tensor, Tensor]]:
        """By time: u and ∇u, which are NaN where not known, and where a search found better.

        With `challenges` there is always a search, since a closed form too may overlook a far path.
        """
        result = {t: (math.nan * x[:, 0], math.nan * x, x[:, 0].isnan()) for t, x in points.items()}
        if not (known := {t: x for t, x in points.items() if self.is_known(t)}):
            return result
        x = torch.cat(list(known.values()))
        sizes = [len(part) for part in known.values()]
        times = torch.cat([torch.full_like(part[:, 0], t) for t, part in known.items()])
        if self.closed_form is None:
            with self.in_time(0.6):  # a few slow points must leave the search some time
                found = self.truth.reference.nearest(x, times)
        else:
            answers = [self.closed_form(part, t) for t, part in known.items()]
            value, gradient = concatenated(answers)
            found = Found(value, gradient, value.isfinite(), value.isfinite())
        beaten = torch.zeros_like(found.known)
        if self.closed_form is None and self.truth.searches:
            found, beaten = self.truth.challenge(x, times, found, at_kinks=True)
        elif challenges or self.solution.info.get("beaten"):
            found, beaten = self.challenge(x, times, found)
        value = found.value.where(found.known, math.nan)
        gradient = found.gradient.where(found.known[:, None], math.nan)
        by_time = zip(value.split(sizes), gradient.split(sizes), beaten.split(sizes), strict=True)
        return result | dict(zip(known, by_time, strict=True))
