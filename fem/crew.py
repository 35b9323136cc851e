"""The worker threads behind `threads.split`.

A job lasts about a millisecond, and waking a sleeping core can take as long. So a thread that waits keeps
its core awake for a moment, and the workers stay off the caller's core, onto which a scheduler likes to
pack them. The queues alone decide what is done; the counters only tell a spinning thread when to look.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import perf_counter
from typing import Any

import numpy as np
from numba import int64
from numba.extending import intrinsic

from fem.compiled import kernel
from fem.types import Indices

PATIENCE = 400_000  # turns of about 7 ns for which a waiting thread spins
HEAD_START = 1_500  # turns in which the caller enters its own kernel, and so frees the GIL
LATE = 1e-3  # seconds of waiting, beyond the length of a job, that show a worker to have lost its core

_present_core = (
    getattr(ctypes.PyDLL(None), "sched_getcpu", None) if hasattr(os, "sched_setaffinity") else None
)


class Crew:
    def __init__(self) -> None:
        self.dismiss()

    def dismiss(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._workers: list[threading.Thread] = []
        self._posted, self._done, self._unheard = np.zeros((3, 16), np.int64)  # each in its own cache line
        self._callers_core, self._patience, self._alone_until = -1, 0, 0.0

    def run(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        """The tasks' results. The caller does the first, and any that no worker has begun by then."""
        if perf_counter() < self._alone_until:
            return [task() for task in tasks]
        results: list[Any] = [None] * len(tasks)
        finished: SimpleQueue[Exception | None] = SimpleQueue()

        def job(number: int) -> Callable[[], None]:
            def run() -> None:
                try:
                    results[number] = tasks[number]()
                except Exception as error:
                    finished.put(error)
                else:
                    finished.put(None)

            return run

        self._hire(len(tasks) - 1)
        for number in range(1, len(tasks)):
            self._jobs.put(job(number))
        self._posted[0] += 1
        began = perf_counter()
        job(0)()
        self._empty_the_queue()
        idle_from, seen = perf_counter(), self._done[0]
        while finished.qsize() < len(tasks) and _wait(self._unheard, self._done, seen, self._patience, 0):
            seen = self._done[0]
        errors = [finished.get() for _ in tasks]
        # Where other programs take the cores, waiting for a worker costs more than doing its job.
        if (lost := perf_counter() - idle_from - (idle_from - began)) > LATE:
            self._alone_until = perf_counter() + min(5 * lost, 0.1)
        for error in filter(None, errors):
            raise error
        return results

    def _hire(self, count: int) -> None:
        while len(self._workers) < count:
            _wait(self._unheard, self._done, 0, 0, 0)  # compiled here, and not by two threads at once
            self._workers.append(threading.Thread(target=self._work, daemon=True, name="fem"))
            self._workers[-1].start()
            self._callers_core, self._patience = -1, PATIENCE * (len(self._workers) < (os.cpu_count() or 1))
        if _present_core and (core := _present_core()) != self._callers_core:
            self._callers_core, others = core, os.sched_getaffinity(0) - {core}
            self._patience = PATIENCE * (len(self._workers) <= len(others))
            with suppress(OSError):
                for worker in self._workers:
                    os.sched_setaffinity(worker.native_id or 0, others or {core})

    def _empty_the_queue(self) -> None:
        with suppress(Empty):
            while True:
                self._jobs.get_nowait()()

    def _work(self) -> None:
        while True:
            seen = self._posted[0]
            self._empty_the_queue()
            if not _wait(self._done, self._posted, seen, self._patience, HEAD_START):
                self._jobs.get()()


def _atomic_load(_: Any, counter: Any) -> Any:
    """counter[0], read afresh each time."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return int64(counter), build


_read: Any = intrinsic(_atomic_load)


@kernel
def _wait(bell: Indices, counter: Indices, seen: int, turns: int, turns_after: int) -> bool:
    """Ring `bell` now that the GIL is free, and say whether `counter` leaves the value `seen` in time."""
    bell[0] += 1
    idle, moved = float(seen), False
    while turns > 0:
        idle, turns = np.sqrt(idle + 2), turns - 1  # slow arithmetic leaves a shared core's units free
        if not moved and _read(counter) != seen:
            moved, turns = True, turns_after
    return moved and idle > 0


crew = Crew()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=crew.dismiss)
