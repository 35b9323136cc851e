"""The one loop around every optimizer: stopping, history and progress."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from solvers.auto import candidates, gets_nowhere, is_small
from solvers.kkt import kkt_residual, objective_floor
from solvers.method import Ending, Iterate, Method, Outcome, Unsuitable
from solvers.problem import AnalysisFailure, Array, Problem, ProblemError
from solvers.stopping import Stopping, judged
from solvers.sums import in_blocks, largest

SADDLES = 10  # the most that one run leaves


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
    notes: list[str]  # what happened on the way: a change of method, a saddle left behind
    objective_floor: float = 1.0  # the least scale of f in the KKT residual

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
    queue = candidates(problem, method, options or {})
    run = _Run(problem, tolerance, max_iterations, report, persistent=method == "auto" and is_small(problem))
    final = None
    if run.persistent:
        queue = list(queue)
        final = queue[-1][0]
    refusals: list[str] = []
    notes: list[str] = []
    for choice, settings in queue:
        rows_before, run.may_hand_over = len(run.history), choice is not final
        try:
            ending = run.follow(choice, settings)
        except Unsuitable as objection:
            refusals.append(str(objection))
            if len(run.history) > rows_before:
                notes.append(f"{choice.name} stopped after iteration {len(run.history)}: {objection}")
            if run.ending is None or len(run.history) > rows_before:
                run.ending = Ending(Outcome.STALLED, str(objection))
            continue
        except (AnalysisFailure, KeyboardInterrupt) as error:
            if run.last is None:
                raise
            failed = isinstance(error, AnalysisFailure)
            ending = Ending(Outcome.FAILED, str(error)) if failed else Ending(Outcome.INTERRUPTED, "by user")
        run.ending = ending
        if not run.hands_over(ending):
            break
        notes.append(f"{choice.name} stopped after iteration {len(run.history)}: {ending.reason}")
    if run.last is None or run.ending is None:
        raise ProblemError(refusals[-1])
    outcome, message = judged(problem, run.last.point, run.ending)
    notes += run.notes
    return Solution(run.last, *run.used, outcome, message, run.history, run.evaluations(), notes, run.floor)


class _Run:
    """The state that outlives a change of method."""

    def __init__(
        self, problem: Problem, tolerance: float, limit: int, report: Report | None, persistent: bool
    ) -> None:
        self.problem, self.limit, self.report = problem, limit, report
        # A persistent run leaves saddles, and goes on with the next method when one gets nowhere.
        self.persistent, self.may_hand_over = persistent and tolerance > 0, False
        self.history: list[Row] = []
        self.notes: list[str] = []
        self.last: Iterate | None = None
        self.ending: Ending | None = None
        self.used: tuple[str, Any] = ("", None)
        self.began, self.evaluations_before = time.perf_counter(), problem.evaluations
        self.point = problem.evaluate(problem.start)
        self.floor = objective_floor(problem, self.point)
        self.stopping = Stopping(
            problem, tolerance, self.floor, self.point.f, max(1.0, largest(self.point.x))
        )
        self.second_chance = self.point if self.persistent else None

    def evaluations(self) -> int:
        return self.problem.evaluations - self.evaluations_before

    def follow(self, method: Method, options: Any) -> Ending:
        """Take iterates from one method until a stopping test holds or it has no more."""
        iterates, first_row = method.iterates(self.problem, self.point, options), len(self.history)
        while True:
            try:
                iterate = next(iterates)
            except StopIteration as stop:
                return self.stopping.at_the_end(self.last, stop.value)
            known = self.last is not None and iterate.point is self.last.point
            row = self.amend(iterate) if known else self.record(iterate)
            if not known:
                self.used = (method.name, options)
                if self.report:
                    self.report(method.name, row, iterate)
            if test := self.stopping.test_met(iterate, row.kkt_residual):
                if not ((self.persistent or method.leaves_saddles) and self.leaves_saddle(iterate)):
                    return Ending(Outcome.CONVERGED, test)
                iterates = method.iterates(self.problem, self.point, options)
            elif self.stopping.runs_away(iterate.point, row.change):
                return Ending(
                    Outcome.UNBOUNDED, "the objective improves without limit. A limit or bound is missing"
                )
            elif row.iteration >= self.limit:
                return Ending(Outcome.ITERATION_LIMIT, f"stopped after {self.limit} iterations")
            elif known:
                continue
            elif self.persistent and self.may_hand_over and gets_nowhere(self.history[first_row:]):
                return Ending(Outcome.STALLED, "the KKT residual no longer falls")
            elif self.problem.continuation.advance(row.iteration) and not method.follows_continuation:
                iterates = method.iterates(self.problem, self.problem.evaluate(self.point.x), options)

    def record(self, iterate: Iterate) -> Row:
        point = iterate.point
        residual = kkt_residual(self.problem, iterate, self.floor)
        before = self.last.point if self.last else self.point
        change = float(max(in_blocks(lambda new, old: abs(new - old).max(), point.x, before.x)))
        seconds = time.perf_counter() - self.began
        row = Row(
            len(self.history) + 1, point.f, point.violation, change, self.evaluations(), seconds, residual
        )
        self.last, self.point = iterate, point
        self.history.append(row)
        return row

    def amend(self, iterate: Iterate) -> Row:
        """The same point again, as when a method takes over: keep the better multipliers."""
        residual = kkt_residual(self.problem, iterate, self.floor)
        if residual < self.history[-1].kkt_residual or iterate.test is not None:
            self.last, self.history[-1] = iterate, self.history[-1]._replace(kkt_residual=residual)
        return self.history[-1]

    def leaves_saddle(self, iterate: Iterate) -> bool:
        if iterate.point.hessian is None or len(self.notes) >= SADDLES or len(self.history) >= self.limit:
            return False
        from solvers.probes import way_downhill

        lower = way_downhill(self.problem, iterate, self.floor)
        if lower is not None:
            self.notes.append(f"iteration {len(self.history)} is stationary but no minimum; the run went on")
            self.point = lower
        return lower is not None

    def hands_over(self, ending: Ending) -> bool:
        """Whether the next method should try. An infeasible end gets one more try from the start."""
        hopeful = (Outcome.STALLED, Outcome.INFEASIBLE, Outcome.FAILED)
        if not (self.persistent and self.may_hand_over and ending.outcome in hopeful):
            return False
        if ending.outcome is Outcome.INFEASIBLE and self.used[0] != "oc":
            if self.second_chance is None:
                return False
            self.point, self.second_chance = self.second_chance, None
        return len(self.history) < self.limit
