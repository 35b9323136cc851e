"""Ranks that talk through MPI, and stop waiting when one of them has failed.

No call blocks inside MPI. So a waiting rank can hear an alarm, handle a signal, and let go of its core.
"""

import os
import pickle
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fem.slabs import Ranks

SLOT = 128  # bytes from each rank in the first round of a gather, which is the only one for a few numbers
BRISK = 0.05  # seconds of waiting, after which a rank starts to nap
HEED = 0.5  # seconds for which an exchange may still end after an alarm

_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


class RankFailed(BaseException):
    """Another rank has given up. This is no `Exception`, so that nothing tries to carry on."""


class MpiRanks(Ranks):
    def __init__(self, communicator: Any, alarmed: Callable[[], bool] = lambda: False) -> None:
        self.communicator, self.rank, self.count = communicator, communicator.rank, communicator.size
        self.alarmed = alarmed
        self.unfinished: list[Any] = []  # requests, with the buffers that MPI may still write to

    def gather(self, value: Any) -> list[Any]:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        slot, slots = (len(data).to_bytes(8) + data[: SLOT - 8]).ljust(SLOT), bytearray(SLOT * self.count)
        self.complete([self.communicator.Iallgather(slot, slots)], slot, slots)
        starts = list(range(8, len(slots), SLOT))
        sizes = [int.from_bytes(slots[start - 8 : start]) for start in starts]
        if max(sizes) > SLOT - 8:
            starts, slots = np.cumsum([0, *sizes[:-1]]).tolist(), bytearray(sum(sizes))
            self.complete([self.communicator.Iallgatherv(data, [slots, (sizes, starts)])], data, slots)
        view = memoryview(slots)
        return [pickle.loads(view[start : start + size]) for start, size in zip(starts, sizes, strict=True)]

    def exchange(self, parcels: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        sent = {rank: np.ascontiguousarray(parcel) for rank, parcel in parcels.items()}
        received = {rank: np.empty_like(parcel) for rank, parcel in sent.items()}
        requests = [self.communicator.Irecv(parcel, rank) for rank, parcel in received.items()]
        requests += [self.communicator.Isend(parcel, rank) for rank, parcel in sent.items()]
        self.complete(requests, sent, received)
        return received

    def complete(self, requests: list[Any], *buffers: Any) -> None:
        self.unfinished.append((requests, buffers))
        if not waited(requests, self.alarmed) and not waited(requests, after(HEED)):
            raise RankFailed
        self.unfinished.pop()


def waited(requests: list[Any], give_up: Callable[[], bool]) -> bool:
    """Whether the requests have ended. A long wait is mostly sleep, with a millisecond of polling between."""
    began = awake = time.perf_counter()
    while requests and not type(requests[0]).Testall(requests):
        if (now := time.perf_counter()) < max(began + BRISK, awake + 1e-3):
            _give_way()
        elif give_up():
            return False
        else:
            time.sleep(min((now - began) / 50, 0.05))
            awake = time.perf_counter()
    return True


def after(seconds: float) -> Callable[[], bool]:
    end = time.monotonic() + seconds
    return lambda: time.monotonic() > end
