"""The sizes of a cloud that folds: its windows, their times, and the work on either side."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

from hjdc.base.words import counted
from hjdc.fitting import Training
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.plan import CloudPlan, count_particles
from hjdc.methods.cloud.sheets.plan import SheetLabels, plan_sheets
from hjdc.solving import FEWER_ROUNDS, Demand, Settings, Survey, sized


@dataclass(frozen=True)
class FoldingPlan(CloudPlan):
    """A window ends at the caustic itself. `training` is for those before it."""

    smooth_times: tuple[tuple[float, ...], ...]  # of the labels, in each window before the caustic
    smooth_N: int  # their particles, which need not be moved any further
    folded_training: Training
    # The labels past the caustic: from a mesh, by Newton's method, or else the own momenta.
    means: tuning.MeanSizes | None
    sheets: SheetLabels | None

    @property
    def folded_edges(self) -> tuple[float, ...]:
        return self.edges[len(self.smooth_times) :]


def suits(survey: Survey, pilot: Pilot) -> bool:
    """Unless the settings ask for the paper's own windows, batches or loss."""
    settings = survey.settings
    is_free = settings.partition.kind == "auto" and not settings.needs_a_cloud()
    has_room = (settings.partition.windows or 3) >= 3
    return is_free and has_room and not pilot.linear and pilot.caustic_time is not None


def plan_folding(survey: Survey, pilot: Pilot, plain: CloudPlan) -> FoldingPlan:
    """`plain` is the plan that would fit the particles' own momenta at the nodes."""
    problem, settings, caustic = survey.problem, survey.settings, pilot.caustic_time
    assert caustic is not None
    directions, means = pilot.directions, None
    locality = survey.locality.given(directions, settings)
    if pilot.reduction and settings.network.quadratic and not plain.is_local:
        directions = len(pilot.reduction.periods)
        means, settings = _mean_sizes(settings, directions), _with_deep_network(settings)
    before, after = _edges(settings, plain, caustic, means is not None)
    works = list(means.work if means else tuning.OWN_WORK)
    works[1] *= min(max((1 - caustic / problem.T) / tuning.FULL_SHARE, tuning.LEAST_WORK), 1)
    demand = Demand(directions, locality, has_kinks=True, goal=tuning.GOAL, rounds=FEWER_ROUNDS)
    smooth, folded = (
        sized(
            settings,
            replace(demand, work=work, stack=max(len(own) - 1, 1)),
            "mean",
            plain.scheme,
            own,
        )
        for own, work in zip((before, after), works, strict=True)
    )
    shape, early, late = smooth.network, smooth.training, folded.training
    labels, sheets = "the particles' own momenta", None
    if means:
        early = replace(early, lr=early.lr * tuning.SMOOTH_RATE)
        late = replace(late, lr=late.lr * means.rate)
        labels = f"the mean over the sheets, from a mesh in {counted(directions, 'dimension')}"
    elif not plain.is_local and len(after) > 1:
        count = (len(after) - 1) * (tuning.FOLDED_TIMES + 1)
        sheets = plan_sheets(problem, pilot, count, _effort(settings))
    if sheets:
        sheets = sheets._replace(points=min(sheets.points, settings.N or sheets.points))
        late = replace(late, lr=late.lr * (tuning.SHEET_RATE if sheets.is_gradient else 1))
        labels = f"the mean over the sheets, by Newton's method at {sheets.points * count} points"
    edges = (*before, *after[1:])
    lines = plain.lines | smooth.lines
    lines["windows"] = f"{len(edges) - 1}, since characteristics first cross at t={caustic:.4g}"
    lines["caustic"] = f"past it, {late.iterations} steps a window on {labels}"
    times = [
        spaced_times(a, b, max(math.ceil((b - a) / problem.T * plain.M), tuning.SMOOTH_TIMES))
        for a, b in pairwise(before)
    ]
    nodes = max(sum(map(len, times)), 1)
    substeps = max(math.ceil(plain.M * plain.substeps * caustic / problem.T / nodes), 1)
    return plain.extended(
        FoldingPlan,
        edges=edges,
        network=shape,
        training=early,
        lines=lines,
        smooth_times=tuple(times),
        smooth_N=count_particles(problem, settings, nodes, substeps, False, shape),
        folded_training=late,
        means=means,
        sheets=sheets,
    )


def spaced_times(start: float, end: float, intervals: int, power: float = 1) -> tuple[float, ...]:
    """With a power above 1, they crowd at the start."""
    return (*(start + (end - start) * (i / intervals) ** power for i in range(intervals)), end)


def _effort(settings: Settings) -> float:
    """For the labels. A few given steps need no fine ones."""
    steps = settings.train.iterations
    effort = min(settings.train.effort, math.inf if steps is None else steps / tuning.USUAL_STEPS)
    return min(max(effort, tuning.LEAST_MESH_EFFORT), tuning.MOST_MESH_EFFORT)


def _mean_sizes(settings: Settings, directions: int) -> tuning.MeanSizes:
    usual, growth = tuning.MEAN_SIZES[directions], _effort(settings) ** tuning.EFFORT_ON_MESH
    return usual._replace(
        times=math.ceil(usual.times * growth**0.5),
        points=math.ceil(min(usual.points * growth**1.5, settings.N or math.inf)),
        lattice=math.ceil(usual.lattice * growth),
        cells=math.ceil(usual.cells * growth),
    )


def _with_deep_network(settings: Settings) -> Settings:
    """In place of the automatic depth and kinks."""
    network = settings.network
    kinks = tuning.MEAN_KINKS if network.kinks is None else network.kinks
    deep = network.model_copy(update={"depth": network.depth or tuning.MEAN_DEPTH, "kinks": kinks})
    return settings.model_copy(update={"network": deep})


def _edges(
    settings: Settings, plain: CloudPlan, caustic: float, has_means: bool
) -> tuple[list[float], list[float]]:
    """Up to the caustic, and from it on."""
    T, asked = plain.edges[-1], settings.partition.windows
    marks = {0.0, tuning.SAFE_SHARE * caustic, caustic, T}
    # A new fold is narrow and changes fast, so the first windows are short.
    spare = (asked or 99) + 1 - len(marks) if has_means else 0
    marks.update(caustic + share * (T - caustic) for share in tuning.EARLY_SHARES[:spare])
    # The plain plan has further edges for pulses and for a long motion.
    further = [t for t in plain.edges if min(abs(t - mark) for mark in marks) >= T / plain.M]
    edges = sorted(marks if asked else marks.union(further))
    while len(edges) <= (asked or 0):
        a, b = max(pairwise(edges), key=lambda pair: pair[1] - pair[0])
        edges = sorted([*edges, (a + b) / 2])
    first = edges.index(caustic)
    return edges[: first + 1], edges[first:]
