"""Labels at a window's own times, which need not be nodes: near a caustic they must crowd.

Before the caustic a label is a particle's own momentum. After it, it is the mean over the sheets,
so that their spread is no noise. A mesh also projects that mean onto gradients.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from hjdc.analysis import Prepared
from hjdc.base.streams import stream
from hjdc.base.workers import chunks, in_parallel
from hjdc.fitting import Slice
from hjdc.methods.cloud.folding_plan import FoldingPlan, spaced_times
from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.methods.cloud.sheets.lattice import Lattice
from hjdc.methods.cloud.sheets.means import at_particles
from hjdc.methods.cloud.sheets.projection import Remainder
from hjdc.methods.cloud.sheets.reduction import Reduction
from hjdc.methods.cloud.sheets.tessellation import Tessellation
from hjdc.methods.cloud.tuning import LEAST_HELD_OUT, TAIL_POWER, MeanSizes
from hjdc.ode import State, integrate_through, join, launch, without_lost


def _moved(
    problem: Prepared, plan: FoldingPlan, feet: Tensor, times: list[float], axes: Tensor | None
) -> State:
    """(len(times), n, ·), in the coordinates of the `axes` if there are any."""
    H, step = problem.hamiltonian, problem.T / plan.M / plan.substeps

    def move(rows: slice) -> State:
        start = launch(problem, feet[rows].to(plan.device))
        states = integrate_through(H, start, times, plan.integrator, step)
        if axes is None:
            return without_lost(H, states, times[-1]).states
        return states.along(axes.to(plan.device))

    batches = [slice(None)] if axes is None else chunks(*feet.shape)
    return join(in_parallel(move, batches, problem.is_traced), dim=1)


def _by_window(times: Sequence[Sequence[float]], slices: list[Slice]) -> list[list[Slice]]:
    at = {float(t): (t, state) for t, state in slices}
    return [[at[t] for t in own] for own in times]


def own_momenta(
    problem: Prepared, plan: FoldingPlan, feet: Tensor, reduction: Reduction | None
) -> list[list[Slice]]:
    """For each window before the caustic, of the particles that start at `feet`."""
    times = plan.smooth_times
    every = sorted({t for own in times for t in own})
    if reduction:  # the other coordinates would add to the action
        feet = reduction.lift(feet @ reduction.axes)
    states = _moved(problem, plan, feet, every, reduction.axes if reduction else None)
    states = states.take((slice(None), states.finite().all(0)))
    return _by_window(
        times, [(states.x.new_tensor([t]), states.take(i)) for i, t in enumerate(every)]
    )


def mesh_means(
    problem: Prepared, plan: FoldingPlan, sizes: MeanSizes, reduction: Reduction
) -> list[list[Slice]]:
    """For each window past the caustic, at fresh points for each time. The last few are spare."""
    n = sizes.points + LEAST_HELD_OUT
    times = [spaced_times(a, b, sizes.times) for a, b in pairwise(plan.folded_edges)]
    every = sorted({t for own in times for t in own})
    lattice = Lattice(reduction, sizes.lattice)
    states = _moved(problem, plan, lattice.starts, every, reduction.axes)

    def labelled(i: int) -> Slice:
        mesh = Tessellation(lattice, states.take(i))
        labels = mesh.particles(reduction.draw(n, stream(plan.seed, "means", i), TAIL_POWER))
        means = mesh(labels.x)
        labels = labels._replace(p=means.momentum)
        rows = (labels.finite() & (means.density > 0)).nonzero()[:, 0]
        labels = labels.take(rows[torch.arange(n) % len(rows)])
        if not reduction.has_only_gradients:
            labels = labels._replace(p=labels.p - Remainder(mesh, sizes.cells)(labels.x))
        return states.x.new_tensor([every[i]]), labels.map(lambda v: v.to(plan.device))

    return _by_window(times, in_parallel(labelled, range(len(every))))


def newton_means(
    finder: SheetFinder, plan: FoldingPlan, times: Sequence[float], n: int
) -> list[Slice]:
    """At n fresh particles for each time."""

    def labelled(t: float) -> Slice:
        feet = finder.problem.density.draw(n, stream(plan.seed, "means", t), plan.sobol)
        labels = at_particles(finder, feet, t).labels
        rows = torch.arange(n) % len(labels.x)  # others stand in for those that were lost
        return labels.x.new_tensor([t]), labels.take(rows)

    return in_parallel(labelled, times, finder.problem.is_traced)
