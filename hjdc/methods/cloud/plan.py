"""The sizes of a cloud: its nodes, integrator steps, particles, windows and training."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.base.words import short
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.pilot import Pilot, choose_substeps
from hjdc.model import Architecture
from hjdc.ode import named
from hjdc.problem import Samples
from hjdc.solving import (
    EXACT_PARTICLES,
    EXACT_TIGHTENING,
    FEWER_ROUNDS,
    LEAST_EFFORT_ON_POINTS,
    MOST_EFFORT_ON_POINTS,
    MOST_PARTICLES,
    ROUNDS,
    Demand,
    Plan,
    Settings,
    Survey,
    corner_warnings,
    most_points,
    pulse_edges,
    sized,
)


@dataclass(frozen=True)
class CloudPlan(Plan):
    """The paper's method: one cloud from ρ₀, stored at M + 1 nodes, serves all windows."""

    M: int
    substeps: int
    integration_error: float = field(repr=False)
    sobol: bool
    loss: str
    together: bool
    effort: float  # the check's mesh is as fine as the fit deserves

    @property
    def holds_all_windows(self) -> bool:
        return True

    def chosen(self) -> dict[str, Any]:
        integrator = {"kind": self.scheme, "substeps": self.substeps}
        return super().chosen() | {"integrator": integrator}


def plan_cloud(survey: Survey, pilot: Pilot) -> CloudPlan:
    problem, settings = survey.problem, survey.settings
    locality = survey.locality.given(pilot.directions, settings)
    options, caustic = settings.integrator, pilot.caustic_time
    scheme = settings.scheme("verlet" if problem.form.separable else "gauss4")
    integrator = named(scheme, options.omega)
    # Where the quadratic part is the whole answer, few particles do, and their accuracy is all.
    is_exact = pilot.linear and settings.network.quadratic
    tolerance = options.tolerance * (EXACT_TIGHTENING if is_exact else 1)
    M = settings.M or choose_nodes(pilot, settings)
    substeps, error = choose_substeps(
        problem, pilot.sample, M, integrator, options.substeps, tolerance
    )
    edges, why = _edges(problem, settings, pilot, M, is_exact)
    rounds = ROUNDS if caustic is None else FEWER_ROUNDS
    demand = Demand(
        pilot.directions,
        locality,
        has_kinks=caustic is not None and not pilot.linear,
        is_exact=is_exact,
        stack=len(edges) - 1,
        goal=tuning.GOAL,
        rounds=rounds,
        spare=rounds,
        doubles_batch=True,
    )
    plan = sized(settings, demand, "mean", scheme, (node / M * problem.T for node in edges))
    N = count_particles(problem, settings, M, substeps, is_exact, plan.network)
    lines = {
        "method": "one cloud of particles from rho0, as in the paper",
        "windows": f"{plan.windows}, {why}",
        "particles": describe_particles(N, M, scheme, substeps, error),
    }
    return plan.extended(
        CloudPlan,
        N=N,
        lines=lines,
        warnings=tuple(corner_warnings("mean", pilot.corners)),
        M=M,
        substeps=substeps,
        integration_error=error,
        sobol=settings.sampling == "sobol",
        loss=settings.train.loss,
        together=settings.train.together,
        effort=settings.train.effort,
    )


def describe_particles(N: int, M: int, scheme: str, substeps: int, error: float) -> str:
    return (
        f"N={N} at M={M} nodes, by {scheme} in {M * substeps} steps for an error of {short(error)}"
    )


def choose_nodes(pilot: Pilot, settings: Settings) -> int:
    """Enough to follow the motion."""
    needed = pilot.nodes
    if not pilot.linear and pilot.coarse_error <= 5 * settings.integrator.tolerance:
        needed //= 2  # a network gains more from further particles than from further nodes
    return max(needed, tuning.NODES_PER_WINDOW * (settings.partition.windows or 1))


def count_particles(
    problem: Prepared,
    settings: Settings,
    M: int,
    substeps: int,
    is_exact: bool,
    shape: Architecture,
) -> int:
    """As many as memory and the time to move them allow; few, if the quadratic part is exact."""
    effort, d = settings.train.effort, problem.dim
    room = min(tuning.NUMBERS / d, tuning.POINTS, tuning.MOVES / d / substeps) / M
    room *= min(max(effort, LEAST_EFFORT_ON_POINTS), MOST_EFFORT_ON_POINTS)
    room = min(room, most_points(shape, effort)) if shape.terms > 1 else room
    wanted = EXACT_PARTICLES * d if is_exact else min(room, MOST_PARTICLES * effort)
    available = problem.rho0.available if isinstance(problem.rho0, Samples) else math.inf
    if settings.N and available < settings.N:
        raise InputError(
            f"N: {settings.N} particles are asked for, but rho0 has only {available} samples to "
            "train on (a fifth is kept for scoring). Lower N, or leave it out."
        )
    automatic = 2 ** int(math.log2(max(wanted, tuning.LEAST_PARTICLES)))  # suits Sobol points
    return settings.N or int(min(automatic, available))


def _edges(
    problem: Prepared, settings: Settings, pilot: Pilot, M: int, is_exact: bool
) -> tuple[list[int], str]:
    """The nodes at which windows meet, with 0 and M; and why."""
    windows, marks, reasons = settings.partition.windows, {0, M}, []
    if settings.partition.kind == "auto" and pilot.caustic_time:
        # What happens at a caustic cannot be fitted well, and must not spoil the times before.
        caustic = pilot.caustic_time / problem.T * M
        extra = [round(tuning.SAFE_SHARE * caustic), math.floor(caustic + 1e-6)]
        marks.update(extra[: (windows or 3) - 1])
        reasons.append(f"characteristics first cross at t={pilot.caustic_time:.4g}")
    if windows is None and not is_exact:
        if settings.partition.kind == "auto" and (pulses := pulse_edges(problem)):
            marks.update(round(t / problem.T * M) for t in pulses)
            reasons.append(f"H changes quickly from t={pulses[0]:.3g}")
        if long := min(pilot.nodes // tuning.NODES_PER_NETWORK, tuning.MOST_EXTRA_WINDOWS):
            windows = min(len(marks) - 1 + long, M)
            reasons.append("the motion is too long for one network")
    # The remaining windows go, one by one, to the stretch whose windows are longest.
    lengths = [b - a for a, b in pairwise(sorted(marks))]
    shares = [1] * len(lengths)
    while sum(shares) < (windows or 0):
        shares[max(range(len(shares)), key=lambda i: lengths[i] / shares[i])] += 1
    parts = zip(sorted(marks), lengths, shares, strict=False)
    edges = [*(a + j * length // n for a, length, n in parts for j in range(n)), M]
    why = "since " + " and ".join(reasons or ["nothing calls for more"])
    return edges, "as asked" if settings.partition.windows else why
