"""The check of a march, against shooting."""

from collections.abc import Iterator

from hjdc.checking import Accuracy, Check, Coverage, Finding


class MarchAccuracy(Accuracy):
    def causes(self, gradient: float, value: float) -> Iterator[str]:
        yield from super().causes(gradient, value)
        if self.fit.lost:
            yield "paths were lost within a window. Try more partition.windows."

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.problem.switches and not self.problem.form.has_straight_paths:
            yield (
                "∂H/∂p jumps, so shooting often fails, and a search for the least action stands in "
                "for the true answer. It is rough too: part of the reported error may be its own."
            )


class MarchCheck(Check):
    def measured(self) -> list[Finding]:
        self.accuracy = MarchAccuracy(self, self.table)
        return [*self.on_the_arrival(), self.accuracy, Coverage(self, self.table)]
