"""A feedback law of its own beside ψ, for problems in which ∇ψ does not give the control.

A second network predicts the optimal path from (x, t). That prediction is corrected so that it
keeps the constraints, and its first control is applied.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.base.workers import chunks, in_parallel
from hjdc.functions import Expression, casadi, evaluated
from hjdc.methods.collocation.law.correction import PIECES, Correction, Prediction, edges
from hjdc.methods.collocation.law.prediction import decoder
from hjdc.methods.collocation.law.simulation import Simulated, simulated
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.paths import Guess
from hjdc.methods.collocation.program.scales import Scales
from hjdc.model import Frame, Network, last_layer, own_coordinates

_REPEATS = 12  # of the correction at most: an unstable system magnifies the errors of a prediction
_TOGETHER = 48  # rollouts: more leave a core idle, and fewer cost mostly Python's time
_UNREACHABLE = 3e-3  # of a constraint's scale


@dataclass
class Policy:
    """Its fields are saved. The outputs are offset + size·network(z, phase), in ψ's frame."""

    network: Network
    offset: np.ndarray
    size: np.ndarray
    scales: Scales
    horizon: float | None  # T, or None if that is infinite
    takes_time: bool  # a query must say its time
    lookahead: float | None  # the longest span of a prediction, if it need not reach the end
    substeps: int  # of RK4 in a piece, for the correction; 0 if there are no constraints
    steps: int  # of a rollout
    intervals: int  # of the mesh on which it was labelled


def network_inputs(frame: Frame, x: Tensor, t: Tensor) -> Tensor:
    return torch.cat([frame.whitened(frame.circles.lift(x), t), frame.phase(t)[:, None]], 1)


class Controller:
    """A policy at work. x is (n, d), and t (n,) is the time to go."""

    def __init__(self, equations: Equations, policy: Policy, frame: Frame) -> None:
        self.equations, self.policy, self._frame = equations, policy, frame
        self._lock = threading.Lock()

    def _predicted(self, x: Expression, t: Expression) -> Prediction:
        policy, frame = self.policy, self._frame
        inputs = own_coordinates(frame, x, frame.end if frame.stationary else t)
        matrix = policy.network.weights["last"][0].double().cpu().numpy() * policy.size
        outputs = casadi.DM(matrix.T) @ last_layer(policy.network, inputs) + policy.offset
        return Prediction(*decoder(self.equations, policy.scales, policy.lookahead)(outputs, x, t))

    @functools.cached_property
    def _correction(self) -> Correction:
        return Correction(self.equations, self.policy.scales, self.policy.substeps)

    def _symbols(self) -> list[Expression]:
        return [casadi.MX.sym("x", self.equations.dim), casadi.MX.sym("t")]

    @functools.cached_property
    def function(self) -> Expression:
        """Of x and t: the control, the span of the prediction, and whether constraints break."""
        prediction = self._predicted(*(at := self._symbols()))
        if self.policy.substeps:
            return casadi.Function("law", at, self._correction.first(*at, *prediction))
        control = self.equations.saturation(prediction.controls[:, 0])
        return casadi.Function("law", at, [control, prediction.span, 0])

    @functools.cached_property
    def _network(self) -> Expression:
        return casadi.Function("network", at := self._symbols(), [*self._predicted(*at)])

    def _settled(self, x: np.ndarray, t: np.ndarray) -> tuple[Prediction, np.ndarray]:
        """Predictions in rows, corrected until they keep the constraints; and their violations."""
        best, least = evaluated(self._network, x, t), np.full(len(x), math.inf)
        rows, current = np.arange(len(x)), best
        for _ in range(_REPEATS if self.policy.substeps else 0):
            *following, violation = evaluated(self._correction.whole, x[rows], t[rows], *current)
            is_better = violation[:, 0] < least[rows]
            least[rows[is_better]] = violation[is_better, 0]
            for kept, own in zip(best, current, strict=True):
                kept[rows[is_better]] = own[is_better]
            is_open = least[rows] > _UNREACHABLE
            rows, current = rows[is_open], [part[is_open] for part in following]
        return Prediction(*best), least

    def at_a_point(self, x: np.ndarray, t: float) -> np.ndarray:
        """The control (m,). Buffers spare CasADi's conversions, which take longer than the law."""
        with self._lock:
            (own_x, own_t, control), _, run = self._buffered
            own_x[:], own_t[0] = x, t
            run()
            return np.array(control)

    @functools.cached_property
    def _buffered(self) -> tuple[list[np.ndarray], Any, Callable[[], None]]:
        arrays = [np.zeros(size) for size in (self.equations.dim, 1, self.equations.controls)]
        buffer, run = self.function.buffer()
        buffer.set_arg(0, arrays[0].data)
        buffer.set_arg(1, arrays[1].data)
        buffer.set_res(0, arrays[2].data)
        return arrays, buffer, run

    def control(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return evaluated(self.function, x, t)[0]

    def finds_no_way(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Where (n,) no path near the prediction keeps the constraints, as at an infeasible x."""
        equations, scales = self.equations, self.policy.scales
        if not equations.names:
            return np.zeros(len(x), bool)
        (c, *_), violation = self._settled(x, t)
        c = equations.allowed(c[:, : equations.controls])
        h = evaluated(equations.path, x, c, equations.time_at(t), 0.0)[0]
        now = equations.excess(h) / scales.constraints[: equations.path_size]
        return ~(np.column_stack([now, violation]).max(1) <= _UNREACHABLE)

    def guesses(self, x: np.ndarray, t: np.ndarray) -> list[Guess]:
        controls, states, _, spans = self._settled(x, t)[0]
        equations, guesses = self.equations, []
        every = (x, t, controls, states, spans[:, 0], evaluated(edges(equations), spans)[0])
        for start, to_go, c, later, span, shares in zip(*every, strict=True):
            c = equations.allowed(c.reshape(PIECES, -1))
            c[:, equations.is_angle] = np.unwrap(c[:, equations.is_angle], axis=0)
            at_edges = (np.vstack([c[:1], c]) + np.vstack([c, c[-1:]])) / 2
            nodes, rows = (
                np.vstack([start, later.reshape(PIECES, -1)]),
                np.diff(shares, prepend=-1) > 0,
            )
            guess = Guess(span, shares[rows], nodes[rows], at_edges[rows])
            is_short = not equations.free_time and span < to_go < math.inf
            guesses.append(guess.lasting(to_go) if is_short else guess)
        return guesses

    def rollouts(
        self, x: np.ndarray, multiple: int = 1, duration: float | None = None
    ) -> Simulated:
        """In a `multiple` of so many steps. An endless path lasts at least for the `duration`."""
        law, scales = self.function, self.policy.scales
        longer = max((duration or 0) / scales.duration, 1)
        steps = multiple * math.ceil(longer * self.policy.steps / multiple)
        scales = replace(scales, duration=self.equations.snapped(longer * scales.duration))
        parts = in_parallel(
            lambda rows: simulated(self.equations, scales, law, x[rows], steps),
            chunks(len(x), 1, _TOGETHER),
        )
        paths, cost, violations = zip(*parts, strict=True)
        return Simulated(
            [p for part in paths for p in part], np.hstack(cost), np.vstack(violations)
        )
