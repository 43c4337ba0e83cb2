"""u and ∇u at the starts of a window, from rollouts that end on the fit of an earlier one.

In a window's first pass, a rollout follows the policy of the window before. From then on it follows
the window's own draft. With a local network it then goes on through all earlier windows, since the
same offset in each of the terms would add up.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.analysis import wanted_points
from hjdc.base.ranks import ALONE, Ranks
from hjdc.base.streams import stream
from hjdc.base.workers import concatenated
from hjdc.methods.value_iteration import tuning
from hjdc.methods.value_iteration.deviations import with_deviations
from hjdc.methods.value_iteration.plan import ValuePlan
from hjdc.methods.value_iteration.rollouts.simulator import Simulator
from hjdc.methods.value_iteration.starts import beside_misses, window_starts
from hjdc.model import Transform
from hjdc.ode import Fitted

_STEP_TRIALS = 256  # rollouts that are repeated in half steps


class Labels(NamedTuple):
    x: Tensor
    t: Tensor
    value: Tensor
    gradient: Tensor  # NaN where the rollout's inputs are not the best for it, so that it is not ∇u
    miss: Tensor  # by how much the policy's own ψ misses the value


@dataclass
class Labeller:
    """For window k. Its rollouts end at the start of window `first`, on the `ending` or on g."""

    simulator: Simulator
    plan: ValuePlan
    transform: Transform
    k: int
    first: int
    policy: Fitted
    ending: Fitted | None
    has_draft: bool
    steps: int  # through one window

    def drawn(self, n: int, seed: int, held: int = 0, ranks: Ranks = ALONE) -> Labels:
        """At n starts, and then at further ones to be `held` out, which lead to no others."""
        follows_up = self.has_draft and not self.plan.is_local
        further = round(tuning.BESIDE_MISSES * n) * follows_up
        starts = window_starts(
            self.simulator, self.plan, self.policy, self.k, n - further + held, seed
        )
        found = self.at(*starts, seed, ranks)
        if not further:
            return found
        x, t, _, _, miss = (part[: n - further] for part in found)
        starts = beside_misses(self.simulator, x, t, miss, further, seed)
        return concatenated([self.at(*starts, stream(seed, "further"), ranks), found])

    def at(self, x: Tensor, t: Tensor, seed: int, ranks: Ranks = ALONE) -> Labels:
        simulator, policy, ending = self.simulator, self.policy, self.ending
        end, steps = self._end_and_steps()
        hold = math.ceil(self.steps * (tuning.DEVIATION_HOLD if self.has_draft else 1))
        # Among a local network's many inputs, no deviation is better in all, and some always lag.
        is_dense = not self.plan.is_local

        def batch(rows: slice) -> tuple[Tensor, ...]:
            path = simulator.rollout(policy, x[rows], t[rows], end, steps)
            if is_dense:
                path = with_deviations(simulator, policy, path, ending, hold, seed + rows.start)
            value, gradient = simulator.outcome_and_gradient(path, ending, is_strict=is_dense)
            return value, gradient, self._gap(value, policy(x[rows], t[rows])[0])

        batches = simulator.batches(len(x), steps)
        found = ranks.in_batches(batch, batches, simulator.problem.is_traced)
        return Labels(x, t, *(tensor.to(x.device) for tensor in found))

    def _end_and_steps(self) -> tuple[float, int]:
        """Of a whole rollout."""
        return self.plan.edges[self.first], self.steps * (1 + self.k - self.first)

    def _gap(self, one: Tensor, other: Tensor) -> Tensor:
        """In the network's units, but for what the floor hides."""
        one, other = (self.transform.compressed(self.transform.floored(v)) for v in (one, other))
        return (one - other).abs()

    def needs_finer_steps(self, seed: int) -> bool:
        """Whether halving them moves the labels much, beside what the draft misses them by."""
        simulator, start = self.simulator, self.plan.edges[self.k + 1]
        end, steps = self._end_and_steps()
        t = torch.full((_STEP_TRIALS,), start, dtype=torch.float64, device=self.plan.device)
        x = wanted_points(simulator.problem, t, stream(seed, "steps"))
        usual, finer = (
            simulator.outcome(simulator.rollout(self.policy, x, t, end, count), self.ending)
            for count in (steps, 2 * steps)
        )
        change, miss = (self._gap(finer, v).nanmean() for v in (usual, self.policy(x, t)[0]))
        return bool(change > tuning.STEP_ERROR * miss)
