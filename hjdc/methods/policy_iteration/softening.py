"""What is solved in place of a problem whose law would jump, which would stall adaptive steps."""

import copy
import functools
from collections.abc import Callable

from torch import Tensor

from hjdc.analysis import Prepared

_SMOOTHING = 2e-2  # of a switch's spread: the cost changes by a tenth of that, and steps stay few
_PRICE = 2e-3  # of the usual running cost, at a limit: less makes the loop stiffer for little
SHARP = 1 / 16  # of the smoothing, is left in a closed loop that is shown or scored
_LESS = 1e-2  # of both, for a derivative


@functools.lru_cache(4)
def without_jumps(problem: Prepared, share: float = 1) -> Prepared:
    share *= _SMOOTHING / problem.lessons.sharpness
    return problem.smoothed_by(share) if problem.control_affine else problem


@functools.lru_cache(4)
def softened(problem: Prepared, smoothing: float = 1, price: float = 1) -> Prepared:
    """Without jumps, and with a small quadratic cost on each free control: these shares of both."""
    problem = without_jumps(problem, smoothing)
    system = problem.control_affine
    if not (system and system.cost.has_free_controls):
        return problem
    x = problem.density.draw(512, seed=0).to(problem.device)
    running = system.cost.q(x, problem.probe[2])
    T = 1.0 if problem.infinite_horizon else problem.T
    usual = float((running - running.min()).mean() + problem.g(x).std() / T) or 1.0
    twin = copy.copy(problem.original)
    twin.hamiltonian = system.with_price(price * _PRICE * usual / problem.lessons.sharpness)
    return problem.kin(twin)


def added_cost(problem: Prepared, smoothing: float = 1) -> Callable[..., Tensor] | None:
    """Of x, p and t: the rate at which the softening adds to the cost of an optimal path.

    By the envelope theorem that is a derivative of H, and is right to first order.
    """
    soft = softened(problem, smoothing)
    if soft is problem:
        return None
    sharper = softened(problem, smoothing * (1 - _LESS), 1 - _LESS)
    return lambda *at: (sharper.hamiltonian(*at) - soft.hamiltonian(*at)) / _LESS
