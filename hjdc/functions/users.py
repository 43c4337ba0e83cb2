"""A user's Python function, as hjdc calls it, copies it and pickles it."""

import copy
import functools
import io
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from hjdc.functions.promotion import Promoting, promoted, tensors_in

RAISED_BY_USER = "This was raised in a function of the problem."


class UserFunction:
    """Takes points (..., d) and numbers (...), and shows them to `function` as two or more rows.

    So `x[:, 0]` and `.squeeze()` mean what their writer meant, whatever shape hjdc works in.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__wrapped__ = getattr(function, "forward", function)  # for `inspect.signature`
        self._promotes = False

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        given = [*arguments, *named.values()]
        x = given[0]
        # Users may call their own `Hamiltonian` too, with whatever it takes.
        if not all(isinstance(v, Tensor) and v.ndim <= x.ndim for v in given):
            return self.function(*arguments, **named)
        if x.ndim == 2 and len(x) != 1:
            return self._guarded(*arguments, **named)
        batch = x.shape[:-1]
        n = batch.numel()
        copies = 2 if n == 1 else 1

        def as_rows(values: Tensor) -> Tensor:
            tail = values.shape[-1:] if values.ndim == x.ndim else ()
            rows = values.expand(batch + tail).reshape(n, *tail)
            return torch.cat([rows] * copies) if copies > 1 else rows

        def as_given(result: Tensor) -> Tensor:
            return result[:n].reshape(batch + result.shape[1:])

        keywords = {name: as_rows(values) for name, values in named.items()}
        results = self._guarded(*map(as_rows, arguments), **keywords)
        return as_given(results) if isinstance(results, Tensor) else tuple(map(as_given, results))

    def _guarded(self, *arguments: Tensor, **keywords: Tensor) -> Any:
        try:
            return self._promoted(*arguments, **keywords)
        except Exception as error:
            error.add_note(RAISED_BY_USER)
            raise

    def _promoted(self, *arguments: Tensor, **keywords: Tensor) -> Any:
        """Torch promotes by itself in most operations, but not in `x @ A` or across devices."""
        if not self._promotes:
            try:
                return self.function(*arguments, **keywords)
            except RuntimeError:
                pass  # another kind of error will come again
        device = next(tensors_in([*arguments, *keywords.values()])).device
        with Promoting(device):
            result = self.function(*arguments, **keywords)
        self._promotes = True
        return promoted(result, device)

    def __deepcopy__(self, memo: dict[int, Any]) -> "UserFunction":
        """A copy keeps the present values of the variables that the function reads."""
        try:
            return UserFunction(_snapshot(self.function))
        except Exception:  # it holds something that has no copy, such as an open file
            return self

    def __reduce__(self) -> tuple[Any, ...]:
        """By name where pickle can. A lambda, a closure or a snapshot travels as code."""
        try:
            return _unpickled, (pickle.dumps(self.function),)
        except (pickle.PicklingError, AttributeError):
            return _unpickled, (cloudpickle.dumps(self.function),)


def _unpickled(content: bytes) -> UserFunction:
    return UserFunction(pickle.loads(content))


class UserMethod:
    """A method of a user's class, which is called as a `UserFunction` is."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.__wrapped__ = method

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self.__wrapped__
        return UserFunction(self.__wrapped__.__get__(instance))


@functools.cache
def _is_installed(package: str) -> bool:
    """Whether pip has put it where it is, be that the environment, --user or --target."""
    file = getattr(sys.modules.get(package), "__file__", None)
    homes = Path(file).parents[: 1 + file.endswith("__init__.py")] if file else ()
    return bool(homes) and any(homes[-1].glob("*.dist-info"))


def _is_users(function: FunctionType) -> bool:
    package = function.__globals__.get("__name__", "").partition(".")[0]
    return not (package == "hjdc" or package in sys.stdlib_module_names or _is_installed(package))


def _snapshot(function: Any) -> Any:
    """A copy with its closure, its globals and the functions that it calls. Classes are shared."""
    shared: list[type | ModuleType] = []
    twins: dict[FunctionType, FunctionType] = {}

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, type | ModuleType):
                return None
            shared.append(value)
            return len(shared) - 1

        def reducer_override(self, value: Any) -> Any:
            if (
                not isinstance(value, FunctionType)
                or not _is_users(value)
                or value in twins.values()
            ):
                return super().reducer_override(value)
            # A function that can be imported is pickled by name. Its twin is not, and so by value.
            if value not in twins:
                parts = (value.__code__, value.__globals__, value.__name__, value.__defaults__)
                twins[value] = FunctionType(*parts, value.__closure__)
                twins[value].__kwdefaults__ = value.__kwdefaults__
                twins[value].__dict__ = value.__dict__
            return copy.copy, (twins[value],)

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    Writer(content := io.BytesIO()).dump(function)
    return Reader(io.BytesIO(content.getvalue())).load()
