"""The size of the network and of its training, for any source of points."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from hjdc.base.words import counted, short
from hjdc.fitting import Training
from hjdc.model import Architecture, LocalArchitecture
from hjdc.solving.locality import DENSE, Locality
from hjdc.solving.plan import Plan, Rounds
from hjdc.solving.settings import Settings
from hjdc.solving.tuning import FEWER_ROUNDS, KINK_COST, MOST_PARTICLES, USUAL_DIRECTIONS

# The network: up to so many directions, this width and depth. Wider ones lose at equal time.
SHAPES = ((2, 48, 5), (6, 96, 5), (40, 128, 5), (float("inf"), 256, 4))
KINKS = 24  # outputs: two for each direction that a dense network can resolve
BATCH = 512  # smaller ones leave the optimiser most of the time
EFFORT_ON_WIDTH = 1 / 12  # a power: further effort is best spent on steps
# Up to so many coordinates in a term: the width, and the terms in a batch. Larger ones have rarer
# corners to learn.
LOCAL_SHAPES, LOCAL_DEPTH = ((2, 48, 640), (float("inf"), 64, 1000)), 4
LOCAL_RATE = 0.6  # of train.lr; and a later window needs as much, to sharpen its kinks
LEAST_OWN_BATCH = 24  # points, for weights that see only one term of each
# As a share of a dense network's in ten directions: for so many terms, and growing by this power.
LOCAL_WORK, LOCAL_TERMS, TERMS_ON_WORK = 3.2, 100, 0.33
FEW_TERMS = 32  # with fewer, the work falls in proportion, to about a dense network's time
LOCAL_SAMPLES = 2**20  # points times terms, where the sites are alike: fewer miss the tails
OWN_POINTS, LEAST_LOCAL_POINTS = 8192, 1024  # where they are not; and in any case
LOCAL_GOAL = 2e-3  # at least: above it terms widen, and a further round costs a minute or two
WORK = 2.2e12  # multiply-adds: about a minute of two cores, for three digits in ten directions
# A step's other costs, in multiply-adds: its calls, and the work on each number of a layer.
STEP_OVERHEAD, POINTWISE_COST = 1.5e8, 400
DIRECTIONS_ON_WORK, DIRECTIONS_ON_GOAL = 0.35, 1.3
COMPILING_WORK = 5e10  # a few seconds, of which the kernels save the time that building them takes
FEWER_ROUNDS_EFFORT, ONE_ROUND_EFFORT = 4, 8  # that effort, and the one of `precise`'s time
NEAR_MISS = 1.3  # times a tolerance: further rounds close such a gap; a larger takes capacity


@dataclass(frozen=True)
class Demand:
    """What a method asks of its networks. `sized` makes a plan of it."""

    directions: int  # that the network must resolve
    locality: Locality = DENSE
    has_kinks: bool = False
    is_exact: bool = False  # u is quadratic
    work: float = 1.0  # times the usual
    stack: int = 1  # windows that take each step together
    runs: int = 1  # such trainings, which share the work
    # How a dense network departs from the usual one: factors, and a number of layers.
    width: float = 1.0
    batch: float = 1.0
    more_layers: int = 0
    # Further rounds: see `Rounds`. Their `spare` steps are a share of those of all first rounds.
    goal: float = math.inf
    rounds: int = 1
    spare: float = 0.0
    doubles_batch: bool = False


def sized(
    settings: Settings, demand: Demand, solution: str, scheme: str, edges: Iterable[float]
) -> Plan:
    """All of a plan but its points, which a method adds. `scheme` is the automatic integrator."""
    shape, training = size_training(settings, demand)
    rounds = _rounds(settings, demand, training)
    return Plan(
        solution=solution,
        seed=settings.seed,
        device=settings.torch_device(),
        dtype=settings.torch_dtype(),
        edges=tuple(edges),
        scheme=settings.scheme(scheme),
        omega=settings.integrator.omega,
        quadratic=settings.network.quadratic,
        scaling=settings.network.scaling,
        is_exact=demand.is_exact,
        network=shape,
        training=training,
        rounds=rounds,
        lines=_described(demand, shape, training, rounds),
    )


def step_cost(width: int, depth: int, batch: int, stack: int) -> float:
    """In multiply-adds. A layer takes seven products with the batch, and SOAP a dozen more."""
    layer = width * (width * (7 * batch + 12 * width) + POINTWISE_COST * batch)
    return STEP_OVERHEAD + stack * (depth - 1.5) * layer


def _beyond_usual(directions: int) -> float:
    return max(1.0, directions / USUAL_DIRECTIONS)


def size_training(settings: Settings, demand: Demand) -> tuple[Architecture, Training]:
    """Size the network by the directions that it must resolve, and spend the work on steps."""
    directions, locality, work = demand.directions, demand.locality, demand.work
    network, train = settings.network, settings.train
    growth = max(1.0, train.effort) ** EFFORT_ON_WIDTH
    base, depth = next(shape for most, *shape in SHAPES if directions <= most)
    width = 16 * round(max(demand.width * base, SHAPES[0][1]) * growth / 16)
    depth += demand.more_layers
    batch = 256 * round(demand.batch * BATCH / 256 * growth**2)
    terms, graph = 1, locality.graph
    if graph:
        size = graph.size(locality.radius)
        terms = len(graph.near)
        depth = LOCAL_DEPTH
        base, rows = next(shape for most, *shape in LOCAL_SHAPES if size <= most)
        width, directions = 16 * round(base * growth / 16), 1
        least = 2 if graph.is_alike else LEAST_OWN_BATCH
        batch = max(2 * round(rows / terms / 2), least)
        counted = max(terms, USUAL_DIRECTIONS)  # a trunk has as much to learn from fewer
        work *= LOCAL_WORK * (counted / LOCAL_TERMS) ** TERMS_ON_WORK
        work *= min(counted / FEW_TERMS, 1)
    work *= WORK * train.effort * _beyond_usual(directions) ** DIRECTIONS_ON_WORK
    cost = step_cost(width, depth, batch * terms, demand.stack) * (
        KINK_COST if demand.has_kinks else 1
    )
    affordable = work / demand.runs / cost
    unit = 100 if affordable > 200 else 10  # round numbers
    steps = unit * math.ceil(affordable / unit)
    shape = Architecture(
        depth=network.depth or depth,
        width=network.width or width,
        activation=network.activation,
        kappa=network.kappa,
        init=network.init,
        kinks=KINKS * demand.has_kinks if network.kinks is None else network.kinks,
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
    total = demand.runs * steps * step_cost(shape.width, shape.depth, batch * terms, demand.stack)
    return shape, Training(
        iterations=steps,
        lr=train.lr * (LOCAL_RATE if graph else 1),
        optimizer=train.optimizer,
        schedule=train.schedule,
        batch=batch,
        batch_of=train.batch_of,
        tolerance=train.tolerance,
        resample=train.resample,
        compiles=total > COMPILING_WORK,
    )


def _rounds(settings: Settings, demand: Demand, training: Training) -> Rounds:
    """Never beyond given steps or a reduced effort, which are budgets, but for a tolerance."""
    train, draws_anew = settings.train, not settings.N
    most, goal, directions = demand.rounds, demand.goal, demand.directions
    spare_steps = round(demand.spare * demand.stack * demand.runs * training.iterations)
    if goal_asked := settings.tolerance:
        most = most if train.iterations is None else 1
        within = NEAR_MISS * goal_asked
        return Rounds(most, goal_asked, spare_steps, draws_anew, False, within)
    doubles_batch = demand.doubles_batch and not train.batch
    if train.iterations is not None or not 1 <= train.effort < ONE_ROUND_EFFORT:
        most = 1
    elif train.effort >= FEWER_ROUNDS_EFFORT:
        most = min(most, FEWER_ROUNDS)
    if demand.locality.graph:
        goal, directions, doubles_batch = max(goal, LOCAL_GOAL), 1, False
    goal = max(goal * _beyond_usual(directions) ** DIRECTIONS_ON_GOAL, train.tolerance)
    return Rounds(most, goal, spare_steps, draws_anew, doubles_batch, math.inf)


def most_points(shape: Architecture, effort: float, share: float = 1.0) -> float:
    """Of a window. Where all sites are alike, each point is a sample for every term."""
    if not isinstance(shape, LocalArchitecture):
        return MOST_PARTICLES
    enough = LOCAL_SAMPLES / shape.terms if shape.graph.is_alike else OWN_POINTS
    points = max(share * enough, LEAST_LOCAL_POINTS) * max(effort, 1)
    return min(points, MOST_PARTICLES)


def _described(
    demand: Demand, shape: Architecture, training: Training, rounds: Rounds
) -> dict[str, str]:
    locality, directions = demand.locality, demand.directions
    steps = f"{training.iterations} steps a window on batches of {training.batch}"
    if demand.is_exact:
        reason = "u is quadratic, so a network is trained only where that fit misses"
        return {"training": f"{reason} ({steps})"}
    size = f"depth {shape.depth}, width {shape.width}"
    network = f"dense ({locality.reason}); {size}, sized for {counted(directions, 'direction')}"
    if graph := locality.graph:
        sites = "all alike" if graph.is_alike else "each with some weights of its own"
        network = (
            f"local ({locality.reason}); {shape.terms} terms on "
            f"{counted(graph.size(locality.radius), 'coordinate')}, "
            f"{sites}{', and a dense one' * locality.has_dense_term}; {size}"
        )
    again = f"; up to {rounds.most} rounds for an error of {short(rounds.goal)}"
    return {"network": network, "training": f"{steps}{again if rounds.most > 1 else ''}"}
