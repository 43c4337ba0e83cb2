"""The record of rollouts in which each path takes steps of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.base.workers import concatenated
from hjdc.ode import Rows
from hjdc.paths import Status


@dataclass
class Nodes(Rows):
    """A path of K steps has 2K + 1 rows: the ends and the middles of its steps."""

    elapsed: Tensor
    x: Tensor
    p: Tensor  # what the law acted on: ∇ψ + shift
    shift: Tensor
    running: Tensor  # the running cost
    value: Tensor  # the cost from here on
    costate: Tensor  # its gradient, once `with_costate` has found it


@dataclass
class Rollouts:
    """n paths in adaptive steps, stored end to end. Each starts with its t (n,) to go."""

    nodes: Nodes
    sizes: Tensor  # (n,), the rows of each
    t: Tensor
    status: Tensor  # see `Status`
    laws: Tensor  # the number of the regulator that each follows, or −1 for ψ

    def __post_init__(self) -> None:
        self.finished = self.status == Status.FOUND
        self.last = self.sizes.cumsum(0) - 1
        self.first = self.last - self.sizes + 1
        self.owner = torch.repeat_interleave(self.sizes)
        self.place = torch.arange(len(self.owner), device=self.t.device) - self.first[self.owner]
        self._starts = ((self.place % 2 == 0) & (self.place < self.sizes[self.owner] - 1)).nonzero()
        self._keys = self._key(self.owner, self.nodes.elapsed)[self._starts[:, 0]]

    @property
    def start(self) -> Nodes:
        return self.nodes.take(self.first)

    @property
    def cost(self) -> Tensor:
        """Infinite for a path that was given up."""
        return self.nodes.value[self.first].where(self.finished, torch.inf).nan_to_num(torch.inf)

    def take(self, paths: Tensor) -> "Rollouts":
        """By indices."""
        sizes = self.sizes[paths]
        offsets = (self.first[paths] - sizes.cumsum(0) + sizes).repeat_interleave(sizes)
        rows = offsets + torch.arange(len(offsets), device=sizes.device)
        rest = (part[paths] for part in (self.t, self.status, self.laws))
        return Rollouts(self.nodes.take(rows), sizes, *rest)

    def replaced(self, paths: Tensor, others: "Rollouts") -> "Rollouts":
        index = torch.arange(len(self.t), device=paths.device)
        index[paths] = len(self.t) + torch.arange(len(paths), device=paths.device)
        nodes = concatenated([self.nodes, others.nodes])
        rest = concatenated([(own.sizes, own.t, own.status, own.laws) for own in (self, others)])
        return Rollouts(nodes, *rest).take(index)

    def total(self, values: Tensor) -> Tensor:
        """Each path's sum (n,) of a number for each node."""
        return torch.zeros_like(self.t).index_add(0, self.owner, values)

    @property
    def durations(self) -> Tensor:
        """The time that each node stands for."""
        gaps = self.nodes.elapsed.diff().where(self.place[1:] > 0, 0)
        return (torch.nn.functional.pad(gaps, (1, 0)) + torch.nn.functional.pad(gaps, (0, 1))) / 2

    def line_integrals(self) -> Tensor:
        """−∫ costate·dx from each node to the end of its path."""
        x, p = self.nodes.x, self.nodes.costate
        first = self._starts[:, 0]

        def trapezoid(a: Tensor, b: Tensor) -> Tensor:
            return ((p[a] + p[b]) * (x[a] - x[b])).sum(-1).nan_to_num(0, 0, 0) / 2

        halves = trapezoid(first, first + 1), trapezoid(first + 1, first + 2)
        richardson = (halves[0] + halves[1] - trapezoid(first, first + 2)) / 6
        pieces = torch.zeros_like(self.nodes.value)
        pieces[first], pieces[first + 1] = halves[0] + richardson, halves[1] + richardson
        pieces = pieces.where(self.finished[self.owner], 0)  # a lost path would drown the sums
        so_far = pieces.cumsum(0)
        return so_far[self.last][self.owner] - so_far + pieces

    def _key(self, paths: Tensor, elapsed: Tensor) -> Tensor:
        length = self.nodes.elapsed[self.last][paths] + 1e-300
        return 2 * paths + (elapsed / length).clamp(0, 1).sqrt()  # the root parts the first steps

    def at(self, values: Tensor, paths: Tensor, elapsed: Tensor) -> Tensor:
        """Values (rows, k) of the nodes, at a time on each of some paths: a parabola per step."""
        if not len(self._keys):
            return values[self.first[paths]]
        step = torch.searchsorted(self._keys, self._key(paths, elapsed), right=True) - 1
        rows = [(self._starts[step.clamp(min=0), 0] + i) for i in range(3)]
        rows = [row.where(self.sizes[paths] > 1, self.first[paths]) for row in rows]
        before, after = self.nodes.elapsed[rows[0]], self.nodes.elapsed[rows[2]]
        s = ((elapsed - before) / (after - before + 1e-300)).clamp(0, 1)[:, None]
        a, b, c = (values[row] for row in rows)
        return a + s * (4 * b - 3 * a - c + s * (2 * (a + c) - 4 * b))
