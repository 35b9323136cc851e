"""Every reduction over the design variables, so that a design split across processes changes only here."""

import numpy as np

from solvers.problem import Array


def total(values: Array) -> float:
    return float(values.sum())


def dot(a: Array, b: Array) -> float:
    return float(np.dot(a, b))


def largest(values: Array) -> float:
    """The largest magnitude."""
    return float(max(values.max(initial=0.0), -values.min(initial=0.0)))
