"""The paper's method: one cloud of particles from ρ₀, and a regression on each time window."""

import logging
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.flow.integrators import Integrator
from hjdc.flow.state import launch
from hjdc.flow.structure import Structure
from hjdc.flow.survey import Survey, choose_substeps, survey
from hjdc.flow.trajectories import Trajectories, integrate, without_lost
from hjdc.model.network import Network
from hjdc.model.piecewise import Piecewise
from hjdc.model.support import Support
from hjdc.model.window import Window
from hjdc.problem.problem import Problem
from hjdc.training import plan
from hjdc.training.data import Slice, TrainingSet
from hjdc.training.loop import Stage, held_out_error, train
from hjdc.training.losses import Regression, bregman, squares_or_distance
from hjdc.training.monitor import Monitor
from hjdc.training.result import Fit
from hjdc.training.scaling import Units, choose_units, following_frame
from hjdc.training.settings import Settings
from hjdc.training.streams import stream

log = logging.getLogger(__name__)


@dataclass
class _Part:
    """A window, with the nodes that it is trained on."""

    index: int
    window: Window
    units: Units
    nodes: range
    is_smooth: bool  # ends before the first caustic
    is_calm: bool  # and keeps so far from it that more training pays
    losses: list[Tensor] = field(default_factory=list)  # by round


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
    cloud = _Cloud(problem, settings, integrator, monitor.progress)
    paths = cloud.first
    parts = _prepare(paths, edges, settings, pilot, 1e-8 if is_solved else 1e-4)
    losses = _train(cloud, parts, monitor, asked)
    for part in parts:
        _finish(
            part, paths, 1e-6 if is_solved else 1e-5, snapshots=max(2, min(9, 48 // len(parts)))
        )
    warnings = []
    if pilot.opens_fan:
        warnings.append(
            "g has a kink that opens a gap which no particle enters. ψ means nothing there: use "
            "solution=viscosity to fill it."
        )
    windows = [part.window for part in parts]
    return Fit(
        windows,
        losses,
        pilot.caustic_time,
        integration_error,
        paths.lost,
        warnings,
        paths,
        cloud.held_out,
        pilot,
    )


class _Cloud:
    """The source of particles: the first N, and others for resampling and held-out checks."""

    def __init__(
        self, problem: Problem, settings: Settings, integrator: Integrator, progress: bool
    ) -> None:
        self.problem, self.settings, self._integrator = problem, settings, integrator
        self.first, self.held_out = self._draw(0, progress)

    def _draw(self, round_: int, progress: bool) -> tuple[Trajectories, Trajectories]:
        problem, settings, H = self.problem, self.settings, self.problem.hamiltonian
        N, sobol = settings.N or 1, settings.sampling == "sobol"
        x = problem.density.draw(N, stream(settings.seed, "particles", round_), sobol)
        n = min(max(N // 32, 256), 2048)
        others = problem.density.draw(n, stream(settings.seed, "held out"), held_out=True)
        start = launch(problem, torch.cat([x, others]).to(settings.torch_device()))
        steps = (settings.M or 1, self._integrator, settings.integrator.substeps or 1)
        states = integrate(H, start, problem.T, *steps, progress)
        own, other = (states.take((slice(None), part)) for part in (slice(N), slice(N, None)))
        return without_lost(H, own, problem.T), without_lost(H, other, problem.T)

    def training(self, round_: int) -> Trajectories:
        return self._draw(round_, False)[0] if round_ else self.first


def _slices(paths: Trajectories, nodes: range) -> list[Slice]:
    times = paths.times
    return [(times[i : i + 1], paths.states.take(i)) for i in nodes]


def _prepare(
    paths: Trajectories,
    edges: list[int],
    settings: Settings,
    pilot: Survey,
    tolerance: float,
) -> list[_Part]:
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
        units = choose_units(frame, _slices(paths, nodes), options.scaling, balance, floor)
        drafts.append((frame, units, nodes, is_smooth, is_calm))
    plan.choose_training(
        settings,
        max(units.directions for _, units, *_ in drafts),
        len(drafts),
        has_kinks=has_kinks,
    )
    return [
        _Part(k, Window(frame, plan.new_network(settings, d, k), u.scale, u.stretch), u, *rest)
        for k, (frame, u, *rest) in enumerate(drafts)
    ]


def _stage(cloud: _Cloud, parts: list[_Part], round_: int, asked: Settings) -> Stage:
    """Each further round halves the rate and, unless the user `asked` for these sizes, doubles
    the batch and draws fresh particles."""
    settings, options = cloud.settings, cloud.settings.train.model_copy()
    options.lr /= 2 ** (round_ - 1)
    options.batch = asked.train.batch or (options.batch or 1) * 2 ** (round_ - 1)
    first_draw = 0 if asked.N else round_ - 1
    # Another release may choose otherwise, and its checkpoints would not fit these particles.
    chosen = [] if asked.N and asked.M and round_ == 1 else [settings.N, settings.M, options.batch]

    def training_set(paths: Trajectories) -> TrainingSet:
        return TrainingSet.of(
            [part.window for part in parts],
            [_slices(paths, part.nodes) for part in parts],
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


def _train_in_rounds(
    cloud: _Cloud, group: list[_Part], monitor: Monitor, asked: Settings, goal: float
) -> None:
    """Train the group, and then again those of its windows that miss the goal."""
    rounds = plan.choose_rounds(asked.train)
    for round_ in range(1, rounds + 1):
        stage = _stage(cloud, group, round_, asked)
        for k, (part, history) in enumerate(zip(group, train(stage, monitor), strict=True)):
            part.window.network = stage.network.copy(k)
            part.losses.append(history)
        if rounds == 1:
            return
        errors = zip(group, held_out_error(stage.network, stage.held_out).tolist(), strict=True)
        missed = [(part, error) for part, error in errors if part.is_calm and error > goal]
        if not missed:
            return
        group, worst = [part for part, _ in missed], max(error for _, error in missed)
        if round_ < rounds:
            log.info("The held-out error is %.1e, so training goes on for another round.", worst)
            monitor.expect(stage.options.iterations or 0)
    log.warning("The held-out error is still %.1e. A larger train.effort would lower it.", worst)


def _train(cloud: _Cloud, parts: list[_Part], monitor: Monitor, asked: Settings) -> list[Tensor]:
    options, (rank, size) = cloud.settings.train, monitor.ranks
    mine = parts[rank::size]
    groups = [mine] if options.together and mine else [[part] for part in mine]
    monitor.expect(len(groups) * (options.iterations or 0))
    goal = plan.choose_goal(options, max(part.units.directions for part in parts))
    for group in groups:
        _train_in_rounds(cloud, group, monitor, asked, goal)
    results: dict[str, Tensor] = {}
    for part in mine:
        trained = part.window.network.weights | {"losses": torch.cat(part.losses)}
        results |= {f"{part.index}.{name}": tensor for name, tensor in trained.items()}
    results = monitor.ranks.share(results)
    for part in parts:
        for name, weight in part.window.network.weights.items():
            weight.copy_(results[f"{part.index}.{name}"])
    return [results[f"{part.index}.losses"] for part in parts]


def _finish(part: _Part, paths: Trajectories, tolerance: float, snapshots: int) -> None:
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
