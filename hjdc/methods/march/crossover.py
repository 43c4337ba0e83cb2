"""The least action where each coordinate may lie on another sheet.

None of a few guesses is right in every one of many coordinates. So the best path takes over from
another just those coordinates in which that one is better.
"""

import torch
from torch import Tensor

from hjdc.ode import State
from hjdc.paths import SemiLagrangian

_NODES = 4  # on the way from one path to the other
_TRIALS = 3  # of single coordinates, whose gains those nodes leave most in doubt
_APART = 0.03  # of the largest difference in momentum: less is the same sheet


def crossed(scheme: SemiLagrangian, best: State, candidate: Tensor, t: Tensor) -> State:
    """`best`, with those of the momenta `candidate` (n, d) that lower its action."""
    x, p, least = best

    def foot(q: Tensor) -> tuple[State, Tensor, Tensor]:
        return scheme.back(x, q, t, scheme.steps)

    # The action changes by r·dy at the foot y, which gives each coordinate its share of the gain.
    nodes = [foot(p.lerp(candidate, k / _NODES))[:2] for k in range(_NODES + 1)]
    feet = torch.stack([y.x for y, _ in nodes])
    r = torch.stack([r for _, r in nodes])
    gain = -((r[1:] + r[:-1]) / 2 * feet.diff(dim=0)).sum(0).nan_to_num(0, 0, 0)
    noise = (r.diff(dim=0) * feet.diff(dim=0)).abs().amax(0) / 2 + 1e-300
    gap = (candidate - p).abs()
    differs = gap > _APART * gap.nan_to_num().amax(0)

    def offer(q: Tensor) -> Tensor:
        nonlocal p, least
        wins = (action := foot(q)[2]) < least
        p = q.where(wins[:, None], p)
        least = action.where(wins, least)
        return wins

    taken = differs & (gain > 0)
    taken &= offer(candidate.where(taken, p))[:, None]
    other = best.p.where(taken, candidate)
    doubt = (gain.abs() / noise).where(differs, torch.inf)
    for column in doubt.topk(min(_TRIALS, x.shape[1]), largest=False).indices.T[..., None]:
        offer(p.scatter(1, column, other.gather(1, column)))
    return State(x, p, least)
