"""How close a path comes to a set, where its nodes alone would not tell."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hjdc.paths import Trajectory
from hjdc.problem import Sets

Velocity = Callable[[Tensor, Tensor, Tensor], Tensor]  # of x, the inputs and the time
Level = Callable[[Tensor, Tensor], Tensor]  # of x and the time
_SPACINGS = (1 / 3, 1 / 9, 1 / 27)  # in steps, of the points at which the closest is sought in turn
_CAPTURE = 1.2  # steps: a path that is so near the floor, and falling, will get there


def at_closest_approach(
    path: Trajectory, sets: Sets, velocity: Velocity, to_target: bool
) -> Trajectory:
    """With a node of each path moved to where it is really nearest to an obstacle on its way.

    With `to_target`, another is moved to where the upper bound on u is really least.

    Near the tip of a cone, the nearest node would be off by up to half a step, and the gradient
    there would point along the path and not across it. A small obstacle may fit between two nodes.
    """
    low, high = sets.bounds_along(path.states, path.times)
    least, node = high.maximum(low.cummax(0).values).nan_to_num(math.inf).min(0)
    moved = path._replace(states=path.states.clone(), times=path.times.clone())
    if to_target:
        _move(
            moved, path, velocity, lambda *at: torch.maximum(*sets.bounds_along(*at)), least, node
        )
    if sets.obstacle and sets.goal != "avoid":
        is_later = torch.arange(len(low), device=node.device)[:, None] > node
        least, node = (-low).nan_to_num(math.inf).masked_fill(is_later & sets.tube, math.inf).min(0)
        _move(moved, path, velocity, lambda *at: -sets.bounds_along(*at)[0], least, node)
    return moved


def _move(
    moved: Trajectory,
    path: Trajectory,
    velocity: Velocity,
    level: Level,
    least: Tensor,
    node: Tensor,
) -> None:
    """Each path's `node`, at which the level is `least`, to where it is less within a step."""
    steps, n = path.costs.shape
    rows, h = torch.arange(n, device=node.device), path.times[1] - path.times[0]
    beside = (node + node.new_tensor([[-1], [0]])).clamp(0, steps - 1)
    cubics = _hermite(path, beside, velocity)
    place = node.to(h)  # in steps from the start
    for spacing in _SPACINGS:
        tried = (place + spacing * h.new_tensor([-2, -1, 1, 2])[:, None]).clamp(0, steps)
        is_after = (tried > node).long()
        s, cubic = (tried - beside[is_after, rows])[..., None], cubics[:, is_after, rows]
        y = cubic[0] + s * (cubic[1] + s * (cubic[2] + s * cubic[3]))
        time = path.times[0] + tried * h
        value, best = level(y, time).nan_to_num(math.inf).min(0)
        closer = (value < least).nonzero()[:, 0]
        moved.states[node[closer], closer] = y[best[closer], closer]
        moved.times[node[closer], closer] = time[best[closer], closer]
        place[closer] = tried[best[closer], closer]
        least = least.minimum(value)


def _hermite(path: Trajectory, steps: Tensor, velocity: Velocity) -> Tensor:
    """The coefficients (4, k, n, d) of each path's cubics over these k of its steps (k, n)."""
    rows, h = torch.arange(steps.shape[1], device=steps.device), path.times[1] - path.times[0]
    inputs = path.inputs[steps, rows].flatten(0, 1)

    def end(nodes: Tensor) -> tuple[Tensor, Tensor]:
        x, time = path.states[nodes, rows], path.times[nodes, rows]
        return x, h[:, None] * velocity(x.flatten(0, 1), inputs, time.flatten()).view_as(x)

    (a, move_a), (b, move_b) = end(steps), end(steps + 1)
    return torch.stack(
        [a, move_a, 3 * (b - a) - 2 * move_a - move_b, 2 * (a - b) + move_a + move_b]
    )


def continued(levels: Tensor, steps_left: Tensor, floor: float) -> Tensor:
    """The target's function (S + 1, n) at the nodes, with a credit for reaching the floor early.

    Such a path counts as if it went on falling for the time that it has left. The floor hides that
    from users, and the network sees a slope where u has a kink and a plateau.
    """
    falls = -levels.diff(dim=0)
    fall = torch.cat([falls[:1], falls]).maximum(torch.cat([falls, falls[-1:]]))
    return (levels - fall * steps_left).where(levels - floor < _CAPTURE * fall, levels)
