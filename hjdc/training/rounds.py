"""Training the windows of one cloud, in as many rounds as each needs."""

import logging
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjdc.flow.trajectories import Trajectories
from hjdc.model.network import Network
from hjdc.model.window import Window
from hjdc.training import plan
from hjdc.training.cloud import Cloud, node_slices
from hjdc.training.data import TrainingSet
from hjdc.training.loop import Stage, held_out_error, train
from hjdc.training.losses import Regression, bregman, squares_or_distance
from hjdc.training.monitor import Monitor
from hjdc.training.scaling import Units
from hjdc.training.settings import Settings
from hjdc.training.streams import stream

log = logging.getLogger(__name__)


@dataclass
class Part:
    """A window, with the nodes that it is trained on."""

    index: int
    window: Window
    units: Units
    nodes: range
    is_smooth: bool  # ends before the first caustic
    is_calm: bool  # and keeps so far from it that more training pays
    losses: Tensor = field(default_factory=lambda: torch.zeros(0))  # one for each step taken
    miss: float = 0.0  # the held-out error, if the last round left it above the goal


def train_parts(cloud: Cloud, parts: list[Part], monitor: Monitor, asked: Settings) -> None:
    """Each rank trains its share, and all end with every result. In `asked`, None is automatic."""
    options, (rank, size) = cloud.settings.train, monitor.ranks
    mine = parts[rank::size]
    groups = [mine] if options.together and mine else [[part] for part in mine]
    monitor.expect(len(groups) * (options.iterations or 0))
    goal = plan.choose_goal(options, max(part.units.directions for part in parts))
    rounds = plan.choose_rounds(asked.train, has_caustic=not parts[-1].is_smooth)
    for group in groups:
        _train_in_rounds(cloud, group, monitor, asked, rounds, goal)
    results: dict[str, Tensor] = {}
    for part in mine:
        record = {"losses": part.losses, "miss": torch.tensor([part.miss])}
        trained = part.window.network.weights | record
        results |= {f"{part.index}.{name}": tensor for name, tensor in trained.items()}
    results = monitor.ranks.share(results)
    for part in parts:
        for name, weight in part.window.network.weights.items():
            weight.copy_(results[f"{part.index}.{name}"])
        part.losses = results[f"{part.index}.losses"]
        part.miss = float(results[f"{part.index}.miss"])


def _train_in_rounds(
    cloud: Cloud, group: list[Part], monitor: Monitor, asked: Settings, rounds: int, goal: float
) -> None:
    """Train the group, and then again those of its windows that miss the goal."""
    for round_ in range(1, rounds + 1):
        stage = _stage(cloud, group, round_, asked)
        for k, (part, history) in enumerate(zip(group, train(stage, monitor), strict=True)):
            part.window.network = stage.network.copy(k)
            part.losses = torch.cat([part.losses, history])
        if rounds == 1:
            return
        errors = held_out_error(stage.network, stage.held_out).tolist()
        for part, error in zip(group, errors, strict=True):
            part.miss = error if part.is_calm and error > goal else 0.0
        group = [part for part in group if part.miss]
        if not group or round_ == rounds:
            return
        worst = max(part.miss for part in group)
        log.info("The held-out error is %.1e, so training goes on for another round.", worst)
        monitor.expect(stage.options.iterations or 0)


def _stage(cloud: Cloud, parts: list[Part], round_: int, asked: Settings) -> Stage:
    """Each further round halves the rate and, unless the user `asked` for these sizes, doubles
    the batch and draws fresh particles."""
    settings, options = cloud.settings, cloud.settings.train.model_copy()
    options.lr /= 2 ** (round_ - 1)
    options.batch = asked.train.batch or (options.batch or 1) * 2 ** (round_ - 1)
    first_draw = 0 if asked.N else round_ - 1
    # Another release may choose otherwise, and its checkpoints would not fit these particles.
    is_fixed = asked.N and asked.M and options.effort <= 1 and round_ == 1
    chosen = [] if is_fixed else [settings.N, settings.M, options.batch, options.iterations]

    def training_set(paths: Trajectories) -> TrainingSet:
        return TrainingSet.of(
            [part.window for part in parts],
            [node_slices(paths, part.nodes) for part in parts],
            [part.units.weights for part in parts],
            [part.units.unit for part in parts],
            with_physical=options.loss == "bregman",
        )

    use_distance = [part.is_smooth and options.loss == "auto" for part in parts]
    loss = squares_or_distance(torch.tensor(use_distance, device=settings.torch_device()))
    return Stage(
        name=f"round{round_}-{stream(0, *(part.index for part in parts), *chosen):x}",
        network=Network.stack([part.window.network for part in parts]),
        data=lambda draw: training_set(cloud.training(first_draw + draw)),
        held_out=training_set(cloud.held_out),
        objective=Regression(
            bregman(cloud.problem.hamiltonian) if options.loss == "bregman" else loss
        ),
        options=options,
        seeds=[stream(settings.seed, "batches", part.index, round_) for part in parts],
    )
