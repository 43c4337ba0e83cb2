"""The size of the network and of its training, for any source of points."""

import math

from hjdc.fitting.training import Training
from hjdc.model.network import Architecture
from hjdc.solving import tuning
from hjdc.solving.plan import Rounds
from hjdc.solving.settings import Settings


def step_cost(width: int, depth: int, batch: int, stack: int) -> float:
    """In multiply-adds. A layer takes seven products with the batch, and SOAP a dozen more."""
    layer = width * (width * (7 * batch + 12 * width) + tuning.POINTWISE_COST * batch)
    return tuning.STEP_OVERHEAD + stack * (depth - 1.5) * layer


def _beyond_usual(directions: int) -> float:
    return max(1.0, directions / tuning.USUAL_DIRECTIONS)


def size_training(
    settings: Settings,
    directions: int,
    stack: int = 1,
    work: float = 1.0,
    runs: float = 1.0,
    has_kinks: bool = False,
) -> tuple[Architecture, Training]:
    """Size the network by the directions that it must resolve, and spend the work on steps.

    `stack` windows take each step together, and `runs` such trainings share the work.
    """
    network, train = settings.network, settings.train
    growth = max(1.0, train.effort) ** tuning.EFFORT_ON_WIDTH
    base, depth = next(shape for most, *shape in tuning.SHAPES if directions <= most)
    width, batch = 16 * round(base * growth / 16), 256 * round(tuning.BATCH / 256 * growth**2)
    work *= tuning.WORK * train.effort * _beyond_usual(directions) ** tuning.DIRECTIONS_ON_WORK
    cost = step_cost(width, depth, batch, stack) * (tuning.KINK_COST if has_kinks else 1)
    unit = 100 if work / runs / cost > 200 else 10  # round numbers
    steps = unit * math.ceil(work / runs / cost / unit)
    shape = Architecture(
        depth=network.depth or depth,
        width=network.width or width,
        activation=network.activation,
        kappa=network.kappa,
        init=network.init,
        kinks=tuning.KINKS * has_kinks if network.kinks is None else network.kinks,
    )
    steps, batch = steps if train.iterations is None else train.iterations, train.batch or batch
    total = runs * steps * step_cost(shape.width, shape.depth, batch, stack)
    return shape, Training(
        iterations=steps,
        lr=train.lr,
        optimizer=train.optimizer,
        schedule=train.schedule,
        batch=batch,
        batch_of=train.batch_of,
        tolerance=train.tolerance,
        resample=train.resample,
        compiles=total > tuning.COMPILING_WORK,
    )


def size_rounds(
    settings: Settings,
    goal: float,
    directions: int,
    most: int,
    spare_steps: int,
    doubles_batch: bool,
) -> Rounds:
    """Never beyond given steps or a reduced effort, which are budgets, but for a tolerance."""
    train, draws_anew = settings.train, not settings.N
    if goal_asked := settings.tolerance:
        most, within = most if train.iterations is None else 1, tuning.NEAR_MISS * goal_asked
        return Rounds(most, goal_asked, spare_steps, draws_anew, False, within)
    doubles_batch = doubles_batch and not train.batch
    if train.iterations is not None or not 1 <= train.effort < tuning.ONE_ROUND_EFFORT:
        most = 1
    elif train.effort >= tuning.FEWER_ROUNDS_EFFORT:
        most = min(most, tuning.FEWER_ROUNDS)
    goal = max(goal * _beyond_usual(directions) ** tuning.DIRECTIONS_ON_GOAL, train.tolerance)
    return Rounds(most, goal, spare_steps, draws_anew, doubles_batch, math.inf)


def describe_training(
    shape: Architecture, training: Training, rounds: Rounds, directions: int, is_exact: bool
) -> str:
    steps = f"{training.iterations} steps a window on batches of {training.batch}"
    if is_exact:
        return f"u is quadratic, so a network is trained only where that fit misses ({steps})"
    network = f"depth {shape.depth}, width {shape.width}, as u varies in {directions} direction(s)"
    again = f"; up to {rounds.most} rounds for an error of {rounds.goal:.0e}"
    return f"{network}; {steps}{again if rounds.most > 1 else ''}"
