"""Constraints as people write them: `x[0] <= 1/9`, `v == 0`, `0 <= m <= 1`, or a list of such."""

import ast
import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from hjdc.base.errors import InputError
from hjdc.reading.formula import MAX_DEPTH, Formula, numeric
from hjdc.reading.names import meant
from hjdc.reading.syntax import Source, as_text, statements, with_equals

MOST_CONSTRAINTS = 1000
# Each sign, and what it is under `not`. A closed set stands for an open one.
_SIGNS = {ast.Lt: ("<=", ">="), ast.LtE: ("<=", ">="), ast.Gt: (">=", "<="), ast.GtE: (">=", "<=")}
_SIGNS |= {ast.Eq: ("==", ""), ast.NotEq: ("", "==")}
_EITHER = "means that one of several relations holds. For a <= 0 or b <= 0, write min(a, b) <= 0."


def _joined(*terms: Tensor) -> Tensor:
    batch = max(term.shape[-1] for term in terms)
    return torch.cat([term.reshape(-1, term.shape[-1]).expand(-1, batch) for term in terms])


class Relations(Formula):
    """A vector (..., k) with an entry for each relation: at most 0, or 0, where that holds.

    `texts` spell the entries. `signs` are "<=" or "==", or None for a term with no relation.
    """

    def __init__(self, *arguments: Any) -> None:
        self.texts: list[str] = []
        self.signs: list[str | None] = []
        super().__init__(*arguments)

    def _compile(self, source: Any, label: str, depth: int) -> int:
        if depth:  # a parameter within a term
            return super()._compile(source, label, depth)
        slots = list(self._all_in(source, label, False, 1))
        self._open.append(whole := Source(with_equals(self.text), label, self._names))
        if not self.texts:
            self._fail(whole.tree, "asks for nothing. Leave it out, or give a relation.")
        return self._apply(whole.tree, _joined, slots)

    def _all_in(self, source: Any, label: str, is_negated: bool, depth: int) -> Iterator[int]:
        for part in statements(source, label) if isinstance(source, str) else ():
            if re.search(r"[\w)\]]\s*\n\s*-\S", part):
                raise InputError(
                    f"{label}: a line that starts with a minus sign is ambiguous: a constraint of "
                    "its own, or the rest of the line above. Write the constraints as a list."
                )
        self._open.append(Source(with_equals(as_text(source, label)), label, self._names))
        yield from self._relations(self._open[-1].tree, is_negated, depth)
        self._open.pop()

    def _relations(self, node: ast.expr, is_negated: bool, depth: int) -> Iterator[int]:
        """The slots of all that must hold for this condition to hold, or to fail."""
        spelling = self._open[-1].spelling
        if (depth := depth + 1) > MAX_DEPTH:
            self._fail(node, "is nested too deeply, or is defined in terms of itself.")
        match node:
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                yield from self._relations(node.operand, not is_negated, depth)
            case ast.List() | ast.BoolOp() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                is_either = isinstance(getattr(node, "op", None), ast.Or | ast.BitOr)
                parts = [own for own in ast.iter_child_nodes(node) if isinstance(own, ast.expr)]
                if is_either != is_negated and len(parts) > 1:
                    self._fail(node, f"cannot hold 'or', and this {_EITHER}")
                for part in parts:
                    yield from self._relations(part, is_negated, depth)
            case ast.Compare():
                yield from self._differences(node, is_negated, depth)
            case ast.Name() if name := self._formula_named(spelling(node)):
                label = f"parameters.{name}"
                yield from self._all_in(self.parameters[name], label, is_negated, depth)
            case _ if is_negated:
                self._fail(node, "is no relation, and so cannot stand under not.")
            case _:
                yield self._noted(node, self._term(node, depth), spelling(node), None)

    def _formula_named(self, written: str) -> str | None:
        name = meant(written, self._names)
        is_parameter = name in self.parameters and name not in self._entries
        return name if name and is_parameter and numeric(self.parameters[name]) is None else None

    def _differences(self, node: ast.Compare, is_negated: bool, depth: int) -> Iterator[int]:
        for sign, sides in zip(node.ops, pairwise([node.left, *node.comparators]), strict=True):
            if not (written := _SIGNS.get(type(sign), ("", ""))[is_negated]):
                self._fail(node, "needs <=, >= or == between its sides.")
            terms = [self._term(side, depth) for side in sides]
            slot = self._apply(node, torch.sub, terms[::-1] if written == ">=" else terms)
            if is_negated and (node.ops[1:] or self._slots[slot].numel() > 1):
                self._fail(node, f"under not, this {_EITHER}")
            text = f" {written} ".join(map(self._open[-1].spelling, sides))
            bounds = [self._slots[own] for own in terms if own not in self._varying]
            is_open = sum(bounds, torch.zeros_like(self._slots[slot])).isinf().flatten()
            if (self._slots[slot].flatten()[is_open] == math.inf).any() or (
                is_open.any() and written == "=="
            ):
                self._fail(node, "cannot hold, since its bound is infinite.")
            yield self._noted(node, slot, text, written.replace(">", "<"), is_open)

    def _noted(
        self, node: ast.expr, slot: int, text: str, sign: str | None, is_open: Tensor | None = None
    ) -> int:
        """Less the entries whose bound `is_open`."""
        size = self._slots[slot].numel()
        if slot in self._varying and slot not in self._sloped:
            self._fail(node, "is a condition used as a number. Write the relation itself.")
        if len(self.texts) + size > MOST_CONSTRAINTS:
            self._fail(node, f"there may be at most {MOST_CONSTRAINTS} constraints.")
        kept = [i for i in range(size) if is_open is None or not is_open[i]]
        self.texts += [text if size == 1 else f"entry {i} of {text}" for i in kept]
        self.signs += [sign] * len(kept)
        if len(kept) == size:
            return slot
        return self._apply(node, lambda a: _joined(a)[kept], [slot])
