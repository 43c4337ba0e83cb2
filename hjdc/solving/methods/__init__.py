"""The methods, in the order in which they are asked whether they suit a problem."""

from hjdc.solving import Method
from hjdc.solving.methods.cloud.folding import FoldingCloud
from hjdc.solving.methods.collocation.method import Collocation
from hjdc.solving.methods.march.method import March
from hjdc.solving.methods.policy_iteration.method import PolicyIteration
from hjdc.solving.methods.value_iteration.method import ValueIteration

METHODS: list[type[Method]] = [
    Collocation,
    PolicyIteration,
    ValueIteration,
    March,
    FoldingCloud,  # or the plain one
]
