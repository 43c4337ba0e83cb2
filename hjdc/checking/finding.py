"""A finding is one result of the check: some numbers, and what they mean in words."""

from collections.abc import Iterable
from typing import Any, ClassVar

MORE_EFFORT = "Try a larger train.effort, or a smaller region."
VISCOSITY = "solution=viscosity"
SMOOTH_IT = "Smooth the jump, as tanh(z/width) does for sign(z)."


class Finding:
    """A subclass measures itself when it is made. `metrics` names the attributes to be reported."""

    metrics: ClassVar[tuple[str, ...]] = ()

    def numbers(self) -> dict[str, Any]:
        """For metrics.json and `info`. What has not been measured is left out."""
        return {name: getattr(self, name) for name in self.metrics if hasattr(self, name)}

    def errors(self) -> dict[str, float | None]:
        """By their names in words, those that a tolerance bounds."""
        return {}

    def sentences(self) -> Iterable[str]:
        """Its part of the verdict."""
        return ()

    def warnings(self) -> Iterable[str]:
        """Each names a cause and a remedy."""
        return ()

    def summary(self) -> Iterable[str]:
        """Its lines at the end of a run, and in the report."""
        return ()
