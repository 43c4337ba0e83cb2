"""What is solved in place of a problem whose law would jump, which would stall adaptive steps."""

import copy
import functools

from hjdc.analysis import Prepared

SMOOTHING = 2e-2  # of a switch's spread: the cost changes by a tenth of that, and steps stay few
SOFTENING = 2e-3  # of the usual running cost, at a limit: less makes the loop stiffer for little


@functools.lru_cache(4)
def without_jumps(problem: Prepared) -> Prepared:
    return problem.smoothed_by(SMOOTHING) if problem.control_affine else problem


@functools.lru_cache(4)
def softened(problem: Prepared) -> Prepared:
    """Without jumps, and with a small quadratic cost on each free control."""
    problem = without_jumps(problem)
    system = problem.control_affine
    if not (system and system.cost.has_free_controls):
        return problem
    x = problem.density.draw(512, seed=0).to(problem.device)
    running = system.cost.q(x, problem.probe[2])
    usual = float((running - running.min()).mean() + problem.g(x).std() / problem.T) or 1.0
    twin = copy.copy(problem.original)
    twin.hamiltonian = system.with_price(SOFTENING * usual)
    return problem.kin(twin)
