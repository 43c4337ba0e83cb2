"""A Python function as a formula, so that a solution which needs it can be saved without code."""

from typing import Any

import torch
from torch import Tensor

from hjdc.autodiff import ARITHMETIC, Unsupported, Untraceable, reproduces, terms_of, trace
from hjdc.errors import InputError
from hjdc.problem.coefficients import Coefficient
from hjdc.reading.formula import Formula
from hjdc.reading.operations import FUNCTIONS

_WORDS = {
    **{name: name + "({0})" for name, (_, counts) in FUNCTIONS.items() if counts == (1,)},
    **{name: name + "({0}, {1})" for name in ("maximum", "minimum", "atan2")},
    "clamp_min": "maximum({0}, {1})",
    "clamp_max": "minimum({0}, {1})",
    "relu": "maximum({0}, 0)",
    "hypot": "norm([{0}, {1}])",
    **ARITHMETIC,
    "pow": "{0} ** {1}",
    "sqrt": "root({0})",
}


def transcribed(part: Coefficient, x: Tensor, time: Tensor) -> dict[str, Any] | None:
    """A formula and its parameters, which give the same at these points. None if there is none."""
    if part.formula:
        return {"formula": part.formula.text, "parameters": part.formula.parameters}
    try:
        tape = trace(lambda *at: (part(*at),), x, time)
        terms, (result,) = terms_of(tape, [x, time], _WORDS, ["x[{}]", "time"])
        # The slope of a length must stay finite at 0, as that of norm() does.
        texts = (f"sqrt(maximum({c[5:-1]}, 1e-300))" if c.startswith("root") else c for c in terms)
        spec: dict[str, Any] = {"formula": f"v{int(result)}"}
        spec["parameters"] = {f"v{k}": text for k, text in enumerate(texts)}
        formula = Formula(spec["formula"], ("x", "time"), x.shape[1], spec["parameters"])
    except (Untraceable, Unsupported, InputError, RuntimeError, TypeError, IndexError):
        return None
    with torch.no_grad():
        return spec if reproduces([formula(x, time)], [part(x, time)]) else None
