"""Threads for kernels that release the GIL.

A kernel takes (start, stop, ...) and is compiled once, as serial code. That compiles several times quicker
than Numba's `parallel=True`, needs no OpenMP library, survives a fork, and never spins on a busy core.
A range is always cut at the same places, so runs with the same thread count give identical results.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

LEAST_SECONDS = 8e-5  # of work, to pay for waking a thread

_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
_workers: list[threading.Thread] = []
_chosen: ContextVar[int | None] = ContextVar("threads", default=None)


@cache
def _available() -> int:
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal() and int(value):
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    return _chosen.get() or _available()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries that are loaded)

    return ThreadpoolController()


@contextmanager
def use_threads(count: int | None = None) -> Iterator[None]:
    """Run on `count` threads (default: every core), with BLAS held to one so that it does not compete."""
    token = _chosen.set(count or _chosen.get())
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _chosen.reset(token)


def split(task: Callable[..., T], count: int, seconds_each: float, *arguments: Any) -> list[T]:
    """Call task(start, stop, *arguments) on parts of range(count), on as many threads as pay."""
    parts = min(thread_count(), count, int(count * seconds_each / LEAST_SECONDS))
    if parts <= 1:
        return [task(0, count, *arguments)]
    results: list[Any] = [None] * parts
    finished: SimpleQueue[Exception | None] = SimpleQueue()

    def job(part: int) -> Callable[[], None]:
        def run() -> None:
            try:
                results[part] = task(count * part // parts, count * (part + 1) // parts, *arguments)
            except Exception as error:
                finished.put(error)
            else:
                finished.put(None)

        return run

    while len(_workers) < parts - 1:
        _workers.append(threading.Thread(target=_work, daemon=True, name="fem"))
        _workers[-1].start()
    for part in range(1, parts):
        _jobs.put(job(part))
    job(0)()
    with suppress(Empty):  # rather than wait for a worker that has no core, do its part
        while True:
            _jobs.get_nowait()()
    for error in [finished.get() for _ in range(parts)]:
        if error:
            raise error
    return results


def by_layers(operation: Callable[..., Any], *arrays: Any) -> None:
    """Do a NumPy operation that works in place on matching parts of the arrays' first axis."""

    def part(start: int, stop: int) -> None:
        operation(*(array[start:stop] for array in arrays))

    split(part, len(arrays[0]), 1e-9 * arrays[0][0].size)


def _work() -> None:
    while True:
        _jobs.get()()


def _forget_workers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
