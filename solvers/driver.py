"""The one loop around every optimizer: stopping, history and progress."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from solvers.kkt import kkt_residual, objective_floor
from solvers.method import Ending, Iterate, Method, Outcome, Unsuitable
from solvers.problem import AnalysisFailure, Array, Point, Problem, ProblemError
from solvers.registry import candidates
from solvers.sums import largest


class Row(NamedTuple):
    """One line of the history. The start is iteration 1."""

    iteration: int
    objective: float
    violation: float
    change: float  # the largest change of a variable since the row before
    evaluations: int
    seconds: float
    kkt_residual: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The last accepted iterate of a run, and how the run ended."""

    iterate: Iterate
    method: str
    options: Any  # the method's options, defaults filled in
    outcome: Outcome
    message: str
    history: list[Row]
    evaluations: int
    notes: list[str]  # why `auto` changed method on the way, if it did

    @property
    def x(self) -> Array:
        return self.iterate.point.x

    @property
    def objective(self) -> float:
        return self.iterate.point.f

    @property
    def multipliers(self) -> Array:
        return self.iterate.multipliers

    @property
    def violation(self) -> float:
        return self.iterate.point.violation

    @property
    def kkt_residual(self) -> float:
        return self.history[-1].kkt_residual


Report = Callable[[str, Row, Iterate], None]  # called with the method's name for each row


def minimize(
    problem: Problem,
    method: str | Method = "auto",
    options: Mapping[str, object] | None = None,
    *,
    tolerance: float = 1e-8,
    max_iterations: int = 500,
    report: Report | None = None,
) -> Solution:
    """Run a method until the KKT residual is within `tolerance`; 0 runs every iteration.

    Raises ProblemError if the method cannot take the problem, and AnalysisFailure if the start cannot
    be analysed. Every later ending is an outcome.
    """
    queue = candidates(method, options or {})
    run = _Run(problem, tolerance, max_iterations, report)
    refusals: list[str] = []
    notes: list[str] = []
    for choice, settings in queue:
        rows_before = len(run.history)
        try:
            ending = run.follow(choice, settings)
            break
        except Unsuitable as objection:
            refusals.append(str(objection))
            if len(run.history) > rows_before:
                notes.append(f"{choice.name} stopped after iteration {len(run.history)}: {objection}")
            ending = Ending(Outcome.STALLED, str(objection))
        except (AnalysisFailure, KeyboardInterrupt) as error:
            if run.last is None:
                raise
            failed = isinstance(error, AnalysisFailure)
            ending = Ending(Outcome.FAILED, str(error)) if failed else Ending(Outcome.INTERRUPTED, "by user")
            break
    if run.last is None:
        raise ProblemError(refusals[-1])
    outcome, message = _judged(problem, run.last.point, ending)
    return Solution(run.last, *run.used, outcome, message, run.history, run.evaluations(), notes)


class _Run:
    """The state that outlives a change of method."""

    def __init__(self, problem: Problem, tolerance: float, limit: int, report: Report | None) -> None:
        self.problem, self.tolerance, self.limit, self.report = problem, tolerance, limit, report
        self.history: list[Row] = []
        self.last: Iterate | None = None
        self.used: tuple[str, Any] = ("", None)
        self.began, self.evaluations_before = time.perf_counter(), problem.evaluations
        self.point = problem.evaluate(problem.start)
        self.floor = objective_floor(problem, self.point)

    def evaluations(self) -> int:
        return self.problem.evaluations - self.evaluations_before

    def follow(self, method: Method, options: Any) -> Ending:
        """Take iterates from one method until a stopping test holds or it has no more."""
        iterates = method.iterates(self.problem, self.point, options)
        while True:
            try:
                iterate = next(iterates)
            except StopIteration as stop:
                return stop.value or Ending(Outcome.STALLED, "no acceptable step was found")
            if self.last is not None and iterate.point is self.last.point:
                continue  # the start of a method that takes over is on record already
            row = self.record(iterate)
            self.used = (method.name, options)
            if self.report:
                self.report(method.name, row, iterate)
            if test := self.test_met(iterate, row):
                return Ending(Outcome.CONVERGED, test)
            if row.iteration >= self.limit:
                return Ending(Outcome.ITERATION_LIMIT, f"stopped after {self.limit} iterations")
            if self.problem.continuation.advance(row.iteration) and not method.follows_continuation:
                iterates = method.iterates(self.problem, self.problem.evaluate(self.point.x), options)

    def record(self, iterate: Iterate) -> Row:
        point = iterate.point
        residual = kkt_residual(self.problem, iterate, self.floor)
        change = largest(point.x - self.point.x)
        seconds = time.perf_counter() - self.began
        row = Row(
            len(self.history) + 1, point.f, point.violation, change, self.evaluations(), seconds, residual
        )
        self.last, self.point = iterate, point
        self.history.append(row)
        return row

    def test_met(self, iterate: Iterate, row: Row) -> str | None:
        """The name of the stopping test that this iterate meets, if any."""
        problem = self.problem
        if not self.tolerance or row.violation > problem.feasibility or not problem.continuation.finished:
            return None
        if iterate.test is not None:
            return iterate.test.name if iterate.test.met else None
        if row.kkt_residual > self.tolerance:
            return None
        if problem.exact_gradients:
            return f"the KKT residual is within {self.tolerance:g}"
        return f"the filtered sensitivities balance to within {self.tolerance:g}, which proves no optimum"


def _judged(problem: Problem, point: Point, ending: Ending) -> Ending:
    """An ordinary ending at a point that violates a constraint is `infeasible`, and names the worst."""
    ordinary = (Outcome.CONVERGED, Outcome.ITERATION_LIMIT, Outcome.STALLED, Outcome.INFEASIBLE)
    if point.violation <= problem.feasibility or ending.outcome not in ordinary:
        return ending
    worst = int(np.argmax(np.r_[point.g, abs(point.h)]))
    count = len(point.g)
    name = problem.name_inequality(worst) if worst < count else problem.name_equality(worst - count)
    return Ending(Outcome.INFEASIBLE, f"{name} is missed by {point.violation:.3g}; {ending.reason}")
