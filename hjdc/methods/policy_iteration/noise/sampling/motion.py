"""One random step of the state, in continuous or in discrete time."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.functions import linearise
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.rollouts.exponential import Modes
from hjdc.ode import spread
from hjdc.problem import Density, Samples

_DRAWS = 2**14  # that stand for a shock whose density is code


@dataclass(frozen=True)
class Motion:
    """All chance comes from standard normal numbers z (n, `size`). t is the time to go."""

    problem: Prepared
    width: Tensor  # (d,): of the places to which paths go
    h: float  # the length of a step, or of the longest if they adapt
    substeps: int = 1  # in which a held control is followed
    modes: Modes | None = None  # of the drift, if some are too fast for such steps
    fastest: float = 0.0  # the drift's rate, where that is greatest in the region

    @classmethod
    def of(cls, problem: Prepared) -> "Motion":
        (x, p, t), system, noise = problem.probe, problem.system, problem.noise
        width = spread(x)
        if not noise:
            return cls(problem, width, 1.0)
        inputs = system.usual.to(x).expand(len(x), -1) if system.input_sets else p
        rows = torch.arange(tuning.JACOBIAN_POINTS).repeat_interleave(problem.dim)
        steps = tuning.STOPPING_STEPS[bool(system.ending)] if system.free_time else tuning.STEPS
        plain = cls(problem, width, system.sample_time or problem.T / steps)
        jacobians = linearise(
            lambda y: plain.rates(y, inputs[rows], t[rows])[0].detach(),
            x[: tuning.JACOBIAN_POINTS],
            1e-5 * width,
        )
        modes = Modes.of(jacobians.nanmedian(0).values, width)
        rate = float(modes.rates.abs().max())
        # Noise spreads the paths until the drift holds them.
        reach = noise.variances(x, t).nanmedian(0).values / (1 / problem.T + rate)
        fastest = float(torch.linalg.eigvals(jacobians.nan_to_num(0, 0, 0).cpu()).abs().max())
        motion = replace(plain, width=(width.square() + reach).sqrt(), fastest=fastest)
        if motion.has_fixed_steps:
            pace = max(fastest / tuning.HELD_RATE, tuning.STEPS / problem.T)
            substeps = min(math.ceil(motion.h * pace - 1e-6), tuning.MOST_SUBSTEPS)
            motion = replace(motion, substeps=substeps)
        return replace(motion, modes=modes if rate * motion.h > motion.substeps else None)

    def finer(self) -> "Motion":
        """With half of the steps' error."""
        if self.problem.system.sample_time:
            return replace(self, substeps=2 * self.substeps)
        return replace(self, h=self.h / 2)

    @property
    def has_fixed_steps(self) -> bool:
        """Then a step is one of a Markov chain, and decisions are taken between two."""
        return bool(self.problem.system.sample_time or self.problem.system.free_time)

    @property
    def may_wait_for_ever(self) -> bool:
        """Whether only a rule for stopping ends a path."""
        system = self.problem.system
        return self.problem.infinite_horizon and system.free_time and not system.ending

    @property
    def is_an_option(self) -> bool:
        """Then nothing is paid but on stopping, so that u levels off far from there."""
        return self.may_wait_for_ever and not self.problem.system.cost.part

    @property
    def size(self) -> int:
        if noise := self.problem.noise:
            return noise.size * self.substeps
        shock = self.problem.system.shock
        assert shock is not None
        return shock.dim + shock.extra_coordinates

    def later(self, t: Tensor, h: Tensor) -> Tensor:
        return t if self.problem.infinite_horizon else (t - h).where(t - h > 1e-9 * h, 0)

    def rates(self, x: Tensor, c: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the running cost, with their graph. A plain H's input is a momentum."""
        problem = self.problem
        if problem.system.input_sets:
            return problem.system.rates(x, c, problem.T - t)
        with torch.enable_grad():
            p = c + torch.zeros_like(c, requires_grad=True)
            energy = problem.original.hamiltonian(x, p, t) + 0 * p.sum(-1)
            keeps = x.requires_grad or c.requires_grad
            (H_p,) = torch.autograd.grad(energy.sum(), p, create_graph=keeps)
        return -H_p, (c * H_p).sum(-1) - (energy if keeps else energy.detach())

    def advance(
        self, x: Tensor, c: Tensor, t: Tensor, h: Tensor, z: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state after a time h under the held control c, and the discounted cost meanwhile."""
        system, time = self.problem.system, self.problem.T - t
        if system.shock:
            inputs = torch.cat([c, _drawn(system.shock, z.cpu()).to(x)], -1)
            return x + system.velocity(x, inputs, time), system.running_cost(x, c, time)
        cost, h = 0 * h, h / self.substeps
        for k, own in enumerate(z.chunk(self.substeps, -1)):
            x, paid = self._heun(x, c, self.later(t, k * h), h, own)
            cost = cost + paid * (-system.discount * k * h).exp()
        return x, cost

    def _heun(self, x: Tensor, c: Tensor, t: Tensor, h: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Of weak order 2 for additive noise. For other noise it has Milstein's term."""
        noise, modes, root, end = self.problem.noise, self.modes, h.sqrt()[:, None], t - h
        assert noise is not None
        drift, running = self.rates(x, c, t)
        kick = noise.kick(x, t - h / 2, root * z, c)
        change = modes.euler(drift, h, kick) if modes else h[:, None] * drift + kick
        later_drift, later_running = self.rates(x + change, c, end)
        rise = later_drift - drift
        bend = modes.heun(change, rise, h) if modes else h[:, None] * rise / 2
        if not noise.is_additive:
            # The mean of σ at both ends would be Stratonovich's. The second pair takes that back.
            t, signs = t - h / 2, root * z.sign()
            jolt = noise.kick(x, t, signs, c)
            bend = bend + (noise.kick(x + change, t, root * z, c) - kick) / 2
            bend = bend - (noise.kick(x + jolt, t, signs, c) - jolt) / 2
        cost = h / 2 * (running + later_running * (-self.problem.discount * h).exp())
        # Euler's step may leave the domain of σ, as of a square root, where the true path does not.
        return x + change + bend.nan_to_num(0), cost


def _drawn(shock: Density, z: Tensor) -> Tensor:
    """The shocks that have the same ranks as these normal numbers."""
    u = torch.special.ndtr(z).clamp(1e-12, 1 - 1e-12)
    try:
        return shock.from_cube(u)
    except NotImplementedError:
        points = shock.points if isinstance(shock, Samples) else shock.draw(_DRAWS, seed=0)
        return points[points[:, 0].argsort()][(u[:, 0] * len(points)).long()]
