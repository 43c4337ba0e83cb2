"""The reference for a switching system with one side and no bounds: rollouts, and shooting too.

Every path then bounds u, so the better of the two counts. Rollouts also follow paths that chatter,
and shooting is exact on those that do not.
"""

from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.checking import Found, ShootingReference
from hjdc.methods.value_iteration.rollouts.field import HeldField
from hjdc.methods.value_iteration.rollouts.reference import RolloutReference
from hjdc.methods.value_iteration.rollouts.sides import Side
from hjdc.paths import Trajectory

_SLACK = 5e-3  # of u's spread: a rollout's own error may make it seem this much better


class CombinedReference(RolloutReference):
    description = "rollouts, their deviations and a multistart search"

    def __init__(self, problem: Prepared, fit: HeldField, accuracy: float) -> None:
        super().__init__(problem, fit)
        self._shooting = ShootingReference(problem, fit, accuracy)
        self._sign = self.simulator.sides[0].sign
        self._network, self.fit = self.fit, self._ending_on_g

    def _ending_on_g(self, x: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        """ψ, less its known error at t = 0 over the last step: it rounds off the tips of g."""
        value, gradient = self._network(x, t)
        if (is_late := t < self.step).any():
            error = self._network(x, 0 * t)[1] - self.problem.initial(x)[1]
            gradient = gradient - error * is_late[:, None]
        return value, gradient

    def nearest(self, x: Tensor, t: Tensor, tolerance: float | None = None) -> Found:
        found = super().nearest(x, t, tolerance)
        if tolerance:
            exact = self._shooting.nearest(x, t, tolerance)
            is_same = self._sign * (found.value - exact.value) < _SLACK * self.scale
            found.put(rows := exact.converged & is_same, exact.take(rows))
        return found

    def best(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """Held inputs follow another way only roughly, so to refine it is also shot."""
        found, beaten = super().best(x, t, own, tolerance, at_kinks)
        if tolerance:
            exact = self._shooting.best(x, t, own, tolerance, at_kinks)[0]
            wins = exact.known & (self._sign * (exact.value - found.value) > 0)
            found.put(wins, exact.take(wins))
            beaten |= self._sign * (found.value - own.value) > _SLACK * self.scale
        return found, beaten

    def deviation(
        self, x: Tensor, t: Tensor, steps: int, side: Side, is_thorough: bool
    ) -> Trajectory:
        """The path that a multistart search finds is tried too, with its momenta as the law."""
        simulator, best = self.simulator, super().deviation(x, t, steps, side, is_thorough)
        trial = self._shooting.trial(x, t)

        def momenta(y: Tensor, to_go: Tensor) -> tuple[Tensor, Tensor]:
            return to_go, -side.sign * trial.at(to_go)[1]  # the search is for −u if H is concave

        path = simulator.rollout(momenta, x, t, 0.0, steps)
        wins = side.sign * (simulator.outcome(path) - simulator.outcome(best)) > 0
        best.put(wins, path.take(wins))
        return best
