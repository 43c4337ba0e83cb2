"""A solved run as evaluation sees it: fresh points, and the true answer where there is one."""

import math

import numpy as np
import torch
from torch import Tensor

from hjdc.evaluation.known import closed_form
from hjdc.flow.reference import flow_through
from hjdc.flow.state import State, launch
from hjdc.model.solution import Solution
from hjdc.training.cover import wanted_points
from hjdc.training.result import Fit
from hjdc.training.streams import stream

# One stream for all runs, whatever their seed: sweeps are scored on the same particles.
_TEST_SEED = stream(0, "test")


def plain(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


class Judge:
    def __init__(self, solution: Solution, fit: Fit) -> None:
        assert solution.problem is not None
        self.solution, self.fit, self.problem = solution, fit, solution.problem
        self.device = fit.windows[0].frame.mean.knots.device
        self.closed_form = closed_form(self.problem, solution.kind, self.device)

    def is_known(self, t: float) -> bool:
        """Whether u is single-valued at t. A linear flow is so again after its focus."""
        caustic = self.solution.caustic_time
        is_linear = self.fit.survey is not None and self.fit.survey.linear
        is_defined = self.solution.kind == "viscosity" or is_linear
        return is_defined or self.closed_form is not None or caustic is None or t < caustic

    def particles(self, n: int, times: list[float], tolerance: float = 1e-9) -> State:
        """Fresh, tightly integrated particles (len(times), ≤ n, ·), at increasing times."""
        x = self.problem.density.draw(n, _TEST_SEED, held_out=True).to(self.device)
        H, start = self.problem.hamiltonian, launch(self.problem, x)
        states = flow_through(H, start, x.new_tensor(times), tolerance)
        return states.take((slice(None), states.finite().all(0)))

    def points(self, n: int, t: float) -> Tensor:
        """Fresh points from where the answer is wanted at t."""
        if self.fit.paths is not None:
            return self.particles(n, [t], 1e-5).x[0]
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
            found = self.solution.refine(x, times, tolerance=1e-5)
            good = found.converged
            if self.solution.kind == "viscosity":
                # In a fan shooting cannot converge, but the descent's least action stands.
                good = good | (found.value != self.solution.value(x, times))
            values = found.value.where(good, math.nan).split(sizes)
            gradients = found.gradient.where(good[:, None], math.nan).split(sizes)
            result |= dict(zip(known, zip(values, gradients, strict=True), strict=True))
        return result
