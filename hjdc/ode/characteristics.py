"""Trajectories on equally spaced time nodes: the training data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import torch
from torch import Tensor

from hjdc.base.errors import SolveError
from hjdc.base.workers import chunks, in_parallel
from hjdc.ode.integrators import Integrator
from hjdc.ode.state import State, join
from hjdc.problem import ENERGY, Derived, Hamiltonian

MAX_LOST_SHARE = 0.25
_TYPICAL_PARTICLES = 4096  # enough for a median or a quantile


@dataclass
class Characteristics:
    """`states` has shape (M + 1, N, ·); `lost` counts particles that blew up and were left out."""

    T: float
    states: State
    lost: int = 0

    @property
    def M(self) -> int:
        return len(self.states.x) - 1

    @property
    def N(self) -> int:
        return self.states.x.shape[1]

    @property
    def times(self) -> Tensor:
        return node_times(self.T, self.M).to(self.states.x.device)

    def first(self, n: int) -> "Characteristics":
        return Characteristics(self.T, self.states.take((slice(None), slice(n))))

    def along(self, axes: Tensor) -> "Characteristics":
        return Characteristics(self.T, self.states.along(axes))

    def at(self, t: float) -> State:
        return self.during([t]).take(0)

    def during(self, times: Sequence[float]) -> State:
        """The particles (len(times), N, ·), by interpolation through the six nearest nodes."""
        size, results = min(6, self.M + 1), []
        for start, run in groupby(
            (t / self.T * self.M for t in times),
            key=lambda position: min(max(math.floor(position) - 2, 0), self.M + 1 - size),
        ):
            nodes = range(start, start + size)
            weights = self.states.x.new_tensor(
                [
                    [math.prod((s - j) / (i - j) for j in nodes if j != i) for i in nodes]
                    for s in run
                ]
            )
            near = self.states.take(slice(start, start + size))
            results.append(State(*((weights @ v.flatten(1)).view(-1, *v.shape[1:]) for v in near)))
        return join(results) if len(results) > 1 else results[0]


def node_times(T: float, M: int) -> Tensor:
    return torch.arange(M + 1, dtype=torch.float64) / M * T


def integrate(
    H: Hamiltonian, start: State, T: float, M: int, integrator: Integrator, substeps: int = 1
) -> State:
    """All M + 1 nodes (M + 1, N, ·), with `substeps` steps between two of them."""
    legs = [(i * (T / M), T / M, substeps) for i in range(M)]
    return _integrate(H, start, legs, integrator)


def integrate_through(
    H: Hamiltonian, start: State, times: list[float], integrator: Integrator, step: float
) -> State:
    """The states (len(times), N, ·) at rising times, in steps that are no longer than `step`."""
    pairs = pairwise([0.0, *times])
    legs = [(a, b - a, max(math.ceil((b - a) / step - 1e-9), 1)) for a, b in pairs]
    return _integrate(H, start, legs, integrator).take(slice(1, None))


def _integrate(
    H: Hamiltonian, start: State, legs: list[tuple[float, float, int]], integrator: Integrator
) -> State:
    """At the start, and after each leg. A leg has a starting time, a length and its steps."""
    states = start.map(lambda tensor: tensor.new_empty(len(legs) + 1, *tensor.shape))
    states.put(0, start)
    H = Derived.of(H)

    def move(part: slice) -> None:
        state = integrator.lift(start.take(part))
        ones = torch.ones_like(state.action)
        for i, (t, span, steps) in enumerate(legs):
            state = integrator.advance(H, state, t * ones, span * ones, steps)
            states.put((i + 1, part), integrator.project(state))

    in_parallel(move, chunks(*start.x.shape), H.is_traced)
    return states


def without_lost(H: Hamiltonian, states: State, T: float) -> Characteristics:
    """Leave out the particles that blew up. Too many of them is an error."""
    H, (nodes, N, d) = Derived.of(H), states.x.shape
    M = nodes - 1
    usual_ones = slice(_TYPICAL_PARTICLES)
    # Both energies are taken at one time, so that a time-dependent H shows no jump either.
    middles = (node_times(T, M)[:-1, None] + T / M / 2).to(states.x.device)

    def are_sound(steps: slice) -> Tensor:
        old = states.take(slice(M)).take(steps)
        new = states.take(slice(1, None)).take(steps)
        t = middles[steps].expand(old.action.shape)
        before, after = (H.only((ENERGY,), state.x, state.p, t)[0] for state in (old, new))
        jump = (after - before).abs()
        lagrangian = (new.action - old.action)[:, usual_ones] * M / T
        # High quantiles, since most particles may be at rest while a few carry the solution.
        usual = before[:, usual_ones].abs().nanquantile(0.99, 1, True)
        usual += lagrangian.abs().nanquantile(0.8, 1, True)
        usual_jump = jump[:, usual_ones].nanmedian(1, True).values
        is_smooth = jump <= torch.maximum(0.5 * usual.maximum(before.abs()), 1000 * usual_jump)
        radius = (new.x - new.x[:, usual_ones].nanmedian(1, True).values).norm(dim=-1)
        width = radius[:, usual_ones].nanmedian(1, True).values
        return (is_smooth & new.finite() & ~((radius > 1e5 * width) & (width > 0))).all(0)

    kept = torch.stack(in_parallel(are_sound, chunks(M, N * d), H.is_traced)).all(0)
    lost = N - int(kept.sum())
    if lost > MAX_LOST_SHARE * N:
        raise SolveError(
            f"{lost} of {N} particles blew up (not finite, or with a jump in energy). Try a "
            "shorter T, a larger M or integrator.substeps, or a region in place of rho0."
        )
    return Characteristics(T, states.take((slice(None), kept)) if lost else states, lost)


def relative_distance(states: State, exact: State) -> float:
    """The worst node's typical error in x or p, relative to the cloud's width and momenta.

    Typical means the 90% quantile over particles, so that a collision does not decide it.
    """
    width = (exact.x - exact.x.nanmedian(1, keepdim=True).values).norm(dim=-1)
    worst = 0.0
    for found, wanted, size in (
        (states.x, exact.x, width),
        (states.p, exact.p, exact.p.norm(dim=-1)),
    ):
        error = (found - wanted).norm(dim=-1).nan_to_num(1e300, 1e300)
        error = error.where(exact.finite(), math.nan).nanquantile(0.9, dim=1).nan_to_num()
        usual, large = size.nanquantile(size.new_tensor([0.7, 0.95]), dim=1).nan_to_num()
        scale = usual.maximum(0.2 * large)
        # A cloud may pass through a focus, or through rest.
        scale = scale.clamp(min=0.3 * float(scale.median()) + 1e-300)
        worst = max(worst, float((error / scale).max()))
    return worst
