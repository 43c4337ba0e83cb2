"""All that can be refused before any work."""

import math
from collections.abc import Iterable

import torch

from hjdc.analysis import Prepared, prepare
from hjdc.base import machine
from hjdc.base.errors import InputError
from hjdc.ode import INTEGRATORS
from hjdc.problem import Problem
from hjdc.solving.locality import against_local
from hjdc.solving.method import Method
from hjdc.solving.settings import Settings

_MOST_STEPS = 10**7  # of the integrator: each takes about a millisecond, and rounding then leads


def accepted(problem: Problem, settings: Settings, methods: Iterable[type[Method]]) -> Prepared:
    """The problem, ready to be solved with these settings."""
    windows, kind = settings.partition.windows, settings.integrator.kind
    if windows and settings.M and windows > settings.M:
        raise InputError(
            f"partition.windows: {windows} windows need as many steps, but M is {settings.M}. "
            "Lower partition.windows or raise M."
        )
    is_windowed = problem.region is not None or settings.solution == "viscosity"
    require_memory(settings, problem.dim, holds_all_windows=not is_windowed)
    if (steps := (settings.M or 1) * (settings.integrator.substeps or 1)) > _MOST_STEPS:
        key = "integrator.substeps" if settings.integrator.substeps else "M"
        raise InputError(
            f"{key}: at least {steps:.3g} steps of the integrator, one after another, would take "
            f"hours. Leave it out, or keep M times substeps below {_MOST_STEPS:,.0f}."
        )
    problem.check(settings.torch_device())
    prepared = prepare(problem, settings.torch_device())
    problem.vet(*prepared.probe)
    for method in methods:
        method.refuse(prepared, settings)
    if not problem.system.has_hamiltonian:
        return prepared
    form = prepared.form
    if kind != "auto" and INTEGRATORS[kind].needs_separable and not form.separable:
        raise InputError(
            f"integrator: {kind} needs H = K(p) + V(x), and this H is not of that form. "
            "Use integrator=gauss4, midpoint, tao or rk4."
        )
    has_one_solution = form.convex or form.concave or problem.sets or problem.noise
    if settings.solution == "viscosity" and not has_one_solution:
        raise InputError(
            "solution: viscosity needs an H that is convex or concave in p, since only then is u "
            "the least or greatest action. Samples show that this H is neither. Try solution=mean, "
            "or pose a game as a reach problem."
        )
    if is_windowed and (obstacle := settings.needs_a_cloud()):
        raise InputError(f"A region or solution=viscosity cannot be used with {obstacle}.")
    if settings.network.local and (obstacle := against_local(settings)):
        raise InputError(f"network=local cannot be used with {obstacle}.")
    if settings.train.loss == "bregman" and problem.periodic:
        raise InputError("train.loss: bregman cannot be used with periodic coordinates.")
    if settings.train.loss == "bregman" and not form.convex:
        raise InputError("train.loss: bregman needs an H that is convex in p. Try squares.")
    return prepared


def require_memory(settings: Settings, dim: int, holds_all_windows: bool) -> None:
    """Refuse sizes that cannot fit, counting what is not chosen yet as small."""
    network, train, device = settings.network, settings.train, settings.torch_device()
    N, windows, slices = settings.N or 256, settings.partition.windows or 1, (settings.M or 16) + 1
    if not holds_all_windows:  # one window at a time, with a few copies of its points
        windows, slices = 1, 4
    batch = min(train.batch or 256, math.inf if train.batch_of == "points" else N)
    width, depth = network.width or 48, network.depth or 4
    weights = depth * width * (width + 4096)
    needs = {
        "N or M": slices * (N * 28 * (dim + 1) + 4 * dim**2 * (not network.local)),
        "network.width, network.depth or partition.windows": 56 * windows * weights,
        "train.batch": 2400 * batch * (slices if train.batch_of == "trajectories" else windows),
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
