"""The way on from a KKT point that is no minimum. Gradients alone cannot leave one."""

import numpy as np

from solvers.method import Iterate
from solvers.optimality import Verdict, examine_iterate
from solvers.parts.search import attempt, differentiable, exact_penalty
from solvers.parts.tangent import Factors
from solvers.problem import Array, Mask, Point, Problem
from solvers.sums import dot


def way_downhill(problem: Problem, iterate: Iterate, floor: float) -> Point | None:
    """A better point nearby, unless the second-order test finds a minimum or the probes find nothing."""
    point, test = iterate.point, examine_iterate(problem, iterate, floor).second_order
    if test is None or test.direction is None:
        return None
    directions = [test.direction]
    if test.verdict is Verdict.UNDECIDED:  # at an inflection only the values can tell
        others = np.random.default_rng(0).uniform(-1, 1, len(point.x)) * problem.sizes(point.x)
        directions += [-test.direction, others, -others]
    held = point.is_equality | (
        iterate.all_multipliers * abs(point.dc).sum(axis=1) > 1e-6 * abs(point.df).sum()
    )
    merit = exact_penalty(2 * abs(iterate.all_multipliers))
    scale = max(dot(abs(point.x), abs(point.df)), abs(point.f), floor)
    for length in (0.3, 0.03, 0.003):
        for direction in directions:
            trial = _on_constraints(problem, point.x + length * direction, held)
            if trial is not None and merit(trial) < merit(point) - 1e-9 * scale:
                return trial
    return None


def _on_constraints(problem: Problem, x: Array, held: Mask) -> Point | None:
    """A feasible point near x on the constraints `held`, by Newton's method."""
    for _ in range(5):
        trial = attempt(problem, x)
        if trial is None or not differentiable(trial):
            return None
        rows, free = held | (trial.c > 0), (problem.lower < trial.x) & (trial.x < problem.upper)
        if abs(trial.c[rows]).max(initial=0.0) <= 1e-3 * problem.feasibility:
            break
        x = trial.x + Factors(trial.dc[rows] * free).correction(trial.c[rows])
    return trial if trial is not None and trial.violation <= problem.feasibility else None
