"""Tight integration, for characteristics that are to count as exact."""

import math

import torch
from torch import Tensor

from hjdc.base.deadline import is_overdue
from hjdc.base.workers import chunks, in_batches
from hjdc.ode.state import State, combine, join, length, rates
from hjdc.problem import Derived, Hamiltonian

_STAGES = (2, 4, 6, 8)
_ROUGH = 1e-7  # a tolerance from which the last stage costs more than its longer steps save
_TIMES_AT_ONCE, _FEW_NUMBERS = 4, 2**12
MOST_STEPS = 400  # in one call, so that a collision or a chattering control cannot stall it


def _extrapolation_weights(stages: tuple[int, ...]) -> list[float]:
    return [math.prod(n**2 / (n**2 - m**2) for m in stages if m != n) for n in stages]


def _step(
    H: Hamiltonian, state: State, t: Tensor, h: Tensor, stages: tuple[int, ...]
) -> tuple[State, State]:
    """Extrapolated midpoint rules (Gragg): orders 8 and 6 for 21 evaluations of ∇H, or 6 and 4."""
    slope, ends = rates(H, state, t), []
    for n in stages:
        single = h / n
        double = h / (n / 2)
        previous = state
        current = state.plus(single, slope)
        now = t + single
        for _ in range(1, n):
            previous, current = current, previous.plus(double, rates(H, current, now))
            now = now + single
        # The closing average brings in the slopes at both ends, so that no kink of H goes unseen.
        ends.append(combine((0.5, 0.5), (previous, current.plus(single, rates(H, current, t + h)))))
    coarse = combine(_extrapolation_weights(stages[1:]), ends[1:])
    return combine(_extrapolation_weights(stages), ends), coarse


def flow(
    H: Hamiltonian,
    state: State,
    start: Tensor | float,
    end: Tensor | float,
    tolerance: float,
    most_steps: int = MOST_STEPS,
) -> State:
    """Move particles (n, d) from `start` to `end`, in either direction, each at its own step size.

    A particle that blows up or needs too many steps comes back as NaN.
    """
    H = Derived.of(H)
    zeros = torch.zeros_like(state.action)
    starts, ends = zeros + start, zeros + end

    def move(part: slice) -> State:
        return _flow(H, state.take(part), starts[part], ends[part], tolerance, most_steps)

    return in_batches(move, chunks(*state.x.shape), H.is_traced)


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
        change = (length(ahead[i]) * span.abs()).nanmedian().nan_to_num(0, 0)
        is_zero = ~state[i].any(-1)
        blur = length(here[i] - beside[i]).nanmedian().nan_to_num(0, 0)
        floors.append((1e-3 * tolerance * change * is_zero, 30 * blur))
    return floors


def _next_stop(breaks: Tensor, t: Tensor, end: Tensor) -> Tensor:
    """The first of the sorted breaks on the way from t to `end`, or else `end`."""
    if len(breaks) == 2:
        return end
    ahead = torch.bucketize(t, breaks, right=True)
    behind = torch.bucketize(t, breaks) - 1
    return torch.where(end > t, breaks[ahead].minimum(end), breaks[behind].maximum(end))


def _flow(
    H: Derived, state: State, t: Tensor, end: Tensor, tolerance: float, most_steps: int
) -> State:
    state, t, h = state.map(torch.clone), t.clone(), end - t
    shortest = 1e-8 * h.abs()
    breaks = t.new_tensor([-math.inf, *H.breaks, math.inf])
    floors = _error_floors(H, state.by_columns(), t, h, tolerance)
    failed = ~state.finite()
    stages = _STAGES if tolerance < _ROUGH else _STAGES[:-1]
    for _ in range(most_steps + len(H.breaks)):
        active = ((t != end) & ~failed).nonzero()[:, 0]
        if not len(active) or is_overdue():
            break
        before, now, wanted = state.take(active).by_columns(), t[active], h[active]
        stop = _next_stop(breaks, now, end[active])
        arrives = wanted.abs() >= (stop - now).abs()
        step = (stop - now).where(arrives, wanted)
        after, coarse = _step(H, before, now, step, stages)
        error = torch.zeros_like(step)
        for old, new, rough, floor in zip(before, after, coarse, floors, strict=False):
            own = length(old)
            size = length(new - old) + 0.1 * own + 1e-4 * own.median() + 1e-300
            allowed = tolerance * size + floor[0][active] + floor[1] * step.abs()
            error = error.maximum(length(new - rough) / allowed)
        error = error.nan_to_num(math.inf).where(after.finite(), math.inf)
        accepted = error <= 1
        state.put(active[accepted], after.take(accepted))
        t[active[accepted]] = stop.where(arrives, now + step)[accepted]
        following = step * (0.8 * error ** (-1 / (stages[-1] - 1))).clamp(0.2, 4)
        h[active] = wanted.where(accepted & arrives, following)  # a stop says nothing of the size
        failed |= (h.abs() < shortest) & (t != end)
    state.put(failed | (t != end), State(*state.x.new_full((3,), math.nan)))
    return state


def flow_through(H: Hamiltonian, state: State, times: Tensor, tolerance: float) -> State:
    """The states (len(times), n, ·) of particles that start at t = 0."""
    n, states, previous = len(state.x), [], 0.0
    # Few particles cost mostly calls, so they go to several times at once.
    ahead = _TIMES_AT_ONCE if state.x.numel() <= _FEW_NUMBERS else 1
    for ends in times.to(state.x).split(ahead):
        copies = join([state] * len(ends))
        most_steps = MOST_STEPS * len(ends)
        found = flow(H, copies, previous, ends.repeat_interleave(n), tolerance, most_steps)
        states.append(found.map(lambda tensor: tensor.unflatten(0, (-1, n))))
        state = states[-1].take(-1)
        previous = float(ends[-1])
    return join(states)
