"""Solving window after window, each seeded from the last: for a region, or for viscosity."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hjdc.errors import InputError, SolveError
from hjdc.flow.caustics import crossing_times, kinks
from hjdc.flow.envelope import Earlier, Tracer, guesses_around, rounded_if_cornered
from hjdc.flow.integrators import RK4
from hjdc.flow.reference import flow
from hjdc.flow.shooting import flow_exponents, focusing_rate, phase_units
from hjdc.flow.state import State, chunks, join, spread
from hjdc.flow.structure import Structure, probe_points
from hjdc.flow.trajectories import Trajectories, relative_distance
from hjdc.model.field import Field
from hjdc.model.support import Support
from hjdc.model.window import Window
from hjdc.problem.hamiltonian import Hamiltonian
from hjdc.problem.problem import Problem
from hjdc.training import plan
from hjdc.training.cover import Cover
from hjdc.training.data import TrainingSet
from hjdc.training.handover import continued_network, standing_frame
from hjdc.training.loop import Stage, train
from hjdc.training.losses import Regression, squares_or_distance
from hjdc.training.monitor import Monitor
from hjdc.training.result import Fit
from hjdc.training.scaling import choose_units
from hjdc.training.settings import Settings
from hjdc.training.streams import stream

_GROWTH = 2.0  # e-foldings or radians of the flow in one window
_HELD_OUT = 256
_POINTS = 2**18  # in all windows together, at effort 1
_SCOUT_SHARE = 0.12
_WARM_RATE = 0.3  # of train.lr, for a window that continues another
_VALUE_WEIGHT = {"mean": 1.0, "viscosity": 3.0}


def march(problem: Problem, settings: Settings, form: Structure, monitor: Monitor) -> Fit:
    """Solve, and fill in the automatic values of `settings`."""
    if monitor.ranks.size > 1:
        raise InputError("torchrun cannot share out a march: each window waits for the last.")
    is_mirrored = settings.solution == "viscosity" and not form.convex
    marcher = _Marcher(problem.mirrored() if is_mirrored else problem, settings, form, monitor)
    fit = marcher.solve()
    if is_mirrored:
        fit.windows = [window.negated() for window in fit.windows]
    return fit


def require_marching_support(settings: Settings, form: Structure) -> None:
    if settings.solution == "viscosity" and not (form.convex or form.concave):
        raise InputError(
            "solution: viscosity needs an H that is convex or concave in p, since only then is u "
            "the least or greatest action. Samples show that this H is neither. Try solution=mean."
        )
    unsupported = {
        "network.scaling=false (as in recipe=paper)": not settings.network.scaling,
        "train.batch_of=trajectories": settings.train.batch_of != "points",
        f"train.loss={settings.train.loss}": settings.train.loss != "auto",
        "train.resample": settings.train.resample > 0,
    }
    for what, is_set in unsupported.items():
        if is_set:
            raise InputError(f"A region or solution=viscosity cannot be used with {what}.")


def _windows_for(problem: Problem, t: Tensor) -> int:
    """Enough that characteristics neither fly apart nor fold over much within one."""
    x = problem.density.draw(len(t), 0).to(t.device)
    p, width = problem.initial(x)[1], spread(x)
    exponents = flow_exponents(problem.hamiltonian, x, p, t, phase_units(width, p))
    growth = problem.T * float(exponents.abs().amax(-1).quantile(0.7))
    # What g's curvature does fades with time, so it counts only so far.
    focusing = min(problem.T * focusing_rate(problem, x, width), 16 * _GROWTH)
    return math.ceil(max(growth, focusing) / _GROWTH)


@dataclass
class _Pass:
    """One sweep from 0 to T."""

    windows: list[Window] = field(default_factory=list)
    tracers: list[Tracer] = field(default_factory=list)
    losses: list[Tensor] = field(default_factory=list)
    lost: int = 0
    integration_error: float = 0.0


class _Marcher:
    def __init__(
        self, problem: Problem, settings: Settings, form: Structure, monitor: Monitor
    ) -> None:
        self.problem, self.settings, self.monitor = problem, settings, monitor
        self.is_viscous, device = settings.solution == "viscosity", settings.torch_device()
        x, p, t = probe_points(problem, device)
        self.H: Hamiltonian = problem.hamiltonian
        if self.is_viscous:
            self.H = rounded_if_cornered(self.H, x, p, t)
        # Paths are short, so order counts and symplecticity does not. Euler is exact on lines.
        has_lines = form.homogeneous and form.autonomous
        self.integrator = plan.choose_integrator(settings, "euler" if has_lines else "rk4")
        self.is_straight = has_lines and settings.integrator.kind == "euler"
        wanted = max(_windows_for(problem, t), 1 + self.is_viscous)
        K = settings.partition.windows or min(wanted, settings.M or 400)
        self.K = settings.partition.windows = K
        self.cover = Cover(problem, [problem.T * (k / K) for k in range(K + 1)], device)
        points = _POINTS * min(settings.train.effort, 4) / K
        settings.N = settings.N or max(2048, int(min(points, 2**16, 2**23 / problem.dim)))
        plan.require_memory(settings, problem.dim, slices=4)

    def solve(self) -> Fit:
        settings, cover, scout = self.settings, self.cover, None
        if self.K > 1:
            # Only a solution can tell where the paths into the region come from: find a rough one.
            scout = self._sweep("scout", _SCOUT_SHARE, None)
            cover.trace(scout.windows, scout.tracers, stream(settings.seed, "scout"))
        final = self._sweep("window", 1.0, scout)
        if settings.M is None:
            settings.M = sum(tracer.steps for tracer in final.tracers)
        warnings = []
        outside = cover.trace(final.windows, final.tracers, stream(settings.seed, "check"))
        if outside > 0.05:
            warnings.append(
                f"Up to {outside:.0%} of the paths into the region pass where no particle went, so "
                "errors may enter from outside. Try a larger region, or more N."
            )
        caustic = self._caustic_time(final)
        if not self.is_viscous:
            if caustic is not None:
                warnings.append(
                    f"Characteristics cross in the region from t={caustic:.4g}. After that, ψ "
                    "follows no particular sheet: use solution=viscosity."
                )
            if kinks(self.problem, self.problem.density.draw(256, 0).to(cover.device))[1]:
                warnings.append("g has a kink that opens a gap: use solution=viscosity to fill it.")
        return Fit(
            final.windows, final.losses, caustic, final.integration_error, final.lost, warnings
        )

    def _sweep(self, name: str, share: float, scout: _Pass | None) -> _Pass:
        settings, done = self.settings, _Pass()
        N = math.ceil((settings.N or 1) * min(1.0, 2 * share))
        # A window's fit is no better than this, and every step is paid for several times.
        tolerance = 5 * settings.integrator.tolerance / share**2
        for k in range(self.K):
            last, seed = done.windows[-1] if k else None, stream(settings.seed, name, k)
            x, t = self.cover.targets(k, N + _HELD_OUT, seed)
            earlier = self._earlier(last)
            guess = Field([scout.windows[k]]).gradient(x, t) if scout else earlier(x)[1]
            steps = max(1, done.tracers[-1].steps - 1) if k else 1
            tracer, error = self._tracer(k, earlier, x, guess, steps, tolerance)
            data, t, lost = self._label(tracer, x, guess, t, seed)
            window, losses = self._fit(f"{name}-{k}", k, data, t, last, share)
            done.windows.append(window)
            done.tracers.append(tracer)
            done.losses.append(losses)
            done.lost, done.integration_error = done.lost + lost, max(done.integration_error, error)
        return done

    def _earlier(self, last: Window | None) -> Earlier:
        if last is None:
            return self.problem.initial
        return lambda x: Field([last])(x, x.new_tensor([last.frame.end]))

    def _tracer(
        self, k: int, earlier: Earlier, x: Tensor, p: Tensor, steps: int, tolerance: float
    ) -> tuple[Tracer, float]:
        """With the steps that M gives, or else from `steps` up to `tolerance`; and their error."""
        M, substeps = self.settings.M, self.settings.integrator.substeps
        start, end = self.cover.edges[k : k + 2]
        given = M and ((k + 1) * M // self.K - k * M // self.K)
        steps = (given or 1) * (substeps or 1) if given or substeps else steps
        tracer = Tracer(self.H, earlier, start, self.integrator, steps)
        if self.is_straight:
            return tracer, 0.0
        t = torch.full_like(x[:128, 0], end)
        foot = tracer.back(x[:128], p[:128], t, 2)[0]
        exact = flow(self.H, foot, start, end, tolerance / 30).take(None)
        while True:
            error = relative_distance(tracer.forward(foot, t).take(None), exact)
            if error < tolerance or tracer.steps >= 32 or (given and substeps):
                return tracer, error
            tracer.steps += given or max(1, tracer.steps // 3)

    def _label(
        self, tracer: Tracer, x: Tensor, guess: Tensor, t: Tensor, seed: int
    ) -> tuple[State, Tensor, int]:
        """u and ∇u at or near the targets, and how many of them could not be reached."""
        width, states, misses = spread(x), [], []
        for part in chunks(len(x), x.shape[1], budget=2**17):
            if self.is_viscous:
                states.append(self._least(tracer, x[part], guess[part], t[part], seed + part.start))
                misses.append(torch.zeros_like(t[part]))
            else:
                state, miss = tracer.aim(x[part], guess[part], t[part], width)
                states.append(state)
                misses.append(miss)
        data = join(states)
        good = data.finite() & (torch.cat(misses) < 1)
        if (lost := int((~good).sum())) > len(x) / 2 or len(x) - lost <= _HELD_OUT:
            raise SolveError(
                f"After t={tracer.start:.4g}, no characteristic was found for {lost} of {len(x)} "
                "points. Try more partition.windows, a smaller region, or solution=viscosity."
            )
        return data.take(good), t[good], lost

    def _least(self, tracer: Tracer, x: Tensor, guess: Tensor, t: Tensor, seed: int) -> State:
        speed = self.H.derivatives(x, guess, t)[2].nan_to_num().square().mean(0).sqrt()
        reach = 1.5 * speed * (t - tracer.start)[:, None]
        around = guesses_around(lambda y: tracer.earlier(y)[1], x, reach, count=4, seed=seed)
        # g is cheap to evaluate, and may have kinks, on which the descent settles slowly.
        iterations = 30 if tracer.start == 0 and self.is_straight else 9
        return tracer.least(x, [guess, *around], t, iterations)

    def _fit(
        self, name: str, k: int, data: State, t: Tensor, last: Window | None, share: float
    ) -> tuple[Window, Tensor]:
        settings, (start, end), K = self.settings, self.cover.edges[k : k + 2], self.K
        own, other = (
            [(t[rows], data.take(rows))] for rows in (slice(-_HELD_OUT), slice(-_HELD_OUT, None))
        )
        frame = standing_frame(own[0][1], own[0][0], start, end, last, settings.network.quadratic)
        units = choose_units(frame, own, scaling=True, balance=True, floor=0.05)
        assert units.stretch is not None
        if not self.monitor.is_started:
            directions = max(units.directions, 3 if self.is_viscous else 1)
            plan.choose_training(
                settings,
                directions,
                stack=1,
                work=min(0.6 + K / 50, 2) / (K + 1),
                has_kinks=self.is_viscous,
            )
            self.monitor.expect(
                round((settings.train.iterations or 0) * (K + 1) * (1 + _SCOUT_SHARE * (K > 1)))
            )
        options = settings.train.model_copy()
        # The first window starts from nothing; the others only adjust.
        options.iterations = math.ceil((options.iterations or 0) * share * (1 if last else 2))
        options.lr *= _WARM_RATE if last else 1
        if last:
            network = continued_network(last, frame, units.stretch, units.scale)
        else:
            network = plan.new_network(settings, self.problem.dim, 0)
        window = Window(frame, network, units.scale, units.stretch)
        training, held_out = (
            TrainingSet.of([window], [s], [units.weights], [units.unit]) for s in (own, other)
        )
        loss = squares_or_distance(torch.ones(1, dtype=torch.bool, device=t.device))
        objective = Regression(loss, _VALUE_WEIGHT[settings.solution])
        seeds = [stream(settings.seed, "batches", name)]
        (losses,) = train(
            Stage(name, network, lambda _: training, held_out, objective, options, seeds),
            self.monitor,
        )
        z, snapshots = frame.whitened(data.x, t[:1]), 1 if self.problem.region else 3
        nearest = ((frame.phase(t) + 1) / 2 * (snapshots - 1)).round()
        window.support = Support.of([z[nearest == j] for j in range(snapshots)])
        return window, losses

    def _caustic_time(self, done: _Pass) -> float | None:
        """The first crossing among characteristics that stay where the solution is wanted."""
        problem, n = self.problem, max(24, min(256, 2**16 // self.problem.dim**2))
        if kinks(problem, problem.density.draw(256, 0).to(self.cover.device))[0]:
            return 0.0
        for k, (window, tracer) in enumerate(zip(done.windows, done.tracers, strict=True)):
            x, _ = self.cover.targets(k, n, stream(0, "caustics"))
            start, length, steps = (
                tracer.start,
                window.frame.end - tracer.start,
                max(8, 64 // len(done.windows)),
            )
            value, gradient = tracer.earlier(x)
            H, states, h = (
                problem.hamiltonian,
                [State(x, gradient, value)],
                torch.full_like(value, length / steps),
            )
            for i in range(steps):
                states.append(RK4().step(H, states[-1], start + i * h, h))
            paths = Trajectories(length, join(states, torch.stack))
            times = crossing_times(H, tracer.earlier, paths, steps, start)
            for i in times.argsort().tolist():
                if not (when := float(times[i])) <= length:
                    break
                if not window.extrapolates(
                    paths.at(when).x[i : i + 1], x.new_tensor([start + when])
                ):
                    return start + when
        return None
