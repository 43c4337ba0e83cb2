"""Constraints as people write them: `x[0] <= 1/9`, `v == 0`, `0 <= m <= 1`, or a list of such."""

import ast
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from hjdc.reading.formula import Formula
from hjdc.reading.syntax import Source, as_text


def _joined(*terms: Tensor) -> Tensor:
    batch = max(term.shape[-1] for term in terms)
    return torch.cat([term.reshape(-1, term.shape[-1]).expand(-1, batch) for term in terms])


def _items(node: ast.expr) -> Iterator[ast.expr]:
    if isinstance(node, ast.List | ast.BoolOp) and not isinstance(getattr(node, "op", 0), ast.Or):
        for item in node.elts if isinstance(node, ast.List) else node.values:
            yield from _items(item)
    else:
        yield node


class Relations(Formula):
    """A vector (..., k) with an entry for each relation: at most 0, or 0, where that holds.

    `texts` spell the entries. `signs` are "<=" or "==", or None for a term with no relation.
    """

    def __init__(self, *arguments: Any) -> None:
        self.texts: list[str] = []
        self.signs: list[str | None] = []
        super().__init__(*arguments)

    def _compile(self, source: Any, label: str, depth: int) -> int:
        if depth:  # a parameter
            return super()._compile(source, label, depth)
        text = re.sub(r"(?<![<>=!])=(?![=<>])", "==", as_text(source, label))
        self._open.append(opened := Source(text, label, self._names))
        slots = [slot for item in _items(opened.tree) for slot in self._differences(item)]
        if not slots:
            self._fail(opened.tree, "is empty. Leave it out, or give a formula.")
        return self._apply(opened.tree, _joined, slots)

    def _differences(self, node: ast.expr) -> Iterator[int]:
        spelling = self._open[-1].spelling
        if isinstance(node, ast.BoolOp):
            self._fail(node, "cannot hold 'or'. For a <= 0 or b <= 0, write min(a, b) <= 0.")
        if not isinstance(node, ast.Compare):
            yield self._noted(self._term(node, 1), spelling(node), None)
            return
        for sign, sides in zip(node.ops, pairwise([node.left, *node.comparators]), strict=True):
            symbol = {ast.Lt: "<=", ast.LtE: "<=", ast.Gt: ">=", ast.GtE: ">=", ast.Eq: "=="}
            if type(sign) not in symbol:
                self._fail(node, "needs <=, >= or == between its sides.")
            written = symbol[type(sign)]
            terms = [self._term(side, 1) for side in sides]
            slot = self._apply(node, torch.sub, terms[::-1] if written == ">=" else terms)
            text = f" {written} ".join(map(spelling, sides))
            yield self._noted(slot, text, written.replace(">", "<"))

    def _noted(self, slot: int, text: str, sign: str | None) -> int:
        size = self._slots[slot].numel()
        self.texts += [text if size == 1 else f"entry {i} of {text}" for i in range(size)]
        self.signs += [sign] * size
        return slot
