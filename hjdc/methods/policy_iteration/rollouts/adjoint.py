"""The gradient of a rollout's cost, by the adjoint of the closed loop."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from hjdc.methods.policy_iteration.rollouts.closed_loop import NUDGE, ClosedLoop
from hjdc.methods.policy_iteration.rollouts.records import Rollouts
from hjdc.methods.policy_iteration.rollouts.settling import with_zero_energy
from hjdc.ode import length


def adjoint(
    loop: ClosedLoop, gap: Tensor, x: Tensor, p: Tensor, shift: Tensor, t: Tensor, laws: Tensor
) -> tuple[Tensor, Tensor]:
    """∂H/∂x, and (∂ẋ/∂x)ᵀ·gap for the closed loop, where the law acts on p = ∇ψ + shift."""
    share = (1e-6 / length(gap / loop.scales.momentum)[:, None]).clamp(max=1)
    _, H_x, H_p = loop.problem.hamiltonian.derivatives(
        x.repeat(2, 1), torch.cat([p, p + share * gap]), t.repeat(2)
    )
    (pull, beside), (here, there) = H_x.chunk(2), H_p.chunk(2)
    # The law depends on x through ∇ψ, which adds ∇²ψ times this change of the velocity.
    turn = (there - here) / share
    reach = NUDGE / length(turn / loop.scales.width)[:, None].clamp(min=1e-200)
    bent = loop.costate(laws, x + reach * turn, t) - p + shift
    return pull, -(beside - pull) / share - bent / reach


def with_costate(loop: ClosedLoop, paths: Rollouts) -> Rollouts:
    """With the gradient of the cost at every node, by the adjoint of the closed loop."""
    problem, nodes = loop.problem, paths.nodes
    t = loop.to_go(paths.t[paths.owner], nodes.elapsed)
    costate = torch.zeros_like(nodes.p)
    costate[paths.last] = loop.ending(nodes.x[paths.last], paths.t)[1]

    def rate(end: Tensor, own: Tensor, halves: int = 0) -> Tensor:
        rows = end - halves
        at = (nodes.x[rows], nodes.p[rows], nodes.shift[rows], t[rows])
        H_x, change = adjoint(loop, own - nodes.p[rows], *at, paths.laws[paths.owner[rows]])
        return change - H_x - problem.discount * own

    for back in range(0, int(paths.sizes.max()) - 1, 2):
        end = paths.last[paths.sizes - 1 > back] - back
        h = nodes.elapsed[end] - nodes.elapsed[end - 2]
        modes = loop.modes_at(
            nodes.x[end - 1], nodes.p[end - 1], t[end - 1], paths.laws[paths.owner[end]]
        )
        modes = modes.adjoint(problem.discount)
        step = modes.step(partial(rate, end), costate[end], rate(end, costate[end]), h)
        costate[end - 1], costate[end - 2] = step.middle, step.end
    costate = with_zero_energy(problem, paths, costate, t)
    return replace(paths, nodes=replace(nodes, costate=costate))
