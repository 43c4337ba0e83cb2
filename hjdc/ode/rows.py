"""Records whose fields are tensors with a row for each path or point."""

from collections.abc import Iterator
from typing import Any, Self

from torch import Tensor


class Rows:
    """The base of such a dataclass. It unpacks as a tuple does."""

    def __iter__(self) -> Iterator[Tensor]:
        return iter(vars(self).values())

    def take(self, rows: Any) -> Self:
        return type(self)(*(tensor[rows] for tensor in self))

    def put(self, rows: Any, other: Self) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def clone(self) -> Self:
        return type(self)(*(tensor.clone() for tensor in self))

    def where(self, keep: Tensor, other: Self) -> Self:
        pairs = zip(self, other, strict=True)
        return type(self)(*(a.where(keep.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
