"""The least change of a control that keeps ψ on the safe side of a level.

It is a discrete-time control barrier function: after one step under the worst disturbance, most of
the margin to the level must be left.
"""

import itertools

import torch
from torch import Tensor

from hjdc.pointwise.deviations import RolloutReference

_APPROACH = 4  # steps: the margin may shrink no faster than to nothing in so many
_CORRECTIONS = 3  # by linearisations of ψ, which a kink can spoil; then the best control counts
_SURPLUS = 1.02  # times the correction that the linearisation asks for
_ALL_CORNERS = 4  # inputs of the disturbance: with more, only the policy's corner is tried


def filtered(
    reference: RolloutReference, x: Tensor, own: Tensor, best: Tensor, t: Tensor, level: float
) -> Tensor:
    """For x (n, d) with t (n,) to go. `own` holds the wanted controls, and `best` all inputs."""
    simulator, size = reference.simulator, own.shape[1]
    sign, h = simulator.sides[0].sign, t.clamp(max=reference.step)
    margin = sign * (reference.fit(x, t)[0] - level)
    controls = best[:, :size].clone()
    rows = (margin > 0).nonzero()[:, 0]
    trial = own[rows]
    for _ in range(1 + _CORRECTIONS):
        if not len(rows):
            break
        inputs = torch.cat([trial, best[rows, size:]], 1)
        value, gains = _after_a_step(reference, x[rows], inputs, size, t[rows], h[rows])
        deficit = (1 - 1 / _APPROACH) * margin[rows] - sign * (value - level)
        controls[rows[deficit <= 0]] = trial[deficit <= 0]
        rows, trial, gains, deficit = (v[deficit > 0] for v in (rows, trial, sign * gains, deficit))
        low, high = simulator.limits[:, :size]
        safest = high.where(gains > 0, low).where(gains != 0, trial)
        allowed = (gains * (safest - trial)).sum(-1) - _SURPLUS * deficit
        trial = nearest(trial, safest, gains, allowed)
    return controls


def overshoot(reference: RolloutReference, x: Tensor, level: float) -> float:
    """How far past the level the filter lets reckless controls get, from these starts within it.

    They press ψ against the level, and so find its worst errors. Each start holds a random corner
    of the controls. Half meet the policy's disturbance, and the others a random corner too.
    """
    simulator, T = reference.simulator, reference.problem.T
    control, (low, high) = simulator.sides[0], simulator.limits
    size, t = int(control.inputs.sum()), torch.full_like(x[:, 0], T)
    draws = torch.rand(len(x), 1 + len(low), generator=torch.Generator().manual_seed(0)).to(x)
    corners, is_constant = high.where(draws[:, 1:] < 0.5, low), draws[:, :1] < 0.5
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
    simulator, (n, m) = reference.simulator, inputs.shape
    tried = [inputs]
    if 0 < m - size <= _ALL_CORNERS:
        for corner in itertools.product(*simulator.limits.T[size:].tolist()):
            tried.append(torch.cat([inputs[:, :size], x.new_tensor(corner).expand(n, -1)], 1))
    x, t, h = (torch.cat([v] * len(tried)) for v in (x, t, h))
    applied = torch.cat(tried)
    path = simulator.rollout(None, x, t, t - h, 1, lambda *_: applied)
    y, time = path.states[-1], path.times[0]
    value, p = reference.fit(y, t - h)
    p = p + h[:, None] / 2 * simulator.adjoint(y, applied, p, time)
    slope = h[:, None] * simulator.problem.system.switching_function(x, p, time)
    worst = (simulator.sides[0].sign * value).view(-1, n).argmin(0)
    rows = worst * n + torch.arange(n, device=x.device)
    return value[rows], slope[rows, :size]


def nearest(own: Tensor, best: Tensor, gains: Tensor, allowed: Tensor) -> Tensor:
    """The control nearest to `own`, within its box, for which gains·(best − c) ≤ `allowed`.

    It moves along `gains`, and each input stops at its limit, so the loss is convex and piecewise
    linear in the distance. Newton's method then passes one corner at least in each step.
    """
    c = own
    for _ in range(own.shape[1]):
        excess = ((gains * (best - c)).sum(-1) - allowed).clamp(min=0)
        if not excess.any():
            break
        free = gains * (c != best)
        c = c + free * (excess / (free.square().sum(-1) + 1e-300))[:, None]
        c = c.clamp(own.minimum(best), own.maximum(best))
    return c.where((allowed > 0)[:, None], best)
