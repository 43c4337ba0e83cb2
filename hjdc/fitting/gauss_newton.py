"""Levenberg–Marquardt steps with geodesic acceleration (Transtrum and Sethna, 2012).

A row is the mismatch of ∇ψ at one point, along one random direction. With r these rows and J their
Jacobian in the weights, a step is v + a/2, where

    (JᵀJ + λ)v = −Jᵀr,   (JᵀJ + λ)a = −Jᵀ(the second derivative of r along v).

It costs rows·weights², so the network must be small. It then gains digits where SOAP has stalled.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from hjdc.base.streams import stream
from hjdc.base.workers import chunks, in_parallel, thread_count
from hjdc.fitting.data import TrainingSet
from hjdc.fitting.loop import Stage, held_out_error
from hjdc.fitting.monitor import Monitor
from hjdc.fitting.training import Newton
from hjdc.model import Network, Pass, tangential
from hjdc.ode import Rows

_NAMES = ("first", "hidden", "last")  # in the order of the Jacobian's columns
_FIRST_DAMPING, _DOWN, _UP, _TRIES = 1e-6, 2, 4, 8  # λ; its factors; and raises in one step
_PROBE = 0.1  # of v, for the second difference
_SAME_ROWS = 3  # steps: for longer, the network would learn the rows by heart
_TRIAL = 0.25  # of the steps: by then most of the digits are there
_HOPELESS = 1e-3  # with a larger error after that, the usual network wins
_BLOCK = 128  # rows of JᵀJ in one product: few, so that little of the upper triangle is formed


@dataclass
class Equations(Rows):
    inputs: Tensor  # (n, d + 1)
    directions: Tensor  # likewise, in the network's own coordinates
    targets: Tensor  # (n,)


def _flat(weights: dict[str, Tensor]) -> Tensor:
    return torch.cat([weights[name].flatten() for name in _NAMES])


def _moved(network: Network, step: Tensor) -> Network:
    old = [network.weights[name] for name in _NAMES]
    parts = zip(_NAMES, old, step.split([weight.numel() for weight in old]), strict=True)
    return replace(network, weights={name: w + change.view_as(w) for name, w, change in parts})


def _mismatch(run: Pass, rows: Equations) -> Tensor:
    return (run.gradient[0] * rows.directions).sum(-1) - rows.targets


def _draw(data: TrainingSet, n: int, seed: int) -> Equations:
    generator, (count, N, d) = torch.Generator().manual_seed(seed), data.targets.shape
    slices, particles = (
        torch.randint(size, (n,), generator=generator).to(data.maps.device) for size in (count, N)
    )
    along = torch.randn(n, d, generator=generator).to(data.maps)
    along = tangential(along / along.norm(dim=-1, keepdim=True), data.normals[slices, particles])
    directions = torch.nn.functional.pad((data.maps[slices] @ along[..., None])[..., 0], (0, 1))
    targets = (data.targets[slices, particles] * along).sum(-1)
    return Equations(data.inputs[slices, particles], directions, targets)


class _Linearised(NamedTuple):
    """Some of the rows, which one thread looks after."""

    rows: Equations
    r: Tensor
    Jt: Tensor  # Jᵀ
    gram: Tensor  # JᵀJ, of which only the lower triangle is filled

    @classmethod
    def of(cls, network: Network, rows: Equations) -> "_Linearised":
        run = network(rows.inputs[None])
        Jt = network.jacobian(run, rows.directions[None])
        gram = Jt.new_zeros(len(Jt), len(Jt))
        for block in chunks(len(Jt), 1, _BLOCK):
            torch.mm(Jt[block], Jt[: block.stop].T, out=gram[block, : block.stop])
        return cls(rows, _mismatch(run, rows), Jt, gram)

    def bending(self, network: Network, v: Tensor) -> Tensor:
        """Jᵀ times the second derivative of r along v."""
        ahead = _mismatch(_moved(network, _PROBE * v)(self.rows.inputs[None]), self.rows)
        return self.Jt @ (2 * (ahead - self.r - _PROBE * v @ self.Jt) / _PROBE**2)

    def squares(self, network: Network) -> Tensor:
        return _mismatch(network(self.rows.inputs[None]), self.rows).square().sum()


def step(network: Network, rows: Equations, damping: float) -> tuple[Network, float, float]:
    """The network, the next λ, and the mean square of the rows. It never makes that larger."""
    n = len(rows.targets)
    shares = map(rows.take, chunks(n, 1, math.ceil(n / thread_count())))
    parts = in_parallel(partial(_Linearised.of, network), shares)

    def total(function: Callable[[_Linearised], Tensor]) -> Tensor:
        return reduce(torch.add, in_parallel(function, parts))

    gram = reduce(torch.Tensor.add_, (part.gram for part in parts))
    diagonal = gram.diagonal().clone()
    slope = total(lambda part: part.Jt @ part.r)
    loss = float(sum(part.r @ part.r for part in parts)) / n
    for _ in range(_TRIES):
        gram.diagonal().copy_(diagonal + n * damping)
        factor = torch.linalg.cholesky_ex(gram).L
        v = -_solved(factor, slope)
        a = -_solved(factor, total(partial(_Linearised.bending, network=network, v=v)))
        trial = _moved(network, v + a / 2)
        if (lower := float(total(partial(_Linearised.squares, network=trial))) / n) < loss:
            # Nielsen's rule: λ falls if the step gained about what the linear model promised.
            gain = (loss - lower) / float(damping * v @ v - v @ slope / n)
            return trial, damping * max(1 / _DOWN, 1 - (2 * gain - 1) ** 3), lower
        damping *= _UP
    return network, damping, loss


def _solved(factor: Tensor, b: Tensor) -> Tensor:
    """As `cholesky_solve`, which would copy the factor first."""
    half = torch.linalg.solve_triangular(factor, b[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


@torch.no_grad()
def finish(stage: Stage, options: Newton, monitor: Monitor) -> Tensor:
    """Improve the stage's one network in place. Returns the losses, one for each step taken.

    It ends with the weights that had the least held-out error.
    """
    best = stage.network
    network, data, name = best.copy(0), stage.data(0), f"{stage.name}-newton"
    losses = torch.zeros(options.steps, dtype=torch.float64)
    numbers = losses.new_tensor([0, _FIRST_DAMPING, float(held_out_error(best, stage.held_out))])

    def state() -> dict[str, Tensor]:
        parts = {"best": best.weights, "now": network.weights}
        named = {f"{kind}.{key}": w for kind, own in parts.items() for key, w in own.items()}
        return named | {"losses": losses, "numbers": numbers}

    monitor.restore(name, state())
    done, damping, least = int(numbers[0]), float(numbers[1]), float(numbers[2])
    monitor.skip(done)
    while done < options.steps and least > options.goal:
        if options.is_a_trial and done >= _TRIAL * options.steps and least > _HOPELESS:
            break
        rows = _draw(data, options.rows, stream(stage.seeds[0], "rows", done))
        for _ in range(min(_SAME_ROWS, options.steps - done)):
            started = time.perf_counter()
            network, damping, losses[done] = step(network, rows, damping)
            done += 1
            monitor.stepped(1, time.perf_counter() - started)
        if (error := float(held_out_error(network, stage.held_out))) < least:
            least = monitor.work.error = error
            for key, weight in best.weights.items():
                weight.copy_(network.weights[key])
        numbers = numbers.new_tensor([done, damping, least])
        if monitor.is_due():
            monitor.save(name, state())
    monitor.skip(options.steps - done)
    monitor.save(name, state())
    return losses[:done]
