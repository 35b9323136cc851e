"""Linear interpolation between a grid and the next coarser one, and its transpose.

Each axis is halved or kept. An odd element count gains one coarse node beyond the boundary.
"""

from typing import Any

import numpy as np
from numba import uint64

from fem.compiled import inlined, kernel
from fem.threads import split
from fem.types import Field

Triple = tuple[int, int, int]
SECONDS = 5e-10  # for one fine unknown


def coarser(shape: tuple[int, ...], ratios: tuple[int, ...]) -> tuple[int, ...]:
    """The element counts after coarsening."""
    return tuple(-(-n // ratio) for n, ratio in zip(shape, ratios, strict=True))


class Transfer:
    def __init__(self, shape: tuple[int, ...], ratios: tuple[int, ...]) -> None:
        def in_three(values: Any) -> Triple:  # a 2D grid is one node deep along the middle axis
            return (values[0], values[1] if len(values) == 3 else 1, values[-1])

        fine, coarse = [n + 1 for n in shape], [n + 1 for n in coarser(shape, ratios)]
        self._shapes = (in_three(fine), in_three(coarse), in_three(ratios))

    def restrict(self, fine: Field, coarse: Field) -> None:
        """coarse = P' fine"""
        layers = self._shapes[1][0]
        split(_restrict, layers, SECONDS * len(fine) / layers, fine, coarse, *self._shapes)

    def subtract_interpolated(self, coarse: Field, fine: Field) -> None:
        """fine -= P coarse"""
        layers = self._shapes[0][0]
        split(_subtract_interpolated, layers, SECONDS * len(fine) / layers, coarse, fine, *self._shapes)


@inlined
def _collect(source: Field, at: int, i: int, count: int, ratio: int, length: int, out: Field) -> None:
    """out = the slices of `source` around coarse node i, weighted 1/2, 1, 1/2 where they exist."""
    centre, half, none = ratio * i, np.float32(0.5 * (ratio - 1)), np.float32(0)
    a, wa = (centre - 1, half) if centre > 0 else (0, none)
    b, wb = (centre, np.float32(1)) if centre < count else (0, none)
    c, wc = (centre + 1, half) if centre + 1 < count else (0, none)
    a, b, c = at + a * length, at + b * length, at + c * length
    for t in range(length):
        out[t] = wa * source[uint64(a + t)] + wb * source[uint64(b + t)] + wc * source[uint64(c + t)]


@kernel
def _restrict(
    start: int, stop: int, fine: Field, coarse: Field, shape: Triple, coarse_shape: Triple, ratios: Triple
) -> None:
    (nx, ny, nz), (mx, my, mz), half = shape, coarse_shape, np.float32(0.5)
    layer, padded_row = np.empty(ny * nz, fine.dtype), np.zeros(nz + 3, fine.dtype)
    row = padded_row[1:]
    for component in range(len(fine) // (nx * ny * nz)):
        for i in range(start, stop):
            _collect(fine, component * nx * ny * nz, i, nx, ratios[0], ny * nz, layer)
            for j in range(my):
                _collect(layer, np.int64(0), j, ny, ratios[1], nz, row)
                at = ((component * mx + i) * my + j) * mz
                if ratios[2] == 1:
                    for k in range(mz):
                        coarse[uint64(at + k)] = row[k]
                else:
                    for k in range(mz):
                        beside = padded_row[uint64(2 * k)] + padded_row[uint64(2 * k + 2)]
                        coarse[uint64(at + k)] = padded_row[uint64(2 * k + 1)] + half * beside


@inlined
def _expand_layer(
    coarse: Field, at: int, shape: Triple, coarse_shape: Triple, ratios: Triple, out: Field
) -> None:
    """out = the coarse layer that starts at `at`, interpolated along its two axes."""
    (_, ny, nz), (_, my, mz), half = shape, coarse_shape, np.float32(0.5)
    for j in range(my):
        source, target = at + j * mz, ratios[1] * j * nz
        if ratios[2] == 1:
            for k in range(nz):
                out[uint64(target + k)] = coarse[uint64(source + k)]
        else:
            for k in range(nz // 2):
                here = coarse[uint64(source + k)]
                out[uint64(target + 2 * k)] = here
                out[uint64(target + 2 * k + 1)] = half * (here + coarse[uint64(source + k + 1)])
            if nz % 2:
                out[uint64(target + nz - 1)] = coarse[uint64(source + mz - 1)]
    if ratios[1] == 2:
        for between in range(nz, ny * nz, 2 * nz):
            for k in range(between, between + nz):
                out[uint64(k)] = half * (out[uint64(k - nz)] + out[uint64(k + nz)])


@kernel
def _subtract_interpolated(
    start: int, stop: int, coarse: Field, fine: Field, shape: Triple, coarse_shape: Triple, ratios: Triple
) -> None:
    (nx, ny, nz), (mx, my, mz), half = shape, coarse_shape, np.float32(0.5)
    below, above = np.empty((ny + 1) * nz, fine.dtype), np.empty((ny + 1) * nz, fine.dtype)
    for component in range(len(fine) // (nx * ny * nz)):
        expanded = start // ratios[0] - 1  # the coarse layer held in `above`
        for i in range(start, stop):
            while expanded * ratios[0] < i:
                below, above, expanded = above, below, expanded + 1
                _expand_layer(
                    coarse, (component * mx + expanded) * my * mz, shape, coarse_shape, ratios, above
                )
            other = above if i % ratios[0] == 0 else below
            at = (component * nx + i) * ny * nz
            for t in range(ny * nz):
                fine[uint64(at + t)] -= half * (above[t] + other[t])
