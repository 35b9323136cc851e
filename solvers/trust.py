"""A guard for methods that take their steps with no line search.

Their approximations cannot foresee that a step cuts a thin member. Such a step is taken back and tried
shorter, and the move limits stay tight until steps succeed again.
"""

from solvers.problem import Array, Point, Problem
from solvers.sums import in_blocks

RETRIES = 8
WRECKED = 0.1  # a rise of the Lagrangian by this share of the objective's variation


class Trust:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.share = 1.0  # of the move limits
        self.improved = True  # whether the last step lowered the Lagrangian
        self.retries = 0
        self._comparable = problem.continuation.finished

    def accepts(self, before: Point, after: Point, multipliers: Array) -> bool:
        comparable, self._comparable = self._comparable, self.problem.continuation.finished
        rise = after.f - before.f + float(multipliers @ (after.g - before.g))
        self.improved = rise < 0
        if not comparable:  # the functions themselves may have changed
            return True
        variation = (
            0.0 if self.improved else sum(in_blocks(lambda x, df: abs(x) @ abs(df), before.x, before.df))
        )
        scale = max(abs(before.f), variation)
        if (rise > WRECKED * scale or after.violation > 1 + 2 * before.violation) and self.retries < RETRIES:
            self.share, self.retries = 0.4 * self.share, self.retries + 1
            return False
        worse = rise > 1e-6 * scale and self.problem.exact_gradients
        self.share, self.retries = max(0.6 * self.share, 1e-3) if worse else min(1.2 * self.share, 1.0), 0
        return True
