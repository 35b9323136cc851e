"""The coarsest level, which is solved exactly."""

from math import prod

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from fem.direct import DirectSolver, Solve
from fem.types import Array, Indices


def band_size(shape: tuple[int, ...]) -> float:
    """The numbers in a banded factor of this grid's stiffness."""
    unknowns = len(shape) * prod(n + 1 for n in shape)
    return unknowns**2 / (max(shape) + 1)


class CoarsestLevel:
    """Turns the stencils of one grid into sparse matrices, and factorizes them."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        d, nodes = len(shape), tuple(n + 1 for n in shape)
        index = np.indices((*nodes, d, *(3,) * d, d)).reshape(2 * d + 2, -1)
        neighbour = index[:d] + index[d + 1 : -1] - 1
        inside = np.flatnonzero(((neighbour >= 0) & (nodes > neighbour.T).T).all(axis=0))
        row = np.ravel_multi_index((index[d, inside], *index[:d, inside]), (d, *nodes))
        column = np.ravel_multi_index((index[-1, inside], *neighbour[:, inside]), (d, *nodes))
        pattern = sp.csr_array((inside + 1.0, (row, column)))
        self.places = pattern.data.astype(np.intp) - 1
        self.solver = DirectSolver(pattern, narrow_order(nodes))

    def factorized(self, stencil: Array, dtype: DTypeLike) -> Solve:
        # The slight share keeps round-off from making a pivot negative.
        return self.solver.factorize(self.solver.grounded(stencil.ravel()[self.places], 1e-14), dtype)


def narrow_order(nodes: tuple[int, ...]) -> Indices:
    """The unknowns in the order with the narrowest band: longest axis slowest, components fastest."""
    d = len(nodes)
    axes = np.argsort(nodes, kind="stable")[::-1]
    return np.arange(d * prod(nodes)).reshape(d, *nodes).transpose(*(axes + 1), 0).ravel()
