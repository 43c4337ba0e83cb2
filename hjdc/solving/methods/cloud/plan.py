"""The plan of the cloud."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch

from hjdc.analysis.prepared import Prepared
from hjdc.errors import InputError
from hjdc.model.networks.dense import Architecture
from hjdc.ode.adaptive import flow_through
from hjdc.ode.characteristics import Characteristics, integrate, node_times, relative_distance
from hjdc.ode.integrators import Integrator, named
from hjdc.problem.densities import Samples
from hjdc.solving import tuning
from hjdc.solving.locality import Locality
from hjdc.solving.methods.cloud.survey import Survey
from hjdc.solving.plan import Plan, as_asked, scheme_for
from hjdc.solving.settings import Settings
from hjdc.solving.sizing import describe_training, most_points, size_rounds, size_training
from hjdc.solving.survey import corner_warnings, pulse_edges


@dataclass(frozen=True)
class CloudPlan(Plan):
    """The paper's method: one cloud from ρ₀, stored at M + 1 nodes, serves all windows."""

    M: int
    substeps: int
    integration_error: float = field(repr=False)
    sobol: bool
    loss: str
    together: bool

    def chosen(self) -> dict[str, Any]:
        integrator = {"kind": self.scheme, "substeps": self.substeps}
        return super().chosen() | {"integrator": integrator}


def plan_cloud(
    problem: Prepared, settings: Settings, survey: Survey, locality: Locality
) -> CloudPlan:
    options, caustic = settings.integrator, survey.caustic_time
    scheme = scheme_for(settings, "verlet" if problem.form.separable else "gauss4")
    integrator = named(scheme, options.omega)
    # Where the quadratic part is the whole answer, few particles do, and their accuracy is all.
    is_exact = survey.linear and settings.network.quadratic
    tolerance = options.tolerance * (tuning.EXACT_TIGHTENING if is_exact else 1)
    M = settings.M or choose_nodes(problem, survey, settings)
    substeps, error = choose_substeps(
        problem, survey.sample, M, integrator, options.substeps, tolerance
    )
    edges, why = _edges(problem, settings, survey, M, is_exact)
    K, directions = len(edges) - 1, survey.directions
    has_kinks = caustic is not None and not survey.linear
    shape, training = size_training(settings, directions, locality, K, has_kinks=has_kinks)
    N = _particles(problem, settings, M, substeps, is_exact, shape)
    most = tuning.ROUNDS if caustic is None else tuning.FEWER_ROUNDS
    rounds = size_rounds(
        settings, tuning.GOAL, shape, directions, most, K * most * training.iterations, True
    )
    lines = {
        "method": "one cloud of particles from rho0, as in the paper",
        "windows": f"{K}, {why}",
        "particles": (
            f"N={N} at M={M} nodes, by {scheme} in {M * substeps} steps for an error of {error:.0e}"
        ),
        **describe_training(shape, training, rounds, directions, locality, is_exact),
    }
    return CloudPlan(
        **as_asked(settings),
        edges=tuple(node / M * problem.T for node in edges),
        N=N,
        scheme=scheme,
        is_exact=is_exact,
        network=shape,
        training=training,
        rounds=rounds,
        lines=lines,
        warnings=tuple(corner_warnings(settings, survey.corners)),
        M=M,
        substeps=substeps,
        integration_error=error,
        sobol=settings.sampling == "sobol",
        loss=settings.train.loss,
        together=settings.train.together,
    )


def choose_nodes(problem: Prepared, survey: Survey, settings: Settings) -> int:
    """Enough to follow the motion, and to see a caustic come."""
    needed = survey.nodes
    if not survey.linear and survey.coarse_error <= 5 * settings.integrator.tolerance:
        needed //= 2  # a network gains more from further particles than from further nodes
    if survey.caustic_time:
        before = tuning.NODES_BEFORE_CAUSTIC * problem.T / tuning.SAFE_SHARE / survey.caustic_time
        needed = max(needed, min(tuning.FITTED_NODES[1], math.ceil(before)))
    return max(needed, tuning.NODES_PER_WINDOW * (settings.partition.windows or 1))


def _particles(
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
    room *= min(max(effort, tuning.LEAST_EFFORT_ON_POINTS), tuning.MOST_EFFORT_ON_POINTS)
    room = min(room, most_points(shape, effort)) if shape.terms > 1 else room
    wanted = tuning.EXACT_PARTICLES * d if is_exact else min(room, tuning.MOST_PARTICLES * effort)
    available = problem.rho0.available if isinstance(problem.rho0, Samples) else math.inf
    if settings.N and available < settings.N:
        raise InputError(
            f"N: {settings.N} particles are asked for, but rho0 has only {available} samples to "
            "train on (a fifth is kept for scoring). Lower N, or leave it out."
        )
    automatic = 2 ** int(math.log2(max(wanted, tuning.LEAST_PARTICLES)))  # suits Sobol points
    return settings.N or int(min(automatic, available))


def _edges(
    problem: Prepared, settings: Settings, survey: Survey, M: int, is_exact: bool
) -> tuple[list[int], str]:
    """The nodes at which windows meet, with 0 and M; and why."""
    windows, marks, reasons = settings.partition.windows, {0, M}, []
    if settings.partition.kind == "auto" and survey.caustic_time:
        # The mismatch past a caustic cannot be fitted, and must not spoil the times before.
        caustic = survey.caustic_time / problem.T * M
        extra = [round(tuning.SAFE_SHARE * caustic), math.floor(caustic + 1e-6)]
        marks.update(extra[: (windows or 3) - 1])
        reasons.append(f"characteristics first cross at t={survey.caustic_time:.4g}")
    if windows is None and not is_exact:
        if settings.partition.kind == "auto" and (pulses := pulse_edges(problem)):
            marks.update(round(t / problem.T * M) for t in pulses)
            reasons.append(f"H changes quickly from t={pulses[0]:.3g}")
        if long := min(survey.nodes // tuning.NODES_PER_NETWORK, tuning.MOST_EXTRA_WINDOWS):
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


def choose_substeps(
    problem: Prepared,
    sample: Characteristics,
    M: int,
    integrator: Integrator,
    substeps: int | None,
    tolerance: float,
) -> tuple[int, float]:
    """The substeps (enough for `tolerance`, unless given) and their error on these particles."""
    H, T = problem.hamiltonian, problem.T
    if (steps := M * (substeps or 1)) > tuning.MOST_STEPS:  # too many to try before the plan
        fewer = tuning.MOST_STEPS // 4
        error = choose_substeps(
            problem, sample, sample.M, integrator, fewer // sample.M, tolerance
        )[1]
        return substeps or 1, error * (fewer / steps) ** integrator.order
    nodes, exact = torch.linspace(0, M, min(M, sample.M) + 1).round().long(), sample.states
    start = exact.take(0)
    if M % sample.M:
        exact = flow_through(H, start, node_times(T, M)[nodes], tuning.SURVEY_TOLERANCE)
    most, trial = substeps or max(1, tuning.MOST_STEPS // M), substeps or 1
    while True:
        found = integrate(H, start, T, M, integrator, trial).take(nodes)
        error = relative_distance(found, exact)
        if error <= tolerance or trial >= most:
            return trial, error
        growth = 1.05 * (error / tolerance) ** (1 / integrator.order) if error < 0.05 else 4
        following = min(math.ceil(trial * growth), most)
        is_slow = following * M > 1024
        if is_slow and error < 1e-3:  # the order predicts what is slow to measure
            return following, error * (trial / following) ** integrator.order
        trial = min(following, 2 * trial) if is_slow and error < 4e-3 else following
