"""Tight integration, for characteristics that are to count as exact."""

import math

import torch
from torch import Tensor

from hjdc.flow.state import State, chunks, combine, join, rates
from hjdc.problem.hamiltonian import Hamiltonian

_STAGES = (2, 4, 6, 8)


def _extrapolation_weights(stages: tuple[int, ...]) -> list[float]:
    return [math.prod(n**2 / (n**2 - m**2) for m in stages if m != n) for n in stages]


def _step(H: Hamiltonian, state: State, t: Tensor, h: Tensor) -> tuple[State, State]:
    """Extrapolated midpoint rules (Gragg): results of order 8 and 6, for 17 evaluations of ∇H."""
    slope, ends = rates(H, state, t), []
    for n in _STAGES:
        previous, current = state, state.plus(h / n, slope)
        for i in range(1, n):
            previous, current = current, previous.plus(2 * h / n, rates(H, current, t + i * h / n))
        ends.append(current)
    # The coarser result leaves out the longest step, so it differs wherever H has a kink.
    coarse = combine(_extrapolation_weights(_STAGES[1:]), ends[1:])
    return combine(_extrapolation_weights(_STAGES), ends), coarse


def flow(
    H: Hamiltonian, state: State, start: Tensor | float, end: Tensor | float, tolerance: float
) -> State:
    """Move particles (n, d) from `start` to `end`, in either direction, each at its own step size.

    A particle that blows up or needs too many steps comes back as NaN.
    """
    zeros = torch.zeros_like(state.action)
    start, end = zeros + start, zeros + end
    parts = chunks(*state.x.shape)
    return join(_flow(H, state.take(part), start[part], end[part], tolerance) for part in parts)


def _flow(H: Hamiltonian, state: State, t: Tensor, end: Tensor, tolerance: float) -> State:
    state, t, h = state.map(torch.clone), t.clone(), end - t
    shortest = 1e-8 * h.abs()
    # Far from the origin, the rounding of x alone blurs the rates: no step can do better.
    here, beside = (rates(H, state._replace(x=state.x * s), t) for s in (1, 1 + 2**-51))
    noise = [
        30 * (a - b).norm(dim=-1).nanmedian() for a, b in zip(here[:2], beside[:2], strict=True)
    ]
    failed = ~state.finite()
    for _ in range(400):
        active = ((t != end) & ~failed).nonzero()[:, 0]
        if not len(active):
            break
        before, left = state.take(active), end[active] - t[active]
        arrives = h[active].abs() >= left.abs()
        step = left.where(arrives, h[active])
        after, coarse = _step(H, before, t[active], step)
        error = torch.zeros_like(step)
        for old, new, rough, blur in zip(before, after, coarse, noise, strict=False):
            length = old.norm(dim=-1)
            size = (new - old).norm(dim=-1) + 0.1 * length + 1e-4 * length.median() + 1e-300
            error = error.maximum(
                (new - rough).norm(dim=-1) / (tolerance * size + step.abs() * blur)
            )
        error = error.nan_to_num(math.inf).where(after.finite(), math.inf)
        accepted = error <= 1
        state.put(active[accepted], after.take(accepted))
        t[active[accepted]] = end[active].where(arrives, t[active] + step)[accepted]
        h[active] = step * (0.8 * error ** (-1 / 7)).clamp(0.2, 4)
        failed |= (h.abs() < shortest) & (t != end)
    state.put(failed | (t != end), State(*state.x.new_full((3,), math.nan)))
    return state


def flow_through(H: Hamiltonian, state: State, times: Tensor, tolerance: float) -> State:
    """The states (len(times), n, ·) of particles that start at t = 0."""
    states, previous = [], 0.0
    for t in times.tolist():
        state = flow(H, state, previous, t, tolerance)
        states.append(state)
        previous = t
    return join(states, torch.stack)
