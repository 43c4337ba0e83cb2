"""The paper's method: one cloud of particles from ρ₀, and a regression on each time window."""

from itertools import pairwise

import torch
from torch import Tensor

from hjdc.flow.structure import Structure
from hjdc.flow.survey import Survey, choose_substeps, survey
from hjdc.flow.trajectories import Trajectories
from hjdc.model.piecewise import Piecewise
from hjdc.model.support import Support
from hjdc.model.window import Window
from hjdc.problem.problem import Problem
from hjdc.training import plan
from hjdc.training.cloud import Cloud, node_slices
from hjdc.training.monitor import Monitor
from hjdc.training.result import Fit
from hjdc.training.rounds import Part, train_parts
from hjdc.training.scaling import choose_units, following_frame
from hjdc.training.settings import Settings
from hjdc.training.streams import stream


def fit_cloud(problem: Problem, settings: Settings, form: Structure, monitor: Monitor) -> Fit:
    """Solve, and fill in the automatic values of `settings`."""
    asked = settings.model_copy(deep=True)
    integrator = plan.choose_integrator(settings, "verlet" if form.separable else "gauss4")
    # The survey has one seed for all runs, so that a sweep over seeds compares like with like.
    pilot = survey(problem, stream(0, "survey"), settings.torch_device())
    M = settings.M = settings.M or plan.choose_steps(problem, pilot, settings)
    # Where the quadratic part is the whole answer, few particles do, and their accuracy is all.
    is_solved = pilot.linear and settings.network.quadratic
    tolerance = settings.integrator.tolerance * (0.15 if is_solved else 1)
    edges = plan.choose_edges(settings, problem.T, pilot)
    settings.partition.windows = len(edges) - 1
    start = pilot.paths.states.take((0, slice(128)))
    substeps, integration_error = choose_substeps(
        problem, start, M, integrator, settings.integrator.substeps, tolerance
    )
    settings.integrator.substeps = substeps
    settings.N = plan.choose_particles(problem, settings, is_solved)
    plan.require_memory(settings, problem.dim)
    cloud = Cloud(problem, settings, integrator, monitor.progress)
    paths = cloud.first
    parts = _prepare(paths, edges, settings, pilot, 1e-8 if is_solved else 1e-4)
    train_parts(cloud, parts, monitor, asked)
    for part in parts:
        _finish(
            part, paths, 1e-6 if is_solved else 1e-5, snapshots=max(2, min(9, 48 // len(parts)))
        )
    warnings = []
    if miss := max(part.miss for part in parts):
        warnings.append(
            f"After the last round of training, the held-out error is still {miss:.1e}. To lower "
            "it, try a larger train.effort or N."
        )
    if pilot.opens_fan:
        warnings.append(
            "g has a kink that opens a gap which no particle enters. ψ means nothing there: use "
            "solution=viscosity to fill it."
        )
    windows = [part.window for part in parts]
    return Fit(
        windows,
        [part.losses for part in parts],
        pilot.caustic_time,
        integration_error,
        paths.lost,
        warnings,
        paths,
        cloud.held_out,
        pilot,
    )


def _prepare(
    paths: Trajectories,
    edges: list[int],
    settings: Settings,
    pilot: Survey,
    tolerance: float,
) -> list[Part]:
    times, options, drafts = paths.times.tolist(), settings.network, []
    d, caustic_time = paths.states.x.shape[-1], pilot.caustic_time
    has_kinks = caustic_time is not None and not pilot.linear
    for a, b in pairwise(edges):
        nodes = range(a, b + 1)
        if settings.train.batch_of == "trajectories":  # Algorithm 1: nodes 1 to M, each once
            nodes = range(max(a, 1), b + (b == paths.M)) or range(a, b)
        is_smooth = caustic_time is None or times[b] <= caustic_time * (1 + 1e-6)
        middle = (times[a] + times[b]) / 2
        is_calm = is_smooth and (caustic_time is None or middle < plan.SAFE_SHARE * caustic_time)
        frame = following_frame(paths, times[a], times[b], options, tolerance)
        balance = is_smooth and settings.train.loss == "auto"
        # Past a caustic the mean momentum may vary in directions in which no particle's does.
        floor = 0.01 if is_smooth else 0.3 / max(d - 1, 1) ** 0.5
        units = choose_units(frame, node_slices(paths, nodes), options.scaling, balance, floor)
        drafts.append((frame, units, nodes, is_smooth, is_calm))
    directions = max(units.directions for _, units, *_ in drafts)
    plan.choose_training(settings, directions, len(drafts), has_kinks=has_kinks)
    parts = []
    for k, (frame, units, nodes, is_smooth, is_calm) in enumerate(drafts):
        window = Window(frame, plan.new_network(settings, d, k), units.scale, units.stretch)
        parts.append(Part(k, window, units, nodes, is_smooth, is_calm))
    return parts


def _finish(part: Part, paths: Trajectories, tolerance: float, snapshots: int) -> None:
    """Fix the function of time that ∇ψ leaves free by the action, and record the cloud's extent."""
    window, frame, sample = part.window, part.window.frame, paths.first(512)

    def level(t: float) -> Tensor:
        state = sample.at(t)
        return (state.action - window(state.x, state.x.new_tensor([t]))[0]).mean()

    size = float(
        sample.states.action[part.nodes.start : part.nodes.stop].std(1, correction=0).mean()
    )
    frame.level = Piecewise.fit(
        level, frame.start, frame.end, paths.T / paths.M / 2, 1e-12, tolerance * size
    )
    clouds = []
    for j in range(snapshots):
        # A snapshot answers for all the times that are nearest to it.
        phases = ((j + torch.tensor([0.0, -0.5, 0.5])) / (snapshots - 1)).clamp(0, 1).double()
        times = (frame.start + phases * (frame.end - frame.start)).to(paths.states.x)
        z = torch.stack([frame.whitened(paths.first(8192).at(float(t)).x, t[None]) for t in times])
        rows = torch.arange(z.shape[1], device=z.device)
        clouds.append(z[rows % 3, rows])
    window.support = Support.of(clouds)
