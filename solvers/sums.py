"""Every reduction over the design variables, and every way of sharing them out.

A design that is split across threads or processes changes only this file.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from solvers.problem import Array

BLOCK = 32_768  # entries for which a formula's temporaries stay in the cache
Split = Callable[..., list[Any]]  # with the arguments and the result of `in_parts`

_split: ContextVar[Split | None] = ContextVar("split", default=None)


@contextmanager
def shared_out(split: Split) -> Iterator[None]:
    """Let the caller's threads do the work on the variables."""
    token = _split.set(split)
    try:
        yield
    finally:
        _split.reset(token)


def in_parts(task: Callable[..., Any], count: int, seconds_each: float, *arguments: Any) -> list[Any]:
    """The results of task(start, stop, *arguments) on parts of range(count)."""
    split = _split.get()
    return split(task, count, seconds_each, *arguments) if split else [task(0, count, *arguments)]


def in_blocks(formula: Callable[..., Any], *arrays: np.ndarray) -> list[Any]:
    """The results of a NumPy formula on matching blocks of the arrays' last axis."""

    def part(start: int, stop: int) -> list[Any]:
        blocks = (slice(i, min(i + BLOCK, stop)) for i in range(start, stop, BLOCK))
        return [formula(*(array[..., block] for array in arrays)) for block in blocks]

    return [each for results in in_parts(part, arrays[0].shape[-1], 1e-9) for each in results]


def entrywise(formula: Callable[..., Array], *arrays: np.ndarray) -> Array:
    """formula(*arrays), for one that treats each entry alone."""
    out = np.empty(arrays[0].shape)
    in_blocks(lambda target, *blocks: np.copyto(target, formula(*blocks)), out, *arrays)
    return out


def total(values: Array) -> float:
    return float(values.sum())


def dot(a: Array, b: Array) -> float:
    return float(np.dot(a, b) if len(a) <= BLOCK else sum(in_blocks(np.dot, a, b)))


def extremes(values: Array) -> tuple[float, float]:
    """The least and the greatest of the values and zero."""
    lows, highs = zip((0.0, 0.0), *in_blocks(lambda v: (v.min(), v.max()), values), strict=True)
    return float(np.min(lows)), float(np.max(highs))


def largest(values: Array) -> float:
    """The largest magnitude."""
    low, high = extremes(np.ravel(values))
    return max(high, -low)
