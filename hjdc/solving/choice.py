"""Which way a problem is solved: by a cloud, by a march, or by playing a policy."""

from hjdc.analysis.prepared import Prepared
from hjdc.analysis.stiffness import MOST_DENSE
from hjdc.pointwise.rollout import Simulator
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.game import Game
from hjdc.ranks import Ranks
from hjdc.solving.locality import find_locality
from hjdc.solving.method import Crossing, Method
from hjdc.solving.methods.cloud.method import Cloud
from hjdc.solving.methods.cloud.plan import plan_cloud
from hjdc.solving.methods.cloud.survey import survey
from hjdc.solving.methods.march.method import March
from hjdc.solving.methods.march.plan import plan_march
from hjdc.solving.methods.policy_iteration.lqr_start import lqr_start
from hjdc.solving.methods.policy_iteration.method import PolicyIteration
from hjdc.solving.methods.policy_iteration.plan import plan_play, too_long_a_march
from hjdc.solving.methods.value_iteration.method import ValueIteration
from hjdc.solving.methods.value_iteration.plan import plan_game
from hjdc.solving.plan import Plan
from hjdc.solving.refusals import against_marching, must_march, must_play
from hjdc.solving.settings import Settings
from hjdc.solving.survey import flight_time, survey_region


def wants_least_cost(problem: Prepared, asked: Settings) -> bool:
    """A control problem does, unless the user asks for something else."""
    is_control = isinstance(problem.original.hamiltonian, ControlHamiltonian)
    return is_control and asked.solution is None and not against_marching(asked)


def planned(
    problem: Prepared, settings: Settings, ranks: Ranks, gives_way: bool = False
) -> tuple[Plan, Method]:
    """If it `gives_way`, any sign of kinks raises `Crossing`."""

    def playing(reason: str) -> tuple[Plan, Method]:
        plan = plan_play(
            settings, lqr := lqr_start(problem), reason, problem.softened is not problem
        )
        return plan, PolicyIteration(plan, lqr)

    if isinstance(problem.original.hamiltonian, Game):
        game = plan_game(settings, simulator := Simulator(problem))
        return game, ValueIteration(game, simulator)
    if reason := must_play(problem.original):
        return playing(reason)
    quadratic, flight = settings.network.quadratic, flight_time(problem, settings)
    locality = find_locality(problem, settings)
    high_dimensional = locality.graph is not None and problem.dim > MOST_DENSE
    if must_march(problem, settings) or flight is not None:
        region = survey_region(
            problem, quadratic, settings.solution == "viscosity", high_dimensional
        )
        if reason := too_long_a_march(problem, settings, region):
            return playing(reason)
        if gives_way and (region.corners.cause or problem.switches):
            raise Crossing(region.corners.cause or "The control jumps")
        locality = locality.given(region.directions, settings)
        march = plan_march(problem, settings, region, locality, flight, gives_way)
        return march, March(problem, march, region, ranks)
    pilot = survey(problem, quadratic, settings.train.effort, high_dimensional)
    if gives_way and not pilot.linear and (pilot.corners.cause or pilot.caustic_time is not None):
        raise Crossing(
            pilot.corners.cause or f"Characteristics cross from t={pilot.caustic_time:.3g}"
        )
    cloud = plan_cloud(problem, settings, pilot, locality.given(pilot.directions, settings))
    return cloud, Cloud(problem, cloud, pilot)
