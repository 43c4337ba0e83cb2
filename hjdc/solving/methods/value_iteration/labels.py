"""Labels of a game that do not merely confirm the policy.

Where two ways are nearly as good, u has a kink, which moves with time. A play keeps to the way of
the side of the kink that it starts on, so by itself it would never move that kink. So each player
also tries the inputs that the policy asks for nearby.
"""

import torch
from torch import Tensor

from hjdc.ode.state import Fitted
from hjdc.pointwise.rollout import Simulator, Trajectory

_LOOKS, _REACH = 2, 0.25  # pairs of nearby points, and their usual distance in widths
_GAIN = 5e-3  # of the outcomes' spread: less may be the error of the fit that a play ends on


def contested(
    simulator: Simulator,
    policy: Fitted,
    path: Trajectory,
    ending: Fitted | None,
    hold: int,
    seed: int,
) -> Trajectory:
    """`path`, or a play that does better by holding other inputs for the first `hold` steps."""
    (times, states, inputs), game = path, simulator.game
    x, t, own = states[0], game.horizon - times[0], inputs[0]
    generator, rival = torch.Generator().manual_seed(seed), own
    for shift in torch.randn(_LOOKS, *x.shape, generator=generator, dtype=x.dtype).to(x):
        for y in (x + _REACH * simulator.width * shift, x - _REACH * simulator.width * shift):
            rival = game.inputs(x, policy(y, t)[1], times[0]).where(rival == own, rival)

    def outcome(play: Trajectory) -> Tensor:
        last = ending(play.states[-1], game.horizon - play.times[-1])[0] if ending else None
        return simulator.outcomes(play, last)[0]

    value, states, inputs = outcome(path), states.clone(), inputs.clone()
    best = torch.full_like(value, _GAIN * float(value.nan_to_num(0, 0, 0).std()))
    for side, wish in simulator.sides:
        if not len(rows := ((rival != own) & side).any(-1).nonzero()[:, 0]):
            continue

        def meddler(
            i: int, _: Tensor, asked: Tensor, at: tuple[Tensor, ...] = (rows, side)
        ) -> Tensor:
            return rival[at[0]].where(at[1] & (i < hold), asked)

        end = game.horizon - times[-1, rows]
        other = simulator.play(policy, x[rows], t[rows], end, len(inputs), meddler)
        wins = (gain := wish * (outcome(other) - value[rows])) > best[rows]
        rows = rows[wins]
        best[rows], states[:, rows], inputs[:, rows] = gain[wins], *(v[:, wins] for v in other[1:])
    return Trajectory(times, states, inputs)
