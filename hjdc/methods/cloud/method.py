"""The cloud's labels: each particle's own momentum and action."""

import functools
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.streams import stream
from hjdc.checking import Answer, Check, Fit
from hjdc.fitting import (
    Regression,
    Slice,
    SquaresOrDistance,
    bregman,
    choose_units,
    following_frame,
)
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.check import CloudCheck
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.plan import CloudPlan
from hjdc.model import Circles, Field, Piecewise, Support, Window
from hjdc.ode import Characteristics, integrate, launch, without_lost
from hjdc.problem import Gaussian
from hjdc.solving import (
    Cost,
    Group,
    Method,
    Part,
    integration_seconds,
    local_window,
    training_seconds,
)


class Cloud(Method):
    plan: CloudPlan

    def __init__(self, problem: Prepared, plan: CloudPlan, pilot: Pilot) -> None:
        self.problem, self.plan, self.pilot = problem, plan, pilot
        self.steps = plan.windows * plan.training.iterations
        self._frame_tolerance, self._level_tolerance = (
            tuning.EXACT_FRAME if plan.is_exact else tuning.FITTED_FRAME
        )
        # Windows that train together ask for the same draw, one after the other.
        self._fresh = functools.lru_cache(1)(lambda draw: self._moved(self._starts(draw))[0])
        self._parts: list[Part] = []
        self._circles = Circles.of(problem.periodic)

    def cost(self) -> Cost:
        plan, training, K = self.plan, self.plan.training, self.plan.windows
        clouds = 1 + (training.iterations // training.resample if training.resample else 0)
        labels = clouds * integration_seconds(self.problem, plan, plan.M * plan.substeps)
        batch = training.batch
        if training.batch_of == "trajectories":
            batch = min(batch, plan.N) * plan.M // K
        runs, stack = (1, K) if plan.together else (K, 1)
        return Cost(labels, training_seconds(plan, runs, stack, batch))

    def _starts(self, draw: int, n: int | None = None) -> Tensor:
        plan, density = self.plan, self.problem.density
        seed = stream(plan.seed, "particles", draw)
        x = density.draw(n or plan.N, seed, plan.sobol)
        if plan.is_local and isinstance(density, Gaussian) and self.pilot.caustic_time is None:
            shares = torch.rand(len(x), 1, generator=torch.Generator().manual_seed(seed)).double()
            return x + tuning.TAILS * shares * (x - density.mean)
        return x

    def _moved(self, *starts: Tensor) -> list[Characteristics]:
        """In one integration, since few particles cost as much as some hundreds."""
        plan, H, T = self.plan, self.problem.hamiltonian, self.problem.T
        start = launch(self.problem, torch.cat(starts).to(plan.device))
        states = integrate(H, start, T, plan.M, plan.integrator, plan.substeps)
        bounds = pairwise(torch.tensor([0, *map(len, starts)]).cumsum(0).tolist())
        return [without_lost(H, states.take((slice(None), slice(*rows))), T) for rows in bounds]

    def _slices(self, paths: Characteristics, nodes: range) -> list[Slice]:
        times = paths.times
        return [(times[i : i + 1], self._circles.lift_state(paths.states.take(i))) for i in nodes]

    def _move_the_cloud(self) -> None:
        n = int(self.plan.N * tuning.HELD_OUT_SHARE)
        n = min(max(n, tuning.LEAST_HELD_OUT), tuning.MOST_HELD_OUT)
        n = tuning.EXACT_HELD_OUT if self.plan.is_exact else n
        n = max(n * tuning.USUAL_TERMS // max(self.plan.network.terms, tuning.USUAL_TERMS), 16)
        others = self.problem.density.draw(n, stream(self.plan.seed, "held out"), held_out=True)
        self.paths, self.held_out = self._moved(self._starts(0), others)

    def groups(self) -> Iterator[Group]:
        self._move_the_cloud()
        self._parts = [self._at_the_nodes(k) for k in range(self.plan.windows)]
        title = "the network" if len(self._parts) == 1 else f"{len(self._parts)} windows"
        yield Group(self._parts, self.plan.training, self._objective, title, self.plan.together)

    def _objective(self, parts: list[Part]) -> Regression:
        if self.plan.loss == "bregman":
            return Regression(bregman(self.problem.hamiltonian.derivatives))
        use_distance = [part.is_smooth and self.plan.loss == "auto" for part in parts]
        return Regression(SquaresOrDistance(torch.tensor(use_distance, device=self.plan.device)))

    def _nodes(self, k: int) -> range:
        plan = self.plan
        a, b = (round(t / self.problem.T * plan.M) for t in plan.edges[k : k + 2])
        if plan.training.batch_of != "points":  # Algorithm 1: nodes 1 to M, each once
            return range(max(a, 1), b + (b == plan.M)) or range(a, b)
        return range(a, b + 1)

    def _at_the_nodes(self, k: int) -> Part:
        nodes, caustic = self._nodes(k), self.pilot.caustic_time
        return self._part(
            k,
            self.paths,
            lambda draw: self._slices(self._fresh(draw) if draw else self.paths, nodes),
            self._slices(self.held_out, nodes[:: 1 + len(nodes) // tuning.HELD_OUT_NODES]),
            is_smooth=caustic is None or self.plan.edges[k + 1] <= caustic * (1 + 1e-6),
        )

    def _part(
        self,
        k: int,
        paths: Characteristics,
        points: Callable[[int], list[Slice]],
        held_out: list[Slice],
        is_smooth: bool,
    ) -> Part:
        """Window k, whose frame follows the `paths`."""
        plan, d = self.plan, paths.states.x.shape[-1]
        (start, end), caustic = plan.edges[k : k + 2], self.pilot.caustic_time
        # ∇²u is unbounded at a caustic, so near it the goal is out of reach.
        has_goal = caustic is None or (
            is_smooth and (start + end) / 2 < tuning.SAFE_SHARE * caustic
        )
        if plan.is_local:
            window, units = local_window(plan, points(0), k)
        else:
            options = (plan.quadratic, plan.scaling, self._frame_tolerance, self._circles)
            frame = following_frame(paths, start, end, *options)
            floor = tuning.SMOOTH_FLOOR if is_smooth else tuning.FOLDED_FLOOR / max(d - 1, 1) ** 0.5
            balance = is_smooth and plan.loss == "auto"
            units = choose_units(frame, points(0), plan.scaling, balance, floor)
            network = plan.new_network(len(units.weights), k)
            window = Window(frame, network, units.scale, units.stretch)
        return Part(k, window, units, points, held_out, is_smooth, has_goal)

    def _windows(self) -> list[Window]:
        return [part.window for part in self._parts]

    def finish(self) -> Check:
        windows, pilot = self._windows(), self.pilot
        for k in range(len(windows)):
            self._fix_level(windows[k], self._nodes(k))
            self._record_support(windows[k])
        fit = Fit(
            problem=self.problem,
            field=Answer(windows),
            kind="mean",
            losses=[part.losses for part in self._parts],
            M=self.plan.M,
            integration_error=self.plan.integration_error,
            lost=self.paths.lost,
            directions=pilot.directions,
            caustic_time=pilot.caustic_time,
            corners=pilot.corners,
        )
        return CloudCheck(fit, pilot, self.paths, self.held_out, self.plan.effort)

    def _fix_level(self, window: Window, nodes: range) -> None:
        """The action fixes the function of time that ∇ψ leaves free."""
        frame = window.frame
        sample = self.paths.first(max(tuning.LEVEL_PARTICLES // window.network.terms, 32))
        frame.level = Piecewise.constant(0 * frame.level.knots[0], frame.start, frame.end)

        def gaps(times: tuple[float, ...]) -> Tensor:
            states = zip(times, *sample.during(times), strict=True)
            return torch.stack(
                [u - Field([window])(x, x.new_tensor([t]))[0] for t, x, _, u in states]
            )

        size = float(sample.states.action[nodes.start : nodes.stop].std(1, correction=0).mean())
        noise = float(gaps((frame.start, frame.end)).std(1, correction=0).min())
        tolerance = max(self._level_tolerance * size, tuning.LEVEL_NOISE * noise)
        frame.level = Piecewise.fit(
            lambda times: gaps(times).mean(1),
            frame.start,
            frame.end,
            shortest=sample.T / sample.M / 2,
            rtol=1e-12,
            atol=tolerance,
        )

    def _record_support(self, window: Window) -> None:
        frame, sample, clouds = window.frame, self.paths.first(tuning.SUPPORT_PARTICLES), []
        snapshots = max(2, min(tuning.WINDOW_SNAPSHOTS, tuning.SNAPSHOTS // self.plan.windows))
        for j in range(snapshots):
            # A snapshot answers for all the times that are nearest to it.
            phases = ((j + torch.tensor([0.0, -0.5, 0.5])) / (snapshots - 1)).clamp(0, 1).double()
            times = (frame.start + phases * (frame.end - frame.start)).to(sample.states.x)
            places = self._circles.lift(sample.during(times.tolist()).x)
            z = torch.stack(
                [frame.whitened(x, t[None]) for x, t in zip(places, times, strict=True)]
            )
            rows = torch.arange(z.shape[1], device=z.device)
            clouds.append(z[rows % 3, rows])
        window.support = Support.of(clouds)


def sharpen(window: Window, factor: float, rounding: float | None = None) -> None:
    """Stretch the network's inputs, and give its kinks this log δ."""
    assert window.stretch is not None
    window.stretch = factor * window.stretch
    if rounding is not None and "kinks" in window.network.weights:
        window.network.weights["kinks"][:, 1] = rounding
