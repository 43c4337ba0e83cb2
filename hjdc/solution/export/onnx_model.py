"""Value, gradient and control as an ONNX model.

Time falls into stretches on each of which ψ is one network and one piece of each polynomial. Torch
exports the work for one stretch, with its arrays as inputs. A loop then runs that for each stretch
that holds some of the points, so a point costs the same however many windows there are.
"""

import copy
import functools
import logging
from collections.abc import Callable
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjdc.base import progress
from hjdc.base.errors import InputError, SolveError
from hjdc.base.files import write_atomically
from hjdc.checking import Answer
from hjdc.model import Field, Frame, LocalNetwork, Piecewise, Window
from hjdc.solution.export.stages import (
    bounded,
    exported,
    narrow_missing_functions,
    with_inputs,
    with_parameters,
)
from hjdc.solution.loading import load

log = logging.getLogger(__name__)
_POLYNOMIALS = [field.name for field in fields(Frame) if field.type is Piecewise]
# A local network has layers for every term, so its points go in pieces: at most so many, and of at
# least so many points.
_MOST_PIECES, _LEAST_PIECE = 64, 16
# The stretch of a time outside [0, T] is -1, and its points keep their NaN.
_LOOP = """
hjdc (double[n] t, double[n, {dim}] x) => (double[n] value, double[n, {dim}] gradient) {{
    column = Unsqueeze(t, one)
    passed = GreaterOrEqual(column, starts)
    counts = Cast<to = 7>(passed)
    count = ReduceSum<keepdims = 0>(counts, one)
    early = LessOrEqual(t, last)
    owner = Gather(owners, count)
    known = Where(early, owner, none)
    size = Size(t)
    order = Range(zero, size, step)
    spread = Mul(order, pieces)
    span = Max(size, least)
    piece = Div(spread, span)
    first = Mul(known, pieces)
    stretches = Add(first, piece)
    found = Unique(stretches)
    valid = Greater(found, none)
    present = Compress(found, valid)
    trips = Size(present)
    no_value = Mul(t, nan)
    no_gradient = Mul(x, nan)
    value, gradient = Loop(trips, , no_value, no_gradient) <body = stretch (
        int64 trip, bool going, double[n] old_value, double[n, {dim}] old_gradient
    ) => (bool goes, double[n] new_value, double[n, {dim}] new_gradient) {{
        job = Gather(present, trip)
        k = Div(job, pieces)
        inside = Equal(stretches, job)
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


def _of_one_shape(field: Field) -> Field:
    """Local networks may have widened, or dropped their dense terms, in some windows only."""
    local = [w.network for w in field.windows if isinstance(w.network, LocalNetwork)]
    if not local:
        return field
    sites = max((network.sites for network in local), key=Tensor.numel)
    dense = {k: 0 * w for network in local for k, w in network.weights.items() if "dense" in k}
    networks = (replace(n, weights=dense | n.weights).widened(sites) for n in local)
    return Field([replace(w, network=n) for w, n in zip(field.windows, networks, strict=True)])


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


def _of_a_stretch(like: Window, x: Tensor, t: Tensor, arrays: dict[str, Any]) -> tuple[Tensor, ...]:
    start, end, scale = arrays["numbers"].unbind()
    parts: dict[str, Any] = {
        k: replace(getattr(like.frame, k), knots=arrays[f"{k}_knots"], coefficients=arrays[k][None])
        for k in _POLYNOMIALS
    }
    network = replace(like.network, weights={k: arrays[k] for k in like.network.weights})
    frame = replace(like.frame, **parts)
    if frame.onset is None:  # or else there is one window
        frame = replace(frame, start=start, end=end)
    return Window(frame, network, scale, arrays.get("stretch"))(x, t)


class _Stretch(torch.nn.Module):
    def __init__(self, function: Callable[..., Any], names: list[str]) -> None:
        super().__init__()
        self.function, self.names = function, names

    def forward(self, x: Tensor, t: Tensor, values: list[Tensor]) -> Any:
        return self.function(x, t, dict(zip(self.names, values, strict=True)))


def _model(answer: Answer, x: Tensor, t: Tensor) -> Any:
    import onnx

    field = _of_one_shape(answer)
    usual = *_tables(field), functools.partial(_of_a_stretch, field.windows[0])
    starts, tables, function = answer.stretches() or usual
    answer(x, t)  # what it traces at its first call must not be traced within an export
    model = exported(
        _Stretch(function, list(tables)),
        (x[:3], t[:3], [values[0] for values, _ in tables.values()]),
        input_names=["own_x", "own_t", *(f"own_{name}" for name in tables)],
        output_names=["own_value", "own_gradient"],
    )
    narrow_missing_functions(model.graph)
    end = np.inf if field.frame.stationary else field.frame.end
    constants = {"one": [1], "none": -1, "nan": np.nan, "last": end * (1 + 1e-12)}
    pieces = min(field.terms, _MOST_PIECES)
    constants |= {"zero": 0, "step": 1, "pieces": pieces, "least": _LEAST_PIECE * pieces}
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
    return model


def export_onnx(folder: Path, path: Path) -> None:
    """Inputs x (n, d) and t (n,), outputs value (n,) and gradient (n, d), all float64.

    A control problem has a third output, control (n, m). So has a reach
    problem, and with D a fourth, disturbance (n, k). A family has an input for each parameter.
    The model is checked in onnxruntime before it is written. A time outside [0, T] gives NaN.
    """
    solution = load(folder)
    field = solution._field
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError(
            'export needs the onnx extra: pip install ".[onnx]" in hjdc\'s folder.'
        ) from None
    x, t = sample(field)
    with progress.showing(), progress.stage("exporting"):
        bare = _model(field, x, t)
        model = bounded(copy.deepcopy(bare), field, x, t)

    def verified(model: Any, wanted: tuple[Tensor, ...]) -> bytes:
        inputs = {"x": x.numpy(), "t": t.numpy()}
        if field.ranges:
            model, d = (
                with_parameters(copy.deepcopy(model), field.ranges, solution.dim),
                solution.dim,
            )
            inputs["x"], *blocks = np.split(
                x.numpy(), d + np.cumsum([0, *(len(own[1]) for own in field.ranges[:-1])]), 1
            )
            for (name, low, _), block in zip(field.ranges, blocks, strict=True):
                inputs[name] = block if low[1:] else block[:, 0]
            wanted = (wanted[0], wanted[1][:, :d], *wanted[2:])
        content = bytes(model.SerializeToString())
        try:
            session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
            outputs = session.run(None, inputs)
        except Exception as error:  # its errors share no class
            raise SolveError(f"onnxruntime cannot run the model: {error!s:.200}") from error
        for found, true in zip(outputs, wanted, strict=True):
            if not np.abs(found - true.numpy()).sum() <= 1e-5 * float(true.abs().sum()):
                raise SolveError(
                    "The ONNX model does not reproduce the solution, and was not written."
                )
        return content

    content = verified(model, wanted := field(x, t))
    if solution.problem and solution.problem.system.input_sizes:
        try:
            with progress.showing(), progress.stage("exporting the control"):
                model, inputs = with_inputs(
                    model, bare, field, solution._law("export"), (x, t, *wanted)
                )
                content = verified(model, (*wanted, *inputs))
        except Exception as error:  # ONNX lacks some functions in float64
            log.warning(
                "The model has no control, since its law could not be exported: %.200s", error
            )
    write_atomically({path: content})


def sample(field: Field) -> tuple[Tensor, Tensor]:
    """Points of the cloud in every stretch."""
    points, times = [], []
    for window in field.windows:
        frame = window.frame
        z = torch.linspace(-1, 1, 4 * frame.mean.coefficients.shape[-1]).double().view(4, -1)
        knots = torch.cat([getattr(frame, name).knots for name in _POLYNOMIALS]).unique()
        for start, end in pairwise(knots):
            t = (0.6 * start + 0.4 * end)[None]
            whiten = frame.whiten(t)[0]
            lifted = frame.mean(t) + (z @ whiten.pinverse() if whiten.ndim > 1 else z / whiten)
            points.append(frame.circles.lower(lifted))
            times.append(t.expand(4))
    return torch.cat(points), torch.cat(times)
