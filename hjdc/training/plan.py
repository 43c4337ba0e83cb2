"""The automatic choices. They follow from the problem, never from the clock."""

import math
from itertools import pairwise

import psutil
import torch

from hjdc.errors import InputError
from hjdc.flow.integrators import INTEGRATORS, Integrator, Tao
from hjdc.flow.structure import Structure
from hjdc.flow.survey import Survey
from hjdc.model.network import Network
from hjdc.problem.densities import Samples
from hjdc.problem.problem import Problem
from hjdc.training.settings import Settings, TrainSettings
from hjdc.training.streams import stream

SAFE_SHARE = 0.85  # of the caustic time: the window before it stays smooth
_KINKS = 24
# At effort 1, at most: points stored, their coordinates, and steps of one coordinate.
_POINTS, _NUMBERS, _MOVES = 2**21, 2**26, 2**28
_WORK = 2.2e12  # multiply-adds of training at effort 1
_STEP_OVERHEAD = 1.5e8  # what a step costs besides its products, in the same units
_GOAL = 8e-4  # the held-out error that is good enough in up to 10 directions


def require_fitting_integrator(settings: Settings, form: Structure) -> None:
    kind = settings.integrator.kind
    if kind != "auto" and INTEGRATORS[kind].needs_separable and not form.separable:
        raise InputError(
            f"integrator: {kind} needs H = K(p) + V(x), and this H is not of that form. "
            "Use integrator=gauss4, midpoint, tao or rk4."
        )


def choose_integrator(settings: Settings, automatic: str) -> Integrator:
    options = settings.integrator
    if options.kind == "auto":
        options.kind = automatic
    return Tao(options.omega) if options.kind == "tao" else INTEGRATORS[options.kind]()


def choose_steps(problem: Problem, survey: Survey, settings: Settings) -> int:
    """Enough nodes to follow the motion, and 16 or more before a caustic."""
    needed = survey.paths.M
    if not survey.linear and survey.coarse_error <= 5 * settings.integrator.tolerance:
        needed //= 2  # a network gains more from further particles than from further nodes
    if survey.caustic_time:
        needed = max(needed, min(256, math.ceil(16 * problem.T / SAFE_SHARE / survey.caustic_time)))
    return max(needed, 4 * (settings.partition.windows or 1))


def choose_particles(problem: Problem, settings: Settings, is_solved: bool) -> int:
    """As many as memory and the time to move them allow; few, if the quadratic part is exact."""
    given, effort, d = settings.N, settings.train.effort, problem.dim
    moves = _MOVES / d / (settings.integrator.substeps or 1)
    room = min(_NUMBERS / d, _POINTS, moves) / (settings.M or 1) * min(max(effort, 0.25), 4)
    wanted = 16 * d if is_solved else min(room, 2**16 * effort)
    available = problem.rho0.available if isinstance(problem.rho0, Samples) else math.inf
    if given and given > available:
        raise InputError(
            f"N: {given} particles are asked for, but rho0 has only {available} samples to train "
            "on (a fifth is kept for scoring). Lower N, or leave it out."
        )
    return given or int(min(2 ** max(8, int(math.log2(wanted))), available))


def choose_edges(settings: Settings, T: float, survey: Survey) -> list[int]:
    """The nodes at which windows meet, with 0 and M."""
    M, windows = settings.M or 1, settings.partition.windows
    marks = [0, M]
    if settings.partition.kind == "auto" and survey.caustic_time:
        # The mismatch past a caustic cannot be fitted, and must not spoil the times before.
        caustic = survey.caustic_time / T * M
        extra = [round(SAFE_SHARE * caustic), math.floor(caustic + 1e-6)]
        marks = sorted({*marks, *extra[: (windows or 3) - 1]})
    if windows is None:
        long = 0 if survey.linear and settings.network.quadratic else survey.paths.M // 128
        windows = min(len(marks) - 1 + min(long, 3), M)
    # The remaining windows go, one by one, to the stretch whose windows are longest.
    lengths = [b - a for a, b in pairwise(marks)]
    shares = [1] * len(lengths)
    while sum(shares) < windows:
        shares[max(range(len(shares)), key=lambda i: lengths[i] / shares[i])] += 1
    parts = zip(marks, lengths, shares, strict=False)
    return [*(a + j * length // n for a, length, n in parts for j in range(n)), M]


def choose_training(
    settings: Settings, directions: int, stack: int, work: float = 1.0, has_kinks: bool = False
) -> None:
    """Size the network by the directions that it must resolve, and spend the work on steps."""
    network, train = settings.network, settings.train
    growth = max(1.0, train.effort) ** (1 / 12)
    base = 48 if directions <= 2 else 96 if directions <= 6 else 128 if directions <= 40 else 256
    width = 16 * round(base * growth / 16)
    depth = 4 if base == 256 else 5
    batch = 256 * round(2 * growth**2)
    cost = _STEP_OVERHEAD + stack * (depth - 1.5) * width * (
        width * (7 * batch + 12 * width) + 400 * batch
    )
    network.width, network.depth = network.width or width, network.depth or depth
    train.batch = train.batch or batch
    if network.kinks is None:
        network.kinks = _KINKS * has_kinks
    if train.iterations is None:
        work *= max(1.0, directions / 10) ** 0.35 / (1.4 if has_kinks else 1)
        train.iterations = 100 * math.ceil(work * train.effort * _WORK / cost / 100)


def choose_rounds(train: TrainSettings, has_caustic: bool) -> int:
    """How often a window may be trained: never beyond given steps, or beyond `precise`'s time."""
    if train.iterations is not None or not 1 <= train.effort < 8:
        return 1
    # Towards a caustic the misfit grows steeply, and a third round does not repay its time.
    return 2 if has_caustic or train.effort >= 4 else 3


def choose_goal(train: TrainSettings, directions: int) -> float:
    """The held-out error above which a window gets a further round."""
    return max(_GOAL * max(1.0, directions / 10) ** 1.3, train.tolerance)


def new_network(settings: Settings, dim: int, window: int) -> Network:
    options = settings.network
    assert options.depth and options.width
    network = Network.random(
        inputs=dim + 1,
        depth=options.depth,
        width=options.width,
        activation=options.activation,
        kappa=options.kappa,
        init=options.init,
        seed=stream(settings.seed, "weights", window),
        kinks=options.kinks or 0,
    )
    return network.to(settings.torch_device(), settings.torch_dtype())


def require_memory(settings: Settings, dim: int, slices: int | None = None) -> None:
    """Refuse sizes that cannot fit, counting what is not chosen yet as small."""
    network, train, device = settings.network, settings.train, settings.torch_device()
    N, windows = settings.N or 256, settings.partition.windows or 1
    slices = slices or (settings.M or 16) + 1
    batch = min(train.batch or 256, N if train.batch_of == "trajectories" else math.inf)
    width, depth = network.width or 48, network.depth or 4
    needs = {
        "N or M": slices * (N * 28 * (dim + 1) + 4 * dim**2),
        "network.width, network.depth or partition.windows": windows
        * depth
        * width
        * (width + 4096)
        * 56,
        "train.batch": 2400
        * windows
        * batch
        * (slices / windows if train.batch_of == "trajectories" else 1),
        "train.iterations": 16 * windows * (train.iterations or 0),
    }
    is_cuda = device.type == "cuda"
    total = torch.cuda.mem_get_info(device)[1] if is_cuda else psutil.virtual_memory().total
    if sum(needs.values()) > 0.9 * total:
        raise InputError(
            f"{max(needs, key=needs.__getitem__)}: this run needs about "
            f"{sum(needs.values()) / 1e9:.3g} GB of memory, and the {device.type} has "
            f"{total / 1e9:.3g} GB. Try a smaller value."
        )
