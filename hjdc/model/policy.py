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

from hjdc.autodiff import Expression, casadi, evaluated
from hjdc.model.expressions import last_layer, own_coordinates
from hjdc.model.field import Field
from hjdc.model.networks.dense import Network
from hjdc.model.prediction import decoder
from hjdc.model.window import Frame
from hjdc.pointwise.collocation import (
    EDGES,
    PIECES,
    Equations,
    Guess,
    Prediction,
    Scales,
    Simulated,
    correction,
    simulated,
)
from hjdc.workers import chunks, in_parallel

_REPEATS = 4  # of the correction, where time is not short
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


@dataclass(kw_only=True)
class PolicyField(Field):
    policy: Policy

    @property
    def horizon(self) -> float:
        return self.policy.horizon or math.inf


def network_inputs(frame: Frame, x: Tensor, t: Tensor) -> Tensor:
    return torch.cat([frame.whitened(frame.circles.lift(x), t), frame.phase(t)[:, None]], 1)


class Law:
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
    def _correction(self) -> Expression:
        return correction(self.equations, self.policy.scales, self.policy.substeps)

    def _corrected(self, repeats: int) -> tuple[list[Expression], Prediction, Expression]:
        """x and t; the prediction; and its violation before the last correction."""
        at = [casadi.MX.sym("x", self.equations.dim), casadi.MX.sym("t")]
        prediction, violation = self._predicted(*at), casadi.MX(0)
        if not self.policy.substeps:
            controls = self.equations.saturation.map(PIECES)(prediction.controls)
            return at, prediction._replace(controls=controls), violation
        for _ in range(repeats):
            *parts, violation = self._correction(*at, *prediction)
            prediction = Prediction(*parts)
        return at, prediction, violation

    @functools.cached_property
    def function(self) -> Expression:
        """Of x and t: the control, and the span of the prediction."""
        at, prediction, _ = self._corrected(1)
        return casadi.Function("law", at, [prediction.controls[:, 0], prediction.span])

    @functools.cached_property
    def _whole(self) -> Expression:
        at, (controls, states, _, span), violation = self._corrected(_REPEATS)
        return casadi.Function("prediction", at, [controls, states, span, violation])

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
        c, _, _, violation = evaluated(self._whole, x, t)
        h = evaluated(equations.path, x, c[:, : equations.controls], equations.time_at(t), 0.0)[0]
        now = equations.excess(h) / scales.constraints[: equations.path_size]
        return ~(np.hstack([now, violation]).max(1) <= _UNREACHABLE)

    def guesses(self, x: np.ndarray, t: np.ndarray) -> list[Guess]:
        controls, states, spans, _ = evaluated(self._whole, x, t)
        equations, guesses = self.equations, []
        for start, to_go, c, later, span in zip(x, t, controls, states, spans[:, 0], strict=True):
            c = c.reshape(PIECES, -1)
            c[:, equations.is_angle] = np.unwrap(c[:, equations.is_angle], axis=0)
            at_edges = (np.vstack([c[:1], c]) + np.vstack([c, c[-1:]])) / 2
            guess = Guess(span, EDGES, np.vstack([start, later.reshape(PIECES, -1)]), at_edges)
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
        scales = replace(scales, duration=longer * scales.duration)
        parts = in_parallel(
            lambda rows: simulated(self.equations, scales, law, x[rows], steps),
            chunks(len(x), 1, 128),
        )
        paths, cost, violations = zip(*parts, strict=True)
        return Simulated(
            [p for part in paths for p in part], np.hstack(cost), np.vstack(violations)
        )
