"""The vector operations of the iterative solver: fused, threaded, and summed in double precision."""

from typing import Any

import numpy as np
from numba import uint64

from fem.compiled import kernel
from fem.threads import split
from fem.types import Field

SECONDS = 3e-10  # for one entry


def dot(a: Field, b: Field) -> float:
    return sum(split(_dot, len(a), SECONDS, a, b))


def multiply(a: Field, b: Field, out: Field) -> None:
    split(_multiply, len(a), SECONDS, a, b, out)


def subtract_product(u: Field, a: Field, b: Field) -> None:
    """u -= a b"""
    split(_subtract_product, len(u), SECONDS, u, a, b)


def turn(p: Field, beta: float, z: Field) -> None:
    """p = z + beta p"""
    split(_turn, len(p), SECONDS, p, p.dtype.type(beta), z)


def advance(u: Field, step: float, p: Field, r: Field, alpha: float, q: Field) -> None:
    """u += step p, and r -= alpha q"""
    split(_advance, len(u), 3 * SECONDS, u, step, p, r, r.dtype.type(alpha), q)


@kernel
def _dot(start: int, stop: int, a: Field, b: Field) -> float:
    total = 0.0
    for i in range(start, stop):
        total += np.float64(a[uint64(i)]) * np.float64(b[uint64(i)])
    return total


@kernel
def _multiply(start: int, stop: int, a: Field, b: Field, out: Field) -> None:
    for i in range(start, stop):
        out[uint64(i)] = a[uint64(i)] * b[uint64(i)]


@kernel
def _subtract_product(start: int, stop: int, u: Field, a: Field, b: Field) -> None:
    for i in range(start, stop):
        u[uint64(i)] -= a[uint64(i)] * b[uint64(i)]


@kernel
def _turn(start: int, stop: int, p: Field, beta: Any, z: Field) -> None:
    for i in range(start, stop):
        p[uint64(i)] = z[uint64(i)] + beta * p[uint64(i)]


@kernel
def _advance(start: int, stop: int, u: Field, step: float, p: Field, r: Field, alpha: Any, q: Field) -> None:
    for i in range(start, stop):
        u[uint64(i)] += step * p[uint64(i)]
        r[uint64(i)] -= alpha * q[uint64(i)]
