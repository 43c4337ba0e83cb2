"""A second network, fitted to what ∇ψ leaves of fresh particles' momenta.

The spread between sheets is orthogonal to every gradient field, so all that this fit can explain
on further particles is an error of ψ.
"""

from dataclasses import replace

import torch
from torch import Tensor

from hjdc.checking import TEST_SEED
from hjdc.fitting import (
    Monitor,
    Regression,
    Slice,
    SquaresOrDistance,
    Stage,
    Training,
    TrainingSet,
    train,
)
from hjdc.model import Field, Window
from hjdc.ode import State, length

_TESTED_SHARE = 0.25  # of the particles are not trained on
_STEPS_PER_PARTICLE, _BATCH, _RATE = 2, 512, 0.005  # steps are for each of the check's particles


def second_fit(
    field: Field, times: list[float], clouds: list[State], n: int
) -> list[tuple[Tensor, Tensor]]:
    """For each time, the particles that were not trained on, and the corrected ∇ψ at them."""
    when = clouds[0].x.new_tensor(times)
    owners, tested = field.owner(when).tolist(), int(_TESTED_SHARE * len(clouds[0].x))
    mismatches = [
        (t[None], cloud._replace(p=cloud.p - field.gradient(cloud.x, t[None])))
        for t, cloud in zip(when, clouds, strict=True)
    ]
    corrections = {}
    for k in set(owners):
        own = [pair for pair, owner in zip(mismatches, owners, strict=True) if owner == k]
        slices = [(t, state.take(slice(tested, None))) for t, state in own]
        steps = _STEPS_PER_PARTICLE * n * len(own) // len(times) + 1
        corrections[k] = Field([_fitted(field.windows[k], slices, steps)])
    results = []
    for owner, (t, state) in zip(owners, mismatches, strict=True):
        x, mismatch, _ = state.take(slice(tested))
        change = corrections[owner].gradient(x, t)
        # The best multiple of it, since a fit to noisy labels is partly noise.
        multiple = (change * mismatch).sum() / (change.square().sum() + 1e-300)
        results.append((x, field.gradient(x, t) + multiple.clamp(min=0) * change))
    return results


def _fitted(original: Window, slices: list[Slice], steps: int) -> Window:
    """It starts from the features of ψ's own network, which know where the caustics are."""
    network, frame = original.network.copy(0), original.frame
    for weight in network.outputs():
        weight.zero_()
    parts = {name: getattr(frame, name) for name in ("level", "momentum", "hessian")}
    zeros = {name: replace(p, coefficients=0 * p.coefficients) for name, p in parts.items()}
    window = Window(replace(frame, **zeros), network, original.scale, original.stretch)
    slices = [(t, frame.circles.lift_state(state)) for t, state in slices]
    unit = float(torch.stack([length(state.p).mean() for _, state in slices]).mean()) + 1e-100
    data = TrainingSet.of([window], [slices], [torch.ones_like(slices[0][1].x[0])], [unit])
    squares = SquaresOrDistance(torch.zeros(1, dtype=torch.bool, device=data.inputs.device))
    batch = max(_BATCH // network.terms, 2)
    options = Training(steps, _RATE, "soap", "linear", batch, "points", 0.0, 0, steps > 1000)
    stage = Stage("check", network, lambda _: data, data, Regression(squares), options, [TEST_SEED])
    train(stage, Monitor())
    return window
