"""The two ways in which hjdc fails on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says what to try."""


class SolveError(RuntimeError):
    """The input was valid, but the particles or the training did not stay finite."""


def suggest(word: object, options: Iterable[str]) -> str:
    """A hint for a misspelt name: the nearest option, or else all of them."""
    by_lower = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    if close:
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {', '.join(sorted(by_lower.values()))}."
