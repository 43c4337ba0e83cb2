"""A side's best response: the inputs that do best against the other side's feedback law.

A strategy (S, n, m) gives a side's inputs at each step, and is NaN where it follows the policy.
Every start meets the same family of them:

1. the policy;
2. each constant corner of the limits, or a sample if there are many;
3. a random switching between corners;
4. the best of these, improved in rounds: by a conditional gradient step along the adjoint, and by
   holding a random corner for a while. Each trial is rolled out against the other side's law.

The random numbers depend on the start alone, so a start gets the same answer in any batch.
"""

import math

import torch
from torch import Tensor

from hjdc.methods.value_iteration.rollouts.sides import Side
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.ode import Fitted

_SOME_CORNERS = 4  # are tried, of a side that has many
_SHORTEST_HOLD = 3  # steps, on average, between two random switches
_SHORTEST_SPLICE = 0.05  # of the time up to the node that decides the outcome
# A deviation holds a corner between the first two of these shares of the time to go, and then the
# opposite corner until the third. Each is tried both ways round.
_DEVIATIONS = ((0.0, 0.12, 0.12), (0.0, 0.35, 0.35), (0.3, 0.6, 0.6), (0.0, 0.4, 1.0))


class Responses:
    """Of one side, from x (n, d) with t (n,) to go. `best` holds the best paths so far."""

    def __init__(
        self, simulator: Simulator, fit: Fitted, side: Side, x: Tensor, t: Tensor, steps: int
    ) -> None:
        self.simulator, self.fit, self.side, self.steps = simulator, fit, side, steps
        self.x, self.t = x, t
        self._corner = simulator.choices.corner
        self._every = torch.arange(len(x), device=x.device)
        self._generator = torch.Generator().manual_seed(0)
        self._shares = (torch.arange(steps).to(x)[:, None, None] + 0.5) / steps
        self._rate = torch.ones_like(t)  # of the next conditional gradient step
        self.best = simulator.rollout(fit, x, t, 0.0, steps)
        self.outcome = simulator.outcome(self.best)
        self._strategy = torch.full_like(self.best.inputs, math.nan)

    def _uniform(self, size: int) -> Tensor:
        """(n, size) numbers in [0, 1), from the late digits of each start."""
        mixing = torch.randn(self.x.shape[1] + 1, size, generator=self._generator).to(self.x)
        return (1e3 * (self.x / self.simulator.width @ mixing[1:] + mixing[0])) % 1

    def _random_direction(self) -> Tensor:
        return 1 - 2 * self._uniform(len(self.side.inputs))

    def offer(self, strategies: list[Tensor], rows: Tensor | None = None) -> Tensor:
        """Try these for some rows, and keep what gains. Returns where each of them did."""
        simulator, rows = self.simulator, self._every if rows is None else rows
        shape = (self.steps, len(rows), len(self.side.inputs))
        tried = torch.cat([strategy.expand(shape) for strategy in strategies], 1)
        tried = tried.where(self.side.inputs, math.nan)
        starts = rows.repeat(len(strategies))

        def override(i: int, _: Tensor, asked: Tensor) -> Tensor:
            return asked.where(tried[i].isnan(), tried[i])

        paths = simulator.rollout(
            self.fit, self.x[starts], self.t[starts], 0.0, self.steps, override
        )
        outcomes = simulator.outcome(paths)
        gains = (self.side.sign * (outcomes - self.outcome[starts])).view(len(strategies), -1)
        greatest, which = gains.nan_to_num(-math.inf).max(0)
        wins = greatest > 0
        picks = (which * len(rows) + self._every[: len(rows)])[wins]
        self.best.put(rows[wins], paths.take(picks))
        self.outcome[rows[wins]] = outcomes[picks]
        self._strategy[:, rows[wins]] = tried[:, picks]
        return gains > 0

    def corners(self) -> list[Tensor]:
        directions = self.side.corners
        if directions is None:
            ones = torch.ones_like(self.side.inputs, dtype=self.x.dtype)
            others = [self._random_direction() for _ in range(_SOME_CORNERS - 2)]
            return list(map(self._corner, [-ones, ones, *others]))
        return list(self._corner(directions))

    def switching(self) -> Tensor:
        """Each input is a square wave, with a period and a phase of its own."""
        m = len(self.side.inputs)
        switches = max(self.steps / _SHORTEST_HOLD, 2) ** self._uniform(m)
        return self._corner((math.pi * (self._shares * switches + 2 * self._uniform(m))).sin())

    def deviations(self) -> list[Tensor]:
        """Short ones, after which the side follows the policy again."""
        j = torch.arange(len(self.side.inputs), device=self.x.device)
        ends = (j >= 0, j % 2 == 0, j % 4 < 2, j >= 0)
        found = []
        for is_high, (start, turn, end) in zip(ends, _DEVIATIONS, strict=True):
            acts = (start <= self._shares) & (self._shares <= end + 0.5 / self.steps)
            for first in (is_high, ~is_high):
                direction = 2 * (first ^ (self._shares > turn)).to(self.x) - 1
                found.append(self._corner(direction).where(acts, math.nan))
        return found

    def improve(self, rows: Tensor | None = None) -> None:
        """One round."""
        rows = self._every if rows is None else rows
        corner, (start, length) = (
            self._random_direction()[rows],
            self._uniform(2)[rows].T[..., None],
        )
        if not len(rows):
            return
        path = self.best.take(rows)
        _, p, node = self.simulator.costates(path)
        at = (path.states[:-1], (p[1:] + p[:-1]) / 2, path.times[:-1])
        wanted = self.simulator.inputs(*(v.flatten(0, 1) for v in at)).view_as(path.inputs)
        decided = node[:, None] / self.steps
        stepped = path.inputs.lerp(wanted, self._rate[rows, None])
        stepped = stepped.where(self._shares < decided, self._strategy[:, rows])
        start = (1.3 * start - 0.3).clamp(min=0) * decided
        end = start + _SHORTEST_SPLICE**length * decided.clamp(min=0.2)
        is_held = (start <= self._shares) & (self._shares <= end)
        spliced = self._corner(corner).where(is_held, self._strategy[:, rows])
        has_gained = self.offer([stepped, spliced], rows)[0]
        self._rate[rows] = (self._rate[rows] * torch.where(has_gained, 1.5, 0.4)).clamp(max=1)
