"""The closed loop of a law that is a CasADi function, whose control is held over each step."""

import math
from typing import NamedTuple

import numpy as np

from hjdc.functions import Expression, evaluated
from hjdc.methods.collocation.program.equations import Equations
from hjdc.methods.collocation.program.paths import Guess, Steps
from hjdc.methods.collocation.program.scales import Scales

_PATIENCE = 3  # times the duration that the law foresaw at the start
_SHORTEST, _NEARLY_OVER = 0.05, 0.25  # of the usual duration
_ARRIVED = 1e-2  # of the scale of a constraint on the end
_CREEPING = 0.1  # scales in the usual duration. A law that nears its end no faster has arrived


class Simulated(NamedTuple):
    paths: list[Guess]
    cost: np.ndarray  # (n,), and infinite for a path that blew up
    violations: np.ndarray  # (n, k): each constraint's largest, in units of its scale

    def take(self, rows: np.ndarray) -> "Simulated":
        return Simulated([self.paths[i] for i in rows], self.cost[rows], self.violations[rows])


def simulated(
    equations: Equations, scales: Scales, law: Expression, x: np.ndarray, steps: int
) -> Simulated:
    """From x (n, d) at physical time 0. `law` gives the control and the time left from x and t.

    With a free time, a path ends when the law has no time left. The law knows that time only
    roughly. So close to it, a path also ends once going on gains neither cost nor accuracy.
    """
    n, T, size = len(x), equations.T, equations.path_size
    if not n:
        return Simulated([], np.zeros(0), np.zeros((0, len(equations.names))))
    duration = np.full(n, scales.duration if equations.is_endless else T)
    if equations.free_time:
        duration = np.clip(evaluated(law, x, T)[1][:, 0], _SHORTEST * scales.duration, T)
    every = 1  # steps from one sample to the next
    if equations.hold:
        samples = equations.steps_in(duration[0])
        every = 1 if equations.is_discrete else math.ceil(steps / samples)
        steps = every * samples
    h = np.nan_to_num(duration, nan=scales.duration) / steps
    step = equations.step(equations.substeps(h.max(), scales.rate))

    def ending(y: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        g, e = evaluated(equations.ending, y, time, 0.0)
        misses = equations.excess(e, size) / scales.constraints[size:]
        return np.exp(-equations.discount * time) * g[:, 0], misses

    x, c, time, cost = x.copy(), np.zeros((n, equations.controls)), np.zeros(n), np.zeros(n)
    record, counts, rows = [], np.zeros(n, int), np.arange(n)
    for k in range(steps * (_PATIENCE if equations.free_time else 1)):
        now, to_go = time[rows], np.maximum(T - time[rows], 0)
        if not k % every:
            c[rows], left = evaluated(law, x[rows], to_go)[:2]
        record.append((time.copy(), x.copy(), c.copy()))
        span = np.minimum(h[rows], left[:, 0] if equations.free_time else to_go)
        y, spent = evaluated(step, x[rows], c[rows], now, span)
        spent = spent[:, 0] * np.exp(-equations.discount * now)
        goes_on = np.isfinite(y).all(1)
        if equations.free_time:
            (g, misses), (next_g, next_misses) = ending(x[rows], now), ending(y, now + span)
            miss, next_miss = (np.linalg.norm(v, axis=1) for v in (misses, next_misses))
            is_near = (left[:, 0] < _NEARLY_OVER * scales.duration) & (miss <= _ARRIVED)
            creeps = miss - next_miss <= _CREEPING * span / scales.duration
            stays = is_near & creeps & (spent + next_g >= g)
            y[stays], spent[stays], span[stays] = x[rows[stays]], 0, 0
            goes_on &= span == h[rows]
        x[rows], time[rows], cost[rows] = y, now + span, cost[rows] + spent
        counts[rows] += 1
        if not len(rows := rows[goes_on]):
            break
    record.append((time, x, c))
    times, states, controls = (np.stack(column, 1) for column in zip(*record, strict=True))

    g, misses = ending(x, time)
    if equations.is_endless and equations.discount:  # it is taken to stay where it is
        running = evaluated(equations.rates, x, c, 0.0, 0.0)[1][:, 0]
        g = np.exp(-equations.discount * time) * running * equations.annuity
    flat = (v.reshape(times.size, -1) for v in (states, controls, times))
    h = equations.excess(evaluated(equations.path, *flat, 0.0)[0]).reshape(*times.shape, size)
    h[np.arange(times.shape[1]) >= counts[:, None]] *= ~equations.is_mixed  # no control acts there
    violations = np.hstack([h.max(1) / scales.constraints[:size], misses])
    paths: list[Guess] = [
        (Steps if equations.hold else Guess)(
            end, times[i, : k + 1] / (end or 1), states[i, : k + 1], controls[i, : k + 1]
        )
        for i, (k, end) in enumerate(zip(counts, time, strict=True))
    ]
    if equations.is_curved.any():  # a step may pass through an obstacle
        between = np.array(
            [equations.along(path, 0, scales.constraints)[1].max(0) for path in paths]
        )
        violations[:, :size] = np.maximum(violations[:, :size], between)
    return Simulated(paths, *(np.where(np.isnan(v), math.inf, v) for v in (cost + g, violations)))
