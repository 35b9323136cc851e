"""The three kinds of level: matrix-free boxes, stencils, and the coarsest, which is solved exactly.

A smoothing level has two halves. `smooth_from_zero` improves u = 0 and leaves K u - load in `defect`;
`smooth` is its adjoint, which keeps the whole cycle symmetric, as conjugate gradients require.
"""

from itertools import product
from math import prod

import numpy as np
import scipy.sparse as sp
from numba import uint64
from numpy.typing import DTypeLike

from fem import vectors
from fem.box_operator import Boxes, BoxOperator
from fem.compiled import kernel
from fem.direct import DirectSolver, Solve
from fem.threads import split
from fem.types import Array, Field, Indices


def jacobi_damping(boxes: Boxes) -> float:
    """Jacobi converges for a damping below 2 / max eig(D^-1 K), and no element's eigenvalue is smaller."""
    size = boxes.dimension * 2**boxes.dimension
    k = boxes.stiffness.reshape(size, size)
    scale = 1 / np.sqrt(k.diagonal())
    return 1.95 / float(np.linalg.eigvalsh(k * np.outer(scale, scale))[-1])


class BoxLevel:
    """Damped Jacobi on a matrix-free grid. Its `supported` unknowns are on `springs`, or else held."""

    def __init__(
        self, operator: BoxOperator, damping: float, supported: Indices, springs: np.ndarray | None
    ) -> None:
        self.operator, self.supported = operator, supported
        boxes, dtype = operator.boxes, operator.modulus.dtype
        entries = boxes.stiffness[:, 0, :, 0].diagonal().astype(dtype)
        diagonal = np.outer(entries, operator.moduli_around_nodes()).ravel()
        self.springs = None if springs is None else springs.astype(dtype)
        if self.springs is None:
            diagonal[supported] = 0
        else:
            diagonal[supported] += self.springs
        self.relaxation = np.divide(damping, diagonal, out=diagonal, where=diagonal > 0)
        self.defect = np.empty_like(diagonal)

    def find_defect(self, u: Field, load: Field | None) -> Field:
        self.operator.defect(u, load, self.defect)
        if self.springs is None:
            self.defect[self.supported] = 0
        else:
            self.defect[self.supported] += self.springs * u[self.supported]
        return self.defect

    def smooth_from_zero(self, u: Field, load: Field) -> None:
        vectors.multiply(self.relaxation, load, u)
        self.find_defect(u, load)

    def smooth(self, u: Field, load: Field) -> None:
        if self.springs is None:
            u[self.supported] = 0  # the coarse correction does not know them
        vectors.subtract_product(u, self.relaxation, self.find_defect(u, load))


class StencilLevel:
    """Gauss-Seidel, on even layers and then on odd ones, so that threads cannot meet."""

    def __init__(self, stencil: Array, dtype: DTypeLike) -> None:
        d = stencil.shape[-1]
        nodes = stencil.shape[:d]
        self.rows, self.layers = stencil.reshape(d * prod(nodes), -1), nodes[0]
        # The neighbours along the last axis lie side by side, so a row is a few runs of 3 d numbers.
        steps = [d * prod(nodes[axis + 1 :]) for axis in range(d)]
        runs = [int(np.dot((*shift, -1), steps)) for shift in product((-1, 0, 1), repeat=d - 1)]
        self.runs, self.components = tuple(run - runs[0] for run in runs), tuple(range(d))
        self.padded = np.zeros(len(self.rows) - 2 * runs[0])
        self.u = self.padded[-runs[0] : runs[0]].reshape(-1, d).T
        self.defect = np.empty(len(self.rows), dtype)
        self.seconds = 4e-10 * stencil.size / self.layers

    def _pass(self, parity: int, mode: int, load: Field) -> None:
        count = (self.layers + 1 - parity) // 2
        shape = (self.layers, parity, mode, self.runs, self.components)
        split(_visit_rows, count, self.seconds, *shape, self.rows, self.padded, load, self.defect)

    def smooth_from_zero(self, u: Field, load: Field) -> None:
        self.u[:] = 0
        for parity, mode in ((0, FORWARD), (1, FORWARD), (0, DEFECT), (1, DEFECT)):
            self._pass(parity, mode, load)
        u.reshape(self.u.shape)[:] = self.u

    def smooth(self, u: Field, load: Field) -> None:
        self.u[:] = u.reshape(self.u.shape)
        self._pass(1, BACKWARD, load)
        self._pass(0, BACKWARD, load)
        u.reshape(self.u.shape)[:] = self.u


FORWARD, BACKWARD, DEFECT = 0, 1, 2


@kernel
def _visit_rows(
    start: int,
    stop: int,
    layers: int,
    parity: int,
    mode: int,
    runs: tuple[int, ...],
    components: tuple[int, ...],
    rows: Array,
    u: Array,
    load: Field,
    defect: Field,
) -> None:
    """Relax, or find the defect of, each row in every other layer. Tuples fix the loops' lengths."""
    d = len(components)
    nodes, margin, per_layer = len(rows) // d, runs[len(runs) // 2] + d, len(rows) // layers
    for pair in range(start, stop):
        first = (2 * pair + parity) * per_layer
        for count in range(per_layer):
            row = first + (per_layer - 1 - count if mode == BACKWARD else count)
            node, component = uint64(row) // uint64(d), uint64(row) % uint64(d)
            at = component * uint64(nodes) + node
            excess = -np.float64(load[at])
            for run in range(len(runs)):
                begin = node * uint64(d) + uint64(runs[run])
                for t in range(3 * d):
                    excess += rows[uint64(row), 3 * d * run + t] * u[begin + uint64(t)]
            diagonal = rows[uint64(row), uint64(3**d // 2 * d) + component]
            if mode == DEFECT:
                defect[at] = excess
            elif diagonal > 0:
                u[uint64(margin + row)] -= excess * (1 / diagonal)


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

    def factorized(self, stencil: Array) -> Solve:
        # The slight share keeps round-off from making a pivot negative.
        return self.solver.factorize(self.solver.grounded(stencil.ravel()[self.places], 1e-14))


def narrow_order(nodes: tuple[int, ...]) -> Indices:
    """The unknowns in the order with the narrowest band: longest axis slowest, components fastest."""
    d = len(nodes)
    axes = np.argsort(nodes, kind="stable")[::-1]
    return np.arange(d * prod(nodes)).reshape(d, *nodes).transpose(*(axes + 1), 0).ravel()
