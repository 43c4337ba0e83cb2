"""Training a method's windows, with further rounds for those that miss their goal."""

import logging
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.base import progress
from hjdc.base.ranks import Ranks
from hjdc.base.streams import stream
from hjdc.base.words import short
from hjdc.checking import Check
from hjdc.fitting import (
    Monitor,
    Slice,
    SquaresOrDistance,
    Stage,
    TrainingSet,
    held_out_error,
    refitted,
    train,
)
from hjdc.model import Banded, LocalArchitecture, LocalNetwork, Network
from hjdc.solving.method import Group, Method, Part
from hjdc.solving.plan import Plan

log = logging.getLogger(__name__)

PILOT_SHARE = 0.2  # of the steps, before the quadratic part is fitted anew
WORTHWHILE_ROUND = 0.9  # of the error: a round that leaves more is the last


def fit_all(method: Method, monitor: Monitor, ranks: Ranks) -> Check:
    """Each rank trains its share of every group, and all end with every result."""
    plan, miss = method.plan, 0.0
    trainer = _Trainer(plan, monitor, ranks)
    with progress.stage("following the particles"):
        for group in method.groups():
            with progress.stage(f"training {group.title}"):
                trainer.train(group)
            # A method's own measure would mean nothing to the user, whom the check will tell.
            miss = max([miss, *(part.miss for part in group.parts if not part.error)])
    with progress.stage("assembling the solution"):
        check = method.finish()
    fit = check.fit
    fit.warnings += plan.warnings
    if miss and plan.rounds.within == math.inf:  # a tolerance speaks for itself
        fit.warnings.append(
            f"After the last round of training, the held-out error is still {short(miss)}. To "
            "lower it, try a larger train.effort or N."
        )
    if fit.lost:
        total = plan.N * (1 if plan.holds_all_windows else plan.windows)
        fit.warnings.append(
            f"{fit.lost} of about {total} particles blew up or went astray, and were not trained "
            "on. If the check leaves points unchecked, try a shorter T or a smaller region."
        )
    return check


def _has_sparse_frame(part: Part) -> bool:
    """Policy iteration keeps its Riccati solution, even with a local network."""
    return isinstance(part.window.frame.hessian, Banded)


@dataclass
class _Trainer:
    plan: Plan
    monitor: Monitor
    ranks: Ranks
    spent: int = 0  # of the plan's spare steps

    def train(self, group: Group) -> None:
        rounds, parts = self.plan.rounds, group.parts
        if isinstance(shape := self.plan.network, LocalArchitecture):
            group = self._piloted(group, shape)
        for round_ in range(1, rounds.most + 1):
            self._round(group, parts, round_)
            parts = [part for part in parts if 0 < part.miss < rounds.within and part.is_improving]
            further = len(parts) * group.training.iterations
            if not parts or round_ == rounds.most or self.spent + further > rounds.spare_steps:
                return
            self.spent += further
            self.monitor.work.steps += further
            worst = short(max(part.miss for part in parts))
            log.info("The held-out error is %s, so training goes on for another round.", worst)

    def _piloted(self, group: Group, shape: LocalArchitecture) -> Group:
        """What is left of a fresh local network's training, after a short round if it needs one.

        That takes each site's noise out of the frame, and tells whether a dense term helps.
        """
        windows, whole = [part.window for part in group.parts], group.training
        is_fresh = _has_sparse_frame(group.parts[0]) and windows[0].network.is_silent()
        if not is_fresh or (shape.graph.is_alike and not shape.has_dense_term):
            return group
        steps = math.ceil(PILOT_SHARE * whole.iterations)
        pilot = replace(group, training=replace(whole, iterations=steps))
        plain_parts = []  # the same without the dense term
        for part in group.parts if shape.has_dense_term else ():
            network = part.window.network.copy(0)
            assert isinstance(network, LocalNetwork)
            window = replace(part.window, network=network.without_dense_term())
            plain_parts.append(replace(part, window=window))
        error = self._round(pilot, group.parts, 0)
        self.monitor.work.steps += steps * len(plain_parts)
        if plain_parts and self._round(pilot, plain_parts, -1) * WORTHWHILE_ROUND <= error:
            log.info("The held-out error is no better with a dense term, so that is left out.")
            for window, plain in zip(windows, plain_parts, strict=True):
                window.network, window.frame = plain.window.network, plain.window.frame
        return replace(group, training=replace(whole, iterations=whole.iterations - steps))

    def _round(self, group: Group, parts: list[Part], round_: int) -> float:
        """Returns the sum of their held-out errors. Pilots have numbers below 1."""
        rounds, mine, shape = self.plan.rounds, self.ranks.mine(parts), self.plan.network
        for window in (part.window for part in parts if round_ > 1):
            if isinstance(shape, LocalArchitecture) and isinstance(window.network, LocalNetwork):
                window.network = shape.wider(window.network)
        results: dict[str, Tensor] = {}
        self.monitor.skip((len(parts) - len(mine)) * group.training.iterations)
        for stack in [mine] if group.together and mine else [[part] for part in mine]:
            stage = self._stage(group, stack, round_)
            histories = train(stage, self.monitor)
            errors = torch.zeros(len(stack))
            if rounds.most > 1:
                errors = held_out_error(stage.network, stage.held_out, strays=group.strays)
            for k, part in enumerate(stack):
                record = {"losses": histories[k], "error": errors[k].clone()}
                trained = stage.network.copy(k).weights | record
                results |= {f"{part.name}.{name}": tensor for name, tensor in trained.items()}
        results, total = self.ranks.share(results), 0.0
        for part in parts:
            for name, weight in part.window.network.weights.items():
                weight.copy_(results[f"{part.name}.{name}"])
            part.losses = torch.cat([part.losses, results[f"{part.name}.losses"]])
            error = float(results[f"{part.name}.error"])
            if isinstance(shape, LocalArchitecture) and _has_sparse_frame(part):
                error = self._refit(group, part, shape)
            if part.error:
                error = self.ranks.gather(part.error())[0]
            log.debug("Window %s, round %d: held-out error %.2g.", part.name, round_, error)
            part.is_improving = round_ <= 1 or error < WORTHWHILE_ROUND * part.miss
            part.miss = error if part.has_goal and error > rounds.goal else 0.0
            total += error
        return total

    def _refit(self, group: Group, part: Part, shape: LocalArchitecture) -> float:
        """Fit the frame to what the network leaves. Returns the held-out error after that."""
        window, units = part.window, part.units
        window.frame = refitted(window, shape, part.points(0), self.plan.quadratic)
        data = TrainingSet.of([window], [part.held_out], [units.weights], [units.unit])
        error = float(held_out_error(window.network, data, strays=group.strays))
        return self.ranks.gather(error)[0]  # all ranks must decide alike, however they round

    def _stage(self, group: Group, parts: list[Part], round_: int) -> Stage:
        plan = self.plan
        growth = 2 ** max(round_ - 1, 0)
        objective = group.objective(parts)
        batch = group.training.batch * (growth if plan.rounds.doubles_batch else 1)
        first_draw = max(round_ - 1, 0) if plan.rounds.draws_anew else 0

        def training_set(slices: list[list[Slice]]) -> TrainingSet:
            return TrainingSet.of(
                [part.window for part in parts],
                slices,
                [part.units.weights for part in parts],
                [part.units.unit for part in parts],
                with_physical=not isinstance(objective.loss, SquaresOrDistance),
            )

        return Stage(
            name=f"round{round_}-{stream(0, *(part.name for part in parts)):x}",
            network=Network.stack([part.window.network for part in parts]),
            data=lambda draw: training_set([part.points(first_draw + draw) for part in parts]),
            held_out=training_set([part.held_out for part in parts]),
            objective=objective,
            options=replace(group.training, lr=group.training.lr / growth, batch=batch),
            seeds=[stream(plan.seed, "batches", part.name, round_) for part in parts],
        )
