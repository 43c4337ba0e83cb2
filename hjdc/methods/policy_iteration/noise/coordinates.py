"""Fitting u in coordinates in which it is simpler, for a problem with noise.

Labels from sample paths are too noisy and too few for a dense network in many directions. Rollouts
and the check stay in x, so a symmetry that is not there shows as an error.
"""

from dataclasses import replace

import torch

from hjdc.analysis import Graph, centre_of_symmetry, tolerating_refusal, uncoupling_axes
from hjdc.methods.policy_iteration.lqr.start import LqrStart
from hjdc.model import Axes, Circles, Piecewise, Radius
from hjdc.ode import spread
from hjdc.solving import LEAST_LOCAL_DIRECTIONS, Locality, Settings, against_local


def in_simpler_coordinates(start: LqrStart, settings: Settings) -> LqrStart:
    """With the same first policy, and a frame that spans its paths in those coordinates."""
    problem = start.problem
    must_rest = problem.infinite_horizon and not problem.discount  # at the frame's mean
    if not problem.noise or problem.is_quadratic or must_rest:
        return start
    if (coordinates := _coordinates(start, settings)) is None:
        return start
    states = start.sample_paths()[0].flatten(0, 1)
    lifted = coordinates.lift(states[states.isfinite().all(-1)])
    centre, whiten = lifted.mean(0), (1 / spread(lifted)).diag()
    parts = {"mean": centre, "whiten": whiten, "level": 0 * centre[0]}
    parts |= {"momentum": 0 * centre, "hessian": 0 * whiten}
    constants = {name: Piecewise.constant(v, 0.0, problem.T) for name, v in parts.items()}
    frame = replace(start.frame, circles=coordinates, **constants)  # type: ignore[arg-type]
    return replace(start, frame=frame, first_policy=start.policy)


def _coordinates(start: LqrStart, settings: Settings) -> Circles | None:
    problem, is_local = start.problem, settings.network.local
    with tolerating_refusal("no symmetry was sought"):
        if not is_local and (centre := centre_of_symmetry(problem)) is not None:
            return Radius(centre=centre, rounding=float(spread(problem.probe[0]).mean()))
        if (axes := uncoupling_axes(problem)) is not None:
            is_fewer = axes.shape[1] < problem.matters.sum()
            return Axes(axes=axes) if is_fewer or _takes_terms(axes.shape[1], settings) else None
    return None


def _takes_terms(count: int, settings: Settings) -> bool:
    if settings.network.local is not None:
        return settings.network.local
    return count >= LEAST_LOCAL_DIRECTIONS and not against_local(settings)


def locality_in(coordinates: Circles, settings: Settings) -> tuple[int, Locality] | None:
    """How many coordinates there are, and the network for them. None if they are x itself."""
    if isinstance(coordinates, Radius):
        return 1, Locality("u depends only on the distance from a point")
    if not isinstance(coordinates, Axes):
        return None
    count = coordinates.axes.shape[1]
    reason = f"u is a sum of functions along {count} rotated axes"
    if not _takes_terms(count, settings):
        return count, Locality(reason)
    return count, Locality(reason, Graph((), torch.arange(count)[:, None], (1,), False), Circles())
