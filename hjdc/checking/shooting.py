"""The reference for characteristics: forward-backward sweeps, then multiple shooting.

A multistart search looks for paths of less action than the characteristic that ψ leads to.
"""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from hjdc.analysis import MOST_DENSE, Prepared, flow_exponents, wanted_points
from hjdc.base.deadline import is_overdue
from hjdc.base.workers import concatenated
from hjdc.checking.reference import Found, Reference
from hjdc.model import Field
from hjdc.ode import RK4, Euler, Fitted, State, flow, length, phase_units, spread
from hjdc.paths import (
    HASTY,
    PATIENT,
    MultipleShooting,
    Multistart,
    Patience,
    SemiLagrangian,
    Sweeper,
    TrialPaths,
    guesses_around,
    patience_for,
    quick_moves,
    rounded_if_cornered,
)

_SEGMENT_GROWTH, _MOST_SEGMENTS = 1.5, 1000  # e-foldings, over which Newton still converges
_FINER = 3  # times the segments, in a second try
_GUIDING_BLUR = 0.05  # of the spread of a jump's argument
_SHOOTING = 1e-5  # Newton's tolerance, where the answer only serves to tell an error
# In units of action. A path of the search is followed up if it comes this near the best known,
# since its steps are coarse. It counts as better by the second, and has run away by the third.
_PROMISING, _BETTER, _RUNAWAY = 2e-2, 1e-3, 1e4


class ShootingReference(Reference):
    description = "shooting from g"
    failure = (
        "No characteristic was found or followed there, as when paths chatter, blow up or part "
        "quickly. Try a larger train.effort, a shorter T or a smaller region."
    )

    def __init__(self, problem: Prepared, fit: Field, accuracy: float) -> None:
        # Newton's method costs d³ for each point, which a local fit is meant to avoid.
        self._shoots = fit.terms == 1 or problem.dim <= MOST_DENSE
        problem.hamiltonian.only.compile()
        self.problem, self._fit, self._accuracy = problem, fit, accuracy
        self._precise_fit = fit.in_float64()
        t = problem.probe[2][:64]
        x = wanted_points(problem, t, seed=0)
        sample = problem.density.draw(256, seed=0).to(t)
        p = fit(x, t)[1]
        self._unit = phase_units(spread(sample), torch.cat([p, problem.initial(sample)[1]]))
        exponents = flow_exponents(problem.hamiltonian, x, p, t, self._unit)
        growth = float(exponents.real.amax(-1).quantile(0.7)) * problem.T
        self._segments = min(max(math.ceil(growth / _SEGMENT_GROWTH), 1), _MOST_SEGMENTS)
        self._turning = float(exponents.abs().amax(-1).quantile(0.7))
        span = problem.T / self._segments
        self._quick = quick_moves(problem, State(x, p, 0 * t), t, span, self._unit, accuracy)
        self._sign = 1 if problem.form.convex else -1

    @functools.cached_property
    def search(self) -> Multistart:
        """For concave H, it is for −u."""
        problem = self.problem if self._sign > 0 else self.problem.mirrored()
        problem.hamiltonian.only.compile()
        return Multistart(problem, self._unit, self._turning * problem.T)

    @functools.cached_property
    def _guide(self) -> Multistart:
        """For a descent, which can feel a jump in H only as a slope that its steps resolve."""
        problem = self.search.problem
        smooth = problem.smoothed_by(_GUIDING_BLUR)
        H = self._scheme.H if smooth is problem else rounded_if_cornered(smooth)
        H.only.compile()
        return Multistart(smooth, self._unit, self._turning * problem.T).with_hamiltonian(H)

    def trial(self, x: Tensor, t: Tensor) -> TrialPaths:
        """The best path that the multistart search finds to each point."""
        if not self.problem.jumps:
            return self.search(x, t)[0]
        return self.search.judged(self._guide.polished(self._guide(x, t)[0]))

    def _shooter(self, tolerance: float | None) -> MultipleShooting:
        segments = self._segments * _FINER if self._segments > 1 else 1  # it gets the hard points
        patience = PATIENT if tolerance else patience_for(self.problem)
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

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        shooter = self._shooter(tolerance)
        fit = self._precise_fit if tolerance else self._fit
        value, gradient = fit(x, t)
        at = State(x, gradient, value)
        rows = torch.arange(len(x), device=x.device)
        found = Found(value.clone(), gradient.clone(), t < 0, t < 0)
        # Some paths pass where the flow is less stable than usual.
        for finer in (1, _FINER):
            sweeper = self._sweeper(fit, shooter.patience, finer)
            if tolerance:
                end, done = sweeper.converge(at.take(rows), t[rows], tolerance)
            else:
                end, done = sweeper.estimate(
                    at.take(rows), t[rows], self._accuracy, self._fit.has_kinks
                )
            found.accept(rows, end, done, True)
            if not len(rows := rows[~done]):
                return found
        found.accept(rows, *self._shoot(shooter, x[rows], gradient[rows], t[rows]), True)
        return found

    def is_in_gap(self, x: Tensor, t: Tensor) -> Tensor:
        """Where sweeps bring no characteristic near."""
        value, gradient = self._fit(x, t)
        return ~self._sweeper(self._fit, HASTY).estimate(State(x, gradient, value), t, 1e-3)[1]

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """The least action found, or the greatest for concave H. Any other H has no best path."""
        if not (self.problem.form.convex or self.problem.form.concave):
            return own, t < 0
        sign, unit = self._sign, self.search.action_unit
        width, momentum = self._unit.chunk(2)
        trial = self.trial(x, t)
        gap = trial.action - sign * own.value
        turn = length((sign * trial.arrival - own.gradient) / momentum)
        is_another = (turn > 0.1 * len(width) ** 0.5) & (gap < _PROMISING * unit)
        is_promising = ~own.known | (gap < -_PROMISING * unit) | is_another
        guesses = []
        if at_kinks:
            guesses = guesses_around(lambda y: self._fit(y, t)[1], x, 0.3 * width, count=4, seed=0)
        found = own.clone()
        shooter = self._shooter(tolerance)
        rows = (is_promising | at_kinks).nonzero()[:, 0]
        if len(rows) and shooter.segments == 1:  # over longer horizons one path back is unstable
            starts = [*(sign * p for p in guesses), trial.arrival[rows]]
            bound = self._descended(x[rows], t[rows], starts)
            if len(rows := rows[self._offer(found, rows, bound, bound.finite(), False)]):
                # In a fan no characteristic starts smoothly on g, and the descent's value stands.
                end, done = self._shoot(shooter, x[rows], found.gradient[rows], t[rows])
                done &= sign * (end.action - found.value[rows]) < 1e-5 * (unit + end.action.abs())
                found.accept(rows, end, done, True)
        elif len(rows):
            rows = (is_promising & trial.action.isfinite()).nonzero()[:, 0]
            tries = [(rows, self._along(trial.take(rows), shooter.segments))] if len(rows) else []
            every = torch.arange(len(x), device=x.device)
            for p in guesses[1:]:
                tries.append((every, shooter.guess(lambda *at: self._fit(*at)[1], x, p, t)))
            if tries and self._shoots:  # in one batch, since the slowest point sets the time
                index, z = concatenated(tries)
                ends, done = shooter.solve(z, t[index])
                for part in torch.arange(len(z), device=x.device).split([len(r) for r, _ in tries]):
                    self._offer(found, index[part], ends.take(part), done[part], True)
            # A trial path that is clearly better, and could not be made exact, leaves u in doubt.
            doubt = trial.action < sign * found.value - 5 * _PROMISING * (unit + trial.action.abs())
            doubt &= not self.problem.hamiltonian.breaks  # its steps may have missed a pulse
            # So does a characteristic that is far worse than the fit.
            excess = sign * (found.value - self._fit(x, t)[0])
            doubt |= (excess > 5 * _PROMISING * (unit + found.value.abs())) & at_kinks
            found = replace(found, converged=found.converged & ~doubt, known=found.known & ~doubt)
        if at_kinks and not (
            self.problem.form.has_straight_paths or self.problem.hamiltonian.breaks
        ):
            self._search_on(found, x, t, trial, shooter)
        # A sweep's estimate of u is only better than ψ, so a smaller gain may be its own error.
        margin = (own.value - self._fit(x, t)[0]).abs().clamp(min=_BETTER * unit)
        beaten = (sign * (own.value - found.value) > margin) | ~found.known
        return found, own.known & beaten

    def _search_on(
        self, found: Found, x: Tensor, t: Tensor, trial: TrialPaths, shooter: MultipleShooting
    ) -> None:
        """Where ψ, its rollout or the `trial` path claims less action than has been found.

        Shooting misses a very unstable path, such as one that grazes a fast layer. A descent on the
        whole path does not, and its action bounds u even if it cannot be made exact.
        """
        sign, search = self._sign, self.search.with_hamiltonian(self._scheme.H)
        margin = _BETTER * search.action_unit
        rollout = search.following(lambda *at: sign * self._fit(*at)[1], x, t)
        least = rollout.action.minimum(trial.action).minimum(sign * self._fit(x, t)[0])
        rows = ((least < sign * found.value - margin) | ~found.known).nonzero()[:, 0]
        if not len(rows) or is_overdue():
            return
        one, other = (
            search.judged(self._guide.polished(paths.take(rows))) for paths in (rollout, trial)
        )
        best = one.where(one.action <= other.action, other)
        bound = State(x[rows], sign * best.arrival, sign * best.action)
        gain = sign * found.value[rows] - best.action
        # Where u is in doubt, two descents that agree settle it.
        is_settled = (
            ~found.known[rows] & (gain > -margin) & ((one.action - other.action).abs() < margin)
        )
        wins = (
            bound.finite() & (gain < _RUNAWAY * search.action_unit) & ((gain > margin) | is_settled)
        )
        found.accept(rows, bound, wins, False)
        if self._shoots and wins.any():
            rows, best = rows[wins], best.take(wins)
            end, done = shooter.solve(self._along(best, shooter.segments), t[rows])
            found.accept(rows, end, done & (sign * end.action < best.action + 0.1 * margin), True)

    def _offer(
        self, found: Found, rows: Tensor, end: State, is_sound: Tensor, is_exact: bool
    ) -> Tensor:
        """Let paths to these rows replace the worse ones in `found`. Returns which did."""
        unit = self.search.action_unit
        gain = self._sign * (found.value[rows] - end.action)
        # A characteristic is exact, so a descent must beat it by more than its own error.
        margin = 0 if is_exact else 1e-5 * (unit + end.action.abs())
        wins = is_sound & (gain < _RUNAWAY * unit) & ((gain > margin) | ~found.known[rows])
        found.accept(rows, end, wins, is_exact)
        return wins

    def _along(self, trial: TrialPaths, segments: int) -> Tensor:
        """Newton's unknowns (n, segments + 1, 2d) on these paths."""
        ends = (trial.at(trial.t * j / segments) for j in range(segments + 1))
        return torch.stack([torch.cat([x, self._sign * p], -1) for x, p in ends], 1)

    @functools.cached_property
    def _scheme(self) -> SemiLagrangian:
        problem = self.search.problem
        H = rounded_if_cornered(problem)
        steps = 1 if self.search.steps == 1 else 24
        H.only.compile()
        return SemiLagrangian(H, problem.initial, 0.0, Euler() if steps == 1 else RK4(), steps)

    def _descended(self, x: Tensor, t: Tensor, starts: list[Tensor]) -> State:
        scheme = self._scheme
        starts = [*starts, scheme.earlier(x)[1], torch.zeros_like(x)]
        end = scheme.least(x, starts, t, iterations=90 if scheme.steps == 1 else 15)
        action, H = end.action, scheme.H
        if H.breaks or not (scheme.steps == 1 or self.problem.switches):
            # A descent exploits the errors of its fixed steps, which may even miss a pulse.
            foot = flow(H, end._replace(action=0 * t), t, 0.0, _SHOOTING / 100, HASTY.steps)
            action = scheme.earlier(foot.x)[0] - foot.action
            action = action if H.breaks else action.where(action.isfinite(), end.action)
        return State(x, self._sign * end.p, self._sign * action)
