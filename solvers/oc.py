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
from solvers.problem import Array, Mask, Point, Problem
from solvers.sums import dot, largest, total

FASTER, SLOWER = 1.6, 0.5  # factors on an exponent
LEAST_EXPONENT = 0.25  # safe for f ~ x^-q up to q = 7; it falls when the objective proves steeper
SEED = 1e-3  # of a typical variable: the size from which a vanished one grows back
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
    damping = _Damping(problem, options.exponent)
    log_multiplier = None
    while True:
        resizing = _Resizing(problem, point, damping.exponents, move, seed)
        log_multiplier = resizing.log_multiplier(log_multiplier)
        resized, multiplier = resizing.at(log_multiplier), float(np.exp(log_multiplier))
        step = resized - point.x
        change = largest(step)
        if not classic:
            damping.follow(step, unhindered=(resizing.low < resized) & (resized < resizing.high))
        del resizing, step  # they would add to the peak memory of the analysis

        test = StoppingTest(f"no variable changes by {options.change:g}", change < options.change)
        yield Iterate(point, np.array([multiplier]), test=test if classic else None)
        if not change and point.violation > problem.feasibility:
            return Ending(Outcome.INFEASIBLE, "every variable that could help is at its bound")
        before = point.f + multiplier * point.g[0]
        point = problem.evaluate(resized)
        damping.judge(improved=point.f + multiplier * point.g[0] < before)


class _Damping:
    """One exponent for each variable."""

    def __init__(self, problem: Problem, exponent: float) -> None:
        self.exponents = np.full(len(problem.start), exponent)
        self.direction = np.zeros(len(problem.start), np.int8)
        self.least = self.usual_least = min(LEAST_EXPONENT, exponent)
        # A filtered sensitivity is divided by its own variable, so that an exponent of 1 is Newton's step.
        self.greatest = 1e6 if problem.exact_gradients else max(1.0, exponent)

    def follow(self, step: Array, unhindered: Mask) -> None:
        before, self.direction = self.direction, np.sign(step).astype(np.int8)
        agreement = before * self.direction
        agreement *= unhindered | (agreement < 0)  # a step that a limit cut short asks for no longer one
        self.exponents *= np.array([SLOWER, 1.0, FASTER])[agreement + 1]
        self.exponents.clip(self.least, self.greatest, out=self.exponents)

    def judge(self, improved: bool) -> None:
        """A step that made the Lagrangian worse allows smaller exponents, for a while."""
        self.least = min(1.2 * self.least, self.usual_least) if improved else max(0.7 * self.least, 1e-3)


class _Resizing:
    """The resized design as a function of t = log(mu), and the t at which it just meets the constraint."""

    def __init__(self, problem: Problem, point: Point, exponents: Array, move: float, seed: float) -> None:
        x, self.dg = point.x, point.dg[0]
        self.x, self.g = x, float(point.g[0])
        flipped = reciprocal_variables("oc", problem, point)
        self.flipped = np.flatnonzero(flipped)
        self.exponents = np.where(flipped, -exponents, exponents) if len(self.flipped) else exponents
        self.base = np.maximum(x, seed)
        self.shift = self.base - x
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            self.log_return = np.log(abs(point.df / self.dg))
        self.log_return = np.fmin(np.fmax(self.log_return, -LOG_RANGE), LOG_RANGE)

        step = move * (problem.upper - problem.lower)
        bounded = np.isfinite(step)
        self.low = np.maximum(problem.lower, np.where(bounded, x - step, x / GREATEST_FACTOR))
        self.high = np.minimum(problem.upper, np.where(bounded, x + step, self.base * GREATEST_FACTOR))

    def at(self, t: float) -> Array:
        """x (return / mu)^eta, for a variable that is moved up to its base first and back after."""
        resized = self.log_return - t
        resized *= self.exponents
        np.exp(resized.clip(-LOG_RANGE, LOG_RANGE, out=resized), out=resized)
        resized *= self.base
        resized -= self.shift
        return resized.clip(self.low, self.high, out=resized)

    def excess(self, t: float) -> tuple[float, float]:
        """The constraint after resizing, and its slope in t.

        It is linear in x. But in the variables that the paper takes as reciprocals it is linear in x^a,
        where a = 1 - 1/eta is the power law that the exponent stands for: 1/x for eta = 1/2.
        """
        resized = self.at(t)
        step = resized - self.x
        rate = (resized + self.shift) * self.exponents
        rate *= (self.low < resized) & (resized < self.high)
        if len(j := self.flipped):
            a, log_growth = 1 + 1 / self.exponents[j], np.log(np.maximum(1 + step[j] / self.base[j], 1e-6))
            power = np.minimum(a * log_growth, LOG_RANGE) + 1e-300
            step[j] = self.base[j] * log_growth * np.expm1(power) / power
            rate[j] *= np.exp(power - log_growth)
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
