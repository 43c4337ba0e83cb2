"""The characteristic from g to a given (x, t), by damped Newton multiple shooting."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.deadline import is_overdue
from hjdc.base.workers import chunks
from hjdc.functions import forward_jacobian
from hjdc.ode import MOST_STEPS, RK4, State, flow, join
from hjdc.problem import Problem


class Patience(NamedTuple):
    """When a point is given up."""

    steps: int  # of the reference integrator, in a segment
    iterations: int  # of Newton's method


PATIENT = Patience(MOST_STEPS, 30)
HASTY = Patience(60, 8)  # follow a path through a switch or two, and give up on one that chatters


def patience_for(problem: Prepared) -> Patience:
    return HASTY if problem.switches else PATIENT


@dataclass
class MultipleShooting:
    """Unknowns are z = (x, p) at the K + 1 ends of equal segments of [0, t]: (n, K + 1, 2d)."""

    problem: Problem
    segments: int
    unit: Tensor
    tolerance: float
    patience: Patience
    steps: int = 2  # of RK4 in a segment, for the Jacobian only

    def _flow(self, z: Tensor, start: Tensor, end: Tensor, tolerance: float) -> State:
        H = self.problem.hamiltonian
        return flow(H, State.of(z), start, end, tolerance, self.patience.steps)

    def guess(self, gradient: Callable[..., Tensor], x: Tensor, p: Tensor, t: Tensor) -> Tensor:
        """Follow the flow back from (x, p), taking p anew from `gradient` at each end."""
        ends = [torch.cat([x, p], -1)]
        span = t / self.segments
        for j in reversed(range(self.segments)):
            back = self._flow(ends[0], (j + 1) * span, j * span, 1e-4)
            x = back.x.where(back.finite()[:, None], x)
            p = gradient(x, j * span) if j else self.problem.initial(x)[1]
            ends.insert(0, torch.cat([x, p], -1))
        return torch.stack(ends, 1)

    def solve(self, z: Tensor, t: Tensor) -> tuple[State, Tensor]:
        """The states at the ends, and which points converged."""
        parts = chunks(len(z), self.segments * z.shape[-1] ** 2, budget=2**23)
        results = [self._solve(z[part].clone(), t[part]) for part in parts]
        return join(state for state, _ in results), torch.cat([done for _, done in results])

    def _solve(self, z: Tensor, t: Tensor) -> tuple[State, Tensor]:
        n, K, size = len(z), self.segments, z.shape[-1]
        defects, action, merit = self._defects(z, t, 1e-6)
        self._choose_steps(z[:32], t[:32], defects[:32])
        jacobians = z.new_empty(n, K, size, size)
        damping = torch.ones_like(t)
        stale = torch.ones_like(t, dtype=torch.bool)
        converged = torch.zeros_like(stale)
        stalls = torch.zeros_like(t)
        for _ in range(self.patience.iterations):
            rows = (~converged & (damping > 0.02) & (stalls < 5) & merit.isfinite()).nonzero()[:, 0]
            if not len(rows) or is_overdue():
                break
            renew = rows[stale[rows]]
            jacobians[renew] = self._jacobians(z[renew], t[renew])
            step = self._newton_step(z[rows], jacobians[rows], defects[rows])
            trial = z[rows] + damping[rows, None, None] * step
            # Rough integration serves until Newton's method is close to converging.
            tight = merit[rows] < 0.03 * self.tolerance**0.3
            new_defects, new_action, new_merit = (
                torch.empty_like(v[rows]) for v in (defects, action, merit)
            )
            for subset, tolerance in ((tight, self.tolerance / 1000), (~tight, 1e-6)):
                if subset.any():
                    new_defects[subset], new_action[subset], new_merit[subset] = self._defects(
                        trial[subset], t[rows[subset]], tolerance
                    )
            better = (new_merit < merit[rows]) | (tight & (new_merit < 1e-5))
            # An old Jacobian is kept while it works, and renewed before any damping.
            was_fresh = stale[rows] | (damping[rows] < 1)
            damping[rows] = torch.where(
                better, (2 * damping[rows]).clamp(max=1), damping[rows] / (1 + 2 * was_fresh)
            )
            stale[rows] = torch.where(better, new_merit > 0.03 * merit[rows], ~was_fresh)
            stalls[rows] += tight & ~(new_merit < 0.5 * merit[rows])
            took = rows[better]
            z[took], defects[took] = trial[better], new_defects[better]
            action[took], merit[took] = new_action[better], new_merit[better]
            short = self._size(step, trial) < 10 * self.tolerance
            converged[rows] = better & tight & (new_merit < self.tolerance / 10) & short
        return State.of(z[:, -1])._replace(action=action), converged

    def _size(self, change: Tensor, z: Tensor) -> Tensor:
        scale = 1 + 0.01 * (z / self.unit).norm(dim=-1)
        return ((change / self.unit).norm(dim=-1) / scale).norm(dim=-1).nan_to_num(math.inf)

    def _segments(self, z: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every segment as a particle of its own: its z, its start and its length."""
        span = (t / self.segments)[:, None].expand(-1, self.segments)
        start = span * torch.arange(self.segments, device=t.device)
        return z[:, :-1].flatten(0, 1), start.flatten(), span.flatten()

    def _defects(self, z: Tensor, t: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
        """By how much the path breaks at each end, the action along it, and the breaks' size."""
        first, start, span = self._segments(z, t)
        ends = self._flow(first, start, start + span, tolerance)
        foot = State.of(z[:, 0]).x
        g, gradient = self.problem.initial(foot)
        arrivals = ends.phase().unflatten(0, (len(z), self.segments))
        defects = torch.cat([torch.cat([foot, gradient], -1)[:, None], arrivals], 1) - z
        action = g + ends.action.view(len(z), -1).sum(1)
        action = action - (State.of(z).p * State.of(defects).x).sum((1, 2))
        return defects, action, self._size(defects, z)

    def _choose_steps(self, z: Tensor, t: Tensor, defects: Tensor) -> None:
        first, start, span = self._segments(z, t)
        exact = (z + defects)[:, 1:].flatten(0, 1)
        while self.steps < 256:
            found = RK4().advance(
                self.problem.hamiltonian, State.of(first), start, span, self.steps
            )
            errors = self._size((found.phase() - exact)[:, None], exact[:, None])
            if not errors.quantile(0.9, interpolation="lower") > 2e-3:
                return
            self.steps *= 2

    def _jacobians(self, z: Tensor, t: Tensor) -> Tensor:
        first, start, span = self._segments(z, t)
        size = z.shape[-1]
        result = z.new_empty(len(first), size, size)
        for part in chunks(len(first), size * size) if len(z) else []:

            def advance(bundle: Tensor, part: slice = part) -> Tensor:
                a, h = (v[part, None].expand(bundle.shape[:2]) for v in (start, span))
                H = self.problem.hamiltonian
                return RK4().advance(H, State.of(bundle), a, h, self.steps).phase()

            result[part] = forward_jacobian(advance, first[part], self.unit)
        return result.view(len(z), self.segments, size, size)

    def _newton_step(self, z: Tensor, jacobians: Tensor, defects: Tensor) -> Tensor:
        """A Riccati sweep: δp = P δx + r is carried forward, then δx is found backward."""
        d, defects = z.shape[-1] // 2, defects[..., None]
        P = forward_jacobian(lambda x: self.problem.initial(x)[1], z[:, 0, :d], self.unit[:d])
        r, sweep = defects[:, 0, d:], []
        for j in range(self.segments):
            J = jacobians[:, j]
            linear = J[..., :d] + J[..., d:] @ P
            shift = J[..., d:] @ r + defects[:, j + 1]
            inverse = torch.linalg.inv_ex(linear[:, :d]).inverse
            sweep.append((P, r, inverse, shift[:, :d]))
            P = linear[:, d:] @ inverse
            r = shift[:, d:] - P @ shift[:, :d]
        dx = torch.zeros_like(r)
        steps = [torch.cat([dx, r], 1)]
        for P, r, inverse, shift in reversed(sweep):
            dx = inverse @ (dx - shift)
            steps.insert(0, torch.cat([dx, P @ dx + r], 1))
        return torch.stack(steps, 1)[..., 0]
