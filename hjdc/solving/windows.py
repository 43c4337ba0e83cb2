"""Fitting window after window, each from a warm start: its frame, units, network and rounds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hjdc.base import progress
from hjdc.fitting import (
    Regression,
    Slice,
    SquaresOrDistance,
    Units,
    choose_units,
    continued_network,
    local_frame,
    local_units,
    quadratic_part,
    refitted,
    rescaled,
    standing_frame,
)
from hjdc.model import Circles, Frame, LocalArchitecture, Support, Window
from hjdc.solving.method import Group, Part
from hjdc.solving.plan import Plan

_LEAST_SCALE = 1e-3  # of the last network's
_LEAST_VALUE_SCALE = 0.1  # of what the frame leaves of the values


def local_window(
    plan: Plan, slices: list[Slice], k: int, last: Window | None = None
) -> tuple[Window, Units]:
    shape = plan.network
    assert isinstance(shape, LocalArchitecture)
    frame = local_frame(shape, slices, plan.edges[k], plan.edges[k + 1], last)
    if last and last.stretch is not None:
        network = continued_network(last, frame, last.stretch, last.scale)
        window = Window(frame, network, last.scale, last.stretch)
    else:
        window = Window(frame, plan.new_network(slices[0][1].x.shape[1], k), 0.0, None)
    window.frame = refitted(window, shape, slices, plan.quadratic)
    units = local_units(window.frame, shape, slices)
    if last:
        units = units.at_least(_LEAST_SCALE * last.scale)
        return rescaled(window, units.stretch, units.scale), units
    return replace(window, scale=units.scale, stretch=units.stretch), units


def next_window(
    plan: Plan,
    own: Slice,
    k: int,
    last: Window | None,
    circles: Circles,
    floor: float,
    sharpening: float = 1.0,
) -> tuple[Window, Units]:
    """Window k. `floor` is as in `choose_units`, and `sharpening` stretches the inputs further."""
    if isinstance(plan.network, LocalArchitecture):
        return local_window(plan, [own], k, last)
    (t, data), (start, end) = own, plan.edges[k : k + 2]
    network = plan.new_network(data.x.shape[1], 0) if plan.is_exact or not last else None
    if last and network:  # u is quadratic, so the frame takes up what the last network held
        last = replace(last, scale=0.0)
    frame = standing_frame(data, t, start, end, last, plan.quadratic, circles)
    units = units_in(plan, frame, own, last, floor, sharpening)
    if network is None:
        assert last is not None and units.stretch is not None
        network = continued_network(last, frame, units.stretch, units.scale)
    return Window(frame, network, units.scale, units.stretch), units


def units_in(
    plan: Plan,
    frame: Frame,
    labels: Slice,
    last: Window | None,
    floor: float,
    sharpening: float = 1.0,
    steers: bool = False,
) -> Units:
    """For a network of the plan's kind, which may continue that of `last`."""
    if isinstance(plan.network, LocalArchitecture):
        units = local_units(frame, plan.network, [labels])
        return units.at_least(_LEAST_SCALE * last.scale) if last else units
    units = choose_units(frame, [labels], True, not steers, floor, steers)
    assert units.stretch is not None
    units = replace(units, stretch=sharpening * units.stretch)
    # The slopes set the units, and may all be 0. The values and the last network must still fit.
    t, data = labels
    rest = float((data.action - quadratic_part(frame, data.x, t)[0]).abs().mean())
    return units.at_least(max(_LEAST_VALUE_SCALE * rest, _LEAST_SCALE * last.scale if last else 0))


def part_of(
    name: str,
    window: Window,
    units: Units,
    own: Slice,
    held_out: Slice,
    fresh: Callable[[int], Slice],
    has_goal: bool,
) -> Part:
    """With one slice of labels on a single sheet. `fresh` gives other labels for each draw."""
    return Part(
        name, window, units, lambda draw: [fresh(draw) if draw else own], [held_out], True, has_goal
    )


def support_of(frame: Frame, labels: Slice, snapshots: int) -> Support:
    """From labels in random order, which lie at all times of the frame."""
    t, data = labels
    z, phase = frame.whitened(data.x, t), frame.phase(t)
    count = 1 if frame.stationary else snapshots
    gaps = (phase - torch.linspace(-1, 1, count).to(phase)[:, None]).abs()
    reach = gaps.kthvalue(min(len(t), 256), 1).values.clamp(min=1 / max(count - 1, 1))
    return Support.of([z[gap <= most] for gap, most in zip(gaps, reach, strict=True)])


def split(labels: Slice, held: int) -> tuple[Slice, Slice]:
    """Those to train on, and the last few to hold out."""
    t, data = labels
    return (t[:-held], data.take(slice(-held))), (t[-held:], data.take(slice(-held, None)))


@dataclass
class Stepper:
    """Trains the plan's windows in turn, each in passes with fresh labels. It keeps the results."""

    plan: Plan
    shares: tuple[float, ...]  # each pass's, of a window's steps
    value_weight: float
    warm_rate: float  # of train.lr, for a fit that continues another and must not forget it
    strays: int
    by_coordinate: bool = False  # see `SquaresOrDistance`
    first_steps: float = 2  # times a later window's, which only adjusts the network before it
    title: str = ""
    fits_mean: bool = False  # of noisy labels, by squares. The distance would find their median
    windows: list[Window] = field(default_factory=list)
    losses: list[Tensor] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return sum(self._steps(k, share) for k in range(self.plan.windows) for share in self.shares)

    def _steps(self, k: int, share: float) -> int:
        return math.ceil(self.plan.training.iterations * share * (1 if k else self.first_steps))

    def groups(self, labelled: Callable[[int, int, Window | None], Part]) -> Iterator[Group]:
        """`labelled` takes the window's number, that of the pass, and the last pass's result."""
        plan, passes = self.plan, len(self.shares)
        use_distance = torch.tensor([not self.fits_mean], device=plan.device)
        objective = Regression(
            SquaresOrDistance(use_distance, self.by_coordinate), self.value_weight
        )
        for k in range(plan.windows):
            parts: list[Part] = []
            for j, share in enumerate(self.shares):
                counts = [f"window {k + 1} of {plan.windows}"] * (plan.windows > 1 or passes == 1)
                counts += [f"pass {j + 1} of {passes}"] * (passes > 1)
                title = self.title + ", ".join(counts)
                with progress.stage(f"finding labels for {title}"):
                    parts.append(labelled(k, j, parts[-1].window if parts else None))
                lr = plan.training.lr * (self.warm_rate if k or j else 1)
                training = replace(plan.training, iterations=self._steps(k, share), lr=lr)
                yield Group(parts[-1:], training, lambda _: objective, title, strays=self.strays)
            self.windows.append(parts[-1].window)
            self.losses.append(torch.cat([part.losses for part in parts]))
