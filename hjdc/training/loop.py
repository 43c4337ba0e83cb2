"""The one training loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.errors import SolveError
from hjdc.model.network import Network
from hjdc.training.data import BLOCK, Batch, TrainingSet, batches, whole_slices
from hjdc.training.losses import Regression, mismatch
from hjdc.training.monitor import Monitor
from hjdc.training.optimizer import Optimizer
from hjdc.training.settings import TrainSettings

_CHECK_EVERY = 5 * BLOCK
_WARM_UP = 100


@dataclass
class Stage:
    """A stack of networks, and what to train it on."""

    name: str
    network: Network
    data: Callable[[int], TrainingSet]  # by round of resampling
    held_out: TrainingSet
    objective: Regression
    options: TrainSettings
    seeds: list[int]  # of each window's batches


def learning_rate(options: TrainSettings, step: int) -> float:
    if options.schedule == "constant":
        return options.lr
    total = options.iterations or 1
    return options.lr * min((step + 1) / min(_WARM_UP, total / 10), 1 - step / total)


def descend(
    stage: Stage, optimizer: Optimizer, data: TrainingSet, batch: Batch, step: int
) -> Tensor:
    """One step, with no round trip to the host. Returns each window's loss."""
    pieces = batch.pieces()
    loss, gradients = stage.objective(stage.network, data, next(pieces))
    for piece in pieces:
        more, others = stage.objective(stage.network, data, piece)
        loss, gradients = loss + more, {name: g + others[name] for name, g in gradients.items()}
    optimizer.step(gradients, learning_rate(stage.options, step), step + 1)
    return loss


def held_out_error(network: Network, data: TrainingSet) -> Tensor:
    """mean|∇ψ − p| / mean|p| in each window."""
    particles = torch.arange(data.inputs.shape[1], device=data.inputs.device)
    total = torch.zeros_like(data.momentum)
    for piece in whole_slices(data, particles.expand(len(data.spans), -1)).pieces():
        total += (mismatch(network, data, piece)[1].norm(dim=-1) * piece.share).sum((1, 2))
    return total / (data.momentum + 1e-300)


@torch.no_grad()
def train(stage: Stage, monitor: Monitor) -> list[Tensor]:
    """Train the stage's network in place. Returns each window's losses, one per step taken.

    A window whose held-out error reaches the tolerance keeps the weights that it had then, so its
    result does not depend on which windows it is stacked with.
    """
    options, weights = stage.options, stage.network.weights
    iterations, W = options.iterations or 0, len(stage.seeds)
    optimizer = Optimizer(weights, rotate=options.optimizer == "soap")
    kept = {name: weight.clone() for name, weight in weights.items()}
    losses, taken = weights["first"].new_zeros(iterations, W), torch.full((W,), iterations)
    position = torch.zeros((), dtype=torch.long)
    state = {f"kept.{name}": weight for name, weight in kept.items()}
    state |= {"losses": losses, "taken": taken, "position": position}
    unfinished = state | optimizer.state | {f"weights.{k}": w for k, w in weights.items()}
    monitor.restore(stage.name, unfinished)

    def keep(windows: Tensor, step: int) -> None:
        if not (
            losses[:step].isfinite().all() and all(w.isfinite().all() for w in weights.values())
        ):
            raise SolveError(f"The loss is not finite by step {step}. Try a lower train.lr.")
        windows = windows.cpu() & (taken >= step)
        taken[windows] = step
        for name, weight in weights.items():
            kept[name][windows] = weight[windows]

    step, resample = int(position), options.resample or iterations + 1
    monitor.skip(step)
    data = block = None
    while step < int(taken.max()):
        if step % _CHECK_EVERY == 0:
            keep(held_out_error(stage.network, stage.held_out) < options.tolerance, step)
            if step >= int(taken.max()):
                break
        if data is None or step % resample == 0:
            data = stage.data(step // resample)
        started = time.perf_counter()
        if block is None or step % BLOCK == 0:
            block = batches(data, options, stage.seeds, step // BLOCK)
        losses[step] = descend(stage, optimizer, data, block[step % BLOCK], step)
        position.fill_(step := step + 1)
        monitor.stepped(time.perf_counter() - started)
        if step == iterations:
            keep(torch.ones(W, dtype=torch.bool), step)
        elif monitor.is_due():
            monitor.save(stage.name, unfinished)
    monitor.skip(iterations - step)
    monitor.save(stage.name, state)
    for name, weight in weights.items():
        weight.copy_(kept[name])
    return [losses[:steps, k].cpu() for k, steps in enumerate(taken.tolist())]
