"""The level of ψ: the function of time that a fit of ∇ψ leaves free."""

from dataclasses import replace

import torch
from torch import Tensor

from hjdc.model import Frame, Piecewise

_TERMS = (3, 6, 12, 18)  # of a polynomial, tried in turn
_WORTHWHILE = 0.97  # a longer one must leave less of the held-out error
_MOST_PIECES = 64


def levelled(
    frame: Frame, t: Tensor, error: Tensor, is_held: Tensor, sizes: tuple[int, ...] = _TERMS
) -> Frame:
    """Plus the polynomial in the frame's phase that best predicts the held errors u − ψ (n,).

    It is fitted by least squares, since the noise of labels may be skewed. `sizes` are the numbers
    of terms to try.
    """
    most = len(t.unique())  # a longer one would swing between the times

    def powers(times: Tensor) -> Tensor:
        return torch.linalg.vander(frame.phase(times), N=_TERMS[-1])

    def fitted(terms: int) -> Tensor:
        found = torch.linalg.pinv(powers(t[~is_held])[:, :terms]) @ error[~is_held]
        return torch.nn.functional.pad(found, (0, _TERMS[-1] - terms))

    def miss(found: Tensor) -> float:
        return float((powers(t[is_held]) @ found - error[is_held]).abs().mean())

    best, *others = (fitted(min(terms, most)) for terms in sizes)
    for other in others:
        best = other if miss(other) < _WORTHWHILE * miss(best) else best
    change = Piecewise.fit(
        lambda times: powers(t.new_tensor(times)) @ best,
        frame.start,
        frame.end,
        shortest=(frame.end - frame.start) / _MOST_PIECES,
        rtol=1e-12,
        atol=miss(best) / len(t) ** 0.5,  # its standard error
    )
    return replace(frame, level=frame.level.plus(change))
