"""Optimality criteria: Belegundu's energy-based resizing, made safe and quick.

At an optimum every variable off its bounds earns the same return on the resource,
-(df/dx_j) / (dg/dx_j) = mu. Each step therefore resizes

    x_j  <-  x_j (return_j / mu) ** eta_j

which is the paper's Eq. 11b with eta = 1/p. It departs from the paper twice. The multiplier mu is found
with the bounds and move limits in force, so no active set is needed and the budget is never overspent.
And each variable has its own exponent, which grows while it keeps its direction and shrinks when it turns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from solvers.method import Ending, Iterate, Iterates, Method, Outcome, StoppingTest
from solvers.monotone import reciprocal_variables, require_one_resource
from solvers.problem import Array, Point, Problem
from solvers.sums import dot, largest, total

FASTER, SLOWER = 1.4, 0.5  # factors on an exponent
LEAST_EXPONENT, GREATEST_EXPONENT = 0.02, 1e6
SEED = 1e-4  # of a typical variable: the size from which a vanished one grows back
GREATEST_FACTOR = 10.0  # on a variable in one step, where no upper bound sets the move limit
LOG_RANGE = 200.0  # keeps logarithms of zero, and their exponentials, finite


@dataclass(frozen=True)
class Options:
    # "classic" is the textbook update: one fixed exponent, and a stop once no variable changes by `change`.
    update: Literal["adaptive", "classic"] = "adaptive"
    exponent: Annotated[float, Field(gt=0)] = 0.5  # adaptive: where each variable's exponent starts
    move: Annotated[float, Field(gt=0, le=1)] | None = None  # of the bounds' span; 0.3, classic 0.2
    change: Annotated[float, Field(gt=0)] = 0.01


def optimality_criteria(problem: Problem, point: Point, options: Options) -> Iterates:
    require_one_resource("oc", problem, point)
    classic = options.update == "classic"
    move = options.move or (0.2 if classic else 0.3)
    seed = 0.0 if classic else SEED * (problem.typical_x or 1.0)
    exponents = np.full(len(point.x), options.exponent)
    direction = np.zeros(len(point.x), np.int8)
    log_multiplier = None
    while True:
        resizing = _Resizing(problem, point, exponents, move, seed)
        log_multiplier = resizing.log_multiplier(log_multiplier)
        resized = resizing.at(log_multiplier)
        unhindered = (resizing.low < resized) & (resized < resizing.high)
        del resizing  # its arrays would add to the peak memory of the analysis
        change = largest(resized - point.x)

        test = StoppingTest(f"no variable changes by {options.change:g}", change < options.change)
        yield Iterate(point, np.array([np.exp(log_multiplier)]), test=test if classic else None)
        if not change and point.violation > problem.feasibility:
            return Ending(Outcome.INFEASIBLE, "every variable that could help is at its bound")

        if not classic:
            before, direction = direction, np.sign(resized - point.x).astype(np.int8)
            agreement = before * direction
            # A step that a limit cut short says nothing in favour of a longer one.
            exponents *= np.where(agreement < 0, SLOWER, np.where((agreement > 0) & unhindered, FASTER, 1))
            exponents.clip(LEAST_EXPONENT, GREATEST_EXPONENT, out=exponents)
        point = problem.evaluate(resized)


class _Resizing:
    """The resized design as a function of t = log(mu), and the t at which it just meets the constraint."""

    def __init__(self, problem: Problem, point: Point, exponents: Array, move: float, seed: float) -> None:
        x, self.dg = point.x, point.dg[0]
        self.x, self.g = x, float(point.g[0])
        flipped = reciprocal_variables("oc", problem, point)
        self.flipped = np.flatnonzero(flipped)
        self.exponents = np.where(flipped, -exponents, exponents) if len(self.flipped) else exponents
        self.base = np.maximum(x, seed)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.log_return = np.log(abs(point.df / self.dg))
        self.log_return = np.fmin(np.fmax(self.log_return, -LOG_RANGE), LOG_RANGE)

        step = np.minimum(move * (problem.upper - problem.lower), np.inf)
        bounded = np.isfinite(step)
        self.low = np.maximum(problem.lower, np.where(bounded, x - step, x / GREATEST_FACTOR))
        self.high = np.minimum(problem.upper, np.where(bounded, x + step, self.base * GREATEST_FACTOR))

    def at(self, t: float) -> Array:
        resized = self.log_return - t
        resized *= self.exponents
        np.exp(resized.clip(-LOG_RANGE, LOG_RANGE, out=resized), out=resized)
        resized *= self.base
        return resized.clip(self.low, self.high, out=resized)

    def excess(self, t: float) -> tuple[float, float]:
        """The constraint after resizing, and its slope in t.

        It is linearized in x, or in 1/x for the variables that the paper takes as reciprocals.
        """
        resized = self.at(t)
        step = resized - self.x
        rate = resized * self.exponents
        rate *= (self.low < resized) & (resized < self.high)
        if len(j := self.flipped):
            ratio = self.base[j] / (self.base[j] + step[j] + 1e-200)
            step[j] *= ratio
            rate[j] *= np.minimum(ratio, 1e100) ** 2
        return self.g + dot(self.dg, step), -dot(self.dg, rate)

    def log_multiplier(self, guess: float | None) -> float:
        if guess is None or abs(guess) >= LOG_RANGE:
            guess = dot(self.log_return, self.base) / total(self.base)
        return _falling_root(self.excess, guess, 1e-13 * dot(abs(self.dg), self.base))


def _falling_root(function: Callable[[float], tuple[float, float]], t: float, tolerance: float) -> float:
    """Root of a function that never rises, by Newton steps kept inside a shrinking bracket.

    With no root in range, the end that comes nearest: a slack constraint, or one out of this step's reach.
    """
    left, right, reach = -np.inf, np.inf, 1.0
    for attempt in range(200):
        value, slope = function(t)
        left, right = (t, right) if value > 0 else (left, t)
        if abs(value) <= tolerance or right - left <= 4e-16 * max(1.0, abs(t)) or abs(t) > 2 * LOG_RANGE:
            break
        newton = t - value / slope if slope < 0 else np.copysign(np.inf, value)
        if np.isinf(right - left):
            t, reach = float(np.clip(newton, t - reach, t + reach)), min(2 * reach, 100.0)
        else:
            t = newton if left < newton < right and attempt % 8 != 7 else (left + right) / 2
    return min(t, 2 * LOG_RANGE)


OC = Method("oc", optimality_criteria, Options, follows_continuation=True)
