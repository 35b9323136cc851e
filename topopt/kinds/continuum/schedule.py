"""The one continuation of a run: the penalty, the projection's sharpness and the responses' own."""

from collections.abc import Sequence

from solvers import Continuation
from topopt.kinds.continuum.maps import Simp


class Schedule(Continuation):
    """Advances all its parts together. It is finished when they all are."""

    remembered = ("parts",)

    def __init__(self, parts: Sequence[Continuation]) -> None:
        self.parts = list(parts)

    @property
    def finished(self) -> bool:
        return all(part.finished for part in self.parts)

    def advance(self, iterations_done: int) -> bool:
        changes = [part.advance(iterations_done) for part in self.parts]
        return any(changes)


class PenaltySchedule(Continuation):
    remembered = ("stage", "simp")

    def __init__(self, simp: Simp, stages: list[list[float]]) -> None:
        self.simp, self.stages, self.stage = simp, stages, 0

    @property
    def finished(self) -> bool:
        return self.stage == len(self.stages) - 1

    def advance(self, iterations_done: int) -> bool:
        before = self.stage
        self.stage = sum(first <= iterations_done + 1 for first, _ in self.stages) - 1
        self.simp.penalty = self.stages[self.stage][1]
        return self.stage != before
