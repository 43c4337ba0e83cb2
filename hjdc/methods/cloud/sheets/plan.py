"""Whether Newton's method can supply the mean as the label, where there is no mesh to do so."""

from typing import NamedTuple

from hjdc.analysis import Prepared, tolerating_refusal
from hjdc.base.streams import stream
from hjdc.methods.cloud import tuning
from hjdc.methods.cloud.pilot import Pilot
from hjdc.methods.cloud.sheets.finder import SheetFinder
from hjdc.methods.cloud.sheets.means import at_particles, is_gradient

_SEED = stream(0, "trial of the sheets")
_TRIAL_PARTICLES, _CURL_PARTICLES = 256, 96
# In steps of one coordinate: Newton's iterations for a label, and the overhead of each.
_ITERATIONS, _OVERHEAD = 32, 600
_EVALUATIONS_PER_NODE = 3  # of ∇H, by the adaptive integrator


class SheetLabels(NamedTuple):
    points: int  # at each of a window's times
    is_gradient: bool  # then the mean is itself the minimiser, and the distance can be the loss


def plan_sheets(problem: Prepared, pilot: Pilot, times: int, effort: float) -> SheetLabels | None:
    """For so many times in all. None if the labels would be too few, or miss too many sheets."""
    flow_map, d = pilot.flow_map, problem.dim
    if flow_map is None or not problem.density.has_density:
        return None
    evaluations = 1 if problem.form.has_straight_paths else _EVALUATIONS_PER_NODE * pilot.nodes
    path = evaluations * (flow_map.k + 1) * d
    work = tuning.SHEET_WORK * effort - times * SheetFinder.count_guides(flow_map) * path
    labels = min(
        work / _ITERATIONS / (path + _OVERHEAD + 2 * d**2), tuning.MOST_SHEET_LABELS * effort
    )
    if labels < tuning.LEAST_SHEET_LABELS:
        return None
    with tolerating_refusal("the labels are the particles' own momenta"):
        finder = SheetFinder(flow_map)
        trial = at_particles(finder, problem.density.draw(_TRIAL_PARTICLES, _SEED), problem.T)
        if trial.has_own.sum() >= tuning.LEAST_FOUND * _TRIAL_PARTICLES:
            has_no_curl = is_gradient(finder, trial.own.x[:_CURL_PARTICLES], problem.T)
            return SheetLabels(int(labels / times), has_no_curl and not problem.periodic)
    return None
