"""How paths end over an infinite horizon with no discount: they settle, or they creep."""

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.methods.policy_iteration.rollouts.records import Rollouts
from hjdc.problem import ENERGY

LONGEST = 200  # times T, that a rollout lasts
_CREEPING = 16  # times T, where an exponential approach to rest takes two to four
_MOST_SCALING, _BISECTIONS = 100.0, 30  # of a costate, to bring H to 0


def settles(problem: Prepared) -> bool:
    """Whether paths end once they cost no more, and not at a given time."""
    return problem.infinite_horizon and not problem.discount


class Tail:
    """Tells when a path's cost has died out, from stretches of time that double in length."""

    def __init__(self, T: float, negligible: Tensor, earliest: float) -> None:
        self._negligible, self._earliest = negligible, max(earliest, 2 * T)
        self.look_at = torch.full_like(negligible, T)  # the end of each path's present stretch
        self.is_over = torch.zeros_like(negligible, dtype=torch.bool)
        self._spent = torch.zeros_like(negligible)  # before that stretch
        self._last = torch.zeros_like(negligible)  # in the one before it

    def update(self, elapsed: Tensor, spent: Tensor) -> None:
        is_due, stretch = elapsed >= self.look_at, spent - self._spent
        # A cost that does not fall may go on to the end.
        rest = stretch.where(stretch < self._last / 2, LONGEST * stretch)
        self.is_over |= is_due & (rest <= self._negligible) & (elapsed >= self._earliest)
        self._last = stretch.where(is_due, self._last)
        self._spent = spent.where(is_due, self._spent)
        self.look_at = self.look_at * (1 + is_due)


def creeping(problem: Prepared, paths: Rollouts) -> Tensor:
    """The paths whose cost dies out late or never: they stall short of rest, or crawl to it."""
    return (paths.nodes.elapsed[paths.last] >= _CREEPING * problem.T) & settles(problem)


def node_values(problem: Prepared, paths: Rollouts) -> Tensor:
    """u at each node. A path that creeps costs more than u, which its costates tell better."""
    creeps = creeping(problem, paths)[paths.owner]
    if not creeps.any():
        return paths.nodes.value
    return paths.line_integrals().clamp(min=0).where(creeps, paths.nodes.value)


def with_zero_energy(problem: Prepared, paths: Rollouts, costate: Tensor, t: Tensor) -> Tensor:
    """Scaled so that H = 0, as on any optimal path, along those that creep.

    Their adjoint only repeats the policy, or halves its error, so that policy iteration would
    hardly advance.
    """
    rows = creeping(problem, paths)[paths.owner].nonzero()[:, 0]
    if not len(rows):
        return costate
    x, p, t = paths.nodes.x[rows], costate[rows], t[rows]

    def is_short(factor: Tensor) -> Tensor:
        return problem.hamiltonian.only((ENERGY,), x, factor[:, None] * p, t)[0] < 0

    factor, step = torch.full_like(t, 1 / _MOST_SCALING), _MOST_SCALING**2
    has_root = is_short(factor) & ~is_short(step * factor)
    for _ in range(_BISECTIONS):
        step = step**0.5
        factor = factor.where(~is_short(step * factor), step * factor)
    return costate.index_put((rows,), p * factor.where(has_root, 1)[:, None])
