"""True values of u and ∇u: by sweeps from a fit, by Newton's method, and by a wide search."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hjdc import progress
from hjdc.analysis.prepared import Prepared, wanted_points
from hjdc.analysis.stiffness import MOST_DENSE, flow_exponents
from hjdc.ode.adaptive import flow
from hjdc.ode.integrators import RK4, Euler
from hjdc.ode.state import Fitted, State, length, phase_units, spread
from hjdc.pointwise.multistart import Multistart, TrialPaths
from hjdc.pointwise.newton import HASTY, PATIENT, MultipleShooting, Patience
from hjdc.pointwise.reference import Found
from hjdc.pointwise.semi_lagrangian import SemiLagrangian, guesses_around, rounded_if_cornered
from hjdc.pointwise.sweeps import Sweeper, quick_moves

_SEGMENT_GROWTH, _MOST_SEGMENTS = 1.5, 1000  # e-foldings, over which Newton still converges
_FINER = 3  # times the segments, in a second try
_SHOOTING = 1e-5  # Newton's tolerance, where the answer only serves to tell an error
# In units of action. A lead is followed up if it comes this near the best known, since its steps
# are coarse; it counts as better by this much; and it has run away by this much.
_PROMISING, _BETTER, _RUNAWAY = 2e-2, 1e-3, 1e4


class ShootingReference:
    """For one fit, whose error paths of this `accuracy` can tell. x is (n, d) and t is (n,)."""

    def __init__(
        self,
        problem: Prepared,
        fit: Fitted,
        precise_fit: Fitted,
        accuracy: float,
        has_kinks: bool,
        is_local: bool,
    ) -> None:
        # Newton's method costs d³ for each point, which a local fit is meant to avoid.
        self._shoots = not is_local or problem.dim <= MOST_DENSE
        problem.hamiltonian.only.compile()
        self.problem, self._fit, self._precise_fit = problem, fit, precise_fit
        t = problem.probe[2][:64]
        x, sample = wanted_points(problem, t, seed=0), problem.density.draw(256, seed=0).to(t)
        p = fit(x, t)[1]
        self._unit = phase_units(spread(sample), torch.cat([p, problem.initial(sample)[1]]))
        exponents = flow_exponents(problem.hamiltonian, x, p, t, self._unit)
        growth = float(exponents.real.amax(-1).quantile(0.7)) * problem.T
        self._segments = min(max(math.ceil(growth / _SEGMENT_GROWTH), 1), _MOST_SEGMENTS)
        self._turning = float(exponents.abs().amax(-1).quantile(0.7))
        self._accuracy, self._has_kinks = accuracy, has_kinks
        span = problem.T / self._segments
        self._quick = quick_moves(problem, State(x, p, 0 * t), t, span, self._unit, accuracy)
        self._sign = 1 if problem.form.convex else -1
        self.can_search = problem.form.convex or problem.form.concave

    @functools.cached_property
    def search(self) -> Multistart:
        """For concave H, it is for −u."""
        problem = self.problem if self._sign > 0 else self.problem.mirrored()
        problem.hamiltonian.only.compile()
        return Multistart(problem, self._unit, self._turning * problem.T)

    def _shooter(self, tolerance: float | None) -> MultipleShooting:
        segments = self._segments * _FINER if self._segments > 1 else 1  # it gets the hard points
        patience = HASTY if tolerance is None and self.problem.switches else PATIENT
        return MultipleShooting(
            self.problem, segments, self._unit, tolerance or _SHOOTING, patience
        )

    def _sweeper(self, fit: Fitted, patience: Patience, finer: int = 1) -> Sweeper:
        return Sweeper(
            self.problem, fit, self._segments * finer, self._unit, patience.steps, self._quick
        )

    def _shoot(
        self, shooter: MultipleShooting, x: Tensor, p: Tensor, t: Tensor
    ) -> tuple[State, Tensor]:
        if not self._shoots:
            return State(x, p, 0 * t), t < 0
        return shooter.solve(shooter.guess(lambda x, t: self._fit(x, t)[1], x, p, t), t)

    def nearest(
        self, x: Tensor, t: Tensor, tolerance: float | None = None, fitted: Sequence[Tensor] = ()
    ) -> Found:
        """The characteristic that the fit leads to. With no tolerance, enough to tell its error."""
        shooter, fit = self._shooter(tolerance), self._precise_fit if tolerance else self._fit
        value, gradient = fitted or fit(x, t)
        at, rows = State(x, gradient, value), torch.arange(len(x), device=x.device)
        found = Found(value.clone(), gradient.clone(), t < 0, t < 0)
        # Some paths pass where the flow is less stable than usual.
        for finer in (1, _FINER):
            sweeper, some = self._sweeper(fit, shooter.patience, finer), (at.take(rows), t[rows])
            if tolerance:
                end, done = sweeper.converge(*some, tolerance)
            else:
                end, done = sweeper.estimate(*some, self._accuracy, self._has_kinks)
            found.offer(rows, end, done, True)
            if not len(rows := rows[~done]):
                return found
        with progress.stage("shooting"):
            found.offer(rows, *self._shoot(shooter, x[rows], gradient[rows], t[rows]), True)
        return found

    def is_in_gap(self, x: Tensor, t: Tensor) -> Tensor:
        """Where sweeps bring no characteristic near."""
        value, gradient = self._fit(x, t)
        return ~self._sweeper(self._fit, HASTY).estimate(State(x, gradient, value), t, 1e-3)[1]

    def least(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """The least action found (the greatest, for concave H), and where it clearly beats `own`.

        With `at_kinks`, the momenta that the fit has around each point are tried too.
        """
        sign, unit, found = self._sign, self.search.action_unit, Found(*map(torch.clone, own))
        shooter, (width, momentum) = self._shooter(tolerance), self._unit.chunk(2)
        lead = self.search(x, t)[0]
        gap = lead.action - sign * own.value
        differs = length((sign * lead.arrival - own.gradient) / momentum) > 0.1 * len(width) ** 0.5
        is_lead = ~own.known | (gap < -_PROMISING * unit) | (differs & (gap < _PROMISING * unit))
        rows = (is_lead | at_kinks).nonzero()[:, 0]
        guesses = []
        if at_kinks:
            guesses = guesses_around(lambda y: self._fit(y, t)[1], x, 0.3 * width, count=4, seed=0)

        def offer(rows: Tensor, end: State, is_sound: Tensor, converged: bool) -> Tensor:
            gain = sign * (found.value[rows] - end.action)
            # A characteristic is exact, so a descent must beat it by more than its own error.
            margin = 0 if converged else 1e-5 * (unit + end.action.abs())
            wins = is_sound & (gain < _RUNAWAY * unit) & ((gain > margin) | ~found.known[rows])
            found.offer(rows, end, wins, converged)
            return wins

        if len(rows) and shooter.segments == 1:  # over longer horizons one path back is unstable
            starts = [*(sign * p for p in guesses), lead.arrival[rows]]
            bound = self._descended(x[rows], t[rows], starts)
            if len(rows := rows[offer(rows, bound, bound.finite(), False)]):
                # In a fan no characteristic starts smoothly on g, and the descent's value stands.
                end, done = self._shoot(shooter, x[rows], found.gradient[rows], t[rows])
                done &= sign * (end.action - found.value[rows]) < 1e-5 * (unit + end.action.abs())
                found.offer(rows, end, done, True)
        elif len(rows):
            rows = (is_lead & lead.action.isfinite()).nonzero()[:, 0]
            tries = [(rows, self._along(lead.take(rows), shooter.segments))] if len(rows) else []
            every = torch.arange(len(x), device=x.device)
            tries += [
                (every, shooter.guess(lambda *at: self._fit(*at)[1], x, p, t)) for p in guesses[1:]
            ]
            if tries and self._shoots:  # in one batch, since the slowest point sets the time
                index, z = map(torch.cat, zip(*tries, strict=True))
                ends, done = shooter.solve(z, t[index])
                for part in torch.arange(len(z), device=x.device).split([len(r) for r, _ in tries]):
                    offer(index[part], ends.take(part), done[part], True)
            # A lead that is clearly better, and could not be made exact, leaves u in doubt.
            doubt = lead.action < sign * found.value - 5 * _PROMISING * (unit + lead.action.abs())
            doubt &= not self.problem.hamiltonian.breaks  # its steps may have missed a pulse
            # So does a characteristic that is far worse than the fit.
            excess = sign * (found.value - self._fit(x, t)[0])
            doubt |= (excess > 5 * _PROMISING * (unit + found.value.abs())) & at_kinks
            found = found._replace(converged=found.converged & ~doubt, known=found.known & ~doubt)
        beaten = (sign * (own.value - found.value) > _BETTER * unit) | ~found.known
        return found, own.known & beaten

    def _along(self, lead: TrialPaths, segments: int) -> Tensor:
        """Newton's unknowns (n, segments + 1, 2d) on these paths."""
        ends = (lead.at(lead.t * j / segments) for j in range(segments + 1))
        return torch.stack([torch.cat([x, self._sign * p], -1) for x, p in ends], 1)

    @functools.cached_property
    def _scheme(self) -> SemiLagrangian:
        problem = self.search.problem
        H, steps = rounded_if_cornered(problem), 1 if self.search.steps == 1 else 24
        H.only.compile()
        return SemiLagrangian(H, problem.initial, 0.0, Euler() if steps == 1 else RK4(), steps)

    def _descended(self, x: Tensor, t: Tensor, starts: list[Tensor]) -> State:
        scheme = self._scheme
        starts = [*starts, scheme.earlier(x)[1], torch.zeros_like(x)]
        with progress.stage("descending"):
            end = scheme.least(x, starts, t, iterations=90 if scheme.steps == 1 else 15)
        action, H = end.action, scheme.H
        if H.breaks or not (scheme.steps == 1 or self.problem.switches):
            # A descent exploits the errors of its fixed steps, which may even miss a pulse.
            foot = flow(H, end._replace(action=0 * t), t, 0.0, _SHOOTING / 100, HASTY.steps)
            action = scheme.earlier(foot.x)[0] - foot.action
            action = action if H.breaks else action.where(action.isfinite(), end.action)
        return State(x, self._sign * end.p, self._sign * action)
