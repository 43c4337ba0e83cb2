"""Torch functions as ONNX graphs, and the stages that follow ψ in a model: bounds and controls."""

import copy
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hjdc.autodiff import trace
from hjdc.errors import SolveError
from hjdc.model.bounded import BoundedField
from hjdc.model.field import Field
from hjdc.model.solution import Solution

_OUTPUTS = ["value", "gradient"]
# onnxruntime has these in single precision alone, which is that of the usual network too.
_SINGLE_ONLY = {"Tan", "Asin", "Acos", "Atan", "Sinh", "Cosh", "Asinh", "Acosh", "Atanh", "Erf"}


class _Stage(torch.nn.Module):
    """A function of x, t, and the value and the gradient that the model has so far."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, t: Tensor, value: Tensor, gradient: Tensor) -> Any:
        # Outside [0, T] the value is NaN, and a bound or a sign must not hide that.
        results = self.function(x, t, value, gradient)
        return tuple(v + 0 * (value if v.ndim == 1 else value[:, None]) for v in results)


def laws_of(solution: Solution) -> tuple[list[str], Callable[..., Sequence[Tensor]]] | None:
    """The names of the problem's inputs, and the function of a `_Stage` that gives them."""
    if solution.problem is None or not (sizes := solution.problem.system.input_sizes):
        return None
    system = solution.problem.system

    def inputs(x: Tensor, t: Tensor, _: Tensor, p: Tensor) -> Sequence[Tensor]:
        return system.inputs(x, p, t.new_tensor(solution.T) - t).split([*sizes.values()], -1)

    return list(sizes), inputs


def exported(module: torch.nn.Module, arguments: tuple[Any, ...], **names: Any) -> Any:
    """The first axis of each tensor may have any length, but not that of one in a list."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    n = torch.export.Dim.DYNAMIC
    shapes = tuple([None] * len(v) if isinstance(v, list) else {0: n} for v in arguments)
    with warnings.catch_warnings(action="ignore"):
        # The optimiser's folding rounds constants to single precision.
        program = torch.onnx.export(
            module.eval(), arguments, dynamic_shapes=shapes, optimize=False, verbose=False, **names
        )
    assert program is not None
    return program.model_proto


def _narrow_missing_functions(graph: Any) -> None:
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
    model: Any, function: Callable[..., Any], names: list[str], examples: Sequence[Tensor]
) -> Any:
    """With the outputs of a `_Stage`, which take the place of those of the same names."""
    import onnx

    inputs = ["x", "t", *(f"bare_{name}" if name in names else name for name in _OUTPUTS)]
    if "value" in names:
        model.graph.node[-1].output[:] = inputs[2:]
        del model.graph.output[:]
    arguments = tuple(v[:3].clone() for v in examples)
    graph = exported(_Stage(function), arguments, input_names=inputs, output_names=names).graph
    _narrow_missing_functions(graph)
    graph = onnx.compose.add_prefix_graph(
        graph, names[0], rename_inputs=False, rename_outputs=False
    )
    for output in graph.output:
        output.type.tensor_type.shape.dim[0].dim_param = "n"
    for part in ("node", "initializer", "output"):
        getattr(model.graph, part).extend(getattr(graph, part))
    return model


def bounded(model: Any, field: BoundedField, x: Tensor, t: Tensor) -> Any:
    """Autograd cannot be exported, but a record of what it does can."""
    x, t = (v[torch.arange(64) % len(v)] for v in (x, t))
    examples = (x, t, *Field(field.windows)(x, t))
    try:
        program = trace(field.sets.around, *examples).program()
        return followed_by(model, program, _OUTPUTS, examples)
    except Exception as error:
        raise SolveError(
            f"The target or the obstacle could not be exported: {error!s:.200}"
        ) from error
