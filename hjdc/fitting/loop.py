"""The one training loop."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.base.errors import SolveError
from hjdc.base.workers import in_parallel, thread_count
from hjdc.fitting import fused
from hjdc.fitting.data import BLOCK, Batch, TrainingSet, batches, whole_slices
from hjdc.fitting.losses import Regression, mismatch
from hjdc.fitting.monitor import Monitor
from hjdc.fitting.optimizer import Optimizer
from hjdc.fitting.training import Training
from hjdc.model import Network

_CHECK_EVERY = 5 * BLOCK  # steps: a check costs as much as tens of them
_GLANCE = 32  # particles, whose error is rarely three times that of all
_LEAST_PIECE = 2**15  # points times width: for less, waking another thread costs more than it saves

Step = Callable[[TrainingSet, Batch, float, int], Tensor]  # ..., the rate, the count from 1 -> loss


@dataclass
class Stage:
    """A stack of networks, and what to train it on."""

    name: str
    network: Network
    data: Callable[[int], TrainingSet]  # by round of resampling
    held_out: TrainingSet
    objective: Regression
    options: Training
    seeds: list[int]  # of each window's batches


def descend(
    stage: Stage, optimizer: Optimizer, data: TrainingSet, batch: Batch, lr: float, count: int
) -> Tensor:
    """One step in torch, with no round trip to the host. Returns each window's loss."""
    terms = stage.network.terms
    worth = terms * batch.rows.numel() * stage.network.weights["first"].shape[-1] // _LEAST_PIECE
    # Only a loss that calls none of the user's code is sure to be safe in several threads.
    is_shared = batch.rows.is_cpu and data.physical is None
    pieces = batch.pieces(max(1, min(thread_count(), worth)) if is_shared else 1, terms)
    objective = functools.partial(stage.objective, stage.network, data)
    (loss, gradients), *others = in_parallel(objective, pieces, is_shared)
    for more, slopes in others:
        loss, gradients = loss + more, {name: g + slopes[name] for name, g in gradients.items()}
    optimizer.step(gradients, lr, count)
    return loss


@contextmanager
def _stepping(stage: Stage, optimizer: Optimizer) -> Iterator[Step]:
    is_fused = stage.options.compiles and fused.serves(stage.network, stage.objective)
    if is_fused and (library := fused.library()):
        with fused.Team(library) as team:
            yield fused.FusedStep(team, stage.network, stage.objective, optimizer)
    else:
        yield functools.partial(descend, stage, optimizer)


def held_out_error(
    network: Network, data: TrainingSet, most: int | None = None, strays: int = 0
) -> Tensor:
    """mean|∇ψ − p| / mean|p| in each window, on `most` particles or on all.

    The `strays` worst of each slice are taken for wrong labels, and count as fitted.
    """
    particles = torch.arange(data.inputs.shape[1], device=data.inputs.device)[:most]
    batch = whole_slices(data, particles.expand(len(data.spans), -1))
    is_silent = network.is_silent()

    def distances(piece: Batch) -> Tensor:
        e = piece.pick(data.targets) if is_silent else mismatch(network, data, piece)[1]
        return e.norm(dim=-1).nan_to_num(0, math.inf).flatten(1)

    # The pieces come in order, so that joined they are the whole batch again.
    found = torch.cat(in_parallel(distances, batch.pieces(1, network.terms)), 1)
    n = len(particles) - min(strays, len(particles) // 4)
    kept = found.view(batch.rows.shape).sort().values[..., :n]
    return (kept * batch.share).sum((1, 2)) / (data.momentum + 1e-300)


def _glance(stage: Stage, monitor: Monitor) -> Tensor:
    """Each window's held-out error, from a few particles. The progress bar shows their mean."""
    errors = held_out_error(stage.network, stage.held_out, math.ceil(_GLANCE / stage.network.terms))
    monitor.work.error = float(errors.mean())
    return errors


def _meets(stage: Stage, monitor: Monitor) -> Tensor:
    """Which windows meet the tolerance. Mostly a glance shows that none does."""
    tolerance = stage.options.tolerance
    may = _glance(stage, monitor) < 3 * tolerance
    return may & (held_out_error(stage.network, stage.held_out) < tolerance) if may.any() else may


@torch.no_grad()
def train(stage: Stage, monitor: Monitor) -> list[Tensor]:
    """Train the stage's network in place. Returns each window's losses, one per step taken.

    A window whose held-out error reaches the tolerance keeps the weights that it had then, so its
    result does not depend on which windows it is stacked with.
    """
    options, weights = stage.options, stage.network.weights
    iterations, W = options.iterations, len(stage.seeds)
    optimizer = Optimizer(weights, rotate=options.optimizer == "soap")
    kept = {name: weight.clone() for name, weight in weights.items()}
    losses, taken = weights["first"].new_zeros(iterations, W), torch.full((W,), iterations)
    position = torch.zeros((), dtype=torch.long)
    state = {f"kept.{name}": weight for name, weight in kept.items()}
    state |= {"losses": losses, "taken": taken, "position": position}
    unfinished = state | optimizer.state | {f"weights.{k}": w for k, w in weights.items()}
    monitor.restore(stage.name, unfinished)

    def keep(windows: Tensor, step: int) -> None:
        if not all(numbers.isfinite().all() for numbers in (losses[:step], *weights.values())):
            raise SolveError(f"The loss is not finite by step {step}. Try a lower train.lr.")
        windows = windows.cpu() & (taken >= step)
        taken[windows] = step
        for name, weight in weights.items():
            kept[name][windows] = weight[windows]

    step, resample = int(position), options.resample or iterations + 1
    monitor.skip(W * step)
    data = block = take_step = None
    with ExitStack() as stack:
        while step < int(taken.max()):
            if step % _CHECK_EVERY == 0:
                keep(_meets(stage, monitor), step)
                if step >= int(taken.max()):
                    break
            if data is None or step % resample == 0:
                data = stage.data(step // resample)
            started = time.perf_counter()
            take_step = take_step or stack.enter_context(_stepping(stage, optimizer))
            if block is None or step % BLOCK == 0:
                block = batches(data, options, stage.seeds, step // BLOCK)
            losses[step] = take_step(data, block[step % BLOCK], options.rate(step), step + 1)
            step += 1
            position.fill_(step)
            monitor.stepped(W, time.perf_counter() - started)
            if step == iterations:
                keep(torch.ones(W, dtype=torch.bool), step)
                _glance(stage, monitor)
            elif monitor.is_due():
                monitor.save(stage.name, unfinished)
    monitor.skip(W * (iterations - step))
    monitor.save(stage.name, state)
    for name, weight in weights.items():
        weight.copy_(kept[name])
    return [losses[:steps, k].cpu() for k, steps in enumerate(taken.tolist())]
