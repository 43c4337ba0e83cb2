"""Which way a problem is solved: by a cloud, by a march, or by playing a policy."""

from hjdc.flow.arena import Arena
from hjdc.flow.prepared import Prepared
from hjdc.flow.spectra import MOST_DENSE
from hjdc.problem.control import ControlHamiltonian
from hjdc.problem.game import Game
from hjdc.solving import planning
from hjdc.solving.cloud import Cloud
from hjdc.solving.duel import Duel
from hjdc.solving.game_planning import plan_game
from hjdc.solving.locality import find_locality
from hjdc.solving.march import March
from hjdc.solving.opening import open_play
from hjdc.solving.plan import Plan
from hjdc.solving.play_planning import plan_play, too_long_a_march
from hjdc.solving.policy import Policy
from hjdc.solving.ranks import Ranks
from hjdc.solving.refusals import against_marching, must_march, must_play
from hjdc.solving.settings import Settings
from hjdc.solving.source import Crossing, Source
from hjdc.solving.survey import survey, survey_region


def wants_least_cost(problem: Prepared, asked: Settings) -> bool:
    """A control problem does, unless the user asks for something else."""
    is_control = isinstance(problem.original.hamiltonian, ControlHamiltonian)
    return is_control and asked.solution is None and not against_marching(asked)


def planned(
    problem: Prepared, settings: Settings, ranks: Ranks, gives_way: bool = False
) -> tuple[Plan, Source]:
    """If it `gives_way`, any sign of kinks raises `Crossing`."""

    def playing(reason: str) -> tuple[Plan, Source]:
        plan = plan_play(
            settings, opening := open_play(problem), reason, problem.softened is not problem
        )
        return plan, Policy(plan, opening)

    if isinstance(problem.original.hamiltonian, Game):
        game = plan_game(settings, arena := Arena(problem))
        return game, Duel(game, arena)
    if reason := must_play(problem.original):
        return playing(reason)
    quadratic, flight = settings.network.quadratic, planning.flight_time(problem, settings)
    locality = find_locality(problem, settings)
    is_vast = locality.graph is not None and problem.dim > MOST_DENSE
    if must_march(problem, settings) or flight is not None:
        region = survey_region(problem, quadratic, settings.solution == "viscosity", is_vast)
        if reason := too_long_a_march(problem, settings, region):
            return playing(reason)
        if gives_way and (region.corners.cause or problem.switches):
            raise Crossing(region.corners.cause or "The control jumps")
        locality = locality.given(region.directions, settings)
        march = planning.plan_march(problem, settings, region, locality, flight, gives_way)
        return march, March(problem, march, region, ranks)
    pilot = survey(problem, quadratic, settings.train.effort, is_vast)
    if gives_way and not pilot.linear and (pilot.corners.cause or pilot.caustic_time is not None):
        raise Crossing(
            pilot.corners.cause or f"Characteristics cross from t={pilot.caustic_time:.3g}"
        )
    cloud = planning.plan_cloud(
        problem, settings, pilot, locality.given(pilot.directions, settings)
    )
    return cloud, Cloud(problem, cloud, pilot)
