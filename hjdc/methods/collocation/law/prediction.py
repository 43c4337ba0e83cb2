"""A predicted path as the outputs of a network, and back.

There are three blocks, each with some entries for every piece of the prediction: the controls, the
mean velocity up to the end of the piece, and its defect over the square of its duration. These stay
bounded as the span shrinks. The span itself comes last. An angle stands among the controls as its
cosine, and its sine follows them.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hjdc.functions import Expression, casadi, evaluated
from hjdc.methods.collocation.law.correction import EDGES, PIECES, Prediction, edges
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.paths import Path
from hjdc.methods.collocation.program.scales import Scales

_LENGTHS = np.diff(EDGES)
_AT_A_LIMIT = 2e-3  # of a control's scale
_BEYOND_A_BALL = 0.05  # of its radius
# The weights of errors, against that of the first control.
_LATER_CONTROLS, _VELOCITIES, _DEFECTS, _SPAN = 0.25, 0.1, 0.3, 0.3
_SHORT = 0.1  # of the usual duration: the error of a shorter span weighs no more


class Examples(NamedTuple):
    """What the network should give (n, k), and how much each entry's error weighs."""

    outputs: np.ndarray
    weights: np.ndarray
    sides: np.ndarray  # 1 where any larger output is as good, and −1 where any smaller one is


def _edges_of_blocks(equations: Equations) -> list[int]:
    controls = equations.controls + int(equations.is_angle.sum())
    return (PIECES * np.cumsum([0, controls, equations.dim, equations.dim])).tolist()


def _defect_unit(scales: Scales, span: Expression) -> Expression:
    """In a span that is short beside the mesh, a defect is mostly the error of the mesh."""
    return span * (span + _SHORT * scales.duration)


def _unwound(c: np.ndarray, is_angle: np.ndarray) -> np.ndarray:
    return np.hstack([np.where(is_angle, np.cos(c), c), np.sin(c[:, is_angle])])


def examples_from(
    equations: Equations,
    scales: Scales,
    lookahead: float | None,
    substeps: int,
    path: Path,
    points: np.ndarray,
) -> Examples:
    """At these points of an optimal path."""
    first, n, m, is_angle = path.shares[points], len(points), equations.controls, equations.is_angle
    duration = max(path.duration, 1e-9 * scales.duration)
    spans = np.minimum(duration * (1 - first), lookahead or math.inf)
    shares = evaluated(edges(equations), spans)[0]
    ends, lengths = (
        first[:, None] + (spans / duration)[:, None] * shares,
        spans[:, None] * np.diff(shares),
    )
    own = _unwound(path.controls, is_angle)
    controls = path.means(own, ends)
    controls[:, 0] = own[points]  # the control itself, since it is the one applied
    if equations.hold:  # for a single step, or none at all, the control in its middle
        is_single = lengths < 1.5 * equations.hold
        controls[is_single] = _unwound(
            path.sampled((ends[:, 1:] + ends[:, :-1])[is_single] / 2)[1], is_angle
        )
    states = path.sampled(ends.ravel())[0].reshape(n, PIECES + 1, -1)
    velocities = (states[:, 1:] - states[:, :1]) / (spans[:, None] * shares[:, 1:])[..., None]

    defects, held = np.zeros_like(velocities), controls[..., :m].copy()
    held[..., is_angle] = np.arctan2(controls[..., m:], held[..., is_angle])
    if substeps:
        times = equations.time_at(path.t) + duration * ends[:, :-1]
        rows = (v.reshape(n * PIECES, -1) for v in (states[:, :-1], held, times, lengths))
        reached = evaluated(equations.step(substeps), *rows)[0].reshape(defects.shape)
        # The first piece has none: a switch within it is for the correction to time.
        units = _defect_unit(scales, spans)[:, None] * _LENGTHS**2
        defects[:, 1:] = ((states[:, 1:] - reached) / units[..., None])[:, 1:]

    if equations.is_round:  # beyond the surface, a small error of the network changes nothing
        centre, radius = equations.limits.mean(0), np.diff(equations.limits, axis=0)[0] / 2
        is_full = np.linalg.norm((held - centre) / radius, axis=-1) > 1 - _AT_A_LIMIT
        controls[is_full] += _BEYOND_A_BALL * (held[is_full] - centre)

    blocks = [v.reshape(n, -1) for v in (controls, velocities, defects, spans)]
    sides, near = np.zeros_like(controls), _AT_A_LIMIT * scales.control
    low, high = equations.bounds
    sides[..., :m] = 1.0 * (held > high - near) - (held < low + near)
    by_piece = (
        np.r_[1, np.full(PIECES - 1, _LATER_CONTROLS)],
        np.full(PIECES, _VELOCITIES / PIECES),
        _DEFECTS * bool(substeps) * _LENGTHS**2 / (_LENGTHS @ _LENGTHS),
    )
    sizes = (own.shape[1], equations.dim, equations.dim)
    weights = np.hstack([w.repeat(size) / size for w, size in zip(by_piece, sizes, strict=True)])
    of_span = equations.free_time * _SPAN / (spans / scales.duration + _SHORT)
    return Examples(
        np.hstack(blocks),
        np.column_stack([np.tile(weights, (n, 1)), of_span]),
        np.hstack([sides.reshape(n, -1), *(0 * block for block in blocks[1:])]),
    )


def output_units(equations: Equations, examples: Examples) -> tuple[np.ndarray, np.ndarray]:
    """An offset and a size (k,). An entry has one size in all pieces, from those that weigh."""
    offset = np.median(examples.outputs, 0)
    distances = np.abs(examples.outputs - offset)
    usual = np.minimum(distances, np.quantile(distances, 0.99, axis=0)).mean(0)
    size = usual + 1e-9 * np.abs(offset) + 1e-100
    for start, stop in pairwise(_edges_of_blocks(equations)):
        own, weights = (v[start:stop].reshape(PIECES, -1) for v in (size, examples.weights[0]))
        own[:] = np.average(own, 0, weights + 1e-12)
    return offset, size


def decoder(equations: Equations, scales: Scales, lookahead: float | None) -> Expression:
    """Of the outputs, x and t: the `Prediction`."""
    sizes, m = _edges_of_blocks(equations), equations.controls
    outputs, t = casadi.SX.sym("outputs", sizes[-1] + 1), casadi.SX.sym("t")
    x = casadi.SX.sym("x", equations.dim)
    blocks = casadi.vertsplit(outputs[:-1], sizes)
    own, velocities, defects = (casadi.reshape(block, -1, PIECES) for block in blocks)
    controls = own[:m, :]
    for k, j in enumerate(np.flatnonzero(equations.is_angle).tolist()):
        controls[j, :] = casadi.atan2(own[m + k, :], own[j, :])
    span = casadi.fmin(t, lookahead or math.inf)
    if hold := equations.hold:
        span = hold * casadi.fmax(casadi.floor(span / hold + 0.5), 1)
    if equations.free_time:
        # With nothing to arrive at, only the cost can tell when to stop, and the law looks on.
        least = 0 if equations.has_ending else _SHORT * scales.duration
        span = casadi.fmin(casadi.fmax(outputs[-1], least), t)
    states = casadi.repmat(x, 1, PIECES) + span * velocities @ casadi.diag(
        edges(equations)(span)[1:]
    )
    defects = _defect_unit(scales, span) * defects @ casadi.diag(np.r_[0, _LENGTHS[1:] ** 2])
    return casadi.Function(
        "decoder", [outputs, x, t], [*Prediction(controls, states, defects, span)]
    )
