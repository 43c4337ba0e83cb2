"""The action in place of a window's network, in torch and in CasADi."""

import functools
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hjdc.analysis import probe_points
from hjdc.base.workers import concatenated
from hjdc.functions import Expression, casadi, symbolic, trace
from hjdc.methods.action.chord import (
    STRETCHES,
    TORCH,
    Algebra,
    Chord,
    Iterate,
    Linearisation,
    Mesh,
    middle_of,
    stretch_of,
    stretch_starts,
)
from hjdc.model import Window, switched
from hjdc.problem import Problem

_NUMBERS, _LEAST_ROWS = 2**17, 128  # at once: more would outgrow the cache
_WILD = 0.05  # of ∇ψ: a last step above this is always flagged
_UNUSUAL = 100  # times the usual error
_USUAL_CALLS = 24  # of H, in a query


@dataclass(kw_only=True)
class ActionWindow(Window):
    """Its network is silent. The frame and the support only say where it has been tried."""

    problem: Problem
    linear: Linearisation
    nodes: int
    steps: int
    error: float = 0.0  # on held-out points
    _sweeps: dict[int, list[Tensor]] = field(default_factory=dict, init=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_programs"} | {"_sweeps": {}}

    @functools.cached_property
    def _probe(self) -> tuple[Tensor, ...]:
        return tuple(v[:64] for v in probe_points(self.problem, self.linear.unit.device))

    @functools.cached_property
    def _programs(self) -> Any:
        """Records of what autograd does, which keep a graph and can be exported."""
        H, x = self.problem.hamiltonian, self._probe[0]
        return trace(H.derivatives, *self._probe).program(), trace(
            self.problem.initial, x
        ).program()

    @property
    def mesh(self) -> Mesh:
        return Mesh.of(self.nodes, self.linear.unit.device)

    @property
    def dearness(self) -> float:
        """Of a test point, at least 1. In a region, shooting asks for ψ at each of its segments."""
        return max(self.nodes * self.steps / _USUAL_CALLS, 1) if self.problem.region else 1

    def sweep(self, stretch: int) -> list[Tensor]:
        if stretch not in self._sweeps:
            self._sweeps[stretch] = self.linear.sweep(
                middle_of(stretch, self.frame.end) * self.mesh.nodes
            )
        return self._sweeps[stretch]

    def iterates(self, x: Tensor, t: Tensor, sweep: Any) -> list[Iterate]:
        """For times (n,) within one stretch."""
        (derivatives, initial), d = self._programs, x.shape[1]
        times = (self.mesh.nodes[:, None] * t).reshape(-1)

        def flow(X: Tensor, P: Tensor) -> list[Tensor]:
            found = derivatives(X.reshape(-1, d), P.reshape(-1, d), times)
            return [
                v.reshape(self.nodes, -1, size) for v, size in zip(found, (1, d, d), strict=True)
            ]

        def start(y: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = initial(y)
            return value[:, None], gradient

        return Chord(TORCH, self.mesh, self.linear, sweep, flow, start).iterates(
            x, t[:, None], self.steps
        )

    def _answers(self, x: Tensor, t: Tensor) -> list[Tensor]:
        """ψ, ∇ψ and the size of the last step."""
        t = t.expand(len(x))
        owner, order = stretch_of(t, self.frame.end).sort(stable=True)
        size, found = (
            max(_NUMBERS // (self.nodes * x.shape[1]), _LEAST_ROWS),
            [(t[:0], x[:0], t[:0])],
        )
        for stretch in owner.unique().tolist():
            for rows in order[owner == stretch].split(size):
                value, gradient, change, *_ = self.iterates(x[rows], t[rows], self.sweep(stretch))[
                    -1
                ]
                found.append((value[:, 0], gradient, change[:, 0].detach().sqrt()))
        return [whole[order.argsort()] for whole in concatenated(found)]

    def __call__(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, _ = self._answers(x, t)
        return value, gradient

    def extrapolates(self, x: Tensor, t: Tensor) -> Tensor:
        is_settled = self._answers(x, t)[2] <= min(_UNUSUAL * self.error + 1e-6, _WILD)
        return super().extrapolates(x, t) | ~is_settled

    def expression(self, x: Expression, t: Expression) -> tuple[Expression, Expression]:
        """ψ and ∇ψ at a column x."""
        H, examples, count = self.problem.hamiltonian, self._probe, self.nodes
        derivatives = symbolic("H", lambda *at: torch.column_stack(H.derivatives(*at)), *examples)
        initial = symbolic("g", lambda y: torch.column_stack(self.problem.initial(y)), examples[0])
        y, time, d = casadi.MX.sym("x", x.numel()), casadi.MX.sym("t"), x.numel()

        def constant(tensor: Tensor) -> Expression:
            return casadi.DM(torch.atleast_2d(tensor).cpu().double().numpy())

        def flow(X: Expression, P: Expression) -> Any:
            found = derivatives.map(count)(X.T, P.T, time * constant(self.mesh.nodes))
            return casadi.horzsplit(found.T, [0, 1, 1 + d, 1 + 2 * d])

        algebra = Algebra(
            mix=lambda matrix, rows: constant(matrix) @ rows,
            stack=casadi.vcat,
            total=casadi.sum2,
            times=casadi.mtimes,
            where=casadi.if_else,
            constant=constant,
        )
        cases = []
        for stretch in range(STRETCHES):
            sweep = [[casadi.MX(constant(matrix)) for matrix in own] for own in self.sweep(stretch)]
            chord = Chord(
                algebra,
                self.mesh,
                self.linear,
                sweep,
                flow,
                lambda row: casadi.horzsplit(initial(row.T).T, [0, 1, 1 + d]),
            )
            value, gradient, *_ = chord.iterates(y.T, time, self.steps)[-1]
            cases.append(casadi.Function("action", [time, y], [value, gradient.T]))
        T = self.frame.end
        return tuple(switched(cases, stretch_starts(T), t, x))
