"""The sizes of the passes, for a problem with noise."""

import math
from dataclasses import dataclass, replace

from hjdc.analysis import Prepared
from hjdc.base.errors import InputError
from hjdc.base.words import counted
from hjdc.fitting import Training
from hjdc.methods.policy_iteration.noise import tuning
from hjdc.methods.policy_iteration.noise.guides import Guide
from hjdc.methods.policy_iteration.noise.sampling.bellman import Bellman
from hjdc.methods.policy_iteration.noise.sampling.motion import Motion
from hjdc.methods.policy_iteration.noise.sampling.paths import Sampler
from hjdc.methods.policy_iteration.noise.start import is_exact, scouts
from hjdc.methods.policy_iteration.plan import without_effect
from hjdc.model import Architecture, Frame
from hjdc.ode import spread
from hjdc.solving import (
    KINK_DIRECTIONS,
    MOST_EFFORT_ON_POINTS,
    USUAL_DIRECTIONS,
    Demand,
    Locality,
    Plan,
    Settings,
    find_locality,
    sized,
)

_REASON = "there is noise"


@dataclass(frozen=True)
class NoisyPlan(Plan):
    shares: tuple[float, ...]  # each pass's, of the work
    evaluations: float  # of ψ, for one path
    has_slopes: bool  # whether labels hold ∇u. A path's derivative misses a jump, or an exit
    sharpening: float
    is_guided: bool  # the first labels are those of the problem without noise
    policy: Architecture
    policy_training: Training  # in all passes

    def paths(self, share: float) -> int:
        return max(math.ceil(self.N * share / self.shares[-1]), min(self.N, tuning.LEAST_PATHS))


def _has_thin_layers(problem: Prepared) -> bool:
    """Noise rounds a kink into a layer. Péclet's number is the region's width over its."""
    assert problem.noise is not None
    H, (x, p, t) = problem.hamiltonian, problem.probe
    pull = (p * (H.derivatives(x, p, t)[2] - H.derivatives(x, 0 * p, t)[2])).sum(-1).abs()
    diffusion = (problem.noise.variances(x, t) * p.square()).sum(-1)
    peclet = pull * (p * spread(x)).square().mean(-1).sqrt() / diffusion
    return bool(peclet.nanmedian() > tuning.THIN_LAYERS)


def _needs_a_guide(motion: Motion) -> bool:
    guide = Guide.of(motion)
    if not (guide and guide.may_label):
        return False
    if _has_thin_layers(motion.problem):
        return True
    is_beaten = guide.search(*scouts(motion.problem))[1]
    return float(is_beaten.double().mean()) > tuning.FEW_BEATEN


def plan_with_noise(settings: Settings, bellman: Bellman, frame: Frame) -> NoisyPlan:
    motion, problem = bellman.motion, bellman.motion.problem
    if not problem.infinite_horizon and problem.T / motion.h > tuning.MOST_STEPS:
        raise InputError(
            f"horizon: may have at most {tuning.MOST_STEPS} steps. Try an infinite one."
        )
    locality, effort = Locality("the best control has no closed form"), settings.train.effort
    if problem.system.has_hamiltonian:
        locality = find_locality(problem, settings, frame).given(problem.dim, settings)
    elif settings.network.local:
        raise InputError(f"network=local cannot be used here, since {locality.reason}.")
    is_guided = not locality.graph and _needs_a_guide(motion)
    directions = min(max(problem.dim, KINK_DIRECTIONS), USUAL_DIRECTIONS)
    work = tuning.WORK[bool(locality.graph)]
    demand = Demand(directions, locality, is_guided, is_exact(problem), work, width=tuning.WIDTH)
    plan = sized(settings, demand, "viscosity", "auto", (0.0, problem.T))

    has_slopes = not (problem.jumps or problem.system.ending or motion.is_an_option)
    calm = tuning.CALM if problem.noise and problem.noise.part.takes_control else 1.0
    rate = calm * tuning.RATES[has_slopes] * max(tuning.coordinate_share(problem.dim), 0.4)
    training = replace(plan.training, lr=rate * plan.training.lr, tolerance=0.0)
    steps = Sampler(bellman.unstopped).costs(*scouts(problem), seed=0)[0]
    length = sum(len(step.t) for step in steps) / len(steps[0].t) / (2 - problem.infinite_horizon)
    evaluations = length * bellman.work * tuning.size_of_a_point(problem.dim)
    shares = (1.0,) if plan.is_exact else tuning.SHARES
    shares = (tuning.GUIDED_SHARE, *shares) if is_guided else shares
    paths = min(
        tuning.EVALUATIONS * shares[-1] / evaluations,
        tuning.MOST_LABELS / min(length, tuning.PATH_LABELS),
    )
    N = settings.N or max(
        int(paths * min(effort, MOST_EFFORT_ON_POINTS) * (not plan.is_exact)), 128
    )
    lines = {
        "method": f"policy iteration, since {_REASON}",
        "particles": f"{counted(len(shares), 'pass')} of up to N={N} sample paths"
        + "; the first labels are of paths without noise" * is_guided,
    }
    iterations = math.ceil(tuning.POLICY_STEPS * effort)
    if bellman.policy:
        lines["law"] = f"a network of its own, as {locality.reason}"
    return plan.extended(
        NoisyPlan,
        N=N,
        # The held-out error is that of the gradient, which says nothing without labels for it.
        training=plan.training if plan.is_exact else training,
        lines=lines,
        warnings=tuple(without_effect(settings, _REASON)),
        shares=shares,
        evaluations=round(evaluations),
        has_slopes=has_slopes,
        sharpening=calm * tuning.SHARPENING,
        is_guided=is_guided,
        policy=replace(plan.network, width=tuning.POLICY_WIDTH, depth=tuning.POLICY_DEPTH, kinks=0),
        policy_training=replace(plan.training, iterations=iterations, batch=tuning.POLICY_BATCH),
    )
