"""A pointwise function and its derivatives, recorded once and replayed without autograd.

The function runs on two batches of different sizes, while the tensor operations that it leads to
are written down. An argument in which the two records differ must be a multiple of the batch size
plus a constant. Anything else that a replay could get wrong raises `Untraceable`.
"""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from hjdc.functions.promotion import tensors_in
from hjdc.functions.tape import Tape

Function = Callable[..., tuple[Tensor, ...]]

# After these the function may act on its values in ways that no record shows.
_LEAVES_TORCH = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage"}
_UNREPEATABLE = {
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
    torch.Tag.nondeterministic_seeded,
}


class Untraceable(Exception):
    """The function must be run anew at every call."""


class _Call(NamedTuple):
    operation: Any
    arguments: Sequence[Any]
    keywords: dict[str, Any]
    result: Any


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []
        self.objections: list[str] = []  # not raised here, where the function might catch them

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else the first call imports torch's compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls.append(_Call(func, args, kwargs or {}, func(*args, **(kwargs or {}))))
        return self.calls[-1].result


class Watcher(TorchFunctionMode):
    def __init__(self, objections: list[str]) -> None:
        super().__init__()
        self.objections = objections

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _LEAVES_TORCH:
            self.objections.append(f"it calls {func.__name__}")
        # This watch is off while autograd runs, so such a backward could leave torch unseen.
        elif any(isinstance(v.grad_fn, BackwardCFunction) for v in tensors_in(args)):
            self.objections.append("it has a backward of its own")
        return func(*args, **(kwargs or {}))


def _record(function: Function, inputs: list[Tensor]) -> tuple[list[_Call], tuple[Tensor, ...]]:
    with _Recorder() as recorder, Watcher(recorder.objections):
        outputs = function(*inputs)
    if recorder.objections:
        raise Untraceable(recorder.objections[0])
    return recorder.calls, outputs


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class _Merger:
    """Writes two records of one function onto a tape."""

    def __init__(self, first: list[Tensor], second: list[Tensor]) -> None:
        self.tape, self._sizes = Tape(first), (len(first[0]), len(second[0]))
        self._slots = {id(tensor): slot for slot, tensor in enumerate(first)}
        # How many terms share each block of memory. What comes from outside is never private.
        self._users = Counter({_memory(tensor): 2 for tensor in first})

    def slot(self, one: Any, other: Any) -> int:
        """Of an argument, as the two records have it."""
        if isinstance(one, Tensor) and isinstance(other, Tensor):
            if id(one) not in self._slots:
                if one is not other and not torch.equal(one, other):
                    raise Untraceable("a tensor depends on the points in a way that is not seen")
                self._slots[id(one)] = self.tape.constant(one.detach())
                self._users[_memory(one)] += 2
            return self._slots[id(one)]
        if isinstance(one, list | tuple) and len(one) == len(other):
            return self.tape.collect(list(map(self.slot, one, other)))
        if one == other or repr(one) == repr(other) == "nan":
            return self.tape.constant(one)
        n, m = self._sizes
        if type(one) is int and type(other) is int and (one - other) % (n - m) == 0:
            factor = (one - other) // (n - m)
            return self.tape.size(factor, one - factor * n)
        raise Untraceable("a number depends on the points")

    def add(self, call: _Call, twin: _Call) -> None:
        operation = call.operation
        has_tensor_keyword = any(isinstance(value, Tensor) for value in call.keywords.values())
        if operation != twin.operation or has_tensor_keyword or call.keywords != twin.keywords:
            raise Untraceable("its operations depend on the points")
        inputs = list(map(self.slot, call.arguments, twin.arguments))
        if _UNREPEATABLE.intersection(operation.tags) and not self.tape.is_fixed(inputs, operation):
            raise Untraceable(f"it uses {operation}")
        if "strided" in operation.__name__:
            raise Untraceable("it depends on the layout of memory")
        if operation._schema.is_mutable:
            operation = self._out_of_place(call)
        slot = self.tape.apply(operation, inputs, call.keywords, call.result)
        results = [(slot, call.result)]
        if isinstance(call.result, list | tuple):
            results = [
                (self.tape.apply(operator.getitem, [slot, self.tape.constant(i)], {}, part), part)
                for i, part in enumerate(call.result)
            ]
        for slot, result in results:
            if isinstance(result, Tensor):
                self._users[_memory(result)] += id(result) not in self._slots
                self._slots[id(result)] = slot

    def _out_of_place(self, call: _Call) -> Any:
        """For `a += b` and its kin, where nothing else can see a change."""
        name, overload = call.operation.__name__.split(".")
        twin = getattr(getattr(torch.ops.aten, name.removesuffix("_"), None), overload, None)
        target = call.arguments[0]
        is_private = isinstance(target, Tensor) and self._users[_memory(target)] == 1
        if twin is None or twin._schema.is_mutable or not is_private:
            raise Untraceable("it writes into a tensor")
        if not self.tape.varies(self._slots[id(target)]):  # its recorded value is overwritten
            raise Untraceable("it writes into a constant")
        return twin


def trace(function: Function, *inputs: Tensor) -> Tape:
    """From at least 64 typical points (n, ...). The tape is checked on all of them."""
    first, second = ([v[rows].clone() for v in inputs] for rows in (slice(13), slice(13, 30)))
    try:
        wanted = function(*inputs)
        (calls, outputs), (twins, others) = _record(function, first), _record(function, second)
        if len(calls) != len(twins):
            raise Untraceable("its operations depend on the points")
        merger = _Merger(first, second)
        for call, twin in zip(calls, twins, strict=True):
            merger.add(call, twin)
        merger.tape.outputs = list(map(merger.slot, outputs, others))
        found = merger.tape.program()(*inputs)
    except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise Untraceable(repr(error)) from error
    if not reproduces(found, wanted):
        raise Untraceable("a replay gives other values")
    return merger.tape


def reproduces(found: Sequence[Tensor], wanted: Sequence[Tensor]) -> bool:
    """Up to rounding."""

    def size(values: Tensor) -> float:
        return float(values.nan_to_num(0, 0, 0).abs().sum()) / max(values.numel(), 1)

    return all(
        (mine.shape, mine.dtype) == (theirs.shape, theirs.dtype)
        and torch.allclose(mine, theirs, 1e-10, 1e-12 * size(theirs), True)
        for mine, theirs in zip(found, wanted, strict=True)
    )


def differing(found: Tensor, wanted: Tensor, beside: Tensor | None = None) -> Tensor:
    """The rows (n,) that differ by far more than rounding, of those where `wanted` is finite.

    `beside` is the result for `nudged` arguments, and shows how much large terms cancel in it.
    """
    rows = (
        v.reshape(len(v), v[:1].numel()).double()
        for v in (found, wanted, wanted if beside is None else beside)
    )
    found, wanted, beside = (torch.nn.functional.pad(v, (0, 1)) for v in rows)  # it may be empty
    sizes = wanted.abs().amax(1)
    allowed = 1e-6 * (sizes + sizes.nan_to_num(0, 0).median()) + (beside - wanted).abs().amax(1)
    return allowed.isfinite() & ~((found - wanted).abs().amax(1) <= allowed)


def nudged(arguments: Sequence[Tensor]) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    return [v + 1e-6 * v * torch.randn(v.shape, generator=generator).to(v) for v in arguments]


def graph_of(function: Callable[..., Tensor], *inputs: Tensor) -> Tape | None:
    """Of the function alone, without derivatives. It may also write into tensors of its own."""
    pure = torch.func.functionalize(function)
    with suppress(Untraceable), torch.no_grad():
        return trace(lambda *at: (pure(*at),), *inputs)
    return None
