"""The size of the network and of its training, for any source of points."""

import math
from dataclasses import asdict

from hjdc.fitting.training import Training
from hjdc.model.networks.dense import Architecture
from hjdc.model.networks.local import LocalArchitecture
from hjdc.solving import tuning
from hjdc.solving.locality import DENSE, Locality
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
    locality: Locality = DENSE,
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
    terms, graph = 1, locality.graph
    if graph:
        size, terms, depth = graph.size(locality.radius), len(graph.near), tuning.LOCAL_DEPTH
        base, rows = next(shape for most, *shape in tuning.LOCAL_SHAPES if size <= most)
        width, directions = 16 * round(base * growth / 16), 1
        least = 2 if graph.is_alike else tuning.LEAST_OWN_BATCH
        batch = max(2 * round(rows * growth**2 / terms / 2), least)
        counted = max(terms, tuning.USUAL_DIRECTIONS)  # a trunk has as much to learn from fewer
        work *= tuning.LOCAL_WORK * (counted / tuning.LOCAL_TERMS) ** tuning.TERMS_ON_WORK
        work *= min(counted / tuning.FEW_TERMS, 1)
    work *= tuning.WORK * train.effort * _beyond_usual(directions) ** tuning.DIRECTIONS_ON_WORK
    cost = step_cost(width, depth, batch * terms, stack) * (tuning.KINK_COST if has_kinks else 1)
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
    if graph and locality.circles is not None:
        shape = LocalArchitecture(
            **asdict(shape),
            graph=graph,
            circles=locality.circles,
            radius=locality.radius,
            widest=locality.widest,
            has_dense_term=locality.has_dense_term,
        )
    steps, batch = steps if train.iterations is None else train.iterations, train.batch or batch
    total = runs * steps * step_cost(shape.width, shape.depth, batch * terms, stack)
    return shape, Training(
        iterations=steps,
        lr=train.lr * (tuning.LOCAL_RATE if graph else 1),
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
    shape: Architecture,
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
    if isinstance(shape, LocalArchitecture):
        goal, directions, doubles_batch = max(goal, tuning.LOCAL_GOAL), 1, False
    goal = max(goal * _beyond_usual(directions) ** tuning.DIRECTIONS_ON_GOAL, train.tolerance)
    return Rounds(most, goal, spare_steps, draws_anew, doubles_batch, math.inf)


def most_points(shape: Architecture, effort: float, share: float = 1.0) -> float:
    """Of a window. Where all sites are alike, each point is a sample for every term."""
    if not isinstance(shape, LocalArchitecture):
        return tuning.MOST_PARTICLES
    enough = tuning.LOCAL_SAMPLES / shape.terms if shape.graph.is_alike else tuning.OWN_POINTS
    points = max(share * enough, tuning.LEAST_LOCAL_POINTS) * max(effort, 1)
    return min(points, tuning.MOST_PARTICLES)


def describe_training(
    shape: Architecture,
    training: Training,
    rounds: Rounds,
    directions: int,
    locality: Locality,
    is_exact: bool,
) -> dict[str, str]:
    steps = f"{training.iterations} steps a window on batches of {training.batch}"
    if is_exact:
        reason = "u is quadratic, so a network is trained only where that fit misses"
        return {"training": f"{reason} ({steps})"}
    size = f"depth {shape.depth}, width {shape.width}"
    network = f"dense ({locality.reason}); {size}, as u varies in {directions} direction(s)"
    if graph := locality.graph:
        sites = "all alike" if graph.is_alike else "each with some weights of its own"
        network = (
            f"local ({locality.reason}); {shape.terms} terms on {graph.size(locality.radius)} "
            f"coordinate(s), {sites}{', and a dense one' * locality.has_dense_term}; {size}"
        )
    again = f"; up to {rounds.most} rounds for an error of {rounds.goal:.0e}"
    return {"network": network, "training": f"{steps}{again if rounds.most > 1 else ''}"}
