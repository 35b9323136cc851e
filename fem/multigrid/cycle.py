"""The hierarchy of grids, and one cycle through it.

The first coarsening averages the moduli, so that level is matrix-free like the finest: a Galerkin stencil
there would take more memory than everything else together. Below it the operators are Galerkin stencils,
which keep the gaps between thin members open where further averaging would fill them.

A level smooths in two halves. `smooth_from_zero` improves u = 0 and leaves K u - load in `defect`;
`smooth` is its adjoint, which keeps the whole cycle symmetric, as conjugate gradients require.
"""

from functools import reduce
from itertools import product
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from fem.box_element import box_stiffness
from fem.box_operator import Boxes, BoxOperator
from fem.material import Medium
from fem.model import NO_SPRINGS, Springs
from fem.multigrid.coarsest import CoarsestLevel, band_size, band_width
from fem.multigrid.gauss_seidel import StencilLevel
from fem.multigrid.jacobi import BoxLevel, jacobi_damping
from fem.multigrid.stencil import StencilFromModuli, coarsened
from fem.multigrid.supports import SupportSprings
from fem.multigrid.transfer import Transfer, coarser
from fem.types import Array, Field, Indices

SPRING = 8.0  # a support's spring, in diagonal entries of K
# Operations for the coarsest factor, for each square root of the fine elements. A finer coarsest level saves
# steps once a design has thin members; but it is serial, so its share must fall as the grid grows.
COARSEST_WORK = {2: 2e4, 3: 1e6}


def _ratios(shape: tuple[int, ...], spacing: Array) -> tuple[int, ...]:
    """Halve the axes with the shortest edges only: a point smoother does nothing along a long edge."""
    shortest = min((h for n, h in zip(shape, spacing, strict=True) if n > 1), default=0.0)
    return tuple(2 if n > 1 and h < 1.45 * shortest else 1 for n, h in zip(shape, spacing, strict=True))


class Hierarchy:
    """All that depends on the grid and its supports, but not on the design."""

    def __init__(
        self,
        shape: tuple[int, ...],
        spacing: Array,
        material: Medium,
        fixed: Indices,
        springs: Springs = NO_SPRINGS,
    ) -> None:
        self.fixed, self.springs, c = fixed, springs, material.components(len(shape))
        shapes, spacings, self.ratios = [shape], [spacing], []
        affordable = max(COARSEST_WORK[len(shape)] * prod(shape) ** 0.5, 1e5)
        while len(shapes) == 1 or band_size(shapes[-1], c) * band_width(shapes[-1], c) > affordable:
            self.ratios.append(_ratios(shapes[-1], spacings[-1]))
            shapes.append(coarser(shapes[-1], self.ratios[-1]))
            spacings.append(spacings[-1] * self.ratios[-1])
        self.transfers = [Transfer(*each) for each in zip(shapes, self.ratios, strict=False)]
        totals = [tuple(np.rint(h / spacing).astype(int).tolist()) for h in spacings]
        self.box_levels = 1
        while self.box_levels < len(self.ratios) and prod(totals[self.box_levels - 1]) < 2 ** len(shape):
            self.box_levels += 1

        # Single precision needs numbers near 1, whatever the user's units.
        self.unit = float(box_stiffness(spacing, material).max())
        self.boxes = [
            Boxes(shapes[level], box_stiffness(spacings[level], material) / self.unit)
            for level in range(self.box_levels)
        ]
        self.dampings = [jacobi_damping(boxes) for boxes in self.boxes]
        nodes = [tuple(n + 1 for n in each) for each in shapes]
        grounded = np.r_[fixed, springs.unknowns]
        coarse = [
            SupportSprings(grounded, nodes[0], nodes[i], totals[i], c) for i in range(1, self.box_levels + 1)
        ]
        self.lumped_springs = []
        for spring, unknown, weight in (each.lumped() for each in coarse[:-1]):
            self.lumped_springs.append((spring, weight, *np.unique(unknown, return_inverse=True)))
        self.stencil_springs = coarse[-1].in_stencil()
        self.first_stencil = StencilFromModuli(self.boxes[-1], self.ratios[self.box_levels - 1])
        self.coarsest = CoarsestLevel(shapes[-1], c)


class Cycle:
    """An approximate inverse of the stiffness for one design, divided by `unit`."""

    def __init__(
        self, hierarchy: Hierarchy, modulus: Array, dtype: DTypeLike, blocks: Indices | None = None
    ) -> None:
        h, stiffest = hierarchy, float(modulus.max())
        self.transfers, self.unit = h.transfers, h.unit * stiffest
        operator = BoxOperator(h.boxes[0], modulus, dtype, 1 / stiffest, blocks)
        own = Springs(h.springs.unknowns, h.springs.stiffness / self.unit)
        self.finest = BoxLevel(operator, h.dampings[0], h.fixed, own)
        self.levels: list[BoxLevel | StencilLevel] = [self.finest]

        component, node = np.divmod(h.fixed, h.boxes[0].nodes)
        around = operator.modulus[node[:, None] - h.boxes[0].corner_steps].sum(axis=1)
        springs = np.r_[SPRING * around * h.boxes[0].stiffness[component, 0, component, 0], own.stiffness]
        for depth, (spring, weight, unknowns, slot) in enumerate(h.lumped_springs, 1):
            operator = BoxOperator(h.boxes[depth], _averaged(operator, h.ratios[depth - 1]), dtype)
            lumped = Springs(unknowns, np.bincount(slot, springs[spring] * weight))
            self.levels.append(BoxLevel(operator, h.dampings[depth], h.fixed[:0], lumped))

        stencil = h.first_stencil(operator.boxes.elements_of(operator.modulus))
        spring, place, weight = h.stencil_springs
        np.add.at(stencil.ravel(), place, springs[spring] * weight)
        for ratios in h.ratios[h.box_levels :]:
            self.levels.append(StencilLevel(stencil, dtype))
            stencil = coarsened(stencil, ratios)
        self.solve_coarsest = h.coarsest.factorized(stencil, dtype)
        sizes = [len(level.defect) for level in self.levels[1:]] + [h.coarsest.size]
        self.coarse_vectors = [np.zeros((2, size), dtype) for size in sizes]

    def __call__(self, load: Field, u: Field, depth: int = 0) -> None:
        """u = approximately K^-1 load, on the level at this depth."""
        if depth == len(self.levels):
            u[:] = self.solve_coarsest(load)
            return
        level, transfer = self.levels[depth], self.transfers[depth]
        coarse_load, coarse_u = self.coarse_vectors[depth]
        level.smooth_from_zero(u, load)
        transfer.restrict(level.defect, coarse_load)
        self(coarse_load, coarse_u, depth + 1)
        transfer.subtract_interpolated(coarse_u, u)
        level.smooth(u, load)


def _averaged(operator: BoxOperator, ratios: tuple[int, ...]) -> Field:
    """Each coarse element's mean modulus. A child beyond the boundary reads the operator's zero there."""
    modulus = operator.modulus.reshape(operator.boxes.node_shape)
    counts = coarser(operator.boxes.shape, ratios)
    children = product(*([slice(i, n * r, r) for i in range(r)] for n, r in zip(counts, ratios, strict=True)))
    return reduce(np.add, (modulus[child] for child in children)) / prod(ratios)
