"""The particles from ρ₀ that the paper's method trains on."""

import torch

from hjdc.flow.integrators import Integrator
from hjdc.flow.state import launch
from hjdc.flow.trajectories import Trajectories, integrate, without_lost
from hjdc.problem.problem import Problem
from hjdc.training.data import Slice
from hjdc.training.settings import Settings
from hjdc.training.streams import stream


class Cloud:
    """The source of particles: the first N, and others for resampling and held-out checks."""

    def __init__(
        self, problem: Problem, settings: Settings, integrator: Integrator, progress: bool
    ) -> None:
        self.problem, self.settings, self._integrator = problem, settings, integrator
        self.first, self.held_out = self._draw(0, progress)

    def _draw(self, draw: int, progress: bool) -> tuple[Trajectories, Trajectories]:
        problem, settings, H = self.problem, self.settings, self.problem.hamiltonian
        N, sobol = settings.N or 1, settings.sampling == "sobol"
        x = problem.density.draw(N, stream(settings.seed, "particles", draw), sobol)
        n = min(max(N // 32, 256), 2048)
        others = problem.density.draw(n, stream(settings.seed, "held out"), held_out=True)
        start = launch(problem, torch.cat([x, others]).to(settings.torch_device()))
        steps = (settings.M or 1, self._integrator, settings.integrator.substeps or 1)
        states = integrate(H, start, problem.T, *steps, progress)
        own, other = (states.take((slice(None), part)) for part in (slice(N), slice(N, None)))
        return without_lost(H, own, problem.T), without_lost(H, other, problem.T)

    def training(self, draw: int) -> Trajectories:
        return self._draw(draw, False)[0] if draw else self.first


def node_slices(paths: Trajectories, nodes: range) -> list[Slice]:
    times = paths.times
    return [(times[i : i + 1], paths.states.take(i)) for i in nodes]
