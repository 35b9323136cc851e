"""How far a point is from meeting the Karush-Kuhn-Tucker conditions."""

import numpy as np

from solvers.method import Iterate
from solvers.problem import Array, Point, Problem
from solvers.sums import dot


def lagrangian_gradient(iterate: Iterate) -> Array:
    point = iterate.point
    gradient = point.df + np.dot(iterate.multipliers, point.dg)
    if point.h.size:
        gradient += np.dot(iterate.equality_multipliers, point.dh)
    return gradient


def objective_floor(problem: Problem, start: Point) -> float:
    """The least scale of f, for minima at which its gradient vanishes."""
    sizes = problem.sizes(start.x)
    variation = dot(abs(start.df), sizes)
    if start.hessian is not None:  # the start may be such a minimum itself
        curvature = start.hessian(1.0, np.zeros(len(start.g)), np.zeros(len(start.h)))
        if np.isfinite(curvature).all():
            variation = max(variation, float(sizes @ abs(curvature) @ sizes))
    return min(1.0, max(1e-2 * variation, 1e-6 * abs(start.f))) or 1.0


def kkt_residual(problem: Problem, iterate: Iterate, floor: float, noise: Array | None = None) -> float:
    """The first-order gain that is still to be had, relative to the objective's own variation.

    Each variable may move down the Lagrangian as far as its bound, or by its own size if that is less.
    The gain of those moves, plus that of using up slack which has a price, is zero exactly at a KKT
    point. It is divided by sum |x_j df/dx_j|, so neither the units nor the number of variables matter.
    Any `noise` is taken off each slope first.
    """
    point, x = iterate.point, iterate.point.x
    slope = lagrangian_gradient(iterate)
    if noise is not None:
        slope = np.sign(slope) * np.maximum(abs(slope) - noise, 0)
    room = np.minimum(np.where(slope > 0, x - problem.lower, problem.upper - x), problem.sizes(x))
    stationarity = dot(abs(slope), abs(room))
    complementarity = abs(iterate.multipliers) @ abs(point.g) + abs(iterate.equality_multipliers) @ abs(
        point.h
    )
    wrong_sign = sum(
        -weight * dot(abs(row), problem.sizes(x))
        for weight, row in zip(iterate.multipliers, point.dg, strict=True)
        if weight < 0
    )
    return float(stationarity + complementarity + wrong_sign) / max(dot(abs(x), abs(point.df)), floor)
