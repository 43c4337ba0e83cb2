"""A window whose frame stands still, folded into a few products.

A rollout evaluates ψ at every step, where the number of torch's calls costs more than their work.
It gives what `Window` does, and a test holds the two together.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hjdc.model.piecewise import Piecewise
from hjdc.model.window import Window


@dataclass
class FoldedWindow(Window):
    """With z = (1, x − mean), the quadratic part is ½zᵀ(Σₖ sᵏQₖ)z, where s is the phase."""

    @classmethod
    def of(cls, window: Window) -> Window:
        """The window itself, if it cannot be folded. Its network must be a sum of terms."""
        frame = window.frame
        stands = frame.mean.coefficients.shape[:2] == frame.whiten.coefficients.shape[:2] == (1, 1)
        parts = (frame.level, frame.momentum, frame.hessian)
        is_plain = all(type(part) is Piecewise and len(part.knots) == 2 for part in parts)
        is_dense = window.stretch is not None and window.stretch.ndim == 2
        if not (stands and is_plain and is_dense and frame.onset is None):
            return window
        return cls(frame, window.network, window.scale, window.stretch, window.support)

    def __post_init__(self) -> None:
        frame = self.frame
        assert self.stretch is not None
        self._mean = frame.mean.coefficients[0, 0]
        self._inward = frame.whiten.coefficients[0, 0] @ self.stretch
        parts = [part.coefficients[0] for part in (frame.level, frame.momentum, frame.hessian)]
        level, momentum, hessian = parts
        size = len(self._mean) + 1
        forms = level.new_zeros(max(map(len, parts)), size, size)
        forms[: len(level), 0, 0] = 2 * level
        forms[: len(momentum), 0, 1:] = forms[: len(momentum), 1:, 0] = momentum
        forms[: len(hessian), 1:, 1:] = hessian
        used = forms.flatten(1).any(1).nonzero()
        self._forms = forms[: int(used.max()) + 1 if len(used) else 1]

    def on_lifted(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        n, d = x.shape
        y, phase = x - self._mean, self.frame.phase(t)[:, None]
        z = torch.nn.functional.pad(y, (1, 0), value=1.0)
        forms = self._forms
        bent = z @ _horner(forms, phase) if len(t) == 1 else _horner(z @ forms, phase)
        inputs = torch.cat([y @ self._inward, phase.expand(n, 1)], 1)
        run = self.network(inputs.to(self.network.weights["first"].dtype)[None])
        value = torch.add((z * bent).sum(1) / 2, run.value[0], alpha=self.scale)
        slope = run.gradient[0, :, :d].double()
        return value, torch.addmm(bent[:, 1:], slope, self._inward.T, alpha=self.scale)


def _horner(coefficients: Tensor, s: Tensor) -> Tensor:
    *lower, total = coefficients.unbind()
    for coefficient in reversed(lower):
        total = coefficient.addcmul(total, s)
    return total
