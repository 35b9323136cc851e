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
from typing import Annotated, Any, Literal

import numpy as np
from numba import njit
from numpy.typing import NDArray
from pydantic import Field

from solvers.method import Ending, Iterate, Iterates, Method, Outcome, StoppingTest
from solvers.monotone import reciprocal_variables, require_one_resource
from solvers.problem import Array, Mask, Point, Problem
from solvers.sums import dot, entrywise, in_blocks, in_parts, total
from solvers.trust import Trust
from solvers.working import MOST_SHOWN

FASTER, SLOWER = 1.6, 0.5  # factors on an exponent
LEAST_EXPONENT = 0.25  # safe for f ~ x^-q up to q = 7; it falls when the objective proves steeper
SEED = 1e-3  # of a typical variable: the size from which a vanished one grows back
GREATEST_FACTOR = 10.0  # on a variable in one step, where no upper bound sets the move limit
LOG_RANGE = 200.0  # keeps logarithms of zero, and their exponentials, finite

Moves = NDArray[np.int8]  # each variable's direction, times:
LIMITED, FREE = 1, 2


@dataclass(frozen=True)
class Options:
    # "classic" is the textbook update: one fixed exponent, and a stop once no variable changes by `change`.
    # "momentum" keeps the exponent and adds Nesterov's extrapolation, for many bars that nearly tie.
    update: Literal["adaptive", "classic", "momentum"] = "adaptive"
    exponent: Annotated[float, Field(gt=0)] = 0.5  # adaptive: where each variable's exponent starts
    move: Annotated[float, Field(gt=0, le=1)] | None = None  # of the bounds' span; 0.3, classic 0.2
    change: Annotated[float, Field(gt=0)] = 0.01

    def __post_init__(self) -> None:
        if self.update == "classic" and self.move is not None and self.move <= self.change:
            raise ValueError("with move at or below change, the start itself would count as converged")


def optimality_criteria(problem: Problem, point: Point, options: Options) -> Iterates:
    require_one_resource("oc", problem, point)
    classic = options.update == "classic"
    move = options.move or (0.2 if classic else 0.3)
    seed = SEED * (problem.typical_x or 1.0) if options.update == "adaptive" else 0.0
    momentum = _Momentum() if options.update == "momentum" else None
    damping = _Damping(problem, options.exponent)
    trust, log_multiplier = Trust(problem), None
    working: dict[str, Any] = {}
    while True:
        resizing = _Resizing(problem, point, damping.exponents, trust.share * move, seed)
        log_multiplier = resizing.balance(log_multiplier)
        if momentum:
            momentum.carry(resizing, log_multiplier)
        resized, change, multiplier = resizing.resized, resizing.change, float(np.exp(log_multiplier))
        came_by, working = working, resizing.working(multiplier)
        if options.update == "adaptive" and not trust.retries:
            damping.follow(resizing.moves)
        del resizing  # its arrays would add to the peak memory of the analysis

        test = StoppingTest(f"no variable changes by {options.change:g}", change < options.change)
        if not trust.retries:
            yield Iterate(point, np.array([multiplier]), test=test if classic else None, working=came_by)
        if not change and point.violation > problem.feasibility:
            return Ending(Outcome.INFEASIBLE, "every variable that could help is at its bound")
        trial = problem.evaluate(resized)
        if options.update != "adaptive":
            if momentum:
                momentum.judge(improved=trial.f + multiplier * trial.g[0] < point.f + multiplier * point.g[0])
            point = trial
        elif trust.accepts(point, trial, np.array([multiplier])):
            damping.judge(trust.improved)
            point = trial
        else:
            damping.exponents *= SLOWER
        del trial


class _Momentum:
    """Each variable goes on by a share of its last change in log x. The share grows until a step fails."""

    def __init__(self) -> None:
        self.steps, self.before = 0, np.zeros(0)

    def carry(self, resizing: "_Resizing", log_multiplier: float) -> None:
        before, self.before = self.before, np.log(np.maximum(resizing.resized, 1e-300))
        if self.steps:
            exponents, flipped = resizing.settings[:2]
            push = self.steps / (self.steps + 3) * (self.before - before)
            resizing.log_return = resizing.log_return + push / np.where(flipped, -exponents, exponents)
            resizing.balance(log_multiplier)

    def judge(self, improved: bool) -> None:
        self.steps = self.steps + 1 if improved else 0


class _Damping:
    """One exponent for each variable."""

    def __init__(self, problem: Problem, exponent: float) -> None:
        self.exponents = np.full(len(problem.start), exponent)
        self.moves = np.zeros(len(problem.start), np.int8)
        self.least = self.usual_least = min(LEAST_EXPONENT, exponent)
        # A filtered sensitivity is divided by its own variable, so that an exponent of 1 is Newton's step.
        self.greatest = 1e6 if problem.exact_gradients else max(1.0, exponent)

    def follow(self, moves: Moves) -> None:
        in_parts(_adapt, len(moves), 1e-9, moves, self.moves, self.least, self.greatest, self.exponents)
        self.moves = moves

    def judge(self, improved: bool) -> None:
        """A step that made the Lagrangian worse allows smaller exponents, for a while."""
        self.least = min(1.2 * self.least, self.usual_least) if improved else max(0.7 * self.least, 1e-3)


@njit(cache=True, nogil=True)
def _adapt(start: int, stop: int, moves: Moves, before: Moves, least: float, most: float, eta: Array) -> None:
    for j in range(start, stop):
        agreement = moves[j] * before[j]
        if agreement < 0:
            eta[j] *= SLOWER
        elif agreement > 0 and abs(moves[j]) == FREE:  # a step that a limit cut short asks for no longer one
            eta[j] *= FASTER
        eta[j] = min(max(eta[j], least), most)


class _Resizing:
    """The resized design as a function of t = log(mu), and the t at which it just meets the constraint."""

    def __init__(self, problem: Problem, point: Point, exponents: Array, move: float, seed: float) -> None:
        self.point, self.accuracy = point, 1e-7 * problem.feasibility
        self.log_return = entrywise(_log_return, point.df, point.dg[0])
        self.resized, self.moves, self.change = np.empty(len(point.x)), np.empty(len(point.x), np.int8), 0.0
        flipped = reciprocal_variables("oc", problem, point)
        self.settings = (exponents, flipped, problem.lower, problem.upper, move, seed)

    def excess(self, t: float) -> tuple[float, float]:
        """Resize; return the constraint that this predicts, and its slope in t."""
        x, dg = np.ascontiguousarray(self.point.x), self.point.dg[0]  # one layout, so one compilation
        arguments = (t, x, dg, self.log_return, *self.settings, self.resized, self.moves)
        rises, slopes, changes = zip(*in_parts(_resize, len(x), 5e-9, *arguments), strict=True)
        self.change = max(changes)
        return float(self.point.g[0]) + sum(rises), sum(slopes)

    def working(self, multiplier: float) -> dict[str, Any]:
        exponents, flipped = self.settings[:2]
        if len(exponents) > MOST_SHOWN:
            return {}
        return {"mu": multiplier, "eta": np.where(flipped, -exponents, exponents)}

    def balance(self, guess: float | None) -> float:
        x = self.point.x
        if guess is None or abs(guess) >= LOG_RANGE:
            guess = dot(self.log_return, x) / (total(x) or 1.0)
        spent = sum(in_blocks(lambda c, x: abs(c) @ x, self.point.dg[0], x))
        return _falling_root(self.excess, guess, self.accuracy * spent)


def _log_return(df: Array, dg: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.fmin(np.fmax(np.log(abs(df / dg)), -LOG_RANGE), LOG_RANGE)


@njit(cache=True, nogil=True, error_model="numpy")
def _resize(
    start: int,
    stop: int,
    t: float,
    x: Array,
    dg: Array,
    log_return: Array,
    exponents: Array,
    flipped: Mask,
    lower: Array,
    upper: Array,
    move: float,
    seed: float,
    resized: Array,
    moves: Moves,
) -> tuple[float, float, float]:
    """Fill in `resized` and `moves`; return the constraint's rise, its slope in t, and the largest change."""
    rise, slope, change = 0.0, 0.0, 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        eta = -exponents[j] if flipped[j] else exponents[j]
        log_factor = min(eta * (log_return[j] - t), LOG_RANGE)
        if x[j] == (lower[j] if log_factor < 0 else upper[j]):  # most variables, most of the time
            resized[j], moves[j] = x[j], 0
            continue
        base, reach = max(x[j], seed), move * (upper[j] - lower[j])
        wanted = base * np.exp(log_factor) - (base - x[j])
        low = x[j] - reach if reach < np.inf else x[j] / GREATEST_FACTOR
        high = x[j] + reach if reach < np.inf else base * GREATEST_FACTOR
        resized[j] = min(max(wanted, low, lower[j]), high, upper[j])
        step, free = resized[j] - x[j], resized[j] == wanted
        moves[j], change = np.sign(step) * (FREE if free else LIMITED), max(change, abs(step))

        # The constraint is taken as linear in x. For the paper's reciprocal variables it is linear in x^a
        # instead, with a = 1 - 1/eta, the power law that the exponent stands for: 1/x for eta = 1/2.
        rate = eta * (base + step) if free else 0.0
        if flipped[j] and step:
            log_growth = np.log(max(1 + step / base, 1e-6))
            power = min((1 - 1 / exponents[j]) * log_growth, LOG_RANGE) + 1e-300
            step, rate = base * log_growth * np.expm1(power) / power, rate * np.exp(power - log_growth)
        rise, slope = rise + dg[j] * step, slope - dg[j] * rate
    return rise, slope, change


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
