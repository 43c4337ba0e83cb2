"""The chord steps, for points in torch or for one point in CasADi."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

STRETCHES = 12  # of [0, T], each with a sweep of its own. They are shortest where t is small


class Mesh(NamedTuple):
    """K Lobatto nodes on [0, 1]."""

    nodes: Tensor
    weights: Tensor  # (1, K)
    integrals: Tensor  # (K − 1, K): of the polynomial through the nodes, from each to the next
    derivative: Tensor  # (K, K): of that polynomial at the nodes, times their weights

    @classmethod
    @functools.cache
    def of(cls, count: int, device: torch.device) -> "Mesh":
        s = np.concatenate([[-1], legendre.Legendre.basis(count - 1).deriv().roots(), [1]])
        basis = np.linalg.inv(legendre.legvander(s, count - 1))
        integrals = np.diff(legendre.legval(s, legendre.legint(basis)).T, axis=0) / 2
        weights = integrals.sum(0, keepdims=True)
        derivative = 2 * weights.T * legendre.legval(s, legendre.legder(basis)).T
        return cls(
            *(torch.tensor(v, device=device) for v in ((s + 1) / 2, weights, integrals, derivative))
        )


@dataclass
class Linearisation:
    """ż ≈ `rate` + `jacobian`·(z − `centre`) for z = (x, p), and ∇g ≈ `slope` + `hessian`·(x − x̄).

    Its fields are saved. `unit` holds the inverse sizes of p.
    """

    centre: Tensor
    rate: Tensor
    jacobian: Tensor
    slope: Tensor
    hessian: Tensor
    unit: Tensor

    def sweep(self, nodes: Tensor) -> list[Tensor]:
        """S, E and G for nodes at these times, by the trapezoidal rule.

        With p = Sx + β at a node, the next has βE for β; and x = Ex′ − Gβ, from the next x′.
        """
        d, dtype = len(self.slope), self.hessian.dtype
        one = torch.eye(2 * d).to(self.hessian)
        S, E, G = [self.hessian], list[Tensor](), list[Tensor]()
        for h in nodes.diff().to(dtype):
            before, after = one + h / 2 * self.jacobian, one - h / 2 * self.jacobian
            unknowns = torch.cat([before[:, :d] + before[:, d:] @ S[-1], -after[:, d:]], 1)
            found = torch.linalg.solve_ex(unknowns, torch.cat([after[:, :d], before[:, d:]], 1))[0]
            S, E, G = [*S, found[d:, :d].T], [*E, found[:d, :d]], [*G, found[:d, d:]]
        return [torch.stack(matrices) for matrices in (S, E, G)]


class Algebra(NamedTuple):
    """What torch and CasADi spell differently. An array has a row of points for each node."""

    mix: Callable[[Tensor, Any], Any]  # a constant matrix times the nodes
    stack: Callable[[list[Any]], Any]
    total: Callable[[Any], Any]  # over the coordinates, whose axis is kept
    times: Callable[[Any, Any], Any]  # a row times a matrix
    where: Callable[[Any, Any, Any], Any]
    constant: Callable[[Tensor], Any]


TORCH = Algebra(
    mix=lambda matrix, rows: torch.tensordot(matrix, rows, 1),
    stack=torch.stack,
    total=lambda rows: rows.sum(-1, True),
    times=lambda rows, matrix: (rows.to(matrix.dtype) @ matrix).double(),
    where=torch.where,
    constant=lambda tensor: tensor,
)


class Iterate(NamedTuple):
    value: Any
    gradient: Any
    change: Any  # the square of its last step, as a share of ∇ψ
    X: Any
    P: Any


@dataclass
class Chord:
    """`flow` gives H, ∂H/∂x and ∂H/∂p at all nodes, and `initial` gives g and ∇g."""

    algebra: Algebra
    mesh: Mesh
    linear: Linearisation
    sweep: Sequence[Any]  # S, E and G, each by node
    flow: Callable[[Any, Any], Sequence[Any]]
    initial: Callable[[Any], Sequence[Any]]

    def iterates(self, x: Any, t: Any, steps: int) -> list[Iterate]:
        """After each step the best so far, since steps that do not contract must do no harm."""
        (mix, stack, total, _, where, constant), linear, mesh = self.algebra, self.linear, self.mesh
        count, unit = len(mesh.nodes), constant(linear.unit)
        one = torch.eye(count).to(mesh.nodes)
        differences = one.diff(dim=0)

        def at_all_nodes(vector: Tensor) -> Any:
            return stack([constant(vector) + 0 * x] * count)

        X, P, velocity, force = (
            at_all_nodes(v) for z in (linear.centre, linear.rate) for v in z.chunk(2)
        )
        units = at_all_nodes(linear.unit)
        slope, found = constant(linear.slope), list[Iterate]()
        for step in range(steps + 1):
            if step:  # the first is that of the linearised problem
                (energy, H_x, velocity), (g, slope) = self.flow(X, P), self.initial(X[0, :])
                force = -H_x
                action = mix(one[:1] * 0 + 1, total(P * mix(mesh.derivative, X)))
                value = g + (action - t * mix(mesh.weights, energy))[0, :]
            defects = (
                mix(differences, Z) - t * mix(mesh.integrals, rate)
                for Z, rate in ((X, velocity), (P, force))
            )
            move, push = self._correction(x - X[-1, :], slope - P[0, :], *defects)
            X, P = X + move, P + push
            if step:
                sizes = total((P[-1, :] * unit) ** 2) + 1
                change = (
                    mix(mesh.weights / 2 + one[-1:] / 2, total((push * units) ** 2))[0, :] / sizes
                )
                now = (value, P[-1, :], change)
                if found:
                    is_better = change <= found[-1].change
                    now = tuple(
                        where(is_better, *pair) for pair in zip(now, found[-1], strict=False)
                    )
                found.append(Iterate(*now, X, P))
        return found

    def _correction(self, end: Any, start: Any, of_x: Any, of_p: Any) -> tuple[Any, Any]:
        """Of x and p at the nodes, from what is amiss at both ends and between two nodes.

        Half of each defect acts as a jump at the node before it, and half at the one after.
        """
        (mix, stack, _, times, *_), (S, E, G) = self.algebra, self.sweep
        count = len(self.mesh.nodes)
        halves = torch.eye(count).to(self.mesh.nodes)[:, :-1] / 2
        jump_x, jump_p = (mix(halves + halves.roll(1, 0), v) for v in (of_x, of_p))
        offsets: list[Any] = []
        for j in range(count):
            carried = times(offsets[-1], E[j - 1]) if j else start
            offsets.append(carried - jump_p[j, :] + times(jump_x[j, :], S[j]))
        moves = [end]
        for j in reversed(range(count - 1)):
            moves.insert(0, times(moves[0] + jump_x[j + 1, :], E[j].T) - times(offsets[j], G[j].T))
        pushes = [times(moves[j], S[j]) + offsets[j] for j in range(count)]
        return stack(moves) + mix(halves, of_x), stack(pushes) + mix(halves, of_p)


def stretch_starts(T: float) -> list[float]:
    return [T * (j / STRETCHES) ** 2 for j in range(STRETCHES)]


def stretch_of(t: Tensor, T: float) -> Tensor:
    return (t.detach()[:, None] >= t.new_tensor(stretch_starts(T)[1:])).sum(1)


def middle_of(stretch: int, T: float) -> float:
    return T * math.pow((stretch + 0.6) / STRETCHES, 2)
