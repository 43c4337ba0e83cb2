"""Value and gradient as an ONNX model.

Time falls into stretches on each of which ψ is one network and one piece of each polynomial. Torch
exports the work for one stretch, with its arrays as inputs. A loop then runs that for each stretch
that holds some of the points, so a point costs the same however many windows there are.
"""

import logging
import warnings
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc import progress
from hjdc.errors import InputError, SolveError
from hjdc.files import write_atomically
from hjdc.model.field import Field
from hjdc.model.piecewise import Piecewise
from hjdc.model.solution import load
from hjdc.model.window import Frame, Window

_POLYNOMIALS = [field.name for field in fields(Frame) if field.type is Piecewise]
# The stretch of a time outside [0, T] is -1, and its points keep their NaN.
_LOOP = """
hjdc (double[n] t, double[n, {dim}] x) => (double[n] value, double[n, {dim}] gradient) {{
    column = Unsqueeze(t, one)
    passed = GreaterOrEqual(column, starts)
    counts = Cast<to = 7>(passed)
    count = ReduceSum<keepdims = 0>(counts, one)
    early = LessOrEqual(t, last)
    owner = Gather(owners, count)
    stretches = Where(early, owner, none)
    found = Unique(stretches)
    valid = Greater(found, none)
    present = Compress(found, valid)
    trips = Size(present)
    no_value = Mul(t, nan)
    no_gradient = Mul(x, nan)
    value, gradient = Loop(trips, , no_value, no_gradient) <body = stretch (
        int64 trip, bool going, double[n] old_value, double[n, {dim}] old_gradient
    ) => (bool goes, double[n] new_value, double[n, {dim}] new_gradient) {{
        k = Gather(present, trip)
        inside = Equal(stretches, k)
        places = NonZero(inside)
        rows = Transpose(places)
        own_x = GatherND(x, rows)
        own_t = GatherND(t, rows)
        {gathers}
        goes = Identity(going)
        new_value = ScatterND(old_value, rows, own_value)
        new_gradient = ScatterND(old_gradient, rows, own_gradient)
    }}>
}}
"""


def _tables(field: Field) -> tuple[list[float], dict[str, tuple[Tensor, Tensor]]]:
    """The stretches' starts; and for each array, its distinct values and which one each takes."""
    starts, rows, indices = list[float](), dict[str, list[Tensor]](), dict[str, list[int]]()
    for window in field.windows:
        frame = window.frame
        parts = {name: getattr(frame, name) for name in _POLYNOMIALS}
        inner = {knot for part in parts.values() for knot in part.knots[1:-1].tolist()}
        own = frame.mean.knots.new_tensor([frame.start, *sorted(inner)])
        starts += [frame.start * (1 - 1e-14), *own[1:].tolist()]  # as `Field.owner` has it
        whole = window.network.weights | {
            "numbers": own.new_tensor([frame.start, frame.end, window.scale])
        }
        whole |= {} if window.stretch is None else {"stretch": window.stretch}
        arrays = {name: (array[None], torch.zeros_like(own)) for name, array in whole.items()}
        for name, part in parts.items():
            piece = (own[:, None] >= part.knots[1:-1]).sum(1)
            arrays[f"{name}_knots"] = (part.knots.unfold(0, 2, 1), piece)
            arrays[name] = (part.coefficients, piece)
        for name, (values, index) in arrays.items():
            before = len(rows.setdefault(name, []))
            indices.setdefault(name, []).extend((index.long() + before).tolist())
            rows[name].extend(values)
    pad = torch.nn.utils.rnn.pad_sequence  # a polynomial of lower degree gets zeros
    return starts, {name: (pad(rows[name], True), torch.tensor(indices[name])) for name in rows}


class _Stretch(torch.nn.Module):
    def __init__(self, like: Window, names: list[str]) -> None:
        super().__init__()
        self.like, self.names = like, names

    def forward(self, x: Tensor, t: Tensor, values: list[Tensor]) -> tuple[Tensor, Tensor]:
        arrays: dict[str, Any] = dict(zip(self.names, values, strict=True))
        start, end, scale = arrays["numbers"].unbind()
        parts = {k: Piecewise(arrays[f"{k}_knots"], arrays[k][None]) for k in _POLYNOMIALS}
        network = replace(
            self.like.network, weights={k: arrays[k] for k in self.like.network.weights}
        )
        return Window(Frame(start, end, **parts), network, scale, arrays.get("stretch"))(x, t)


def _model(field: Field, x: Tensor, t: Tensor) -> bytes:
    import onnx

    starts, tables = _tables(field)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        n = torch.export.Dim.DYNAMIC
        program = torch.onnx.export(
            _Stretch(field.windows[0], list(tables)).eval(),
            (x[:3], t[:3], [values[0] for values, _ in tables.values()]),
            input_names=["own_x", "own_t", *(f"own_{name}" for name in tables)],
            output_names=["own_value", "own_gradient"],
            dynamic_shapes=({0: n}, {0: n}, [None] * len(tables)),
            optimize=False,  # its folding rounds constants to single precision
            verbose=False,
        )
    assert program is not None
    model, end = program.model_proto, field.windows[-1].frame.end
    constants = {"one": [1], "none": -1, "nan": np.nan, "last": end * (1 + 1e-12)}
    constants |= {"starts": starts, "owners": range(-1, len(starts))}
    gathers = ""
    for name, (values, index) in tables.items():
        constants |= {f"all_{name}": values, f"which_{name}": index}
        gathers += f"row_{name} = Gather(which_{name}, k)\n"
        gathers += f"own_{name} = Gather(all_{name}, row_{name})\n"
    graph = onnx.parser.parse_graph(_LOOP.format(dim=x.shape[1], gathers=gathers))
    graph.input.reverse()
    graph.initializer.extend(
        onnx.numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()
    )
    body = graph.node[-1].attribute[0].g
    closing = [body.node.pop() for _ in body.output][::-1]
    body.node.extend([*model.graph.node, *closing])
    body.initializer.extend(model.graph.initializer)
    model.graph.CopyFrom(graph)
    return bytes(model.SerializeToString())


def export_onnx(folder: Path, path: Path) -> None:
    """Inputs x (n, d) and t (n,), outputs value (n,) and gradient (n, d), all float64.

    The model is checked in onnxruntime before it is written. A time outside [0, T] gives NaN.
    """
    field = load(folder)._field
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError(
            'export needs the onnx extra: pip install ".[onnx]" in hjdc\'s folder.'
        ) from None
    x, t = _sample(field)
    with progress.showing(), progress.stage("exporting"):
        model = _model(field, x, t)
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    for found, wanted in zip(
        session.run(None, {"x": x.numpy(), "t": t.numpy()}), field(x, t), strict=True
    ):
        if not np.abs(found - wanted.numpy()).mean() <= 1e-5 * float(wanted.abs().mean()):
            raise SolveError("The ONNX model does not reproduce the solution, and was not written.")
    write_atomically({path: model})


def _sample(field: Field) -> tuple[Tensor, Tensor]:
    """Points of the cloud in every stretch."""
    points, times = [], []
    for window in field.windows:
        frame = window.frame
        z = torch.linspace(-1, 1, 4 * frame.mean.coefficients.shape[-1]).double().view(4, -1)
        knots = torch.cat([getattr(frame, name).knots for name in _POLYNOMIALS]).unique()
        for start, end in pairwise(knots):
            t = (0.6 * start + 0.4 * end)[None]
            points.append(frame.mean(t) + z @ torch.linalg.pinv(frame.whiten(t)[0]))
            times.append(t.expand(4))
    return torch.cat(points), torch.cat(times)
