"""A straight list of tensor operations, simplified as it is written.

Constants are folded, repeated terms are shared and factors are gathered, so that the gradient of
½|p|² costs no arithmetic. Every value has a numbered slot; the first slots are the inputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Program = Callable[..., list[Tensor]]

# These only move entries about.
REARRANGEMENTS = {
    *("t", "permute", "transpose", "expand", "view", "_unsafe_view", "unsqueeze", "squeeze"),
    *("select", "slice", "select_backward", "slice_backward", "cat", "stack", "roll", "flip"),
    *("clone", "unbind", "split", "split_with_sizes", "diagonal"),
}
# These look only at the shape of their first argument.
_SHAPE_ONLY = {"size", "ones_like", "zeros_like", "full_like", "new_ones", "new_zeros", "new_full"}
# These change nothing if they keep the shape and the type.
_IDLE = {"detach", "alias", "lift_fresh", "view", "_unsafe_view", "expand", "squeeze"}
# Tensor's own methods are called in half the time. `reshape` also takes any strides.
METHODS = {
    name: getattr(Tensor, name)
    for name in (
        *("add", "sub", "mul", "div", "sin", "cos", "tan", "exp", "sqrt", "abs", "sgn", "mm"),
        *("t", "permute", "expand", "select", "unsqueeze", "sum"),
    )
} | {"view": Tensor.reshape, "_unsafe_view": Tensor.reshape}


class Step(NamedTuple):
    name: str
    function: Callable[..., Any]  # with the keywords bound
    keywords: dict[str, Any]
    inputs: list[int]
    output: int


def batch_size(points: Tensor, factor: int, offset: int) -> int:
    return factor * points.shape[0] + offset


def as_list(*items: Any) -> list[Any]:
    return list(items)


def _product_by_columns(points: Tensor, matrix: Tensor) -> Tensor:
    """In the layout of `replay.by_columns`, which a plain product would undo."""
    return matrix.t().mm(points.t()).t()


class Tape:
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.outputs: list[int] = []
        self._examples: list[Any] = list(inputs)  # each slot's value for the recorded batch
        self._input_count = len(inputs)
        self._steps: list[Step] = []
        self._constants: set[int] = set()
        self._varying = set(range(len(inputs)))  # with the points, not only with their number
        self._multiples: dict[int, tuple[float, int]] = {}  # slot -> a factor and another slot
        self._known: dict[object, int] = {}

    def varies(self, slot: int) -> bool:
        return slot in self._varying

    def uses(self, slot: int) -> bool:
        return slot in self.outputs or any(slot in step.inputs for step in self._steps)

    def is_fixed(self, inputs: list[int], operation: Any) -> bool:
        """Whether the operation gives the same at every call."""
        is_random = torch.Tag.nondeterministic_seeded in getattr(operation, "tags", ())
        return self._constants.issuperset(inputs) and not is_random

    def constant(self, value: Any) -> int:
        key = id(value) if isinstance(value, Tensor) else repr(value)
        if key not in self._known:
            self._known[key] = len(self._examples)
            self._constants.add(len(self._examples))
            self._examples.append(value)
        return self._known[key]

    def dtype(self, slot: int) -> torch.dtype | None:
        return getattr(self._examples[slot], "dtype", None)

    def size(self, factor: int, offset: int) -> int:
        """factor·n + offset, for n points."""
        example = factor * len(self._examples[0]) + offset
        inputs = [0, self.constant(factor), self.constant(offset)]
        return self._step("size", batch_size, inputs, example)

    def collect(self, items: list[int]) -> int:
        return self.apply(as_list, items, {}, [self._examples[i] for i in items])

    def apply(
        self, operation: Any, inputs: list[int], keywords: dict[str, Any], result: Any
    ) -> int:
        """The slot of the operation's result, whose recorded value is `result`."""
        name = operation.__name__.split(".")[0]
        is_seed = name == "ones_like" and not result.ndim  # autograd's, which needs no sum
        if is_seed or self.is_fixed(inputs, operation):
            return self.constant(result.detach() if isinstance(result, Tensor) else result)
        if isinstance(result, Tensor) and result.is_floating_point() and not keywords:
            simpler = self._simplified(name, inputs, result)
            if simpler is not None:
                return simpler
        return self._step(name, METHODS.get(name, operation), inputs, result, **keywords)

    def _step(
        self, name: str, function: Any, inputs: list[int], result: Any, /, **keywords: Any
    ) -> int:
        key = (function, repr(keywords), *inputs)
        if key not in self._known:
            self._known[key] = slot = len(self._examples)
            self._examples.append(result)
            bound = functools.partial(function, **keywords) if keywords else function
            self._steps.append(Step(name, bound, keywords, inputs, slot))
            if any(map(self.varies, inputs[name in _SHAPE_ONLY :])):
                self._varying.add(slot)
        return self._known[key]

    def _number(self, slot: int) -> float | None:
        """The one number that fills the slot whatever the points, if there is one."""
        value = self._examples[slot]
        if self.varies(slot) or not isinstance(value, Tensor):
            return value if slot in self._constants and type(value) in (int, float) else None
        is_even = value.numel() and bool((value == value.flatten()[0]).all())
        return float(value.detach().flatten()[0]) if is_even else None

    def _simplified(self, name: str, inputs: list[int], result: Tensor) -> int | None:
        def is_like_result(slot: int) -> bool:
            value = self._examples[slot]
            is_tensor = isinstance(value, Tensor)
            return is_tensor and (value.shape, value.dtype) == (result.shape, result.dtype)

        if name in ("mul", "add") and len(inputs) == 2 and self._number(inputs[0]) is not None:
            inputs = inputs[::-1]
        if name == "mm" and self.varies(inputs[0]) and not self.varies(inputs[1]):
            return self._step("mm", _product_by_columns, inputs, result)
        if not inputs or not is_like_result(first := inputs[0]):
            return None
        if name in _IDLE or (name == "t" and result.ndim < 2):
            return first
        if not self.varies(first):
            return None
        if name == "neg":
            return self._times(-1.0, first)
        number = self._number(inputs[1]) if len(inputs) == 2 else None
        if (name, number) in (("pow", 1), ("add", 0), ("sub", 0)):
            return first
        if name == "pow" and number == 2:
            return self._step("mul", Tensor.mul, [first, first], result)
        if name in ("mul", "div") and number:
            return self._times(number if name == "mul" else 1 / number, first)
        if name in ("add", "sub") and len(inputs) == 2 and inputs[1] in self._multiples:
            factor, other = self._multiples[inputs[1]]
            alpha = factor if name == "add" else -factor
            return self._step("add", Tensor.add, [first, other], result, alpha=alpha)
        return None

    def _times(self, factor: float, slot: int) -> int:
        earlier, slot = self._multiples.get(slot, (1.0, slot))
        factor, example = factor * earlier, self._examples[slot]
        if factor == 1:
            return slot
        # Torch would convert a plain number at every call.
        scalar = torch.tensor(factor, dtype=example.dtype, device="cpu")
        product = self._step("mul", Tensor.mul, [slot, self.constant(scalar)], example)
        self._multiples[product] = (factor, slot)
        return product

    def steps_for(self, outputs: list[int]) -> list[Step]:
        needed, steps = set(outputs), []
        for step in reversed(self._steps):
            if step.output in needed:
                steps.append(step)
                needed.update(step.inputs)
        return steps[::-1]

    def constants(self) -> dict[int, Any]:
        return {slot: self._examples[slot] for slot in self._constants}

    def program(self, parts: Sequence[int] | None = None) -> Program:
        """A function of the inputs for these outputs, or for all. It may return views of them."""
        outputs = self.outputs if parts is None else [self.outputs[part] for part in parts]
        known = [v if slot in self._constants else None for slot, v in enumerate(self._examples)]
        rest, needed, steps = known[self._input_count :], set(outputs), list[Any]()
        for step in reversed(self.steps_for(outputs)):
            steps.insert(0, (step.function, step.inputs, step.output, set(step.inputs) - needed))
            needed.update(step.inputs)

        def run(*inputs: Tensor) -> list[Tensor]:
            slots: list[Any] = [*inputs, *rest]
            for function, arguments, output, spent in steps:
                slots[output] = function(*[slots[i] for i in arguments])
                for i in spent:
                    slots[i] = None
            return [slots[i] for i in outputs]

        return run
