"""Trajectories on equally spaced time nodes: the training data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from hjdc.errors import SolveError
from hjdc.flow.integrators import Integrator
from hjdc.flow.state import State, chunks, combine
from hjdc.problem.hamiltonian import Hamiltonian

MAX_LOST_SHARE = 0.25


@dataclass
class Trajectories:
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

    def first(self, n: int) -> "Trajectories":
        return Trajectories(self.T, self.states.take((slice(None), slice(n))))

    def at(self, t: float) -> State:
        """The particles at any time, by interpolation through the six nearest nodes."""
        position, size = t / self.T * self.M, min(6, self.M + 1)
        start = min(max(math.floor(position) - 2, 0), self.M + 1 - size)
        nodes = range(start, start + size)
        weights = [math.prod((position - j) / (i - j) for j in nodes if j != i) for i in nodes]
        return combine(weights, (self.states.take(i) for i in nodes))


def node_times(T: float, M: int) -> Tensor:
    return torch.arange(M + 1, dtype=torch.float64) / M * T


def integrate(
    H: Hamiltonian,
    start: State,
    T: float,
    M: int,
    integrator: Integrator,
    substeps: int = 1,
    progress: bool = False,
) -> State:
    """All M + 1 nodes (M + 1, N, ·), with `substeps` steps between two of them."""
    states = start.map(lambda tensor: tensor.new_empty(M + 1, *tensor.shape))
    states.put(0, start)
    parts, quiet = chunks(*start.x.shape), None if progress else True
    with tqdm(total=M * len(parts), desc="particles", disable=quiet, leave=False) as bar:
        for part in parts:
            state = integrator.lift(start.take(part))
            span = torch.full_like(state.action, T / M)
            for i in range(M):
                state = integrator.advance(H, state, i * span, span, substeps)
                states.put((i + 1, part), integrator.project(state))
                bar.update()
    return states


def without_lost(H: Hamiltonian, states: State, T: float) -> Trajectories:
    """Leave out the particles that blew up. Too many of them is an error."""
    M, N = len(states.x) - 1, states.x.shape[1]
    kept = states.finite().all(0)
    for i in range(M):
        # Both energies are taken at one time, so that a time-dependent H shows no jump either.
        middle = torch.full_like(states.action[0], (i + 0.5) * T / M)
        before, after = (H(states.x[j], states.p[j], middle).detach() for j in (i, i + 1))
        jump = (after - before).abs()
        lagrangian = (states.action[i + 1] - states.action[i]) * M / T
        # High quantiles, since most particles may be at rest while a few carry the solution.
        usual = before[:4096].abs().nanquantile(0.99) + lagrangian[:4096].abs().nanquantile(0.8)
        kept &= jump <= torch.maximum(0.5 * usual.maximum(before.abs()), 1000 * jump.nanmedian())
        radius = (states.x[i + 1] - states.x[i + 1].nanmedian(0).values).norm(dim=-1)
        kept &= ~((radius > 1e5 * radius.nanmedian()) & (radius.nanmedian() > 0))
    lost = N - int(kept.sum())
    if lost > MAX_LOST_SHARE * N:
        raise SolveError(
            f"{lost} of {N} particles blew up (not finite, or with a jump in energy). Try a "
            "shorter T, a larger M or integrator.substeps, or a region in place of rho0."
        )
    return Trajectories(T, states.take((slice(None), kept)) if lost else states, lost)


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
