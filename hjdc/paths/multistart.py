"""A multistart search for paths of low action, for convex H. Its starts do not depend on ψ.

Any momenta along a path give it a velocity ∂H/∂p and an action, which bounds u from above. They are
moved towards the costate, which lowers that action. The steps are coarse, so a path that is found
is only a first guess for a more exact method.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.workers import chunks, in_batches
from hjdc.ode import Rows, length
from hjdc.problem import H_P, H_X, Derived

_REACH = (0.2, 16.0)  # widths of the density, between which the trials' distances are spread
_FARTHEST = 40.0  # widths: a path that still gains out there has no least action to find
_TRIALS, _TRIAL_NUMBERS = (256, 4096), 2**16  # the latter bounds trials times steps times d
_STEPS, _STEPS_PER_GROWTH = (6, 32), 3
_ITERATIONS, _SHARED_ITERATIONS, _SHARINGS = 14, 6, 3
_FINE_STEPS, _FINE_ITERATIONS = 48, 40
_GAIN = 2e-3  # of the unit of action: less may be the descent's own slack
_NUDGE = 1e-4


@dataclass
class TrialPaths(Rows):
    """n paths of S equal steps, from their feet at time 0 to their points at times t."""

    x: Tensor  # (n, S + 1, d)
    p: Tensor  # (n, S, d)
    costate: Tensor  # (n, S + 1, d): what p would be on a characteristic
    action: Tensor
    t: Tensor

    @property
    def arrival(self) -> Tensor:
        """The momentum (n, d) at the end, half a step after the last of p."""
        return self.p[:, -1] + (self.costate[:, -1] - self.costate[:, -2]) / 2

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Positions and momenta (n, d) at times s (n,), up to each path's own."""
        S, rows = self.p.shape[1], torch.arange(len(s), device=s.device)
        position = (s / self.t).nan_to_num(1).clamp(0, 1) * S
        j = position.long().clamp(max=S - 1)
        return self.x[rows, j].lerp(self.x[rows, j + 1], (position - j)[:, None]), self.p[rows, j]


@dataclass
class Multistart:
    """`unit` (2d,) holds the sizes of x and p. `growth` is the flow's e-foldings over [0, T]."""

    problem: Prepared
    unit: Tensor
    growth: float

    def __post_init__(self) -> None:
        form, (self.width, self.momentum) = self.problem.form, self.unit.chunk(2)
        self.hamiltonian = self.problem.hamiltonian
        steps = min(max(math.ceil(_STEPS_PER_GROWTH * self.growth), _STEPS[0]), _STEPS[1])
        self.steps = 1 if form.has_straight_paths else steps
        affordable = _TRIAL_NUMBERS // (self.steps * len(self.width))
        self.trials = min(max(affordable, _TRIALS[0]), _TRIALS[1])
        self.action_unit = float(self.width @ self.momentum) / len(self.width) ** 0.5

    def __call__(self, x: Tensor, t: Tensor) -> tuple[TrialPaths, Tensor]:
        """The best path found to each point, and whether it beats the one from ∇g(x)."""
        n = len(x)
        generator = torch.Generator().manual_seed(0)
        own = self.problem.initial(x)[1].nan_to_num(0, 0, 0)
        copies = math.ceil(self.trials / n)
        many = x.repeat(1 + copies, 1), t.repeat(1 + copies)
        starts = own[:, None].repeat(1 + copies, self.steps, 1)
        starts[n:] += self._perturbations(many[0][n:], many[1][n:], starts[n:, 0], generator)
        found = self.descend(*many, starts, _ITERATIONS)
        local = found.take(rows := torch.arange(n, device=x.device))
        found = self._unless_runaway(found, local.x[:, 0].repeat(1 + copies, 1))
        best = found.take(found.action.view(-1, n).argmin(0) * n + rows)
        where = torch.cat([x / self.width, 2 * (t / self.problem.T + 0.01).log()[:, None]], 1)
        for _ in range(_SHARINGS):
            # Each point tries the momenta of the nearest point that has found a better path.
            gains = best.action < local.action - _GAIN * self.action_unit
            if not len(finders := gains.nonzero()[: self.trials // 4, 0]):
                break
            nearest = finders[torch.cdist(where, where[finders]).argmin(1)]
            tried = self.descend(x, t, best.p[nearest], _SHARED_ITERATIONS)
            tried = self._unless_runaway(tried, local.x[:, 0])
            best = tried.where(tried.action < best.action, best)
        return best, best.action < local.action - _GAIN * self.action_unit

    def with_hamiltonian(self, H: Derived) -> "Multistart":
        twin = copy.copy(self)
        twin.hamiltonian = H
        return twin

    def following(self, gradient: Callable[..., Tensor], x: Tensor, t: Tensor) -> TrialPaths:
        """The rollouts of a fit, in fine steps: their momenta are its `gradient` along the way."""
        H, h = self.hamiltonian, t / _FINE_STEPS
        y, momenta = x, list[Tensor]()
        for j in reversed(range(_FINE_STEPS)):
            s = (j + 0.5) * h
            momenta.insert(0, p := gradient(y.nan_to_num(0, 0, 0), s))
            middle = y - h[:, None] / 2 * H.only((H_P,), y, p, s)[0]
            y = y - h[:, None] * H.only((H_P,), middle, p, s)[0]
        return self._follow(x, t, torch.stack(momenta, 1))

    def polished(self, paths: TrialPaths) -> TrialPaths:
        """After a long descent in fine steps."""
        x, steps = paths.x[:, -1], paths.p.shape[1]
        p = paths.p[:, torch.arange(_FINE_STEPS) * steps // _FINE_STEPS]
        return self.descend(x, paths.t, p, _FINE_ITERATIONS)

    def judged(self, paths: TrialPaths) -> TrialPaths:
        """In still finer steps, since a descent exploits the error of its own."""
        return self._follow(paths.x[:, -1], paths.t, paths.p.repeat_interleave(4, 1))

    def _unless_runaway(self, paths: TrialPaths, usual_feet: Tensor) -> TrialPaths:
        is_far = ((paths.x[:, 0] - usual_feet) / self.width).abs().amax(-1) > _FARTHEST
        return replace(paths, action=paths.action.where(~is_far, math.inf))

    def _perturbations(self, x: Tensor, t: Tensor, p: Tensor, generator: torch.Generator) -> Tensor:
        """Random changes (n, S, d) of p, each sized to move the foot by a random distance."""
        noise = torch.randn(2, *x.shape, generator=generator, dtype=x.dtype).to(x)
        draws = torch.rand(3, len(x), 1, generator=generator, dtype=x.dtype).to(x)
        # Half lean towards a few axes, where targets often lie.
        first, turn = noise.where(draws[0] < 0.5, noise**3) * self.momentum
        wanted = _REACH[0] * (_REACH[1] / _REACH[0]) ** draws[1, :, 0]
        size = torch.ones_like(t)

        def velocity(q: Tensor) -> Tensor:
            return self.problem.hamiltonian.only((H_P,), x, q, t)[0]

        for _ in range(3):
            moved = t * length((velocity(p + size[:, None] * first) - velocity(p)) / self.width)
            size = size * (wanted / moved).nan_to_num(1).clamp(0.1, 10)
        phase = (torch.arange(self.steps).to(x)[:, None] + 0.5) / self.steps * 2 - 1
        turn = (turn * (draws[2] < 0.3))[:, None] * phase
        return size[:, None, None] * (first[:, None] + turn)

    def descend(self, x: Tensor, t: Tensor, p: Tensor, iterations: int) -> TrialPaths:
        def batch(part: slice) -> TrialPaths:
            best = self._follow(x[part], t[part], p[part])
            pull = _pull(best)
            rate = torch.full_like(t[part], 0.3)
            for _ in range(iterations):
                step = rate[:, None, None] * pull
                trial = self._follow(x[part], t[part], best.p + step)
                took = trial.action <= best.action
                step = step / self.momentum
                # Barzilai and Borwein's step, from how the pull changed along the last one.
                bend = (step * (pull - _pull(trial)) / self.momentum).sum((1, 2))
                secant = (step.square().sum((1, 2)) / bend).where(bend > 0, 2 * rate)
                rate = torch.where(took, secant.clamp(max=1), secant.minimum(0.3 * rate))
                best = trial.where(took, best)
                pull = _pull(best)
            return best

        return in_batches(batch, chunks(len(x), x.shape[1], 2**14), self.problem.is_traced)

    def _follow(self, x: Tensor, t: Tensor, p: Tensor) -> TrialPaths:
        """Back from x by the midpoint rule, and then forward with the costate."""
        H, form, h = self.hamiltonian, self.problem.form, t / p.shape[1]
        places = [x]
        middles = list[tuple[Tensor, ...]]()
        action = torch.zeros_like(t)
        for j in reversed(range(p.shape[1])):
            y = places[0]
            q = p[:, j].contiguous()
            s = (j + 0.5) * h
            if not form.homogeneous:
                y = y - h[:, None] / 2 * H.only((H_P,), y, q, s)[0]
            energy, H_x, H_p = H.derivatives(y, q, s)
            action = action + h * ((q * H_p).sum(-1) - energy)
            places.insert(0, places[0] - h[:, None] * H_p)
            middles.insert(0, (y, q, s, H_x))
        value, gradient = self.problem.initial(places[0])
        costates = [gradient]
        for y, q, s, H_x in middles:
            if not form.separable:  # then the velocity changes with x too
                beside = H.only((H_X,), y, q.lerp(costates[-1], _NUDGE), s)[0]
                H_x = H_x + (beside - H_x) / _NUDGE
            costates.append(costates[-1] - h[:, None] * H_x)
        action = (action + value).nan_to_num(math.inf, math.inf, math.inf)
        return TrialPaths(torch.stack(places, 1), p, torch.stack(costates, 1), action, t)


def _pull(paths: TrialPaths) -> Tensor:
    return ((paths.costate[:, 1:] + paths.costate[:, :-1]) / 2 - paths.p).nan_to_num(0, 0, 0)
