"""A feedback law of its own beside ψ, for problems in which ∇ψ does not give the control.

A second network predicts the optimal path from (x, t). Its outputs are, for each piece of the
prediction, the controls and the mean velocity up to the end of that piece; and last its span. An
angle stands among the controls as its cosine, and its sine follows them.
"""

import functools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjdc.autodiff import Expression, casadi, evaluated
from hjdc.model.expressions import last_layer, own_coordinates
from hjdc.model.field import Field
from hjdc.model.networks.dense import Network
from hjdc.model.window import Frame
from hjdc.pointwise.collocation import (
    EDGES,
    PIECES,
    STAGES,
    Equations,
    Guess,
    Path,
    Scales,
    Simulated,
    correction,
    simulated,
)
from hjdc.workers import chunks, in_parallel

_AT_A_LIMIT = 2e-3  # of a control's scale
_LATER_PIECES, _VELOCITIES = 0.25, 0.1  # the weights of their errors, against the first control's
_SHORT = 0.1  # of the usual duration: the error of a shorter span weighs no more
_REPEATS = 4  # of the correction, where time is not short
_UNREACHABLE = 3e-3  # of a constraint's scale


@dataclass
class Policy:
    """Its fields are saved. The outputs are offset + size·network(z, phase), in ψ's frame."""

    network: Network
    offset: Tensor
    size: Tensor
    scales: Scales
    horizon: float | None  # T, or None if that is infinite
    takes_time: bool  # a query must say its time
    lookahead: float | None  # the longest span of a prediction, if it need not reach the end
    substeps: int  # of RK4 in a piece, for the correction; 0 if there is none
    steps: int  # of a rollout
    intervals: int  # of the mesh on which it was labelled


@dataclass(kw_only=True)
class PolicyField(Field):
    policy: Policy

    @property
    def horizon(self) -> float:
        return self.policy.horizon or math.inf


class Examples(NamedTuple):
    """What the network should give (n, k), and how much each entry's error weighs."""

    outputs: np.ndarray
    weights: np.ndarray
    sides: np.ndarray  # 1 where any larger output is as good, and −1 where any smaller one is


def examples_from(
    equations: Equations, scales: Scales, lookahead: float | None, path: Path, nodes: np.ndarray
) -> Examples:
    """At the starts of these intervals of an optimal path."""
    first, n, is_angle = path.mesh[nodes], len(nodes), equations.is_angle
    duration = max(path.duration, 1e-9 * scales.duration)
    spans = np.minimum(duration * (1 - first), lookahead or math.inf)
    edges = first[:, None] + (spans / duration)[:, None] * EDGES
    c = path.controls
    own = np.hstack([np.where(is_angle, np.cos(c), c), np.sin(c[:, is_angle])])
    controls = path.means(own, edges)
    controls[:, 0] = own[STAGES * nodes]  # the control itself, since it is the one applied
    states = path.sampled(edges.ravel())[0].reshape(n, PIECES + 1, -1)
    velocities = (states[:, 1:] - states[:, :1]) / (spans[:, None] * EDGES[1:])[..., None]

    outputs = np.hstack([controls.reshape(n, -1), velocities.reshape(n, -1), spans[:, None]])
    low, high = equations.bounds
    sides, near = np.zeros_like(controls), _AT_A_LIMIT * scales.control
    plain = controls[..., : equations.controls]
    sides[..., : equations.controls] = 1.0 * (plain > high - near) - (plain < low + near)
    by_piece = np.r_[1, np.full(PIECES - 1, _LATER_PIECES)].repeat(own.shape[1]) / own.shape[1]
    weights = np.tile(np.r_[by_piece, np.full(velocities[0].size + 1, 0.0)], (n, 1))
    weights[:, len(by_piece) : -1] = _VELOCITIES / velocities[0].size
    weights[:, -1] = equations.free_time * 0.3 / (spans / scales.duration + _SHORT)
    padding = np.zeros((n, velocities[0].size + 1))
    return Examples(outputs, weights, np.hstack([sides.reshape(n, -1), padding]))


def network_inputs(frame: Frame, x: Tensor, t: Tensor) -> Tensor:
    return torch.cat([frame.whitened(frame.circles.lift(x), t), frame.phase(t)[:, None]], 1)


class Law:
    """A policy at work. x is (n, d), and t (n,) is the time to go."""

    def __init__(self, equations: Equations, policy: Policy, frame: Frame) -> None:
        self.equations, self.policy, self._frame = equations, policy, frame
        self._lock = threading.Lock()

    def _predicted(self, x: Expression, t: Expression) -> list[Expression]:
        """Controls, states and the span, as `correction` takes them."""
        equations, policy, frame = self.equations, self.policy, self._frame
        y = last_layer(
            policy.network, own_coordinates(frame, x, frame.end if frame.stationary else t)
        )
        matrix = (policy.network.weights["last"][0].double() * policy.size).T.cpu().numpy()
        outputs = casadi.DM(matrix) @ y + policy.offset.cpu().numpy()

        numbers, start, time = (casadi.SX.sym("a", v.numel()) for v in (outputs, x, t))
        angles, m = np.flatnonzero(equations.is_angle).tolist(), equations.controls
        size = (m + len(angles)) * PIECES
        own = casadi.reshape(numbers[:size], -1, PIECES)
        controls = own[:m, :]
        for k, j in enumerate(angles):
            controls[j, :] = casadi.atan2(own[m + k, :], own[j, :])
        span = casadi.fmin(time, policy.lookahead or math.inf)
        if equations.free_time:
            span = casadi.fmin(casadi.fmax(numbers[-1], 0), time)
        moves = casadi.reshape(numbers[size:-1], -1, PIECES) @ casadi.diag(casadi.DM(EDGES[1:]))
        results = [controls, casadi.repmat(start, 1, PIECES) + span * moves, span]
        return list(casadi.Function("prediction", [numbers, start, time], results)(outputs, x, t))

    @functools.cached_property
    def _correction(self) -> Expression | None:
        policy = self.policy
        return (
            correction(self.equations, policy.scales, policy.substeps) if policy.substeps else None
        )

    def _corrected(self, repeats: int) -> tuple[list[Expression], list[Expression], Expression]:
        """x and t; the prediction; and its violation before the last correction."""
        at, violation = (
            [casadi.MX.sym("x", self.equations.dim), casadi.MX.sym("t")],
            casadi.MX(1, 1),
        )
        prediction = self._predicted(*at)
        if self._correction is None:
            prediction[0] = self.equations.saturation.map(PIECES)(prediction[0])
        for _ in range(repeats if self._correction is not None else 0):
            *prediction, violation = self._correction(*at, *prediction)  # type: ignore[misc]
        return at, prediction, casadi.densify(violation)

    @functools.cached_property
    def function(self) -> Expression:
        """Of x and t: the control, and the span of the prediction."""
        at, (controls, _, span), _ = self._corrected(1)
        return casadi.Function("law", at, [controls[:, 0], span])

    @functools.cached_property
    def _whole(self) -> Expression:
        at, prediction, violation = self._corrected(_REPEATS)
        return casadi.Function("prediction", at, [*prediction, violation])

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
        buffer.set_arg(0, memoryview(arrays[0]))
        buffer.set_arg(1, memoryview(arrays[1]))
        buffer.set_res(0, memoryview(arrays[2]))
        return arrays, buffer, run

    def control(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return evaluated(self.function, x, t)[0]

    def finds_no_way(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Where (n,) no path near the prediction keeps the constraints, as from any infeasible x."""
        equations, scales = self.equations, self.policy.scales
        if not equations.names:
            return np.zeros(len(x), bool)
        c, _, _, violation = evaluated(self._whole, x, t)
        h = evaluated(equations.path, x, c[:, : equations.controls], equations.time_at(t), 0.0)[0]
        now = equations.excess(h) / scales.constraints[: equations.path_size]
        return ~(np.hstack([now, violation]) <= _UNREACHABLE).all(1)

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
