"""The reference after policy iteration: rollouts of ψ, optimised by successive approximations."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.streams import stream
from hjdc.base.workers import chunks, in_batches
from hjdc.checking import Found, Reference
from hjdc.methods.policy_iteration.lqr.rests import other_rests
from hjdc.methods.policy_iteration.rollouts.closed_loop import loop_of, tolerance_for
from hjdc.methods.policy_iteration.rollouts.optimisation import (
    ROUGH_TOLERANCE,
    SuccessiveApproximation,
    is_shared,
    path_batches,
)
from hjdc.methods.policy_iteration.rollouts.records import Rollouts
from hjdc.methods.policy_iteration.rollouts.settling import creeping, node_values
from hjdc.model import Field
from hjdc.ode import length

_NO_GAIN = 5e-3  # of the usual cost, times the fit's relative error
_SOFTENED = 2e-4  # the least tolerance that is then sought
_CREEPING_GAIN = 0.2  # of the cost: `node_values` leaves so much out of a path that creeps


class OptimisationReference(Reference):
    description = "optimised paths"
    failure = (
        "From there the closed loop blows up, does not settle or could not be optimised. Try a "
        "larger train.effort, or a smaller region."
    )

    def __init__(self, problem: Prepared, fit: Field, accuracy: float) -> None:
        self.loop, self._accuracy = loop_of(problem, fit), accuracy
        self.problem = self.loop.problem
        if problem.infinite_horizon:  # a search of its own, which shares no start with the solver's
            rests = other_rests(self.problem, self.loop.rest, stream(0, "other rests"))
            self.loop.rests = rests.with_idleness()
        self._precise = copy.copy(self.loop)
        self._precise.fit = fit.in_float64()

    def _optimiser(self, tolerance: float | None) -> SuccessiveApproximation:
        if tolerance is None:
            return SuccessiveApproximation(
                self.loop, min(tolerance_for(self._accuracy), 6e-3), 1000
            )
        return SuccessiveApproximation(self._precise, min(tolerance_for(tolerance), 1e-3), 6000)

    def _in_reach(self, tolerance: float | None) -> float | None:
        """A softened problem tells u only roughly, however well its own paths are found."""
        return tolerance and (max(tolerance, _SOFTENED) if self.loop.added_cost else tolerance)

    def _polished(
        self,
        paths: Rollouts,
        gradient: Tensor,
        tolerance: float | None,
        is_first: bool = False,
    ) -> Found:
        """`gradient` is the fit's. With no tolerance, its error need only be told to a tenth."""
        optimiser, scales = self._optimiser(tolerance), self.loop.scales
        if tolerance:  # rough sweeps come as near as they can

            def is_near(rows: Tensor, new: Rollouts, change: Tensor) -> Tensor:
                return length(change / scales.momentum) < 1e-4

            paths = self._optimiser(None).improved(paths, 10, is_near)[0]
            paths = optimiser.again(paths, 0 * paths.t)
        fine = tolerance or self._accuracy

        def is_done(rows: Tensor, new: Rollouts, change: Tensor) -> Tensor:
            costate = new.start.costate / scales.momentum
            size = scales.size_of(new.cost)
            error = length(costate - gradient[rows] / scales.momentum)
            allowed = 10 * fine * (0.1 + length(costate))
            if not tolerance:
                allowed = 0.3 * error + fine * (1 + length(costate))
            is_least = optimiser.gain(new) < fine * size
            return is_least & (length(change / scales.momentum) < allowed)

        # A path with almost nothing left to gain needs no sweep: its costate is then far better
        # than the fit that it is to score.
        error = length((paths.start.costate - gradient) / scales.momentum)
        # In a linear loop, what is left is the noise of the steps.
        share = 1 if self.problem.is_quadratic else _NO_GAIN
        done = optimiser.gain(paths) < share * (error + fine) * paths.cost.abs().clamp(
            min=scales.cost
        )
        if is_first:  # sweeps do little for a path that creeps
            done |= creeping(self.problem, paths)
        paths, done = optimiser.improved(paths, 5 if is_first else 10, is_done, done & is_first)
        # A path that cannot gain much more tells u well enough, if not to the tolerance.
        size, start = scales.size_of(paths.cost), paths.start
        creeps = creeping(self.problem, paths)
        gap = (self.loop.fit(start.x, paths.t)[0] - start.value).abs()
        negligible = (10 * self._accuracy * size).maximum(0.5 * gap)
        negligible = negligible.where(~creeps, _CREEPING_GAIN * size)
        done &= ~(creeps & is_first)
        known = paths.finished & (done | (optimiser.gain(paths) < negligible))
        known &= start.costate.isfinite().all(-1)
        bias = self.loop.bias(paths)
        done &= self.loop.added_cost is None
        value = node_values(self.problem, paths)[paths.first] - bias
        return Found(value.where(paths.finished, math.inf), start.costate, done & known, known)

    def _in_batches(self, work: Callable[[slice], Found], n: int, copies: int = 1) -> Found:
        problem = self.loop.problem
        size = math.ceil(path_batches(n * copies, problem.dim)[0].stop / copies)
        return in_batches(work, chunks(n, 1, size), is_shared(problem))

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        value, gradient = self.loop.fit(x, t)
        tolerance = self._in_reach(tolerance)

        def work(part: slice) -> Found:
            paths = self._optimiser(None)(x[part], t[part])
            return self._polished(paths, gradient[part], tolerance, not tolerance)

        found = self._in_batches(work, len(x))
        # A path that could not be made optimal still bounds u from above.
        value = found.value.where(found.known | (found.value < value), value)
        gradient = found.gradient.where(found.known[:, None], gradient)
        return replace(found, value=value, gradient=gradient)

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        if self.problem.is_quadratic:  # then there is one optimum
            return own, t < 0
        tolerance = self._in_reach(tolerance)
        few = slice(None, None, 1 + len(x) // 16)
        usual = self.loop.rollout(x[few], t[few], ROUGH_TOLERANCE, 400).sizes.double().quantile(0.8)
        pairs = 1 + at_kinks
        rough = self._optimiser(None).rough(int(usual))
        threshold = rough.threshold(own.value).where(own.known, math.inf)

        def work(part: slice) -> Found:
            others = rough.multistart(
                x[part], t[part], own.value[part], pairs, sweeps=2 + at_kinks, seed=part.start
            )
            found = own.take(part).clone()
            rows = (others.cost - self.loop.bias(others) < threshold[part]).nonzero()[:, 0]
            if len(rows):
                other = self._polished(others.take(rows), found.gradient[rows], tolerance)
                # A path that is clearly better leaves u unknown, if it cannot be made optimal.
                wins = (other.value < threshold[part][rows]) & (other.known | found.known[rows])
                found.put(rows[wins], other.take(wins))
            return found

        found = self._in_batches(work, len(x), 2 * pairs)
        return found, own.known & (found.value < threshold)
