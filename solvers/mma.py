"""Svanberg's method of moving asymptotes.

Each step minimizes convex approximations whose asymptotes draw nearer for a variable that oscillates and
recede for one that keeps its direction. Every function is first scaled by its own variation, so neither
the units nor the number of variables matter.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from solvers.method import Ending, Iterate, Iterates, Method, Outcome, Unsuitable
from solvers.mma_subproblem import ELASTIC, Subproblem
from solvers.problem import Array, Point, Problem
from solvers.sums import dot, largest

NEAREST, FARTHEST = 1e-9, 10.0  # an asymptote's distance, in spans
LEAST_CAUTION = 1e-5  # keeps each approximation strictly convex


@dataclass(frozen=True)
class Options:
    move: Annotated[float, Field(gt=0, le=1)] = 0.5  # in spans
    initial: Annotated[float, Field(gt=0, le=FARTHEST)] = 0.5  # the asymptotes' first distance, in spans
    widen: Annotated[float, Field(ge=1)] = 1.2
    narrow: Annotated[float, Field(gt=0, le=1)] = 0.7


class Asymptotes:
    """The method's memory, from which it builds each subproblem."""

    def __init__(self, problem: Problem, start: Point, options: Options, method: str = "mma") -> None:
        if start.h.size:
            raise Unsuitable(
                f"{method} takes no equality constraint, and {problem.name_equality(0)} is one. "
                "If it states a budget, write it with <= instead."
            )
        self.problem, self.options = problem, options
        self.reach = np.full(len(start.x), options.initial)
        self.direction = np.zeros(len(start.x), np.int8)

    def spans(self, x: Array) -> Array:
        """The distance between the bounds, or the variable's own size where they are far or absent."""
        sizes = self.problem.sizes(x)
        between = self.problem.upper - self.problem.lower
        return np.where(between > 0, np.minimum(between, sizes), sizes)

    def scales(self, point: Point) -> Array:
        """How much the objective and each inequality vary over the spans."""
        spans = self.spans(point.x)
        variation = np.array([dot(abs(row), spans) for row in (point.df, *point.dg)])
        variation[1:] = np.maximum(variation[1:], 1e-6 * abs(point.g))
        return np.where(variation > 0, variation, 1.0)

    def subproblem(self, point: Point, scales: Array, caution: Array | float = LEAST_CAUTION) -> Subproblem:
        """The approximations of the functions divided by `scales`; `caution` may differ for each."""
        x, spans = point.x, self.spans(point.x)
        distance = self.reach * spans
        step = np.minimum(0.9 * distance, self.options.move * spans)
        low, high = np.maximum(self.problem.lower, x - step), np.minimum(self.problem.upper, x + step)
        gradients = np.vstack([point.df, point.dg]) / scales[:, None]
        curvature = np.reshape(caution, (-1, 1)) / (len(x) * spans)
        return Subproblem.around(
            x, np.r_[point.f, point.g] / scales, gradients, curvature, distance, low, high
        )

    def follow(self, step: Array) -> None:
        before, self.direction = self.direction, np.sign(step).astype(np.int8)
        factors = np.array([self.options.narrow, 1.0, self.options.widen])
        self.reach *= factors[before * self.direction + 1]
        self.reach.clip(NEAREST, FARTHEST, out=self.reach)


def moving_asymptotes(problem: Problem, point: Point, options: Options) -> Iterates:
    asymptotes = Asymptotes(problem, point, options)
    scaled = np.ones(len(point.g))
    while True:
        scales = asymptotes.scales(point)
        x, scaled = asymptotes.subproblem(point, scales).solve(scaled)
        yield Iterate(point, scaled * scales[0] / scales[1:])
        if (scaled >= ELASTIC).any() and largest((x - point.x) / problem.sizes(x)) < 1e-7:
            return Ending(Outcome.INFEASIBLE, "no step lowers the violation")
        asymptotes.follow(x - point.x)
        point = problem.evaluate(x)


MMA = Method("mma", moving_asymptotes, Options, follows_continuation=True)
