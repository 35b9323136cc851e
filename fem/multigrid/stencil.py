"""Galerkin coarse operators P'KP, stored as stencils.

stencil[node..., i, neighbour..., j] couples component i of a node to component j of a neighbour, with
neighbour indices 0, 1, 2 along each axis. They are coarsened in double precision: rounding would
ground every node of the coarsest level by a spring, which a slender part feels.
"""

from itertools import product

import numpy as np
from numba import uint64
from numpy.lib.stride_tricks import sliding_window_view

from fem.box_element import corners
from fem.box_operator import Boxes
from fem.compiled import kernel
from fem.multigrid.transfer import coarser
from fem.threads import in_batches, split
from fem.types import Array, Field


def stencil_shape(shape: tuple[int, ...], components: int) -> tuple[int, ...]:
    return (*(n + 1 for n in shape), components, *(3,) * len(shape), components)


class StencilFromModuli:
    """A coarse node's stencil is linear in the moduli of the elements around it: one matrix product."""

    def __init__(self, boxes: Boxes, ratios: tuple[int, ...]) -> None:
        self.boxes, self.ratios, d = boxes, ratios, boxes.dimension
        origins = np.array(list(product(*(range(-ratio, ratio) for ratio in ratios))))
        neighbours = np.array(list(product((-1, 0, 1), repeat=d)))
        positions = (origins[:, None] + corners(d)) / ratios
        # hats[element, neighbour, corner]: the neighbour's shape function at the element's corner
        hats = np.clip(1 - abs(positions[:, None] - neighbours[:, None]), 0, 1).prod(axis=3)
        own = hats[:, len(neighbours) // 2]
        weights = np.einsum("ea,iajb,enb->einj", own, boxes.stiffness, hats, optimize=True)
        self.weights = weights.reshape(len(origins), -1)

    def __call__(self, modulus: Field) -> Array:
        margins = [(r, r + -n % r) for n, r in zip(self.boxes.shape, self.ratios, strict=True)]
        windows = sliding_window_view(np.pad(modulus.astype(float), margins), [2 * r for r in self.ratios])
        windows = windows[tuple(slice(None, None, r) for r in self.ratios)]
        stencil = np.empty(stencil_shape(coarser(self.boxes.shape, self.ratios), self.boxes.components))
        around, entries = self.weights.shape

        def fill(layers: slice) -> None:
            np.matmul(
                windows[layers].reshape(-1, around), self.weights, out=stencil[layers].reshape(-1, entries)
            )

        in_batches(fill, len(stencil), stencil[0].size, 3e-9)
        return stencil


def coarsened(stencil: Array, ratios: tuple[int, ...]) -> Array:
    """P'AP for a stencil A, one axis at a time."""
    d = len(ratios)
    for axis in np.flatnonzero(np.array(ratios) == 2):
        shape = list(stencil.shape)
        before, nodes, after = int(np.prod(shape[:axis])), shape[axis], int(np.prod(shape[d + 2 + axis :]))
        shape[axis] = nodes // 2 + 1
        fine, stencil = stencil.reshape(before, nodes, -1), np.zeros(shape)
        coarse = stencil.reshape(before, shape[axis], -1)
        split(_halve, shape[axis], 3e-9 * coarse.size / shape[axis], fine, after, coarse)
    return stencil


@kernel
def _halve(start: int, stop: int, fine: Array, stride: int, coarse: Array) -> None:
    """Coarsen the middle axis. Along the last, a node's three neighbours lie `stride` apart."""
    for line in range(fine.shape[0]):
        for node in range(start, stop):
            for shift in range(max(-1, -2 * node), min(2, fine.shape[1] - 2 * node)):
                source, target = fine[line, 2 * node + shift], coarse[line, node]
                for group in range(0, len(source), 3 * stride):
                    for t in range(group, group + stride):
                        left, own, right = uint64(t), uint64(t + stride), uint64(t + 2 * stride)
                        a, b, c = source[left], source[own], source[right]
                        # The row's weight (1 or 1/2) times each coarse hat at the row's three neighbours.
                        if shift == 0:
                            a, b, c = a / 2, a / 2 + b + c / 2, c / 2
                        elif shift < 0:
                            a, b, c = a / 2 + b / 4, b / 4 + c / 2, 0.0
                        else:
                            a, b, c = 0.0, a / 2 + b / 4, b / 4 + c / 2
                        target[left] += a
                        target[own] += b
                        target[right] += c
