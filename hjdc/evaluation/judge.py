"""A solved run as evaluation sees it: fresh points, and the true answer where there is one."""

import math

import numpy as np
import torch
from torch import Tensor

from hjdc.evaluation.fit import Fit
from hjdc.evaluation.known import closed_form
from hjdc.flow.reference import flow, flow_through
from hjdc.flow.refinement import refine
from hjdc.flow.shooting import PATIENT, Patience
from hjdc.flow.state import State, launch
from hjdc.flow.wanted import wanted_points
from hjdc.model.field import Field
from hjdc.model.solution import Solution
from hjdc.streams import stream

# One stream for all runs, whatever their seed: sweeps are scored on the same particles.
_TEST_SEED = stream(0, "test")
# Tolerances: of paths that are scored against, of shooting, and of paths that are only drawn.
_TIGHT, _SHOOTING, _ROUGH = 1e-9, 1e-5, 1e-7
_HASTY = Patience(60, 8)  # follow a path through a switch or two, and give up on one that chatters


def plain(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


class Judge:
    def __init__(self, solution: Solution, fit: Fit) -> None:
        self.solution, self.fit, self.problem = solution, fit, fit.problem
        self.field, self.device = Field(fit.windows), fit.problem.device
        self.closed_form = closed_form(self.problem, solution.kind)
        self.patience = _HASTY if self.problem.switches else PATIENT
        self._shown: dict[int, dict[float, State]] = {}

    def fitted(self, x: Tensor, t: float) -> tuple[Tensor, ...]:
        """ψ and ∇ψ."""
        return self.field(x, x.new_tensor([t]))

    def residual(self, x: Tensor, t: float) -> Tensor:
        return self.field.residual(self.problem.hamiltonian, x, x.new_tensor([t]))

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
        """Fresh, tightly integrated particles (len(times), ≤ n, ·), at increasing times."""
        H, start = self.problem.hamiltonian, self._launched(n)
        # Beside a closed form they only say where to look.
        tolerance = _TIGHT if self.closed_form is None else _ROUGH
        states = flow_through(H, start, start.x.new_tensor(times), tolerance)
        return states.take((slice(None), states.finite().all(0)))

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
        return wanted_points(self.problem, times, _TEST_SEED, held_out=True)

    def truth(self, x: Tensor, t: float) -> tuple[Tensor, Tensor]:
        """u and ∇u at any points; NaN where they are not known."""
        return self.truths({t: x})[t]

    def truths(self, points: dict[float, Tensor]) -> dict[float, tuple[Tensor, Tensor]]:
        """The same for points at several times, which are shot for in one batch."""
        if self.closed_form is not None:
            return {t: self.closed_form(x, t) for t, x in points.items()}
        result = {t: (math.nan * x[:, 0], math.nan * x) for t, x in points.items()}
        if known := {t: x for t, x in points.items() if self.is_known(t)}:
            x, sizes = torch.cat(list(known.values())), [len(part) for part in known.values()]
            times = torch.cat([torch.full_like(part[:, 0], t) for t, part in known.items()])
            kind = self.solution.kind
            value, gradient, good = refine(
                self.problem, kind, self.field, x, times, _SHOOTING, self.patience
            )
            if kind == "viscosity":
                # In a fan shooting cannot converge, but the descent's least action stands.
                good = good | (value != self.field(x, times)[0])
            values = value.where(good, math.nan).split(sizes)
            gradients = gradient.where(good[:, None], math.nan).split(sizes)
            result |= dict(zip(known, zip(values, gradients, strict=True), strict=True))
        return result
