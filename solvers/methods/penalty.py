"""The exterior, interior and extended interior penalty methods: Haftka and Gürdal, Section 5.7.

Each minimizes f plus a penalty for a sequence of multipliers r, and starts each minimization from the point
that the last two minima predict.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from solvers.method import Ending, Iterates, Method, Outcome, Unsuitable
from solvers.parts.penalties import Barrier, Penalty, PenaltyOptions, Quadratic, minimize_penalized
from solvers.parts.restoration import give_up
from solvers.parts.scaling import in_scaled_units
from solvers.parts.search import attempt, differentiable
from solvers.problem import Array, Point, Problem

SHARPEST = 1e-14  # of the first distance between the penalized minimum and the optimum


@dataclass(frozen=True)
class SequenceOptions(PenaltyOptions):
    extrapolate: bool = True


@dataclass(frozen=True)
class InteriorOptions(SequenceOptions):
    barrier: Literal["inverse", "logarithmic"] = "inverse"


@dataclass(frozen=True)
class ExtendedOptions(SequenceOptions):
    g0: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 0.1  # the first transition


def exterior_penalty(problem: Problem, point: Point, options: SequenceOptions) -> Iterates:
    r = options.r or (10.0 if options.scale else 16 * (abs(point.f) or 1.0) / len(point.x))  # Eq. 5.7.3
    none = np.zeros(len(point.c))
    return _sequence(problem, point, options, lambda r: Quadratic(r, none), r, power=-1.0)


def interior_penalty(problem: Problem, point: Point, options: InteriorOptions) -> Iterates:
    for i in np.flatnonzero(point.g >= 0)[:1]:
        raise Unsuitable(
            "interior-penalty needs a start strictly inside every inequality, and this one "
            f"{'violates' if point.g[i] > 0 else 'lies on'} {problem.name_inequality(i)}. "
            "Move the start, or use extended-penalty, which starts anywhere."
        )
    logarithmic = options.barrier == "logarithmic"
    r = options.r or (0.01 if options.scale else 2 * (abs(point.f) or 1.0) / len(point.x))
    return _sequence(
        problem, point, options, lambda r: Barrier(r, logarithmic), r, 1.0 if logarithmic else 0.5
    )


def extended_penalty(problem: Problem, point: Point, options: ExtendedOptions) -> Iterates:
    first = first_extended_r(point, options)

    def penalty(r: float) -> Penalty:
        return Barrier(r, g0=options.g0 * (r / first) ** 0.5)  # Eq. 5.7.16

    return _sequence(problem, point, options, penalty, first, power=0.5)


def first_extended_r(point: Point, options: ExtendedOptions) -> float:
    return options.r or 4 / 3 * options.g0 * (1.0 if options.scale else (abs(point.f) or 1.0) / len(point.x))


def extrapolated(before: Array, last: Array, shrink: float) -> Array:
    """The next minimum, if x*(r) = a + b t and t shrinks by a constant factor (Eqs. 5.7.4, 5.7.18)."""
    a = (shrink * before - last) / (shrink - 1)  # Eqs. 5.7.5 and 5.7.19
    return a + shrink * (last - a)


def _sequence(
    problem: Problem,
    point: Point,
    options: SequenceOptions,
    penalty_for: Callable[[float], Penalty],
    r: float,
    power: float,
) -> Iterates:
    """The minima approach the optimum as t = r**power approaches zero."""
    b, shrink = options.curvature(point), options.factor ** -abs(power)
    before: Point | None = None
    t = 1.0
    while True:
        point, reason = yield from minimize_penalized(problem, point, penalty_for(r), b, options, r=r)
        if t < SHARPEST:
            break
        r, t = r * (options.factor if power < 0 else 1 / options.factor), t * shrink
        last = point
        if options.extrapolate and before is not None and reason == "found":
            guess, phi = attempt(problem, extrapolated(before.x, last.x, shrink)), penalty_for(r).phi
            if guess is not None and phi(guess) < phi(last) and differentiable(guess):
                point = guess
        before = last if reason == "found" else None
    if point.violation > problem.feasibility:
        return (yield from give_up(problem, point))
    return Ending(Outcome.STALLED, "round-off allows no sharper penalty")


EXTERIOR_PENALTY = Method(
    "exterior-penalty", in_scaled_units(exterior_penalty, restarts=False), SequenceOptions
)
INTERIOR_PENALTY = Method(
    "interior-penalty", in_scaled_units(interior_penalty, restarts=False), InteriorOptions
)
EXTENDED_PENALTY = Method(
    "extended-penalty", in_scaled_units(extended_penalty, restarts=False), ExtendedOptions
)
