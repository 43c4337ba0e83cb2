"""The least change of a control that keeps ψ on the safe side of a level.

It is a discrete-time control barrier function: after one step under the worst disturbance, most of
the margin to the level must be left.
"""

import torch
from torch import Tensor

from hjdc.methods.value_iteration.rollouts.reference import RolloutReference

_APPROACH = 4  # steps: the margin may shrink no faster than to nothing in so many
_CORRECTIONS = 3  # by linearisations of ψ, which a kink can spoil; then the best control counts
_SURPLUS = 1.02  # times the correction that the linearisation asks for
_MOST_CORNERS = 16  # of the disturbance: with more, only the policy's is tried


def filtered(
    reference: RolloutReference, x: Tensor, own: Tensor, best: Tensor, t: Tensor, level: float
) -> Tensor:
    """For x (n, d) with t (n,) to go. `own` holds the wanted controls, and `best` all inputs."""
    simulator, size = reference.simulator, own.shape[1]
    sign, h = simulator.sides[0].sign, t.clamp(max=reference.step)
    margin = sign * (reference.fit(x, t)[0] - level)
    controls = best[:, :size].clone()
    rows = (margin > 0).nonzero()[:, 0]
    allowed = simulator.choices.sets[0]
    own = allowed.nearest(own, 0 * own, 0 * t)
    trial = own[rows]
    for _ in range(1 + _CORRECTIONS):
        if not len(rows):
            break
        inputs = torch.cat([trial, best[rows, size:]], 1)
        value, gains = _after_a_step(reference, x[rows], inputs, size, t[rows], h[rows])
        deficit = (1 - 1 / _APPROACH) * margin[rows] - sign * (value - level)
        controls[rows[deficit <= 0]] = trial[deficit <= 0]
        rows, trial, gains, deficit = (v[deficit > 0] for v in (rows, trial, sign * gains, deficit))
        trial = allowed.nearest(own[rows], gains, (gains * trial).sum(-1) + _SURPLUS * deficit)
    return controls


def overshoot(reference: RolloutReference, x: Tensor, level: float) -> float:
    """How far past the level the filter lets reckless controls get, from these starts within it.

    They press ψ against the level, and so find its worst errors. Each start holds a random corner
    of the controls. Half meet the policy's disturbance, and the others a random corner too.
    """
    simulator, T = reference.simulator, reference.problem.T
    control, choices = simulator.sides[0], simulator.choices
    size, t = int(control.inputs.sum()), torch.full_like(x[:, 0], T)
    draws = torch.rand(len(x), 1 + choices.size, generator=torch.Generator().manual_seed(0)).to(x)
    corners, is_constant = choices.corner(0.5 - draws[:, 1:]), draws[:, :1] < 0.5
    steps = reference.steps(t)

    def override(i: int, y: Tensor, best: Tensor) -> Tensor:
        controls = filtered(reference, y, corners[:, :size], best, t * (1 - i / steps), level)
        return torch.cat([controls, corners.where(is_constant, best)[:, size:]], 1)

    outcome = simulator.outcome(simulator.rollout(reference.fit, x, t, 0.0, steps, override))
    return float((control.sign * (level - outcome)).nan_to_num(0, 0, 0).max())


def _after_a_step(
    reference: RolloutReference, x: Tensor, inputs: Tensor, size: int, t: Tensor, h: Tensor
) -> tuple[Tensor, Tensor]:
    """ψ under the worst of these disturbances and the corners, and its slope in the controls."""
    simulator, n = reference.simulator, len(x)
    tried = [inputs]
    for disturbances in simulator.choices.sets[1:]:
        if disturbances.corner_count <= _MOST_CORNERS:
            for corner in disturbances.corner(disturbances.corners()).to(x):
                tried.append(torch.cat([inputs[:, :size], corner.expand(n, -1)], 1))
    x, t, h = (torch.cat([v] * len(tried)) for v in (x, t, h))
    applied = torch.cat(tried)
    path = simulator.open_loop(lambda _: applied, x, t, t - h, 1)
    y, time = path.states[-1], path.times[0]
    value, p = reference.fit(y, t - h)
    p = p + h[:, None] / 2 * simulator.adjoint(y, applied, p, time)
    assert simulator.problem.game is not None
    slope = h[:, None] * simulator.problem.game.switching_function(x, applied, p, time)
    worst = (simulator.sides[0].sign * value).view(-1, n).argmin(0)
    rows = worst * n + torch.arange(n, device=x.device)
    return value[rows], slope[rows, :size]
