"""The methods, in the order in which they are asked whether they suit a problem."""

from collections.abc import Callable

from hjdc.analysis import Prepared
from hjdc.checking import Answer, Check, Fit
from hjdc.methods.action.answer import ActionAnswer, ActionCheck
from hjdc.methods.action.method import GuessedPaths
from hjdc.methods.cloud.folding import FoldingCloud
from hjdc.methods.collocation import tuning
from hjdc.methods.collocation.answer import CollocationAnswer
from hjdc.methods.collocation.check import CollocationCheck
from hjdc.methods.collocation.method import Collocation
from hjdc.methods.collocation.reference import has_sharp_jumps
from hjdc.methods.march.method import March
from hjdc.methods.policy_iteration.answer import PolicyAnswer
from hjdc.methods.policy_iteration.check import AlongPaths
from hjdc.methods.policy_iteration.method import PolicyIteration
from hjdc.methods.policy_iteration.noise.answer import NoisyAnswer
from hjdc.methods.policy_iteration.noise.check import NoisyCheck
from hjdc.methods.policy_iteration.noise.method import NoisyPolicyIteration
from hjdc.methods.value_iteration.answer import GameAnswer, SwitchingAnswer
from hjdc.methods.value_iteration.check import GameCheck, HeldCheck
from hjdc.methods.value_iteration.method import ValueIteration
from hjdc.solving import Method

METHODS: list[type[Method]] = [
    GuessedPaths,
    NoisyPolicyIteration,
    Collocation,
    PolicyIteration,
    ValueIteration,
    March,
    FoldingCloud,  # or the plain one
]


def successors(problem: Prepared) -> list[type[Method]]:
    """Those that may take over, in this order, if the first method fails."""
    if problem.is_random:
        return []
    suits_collocation = problem.dim <= tuning.MOST_TAKEN_OVER and not has_sharp_jumps(problem)
    return [Collocation, PolicyIteration] if suits_collocation else [PolicyIteration]


# By the names that saved solutions give them.
ANSWERS: dict[str, type[Answer]] = {
    answer.name: answer
    for answer in (
        Answer,
        ActionAnswer,
        PolicyAnswer,
        NoisyAnswer,
        SwitchingAnswer,
        GameAnswer,
        CollocationAnswer,
    )
}
# For an answer whose solve is over.
CHECKS: dict[str, Callable[[Fit], Check]] = {
    Answer.name: Check,
    ActionAnswer.name: ActionCheck,
    PolicyAnswer.name: AlongPaths,
    NoisyAnswer.name: NoisyCheck,
    SwitchingAnswer.name: HeldCheck,
    GameAnswer.name: GameCheck,
    CollocationAnswer.name: CollocationCheck,
}
