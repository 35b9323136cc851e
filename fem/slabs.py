"""A grid cut across x into one slab for each process. One process holds one slab, and exchanges nothing.

Each element belongs to one slab, and neighbours share a plane of nodes. On that plane both hold the same
displacements, but each holds only a share of every force. So K u, the transfers between levels and f'u need
no neighbour's values: their shares simply add up. Only a smoother needs the whole force, from `average`.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

IMBALANCE = 1.07  # the most that a slab may exceed its even share, for cuts that more levels can keep


class Ranks:
    """The processes that share a grid; this class is one alone. All must make the same calls in turn."""

    rank, count = 0, 1

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in rank order."""
        return [value]

    def exchange(self, parcels: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Send an array to each of some ranks, and receive one of the same shape from each."""
        return parcels

    def total(self, value: Any) -> Any:
        """Added in rank order, so that all get the same bits and take the same branches."""
        return sum(self.gather(value))


class MpiRanks(Ranks):
    def __init__(self, communicator: Any) -> None:
        self.communicator, self.rank, self.count = communicator, communicator.rank, communicator.size

    def gather(self, value: Any) -> list[Any]:
        return list(self.communicator.allgather(value))

    def exchange(self, parcels: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        sent = {rank: np.ascontiguousarray(parcel) for rank, parcel in parcels.items()}
        received = {rank: np.empty_like(parcel) for rank, parcel in sent.items()}
        requests = [self.communicator.Irecv(parcel, rank) for rank, parcel in received.items()]
        requests += [self.communicator.Isend(parcel, rank) for rank, parcel in sent.items()]
        for request in requests:
            request.Wait()
        return received


ALONE = Ranks()


@dataclass(frozen=True)
class Slab:
    cuts: tuple[int, ...]  # the first layer of elements of each rank, and the number of layers
    ranks: Ranks = ALONE

    @property
    def first(self) -> int:
        return self.cuts[self.ranks.rank]

    @property
    def last(self) -> int:
        """The last plane of nodes, which is one beyond the last layer of elements."""
        return self.cuts[self.ranks.rank + 1]

    @property
    def shared(self) -> dict[int, int]:
        """For each neighbouring rank, which of this slab's planes it shares."""
        planes = {self.ranks.rank - 1: 0, self.ranks.rank + 1: self.last - self.first}
        return {rank: plane for rank, plane in planes.items() if 0 <= rank < self.ranks.count}

    def part_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """This slab's element counts, from those of the whole grid."""
        return (self.last - self.first, *shape[1:])

    def coarser(self, ratio: int) -> "Slab":
        return Slab(tuple(-(-cut // ratio) for cut in self.cuts), self.ranks)

    def planes(self, vector: np.ndarray, components: int) -> dict[int, np.ndarray]:
        """Views [component, node] of the shared planes of a field or a flat vector, by neighbour."""
        return {
            rank: vector.reshape(components, self.last - self.first + 1, -1)[:, plane]
            for rank, plane in self.shared.items()
        }

    def average(self, shares: dict[int, np.ndarray]) -> None:
        """Make both neighbours' shares equal, in place. Each is then half of the whole."""
        for rank, theirs in self.ranks.exchange(shares).items():
            shares[rank][...] = (shares[rank] + theirs) / 2

    def assembled(self, shares: np.ndarray) -> np.ndarray:
        """The whole grid's values from every slab's shares, whose first axis runs over the planes."""
        if self.ranks.count == 1:
            return shares
        whole = np.zeros((self.cuts[-1] + 1, *shares.shape[1:]), shares.dtype)
        for first, part in zip(self.cuts, self.ranks.gather(shares), strict=False):
            whole[first : first + len(part)] += part
        return whole


UNCUT = Slab((0, 0))  # for whatever asks only about neighbours


def even_cuts(layers: int, count: int, steps: list[int]) -> tuple[int, ...]:
    """Cuts for up to `count` slabs, at multiples of the largest of the rising `steps` that is fair."""
    count = min(count, -(-layers // steps[0]))

    def cuts_at(step: int) -> tuple[int, ...]:
        units = -(-layers // step)
        return tuple(min(units * rank // count * step, layers) for rank in range(count + 1))

    def thicknesses(step: int) -> list[int]:
        return [last - first for first, last in pairwise(cuts_at(step))]

    allowed = max(IMBALANCE * layers / count, *thicknesses(steps[0]))
    return cuts_at(max(step for step in steps if all(0 < each <= allowed for each in thicknesses(step))))
