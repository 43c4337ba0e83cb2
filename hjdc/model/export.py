"""Value and gradient as an ONNX model."""

import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hjdc.errors import InputError, SolveError
from hjdc.files import write_atomically
from hjdc.model.field import Field
from hjdc.model.solution import load


class _Graph(torch.nn.Module):
    """Every window at every point, then a choice: a graph cannot branch on its data."""

    def __init__(self, field: Field) -> None:
        super().__init__()
        self.field = field

    def forward(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        owner, end = (
            self.field.owner(t),
            t.new_tensor(self.field.windows[-1].frame.end * (1 + 1e-12)),
        )
        value, gradient = t * torch.nan, x * torch.nan
        for k, window in enumerate(self.field.windows):
            own_value, own_gradient = window(x, t)
            is_own = (owner == k) & (t >= 0) & (t <= end)
            value, gradient = (
                own_value.where(is_own, value),
                own_gradient.where(is_own[:, None], gradient),
            )
        return value, gradient


def export_onnx(folder: Path, path: Path) -> None:
    """Inputs x (n, d) and t (n,), outputs value (n,) and gradient (n, d), all float64.

    The model is checked in onnxruntime before it is written. A time outside [0, T] gives NaN.
    """
    solution = load(folder)
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError(
            'export needs the onnx extra: pip install ".[onnx]" in hjdc\'s folder.'
        ) from None
    field = solution._field
    x, t = _sample(field)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        n = torch.export.Dim("n")
        program = torch.onnx.export(
            _Graph(field).eval(),
            (x[:3], t[:3]),
            input_names=["x", "t"],
            output_names=["value", "gradient"],
            dynamic_shapes=({0: n}, {0: n}),
            optimize=False,  # its folding rounds constants to single precision
            verbose=False,
        )
    assert program is not None
    model = program.model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    for found, wanted in zip(
        session.run(None, {"x": x.numpy(), "t": t.numpy()}), field(x, t), strict=True
    ):
        if not np.abs(found - wanted.numpy()).mean() <= 1e-5 * float(wanted.abs().mean()):
            raise SolveError("The ONNX model does not reproduce the solution, and was not written.")
    write_atomically({path: model})


def _sample(field: Field) -> tuple[Tensor, Tensor]:
    """Points of the cloud in every window."""
    points, times = [], []
    for window in field.windows:
        frame, z = (
            window.frame,
            torch.linspace(-1, 1, 4 * len(window.frame.mean.coefficients[0, 0])).double(),
        )
        t = z.new_tensor([0.6 * frame.start + 0.4 * frame.end])
        points.append(frame.mean(t) + z.view(4, -1) @ torch.linalg.pinv(frame.whiten(t)[0]))
        times.append(t.expand(4))
    return torch.cat(points), torch.cat(times)
