"""All that can be refused before any work."""

import math

import torch

from hjdc import machine
from hjdc.analysis.prepared import Prepared
from hjdc.errors import InputError
from hjdc.ode.integrators import INTEGRATORS
from hjdc.problem.game import Game
from hjdc.problem.problem import Problem
from hjdc.solving import tuning
from hjdc.solving.locality import against_local
from hjdc.solving.settings import Settings


def checked(problem: Problem, settings: Settings) -> Prepared:
    """The problem, ready to be solved with these settings."""
    windows, kind = settings.partition.windows, settings.integrator.kind
    if windows and settings.M and windows > settings.M:
        raise InputError(
            f"partition.windows: {windows} windows need as many steps, but M is {settings.M}. "
            "Lower partition.windows or raise M."
        )
    require_memory(settings, problem.dim, must_march(problem, settings))
    if (steps := (settings.M or 1) * (settings.integrator.substeps or 1)) > tuning.ENDLESS_STEPS:
        key = "integrator.substeps" if settings.integrator.substeps else "M"
        raise InputError(
            f"{key}: at least {steps:.3g} steps of the integrator, one after another, would take "
            f"hours. Leave it out, or keep M times substeps below {tuning.ENDLESS_STEPS:.0e}."
        )
    problem.check(settings.torch_device())
    prepared = Prepared(problem, settings.torch_device())
    form, is_game = prepared.form, isinstance(problem.hamiltonian, Game)
    if is_game and (settings.solution == "mean" or kind not in ("auto", "rk4")):
        key = "solution=mean" if settings.solution == "mean" else f"integrator={kind}"
        raise InputError(
            f"{key} cannot be used with a reach problem, which is played in steps of rk4 for the "
            "viscosity solution."
        )
    if kind != "auto" and INTEGRATORS[kind].needs_separable and not form.separable:
        raise InputError(
            f"integrator: {kind} needs H = K(p) + V(x), and this H is not of that form. "
            "Use integrator=gauss4, midpoint, tao or rk4."
        )
    if settings.solution == "viscosity" and not (form.convex or form.concave or is_game):
        raise InputError(
            "solution: viscosity needs an H that is convex or concave in p, since only then is u "
            "the least or greatest action. Samples show that this H is neither. Try solution=mean, "
            "or pose a game as a reach problem."
        )
    if must_march(problem, settings) and (obstacle := against_marching(settings)):
        raise InputError(f"A region or solution=viscosity cannot be used with {obstacle}.")
    if (reason := must_play(problem)) and (obstacle := against_playing(settings, is_forced=True)):
        raise InputError(f"{obstacle} cannot be used here, since {reason}.")
    if settings.network.local and (obstacle := against_local(settings)):
        raise InputError(f"network=local cannot be used with {obstacle}.")
    if settings.train.loss == "bregman" and problem.periodic:
        raise InputError("train.loss: bregman cannot be used with periodic coordinates.")
    if settings.train.loss == "bregman" and not form.convex:
        raise InputError("train.loss: bregman needs an H that is convex in p. Try squares.")
    return prepared


def must_march(problem: Problem, settings: Settings) -> bool:
    return problem.region is not None or settings.solution == "viscosity"


def must_play(problem: Problem) -> str | None:
    """Why neither a cloud nor a march can solve it."""
    if math.inf == problem.T:
        return "the horizon is infinite"
    return "the cost is discounted" if problem.discount else None


def against_playing(settings: Settings, is_forced: bool = False) -> str | None:
    """A setting that a play cannot follow; or, unless it `is_forced`, one that it would ignore."""
    unsupported = {
        "network.quadratic=false": not settings.network.quadratic,
        "partition.windows above 1": (settings.partition.windows or 1) > 1,
        "M": bool(settings.M) and not settings.partition.windows and not is_forced,
        "an integrator": settings.integrator.kind != "auto" and not is_forced,
    }
    others = (what for what, is_set in unsupported.items() if is_set)
    return against_marching(settings) or next(others, None)


def against_marching(settings: Settings) -> str | None:
    """A setting that only a cloud can follow."""
    unsupported = {
        "network.scaling=false (as in recipe=paper)": not settings.network.scaling,
        f"train.batch_of={settings.train.batch_of}": settings.train.batch_of != "points",
        f"train.loss={settings.train.loss}": settings.train.loss != "auto",
        "train.resample": settings.train.resample > 0,
    }
    return next((what for what, is_set in unsupported.items() if is_set), None)


def require_memory(settings: Settings, dim: int, marches: bool) -> None:
    """Refuse sizes that cannot fit, counting what is not chosen yet as small."""
    network, train, device = settings.network, settings.train, settings.torch_device()
    N, windows, slices = settings.N or 256, settings.partition.windows or 1, (settings.M or 16) + 1
    if marches:  # one window at a time, with a few copies of its points
        windows, slices = 1, 4
    batch = min(train.batch or 256, math.inf if train.batch_of == "points" else N)
    width, depth = network.width or 48, network.depth or 4
    needs = {
        "N or M": slices * (N * 28 * (dim + 1) + 4 * dim**2 * (not network.local)),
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
    total = (
        torch.cuda.mem_get_info(device)[1] if is_cuda else machine.memory() / machine.ranks_here()
    )
    if sum(needs.values()) > 0.9 * total:
        raise InputError(
            f"{max(needs, key=needs.__getitem__)}: this run needs about "
            f"{sum(needs.values()) / 1e9:.3g} GB of memory, and may use "
            f"{total / 1e9:.3g} GB on the {device.type}. Try a smaller value."
        )
