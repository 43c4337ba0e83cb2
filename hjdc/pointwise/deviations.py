"""u of a game, by plays to the end in which either side may also leave the policy.

The outcome of a play is off only to second order in the error of ∇ψ, unless the policy takes the
wrong way. So each side also tries ways that owe nothing to ψ, while the other keeps to the policy.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hjdc.ode.state import Fitted
from hjdc.pointwise.reference import Found
from hjdc.pointwise.rollout import Side, Simulator, Trajectory

# A detour holds a corner of the limits over these shares of the time to go, and then the opposite
# corner until the third. Each is tried both ways round.
_DETOURS = ((0.0, 0.12, 0.12), (0.0, 0.35, 0.35), (0.3, 0.6, 0.6), (0.0, 0.4, 1.0))
TRIES = 2 * len(_DETOURS)
_FINEST = 4  # times the steps, to refine
# In units of u's spread: a gain that counts, and one for both sides that leaves u undecided.
_BETTER, _UNDECIDED = 5e-3, 5e-2


class RolloutReference:
    """`step` is the longest for which an input is held. x is (n, d) and t is (n,).

    The gradient may be NaN where the value is known.
    """

    can_search = True

    def __init__(self, simulator: Simulator, fit: Fitted, step: float) -> None:
        self.simulator, self.fit, self.step, game = simulator, fit, step, simulator.game
        x = simulator.problem.density.draw(512, seed=0).to(simulator.problem.device)
        self.scale = float(simulator.problem.initial(x)[0].std()) or 1.0
        # Corners with all inputs at the same end, with every other, and with every other pair.
        j = torch.arange(len(game.wishes))
        ends = torch.stack([j >= 0, j % 2 == 0, j % 4 < 2, j >= 0])
        self._corners = torch.cat([ends, ~ends]).to(x.device)
        self._shares = x.new_tensor(_DETOURS).repeat(2, 1)

    def steps(self, t: Tensor) -> int:
        return max(math.ceil(float(t.max()) / self.step - 1e-9), 1) if len(t) else 1

    def play(self, x: Tensor, t: Tensor, steps: int) -> Trajectory:
        return self.simulator.play(self.fit, x, t, 0.0, steps)

    def detour(self, x: Tensor, t: Tensor, steps: int, side: Side) -> Trajectory:
        """For each point, the detour that serves this side best."""
        simulator, n = self.simulator, len(x)
        low, high = simulator.game.limits.to(x)
        corners, shares = (v.repeat_interleave(n, 0) for v in (self._corners, self._shares))
        start, turn, end = (shares * steps).ceil().T[..., None]

        def meddler(i: int, _: Tensor, inputs: Tensor) -> Tensor:
            return high.where(corners ^ (i >= turn), low).where(
                side.inputs & (start <= i) & (i < end), inputs
            )

        path = simulator.play(self.fit, x.repeat(TRIES, 1), t.repeat(TRIES), 0.0, steps, meddler)
        gains = side.wish * simulator.outcomes(path)[0].view(TRIES, n)
        best = gains.nan_to_num(-math.inf).argmax(0) * n + torch.arange(n, device=x.device)
        return Trajectory(*(part[:, best] for part in path))

    def worst(self, x: Tensor, t: Tensor, steps: int) -> Trajectory:
        """The policy's control against the worst disturbance found."""
        path = self.play(x, t, steps)
        if len(self.simulator.sides) == 1:
            return path
        other = self.detour(x, t, steps, side := self.simulator.sides[1])
        gain = self.simulator.outcomes(other)[0] - self.simulator.outcomes(path)[0]
        wins = (side.wish * gain > 0)[:, None]
        return Trajectory(
            path.times,
            other.states.where(wins, path.states),
            other.inputs.where(wins, path.inputs),
        )

    def nearest(
        self, x: Tensor, t: Tensor, tolerance: float | None = None, fitted: Sequence[Tensor] = ()
    ) -> Found:
        """By the policy alone. It has `converged` if halving the steps changes u by so little."""

        def follow(rows: Tensor, steps: int) -> tuple[Tensor, ...]:
            steps *= _FINEST if tolerance else 1
            value, gradient = self.simulator.valued(
                self.play(x[rows], t[rows], 2 * steps), is_strict=True
            )
            if not tolerance:
                return value, gradient, value.isfinite()
            change = value - self.simulator.outcomes(self.play(x[rows], t[rows], steps))[0]
            return value, gradient, change.abs() <= tolerance * self.scale

        value, gradient, converged = self._by_time(follow, t, _FINEST if tolerance else 2)
        known, own = value.isfinite(), (fitted or self.fit(x, t))[0]
        return Found(
            value.where(known, own), gradient, converged & gradient.isfinite().all(-1), known
        )

    def least(
        self, x: Tensor, t: Tensor, own: Found, tolerance: float | None, at_kinks: bool
    ) -> tuple[Found, Tensor]:
        """`own`, or the detour that gains most over it; and where one does."""

        def challenge(rows: Tensor, steps: int) -> tuple[Tensor, ...]:
            simulator, start, mine = self.simulator, (x[rows], t[rows], steps), own.take(rows)
            value, gradient, gains = mine.value, mine.gradient, [0 * mine.value]
            rough = simulator.outcomes(self.play(*start))[0]
            for side in simulator.sides:
                other, slope = simulator.valued(self.detour(*start, side), is_strict=True)
                # The steps alone must not explain it.
                gain = (side.wish * (other - torch.stack([rough, mine.value]))).amin(0)
                gain = gain.where(gain > _BETTER * self.scale, 0)
                wins = gain > gains[-1]
                value, gradient = other.where(wins, value), slope.where(wins[:, None], gradient)
                gains.append(gain)
            return value, gradient, gains[-1].minimum(gains[-2]), gains[-1].maximum(gains[-2])

        value, gradient, lesser, greater = self._by_time(challenge, t, TRIES)
        known, beaten = own.known & (lesser < _UNDECIDED * self.scale), greater > 0
        return Found(value, gradient, own.converged & ~beaten, known), beaten

    def _by_time(
        self, function: Callable[[Tensor, int], tuple[Tensor, ...]], t: Tensor, tries: int
    ) -> list[Tensor]:
        """A function of some rows and their steps. Points of like times go together."""
        order = t.argsort()

        def piece(rows: slice) -> tuple[Tensor, ...]:
            return function(order[rows], self.steps(t[order[rows]]))

        found = self.simulator.in_pieces(piece, len(t), self.steps(t), tries)
        return [part[order.argsort()] for part in found]
