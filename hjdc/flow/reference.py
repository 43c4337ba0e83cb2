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
    """Extrapolated midpoint rules (Gragg): results of order 8 and 6, for 21 evaluations of ∇H."""
    slope, ends = rates(H, state, t), []
    for n in _STAGES:
        previous, current = state, state.plus(h / n, slope)
        for i in range(1, n):
            previous, current = current, previous.plus(2 * h / n, rates(H, current, t + i * h / n))
        # The closing average brings in the slopes at both ends, so that no kink of H goes unseen.
        ends.append(combine((0.5, 0.5), (previous, current.plus(h / n, rates(H, current, t + h)))))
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


def _error_floors(
    H: Hamiltonian, state: State, t: Tensor, span: Tensor, tolerance: float
) -> list[tuple[Tensor, Tensor]]:
    """For x and for p, the error that is always allowed: in a step (n,), and per unit of time.

    A quantity that starts at zero has no size of its own to be measured against. And far from the
    origin the rounding of x alone blurs the rates, so that no step can do better.
    """
    here = rates(H, state, t)
    ahead = rates(H, state.plus(span, here), t + span)
    beside = rates(H, state._replace(x=state.x * (1 + 2**-51)), t)
    floors = []
    for i in range(2):
        change = (ahead[i].norm(dim=-1) * span.abs()).nanmedian().nan_to_num(0, 0)
        is_zero = ~state[i].any(-1)
        blur = (here[i] - beside[i]).norm(dim=-1).nanmedian().nan_to_num(0, 0)
        floors.append((1e-3 * tolerance * change * is_zero, 30 * blur))
    return floors


def _flow(H: Hamiltonian, state: State, t: Tensor, end: Tensor, tolerance: float) -> State:
    state, t, h = state.map(torch.clone), t.clone(), end - t
    shortest = 1e-8 * h.abs()
    floors = _error_floors(H, state, t, h, tolerance)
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
        for old, new, rough, floor in zip(before, after, coarse, floors, strict=False):
            length = old.norm(dim=-1)
            size = (new - old).norm(dim=-1) + 0.1 * length + 1e-4 * length.median() + 1e-300
            allowed = tolerance * size + floor[0][active] + floor[1] * step.abs()
            error = error.maximum((new - rough).norm(dim=-1) / allowed)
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
