"""How numbers are written in every message."""

import math
from collections.abc import Mapping


def short(number: float) -> str:
    """An error or a tolerance, as in 3.1e-4."""
    if number == 0:
        return "0"
    mantissa, _, exponent = f"{number:.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def percent(share: float) -> str:
    """With one decimal, or with two digits if it is below 1%."""
    if 0 < share < 1e-5:
        return "under 0.001%"
    return f"{100 * share:.2g}%" if share < 0.00995 else f"{share:.1%}".replace(".0%", "%")


def counted(count: int, noun: str) -> str:
    """As in 1 pass, or 5 passes."""
    ending = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{count} {noun}{ending}"


def digits(error: float) -> str:
    right = math.floor(-math.log10(max(error, 1e-15)))
    count = counted(right, "digit") if right > 0 else "less than a digit"
    return f"{count} ({short(error)})"


def first_true(conditions: Mapping[str, object]) -> str | None:
    """The first of these names whose condition holds."""
    return next((name for name, holds in conditions.items() if holds), None)
