"""Torch functions as ONNX graphs, and the stages that follow ψ in a model: bounds and controls."""

import copy
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import SolveError
from hjdc.checking import Answer, Law
from hjdc.functions import trace
from hjdc.model import Field

_OUTPUTS = ["value", "gradient"]
# onnxruntime has these in single precision alone, which is that of the usual network too.
_SINGLE_ONLY = {"Tan", "Asin", "Acos", "Atan", "Sinh", "Cosh", "Asinh", "Acosh", "Atanh", "Erf"}


class _Stage(torch.nn.Module):
    """A function of x, t, the model's value and gradient so far, and perhaps more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, arguments: tuple[Tensor, ...]) -> Any:
        # Outside [0, T] the value is NaN, and a bound or a sign must not hide that.
        value, results = arguments[2], self.function(*arguments)
        return tuple(v + 0 * (value if v.ndim == 1 else value[:, None]) for v in results)


def with_inputs(
    model: Any, bare: Any, field: Answer, law: Law, examples: Sequence[Tensor]
) -> tuple[Any, Sequence[Tensor]]:
    """With the law's inputs as further outputs. And what they should be for the `examples`.

    `bare` is the model before it was `bounded`.
    """
    names, sizes = list(law.system.input_sizes), list(law.system.input_sizes.values())

    def inputs(x: Tensor, t: Tensor, _: Tensor, p: Tensor, *ahead: Tensor) -> tuple[Tensor, ...]:
        return tuple(law.acting(x, t, *ahead or (x, p)).split(sizes, -1))

    if not law.looks_ahead:
        wanted = inputs(*examples)
        return followed_by(model, inputs, names, examples), wanted
    twin = bounded(copy.deepcopy(bare), field.steering(), *examples[:2]).graph
    _prefix_all(twin, "ahead_")
    model = followed_by(model, lambda x, t, *_: law.ahead(x, t), ["ahead_x", "ahead_t"], examples)
    del model.graph.output[-2:]
    model.graph.node.extend(twin.node)
    model.graph.initializer.extend(twin.initializer)
    y, later = law.ahead(*examples[:2])
    examples = (*examples, y, field.steering()(y, later)[1])
    model = followed_by(model, inputs, names, examples, ["ahead_x", "ahead_gradient"])
    return model, inputs(*examples)


def _prefix_all(graph: Any, prefix: str) -> None:
    """`onnx.compose` would leave the names that a loop takes from outside."""
    for item in (*graph.input, *graph.output, *graph.initializer, *graph.value_info, *graph.node):
        item.name = item.name and prefix + item.name
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [name and prefix + name for name in names]
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _prefix_all(attribute.g, prefix)


def with_parameters(model: Any, ranges: Sequence[Any], dim: int) -> Any:
    """Its x loses the last coordinates, which become an input (n,) or (n, k) for each parameter."""
    from onnx import TensorProto, helper

    def declared(name: str, *shape: int) -> Any:
        return helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["n", *shape])

    def constant(name: str, value: list[int]) -> str:
        graph.initializer.append(helper.make_tensor(name, TensorProto.INT64, [len(value)], value))
        return name

    graph, node = model.graph, helper.make_node
    outputs = [copy.deepcopy(output) for output in graph.output]
    _prefix_all(graph, "joint/")
    inputs, first = [declared("x", dim), declared("t")], [node("Identity", ["t"], ["joint/t"])]
    for name, low, _ in ranges:
        inputs.append(declared(name, len(low)) if low[1:] else declared(name))
        shape = constant(f"{name}/shape", [-1, len(low)])
        first.append(node("Reshape", [name, shape], [f"{name}/rows"]))
    blocks = ["x", *(f"{name}/rows" for name, *_ in ranges)]
    first.append(node("Concat", blocks, ["joint/x"], axis=1))
    last = [node("Identity", [f"joint/{own.name}"], [own.name]) for own in outputs]
    cut = [constant(f"cut/{i}", [value]) for i, value in enumerate((0, dim, 1))]
    last[1], outputs[1] = (
        node("Slice", ["joint/gradient", *cut], ["gradient"]),
        declared("gradient", dim),
    )
    nodes = [*first, *graph.node, *last]
    model.graph.CopyFrom(helper.make_graph(nodes, "hjdc", inputs, outputs, graph.initializer))
    return model


def exported(module: torch.nn.Module, arguments: tuple[Any, ...], **names: Any) -> Any:
    """The first axis of each tensor may have any length, but not that of one in a list."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    n = torch.export.Dim.DYNAMIC

    def shapes_of(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(shapes_of, value))
        return [None] * len(value) if isinstance(value, list) else {0: n}

    shapes = shapes_of(arguments)
    with warnings.catch_warnings(action="ignore"):
        # The optimiser's folding rounds constants to single precision.
        program = torch.onnx.export(
            module.eval(), arguments, dynamic_shapes=shapes, optimize=False, verbose=False, **names
        )
    assert program is not None
    return program.model_proto


def narrow_missing_functions(graph: Any) -> None:
    from onnx import TensorProto, helper

    nodes = []
    for node in graph.node:
        if node.op_type not in _SINGLE_ONLY:
            nodes.append(copy.deepcopy(node))
            continue
        (argument,), (result,) = node.input, node.output
        nodes += [
            helper.make_node("Cast", [argument], [f"{result}_in"], to=TensorProto.FLOAT),
            helper.make_node(node.op_type, [f"{result}_in"], [f"{result}_out"]),
            helper.make_node("CastLike", [f"{result}_out", argument], [result]),
        ]
    del graph.node[:]
    graph.node.extend(nodes)


def followed_by(
    model: Any,
    function: Callable[..., Any],
    names: list[str],
    examples: Sequence[Tensor],
    further: Sequence[str] = (),
) -> Any:
    """With the outputs of a `_Stage`, which take the place of those of the same names.

    `further` names the stage's arguments after the gradient.
    """
    from onnx import helper

    inputs = ["x", "t", *(f"bare_{name}" if name in names else name for name in _OUTPUTS), *further]
    if "value" in names:
        model.graph.node[-1].output[:] = inputs[2:]
        del model.graph.output[:]
    # Autograd cannot be exported, but a record of what it does can.
    program = trace(function, *(v[torch.arange(64) % len(v)] for v in examples)).program()
    # The stage gets names of its own, since torch also calls a transpose "t".
    own = [f"argument_{i}" for i in range(len(inputs))]
    arguments = tuple(v[:3].clone() for v in examples)
    graph = exported(_Stage(program), (arguments,), input_names=own).graph
    narrow_missing_functions(graph)
    _prefix_all(graph, f"{names[0]}/")
    for name, argument in zip(inputs, graph.input, strict=True):
        model.graph.node.append(helper.make_node("Identity", [name], [argument.name]))
    model.graph.node.extend(graph.node)
    model.graph.initializer.extend(graph.initializer)
    for name, output in zip(names, graph.output, strict=True):
        model.graph.node.append(helper.make_node("Identity", [output.name], [name]))
        output.name = name
        output.type.tensor_type.shape.dim[0].dim_param = "n"
    model.graph.output.extend(graph.output)
    return model


def bounded(model: Any, field: Answer, x: Tensor, t: Tensor) -> Any:
    if field.transform is None:
        return model
    examples = (x, t, *Field(field.windows)(x, t))
    try:
        return followed_by(model, field.transform.around, _OUTPUTS, examples)
    except Exception as error:
        raise SolveError(
            f"The target or the obstacle could not be exported: {error!s:.200}"
        ) from error
