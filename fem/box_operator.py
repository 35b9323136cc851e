"""The stiffness of a grid of equal boxes, as an operator with no matrix.

Vectors are flat: all x components in node order, then all y components, and so on.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from fem import box_kernels
from fem.box_element import corners, modal_stiffness
from fem.threads import split
from fem.types import Array, Field, Indices

SECONDS = {2: 2e-9, 3: 6e-9}  # for one element


@dataclass(frozen=True, eq=False)
class Boxes:
    """A number of equal elements along each axis, and the stiffness of one at unit modulus."""

    shape: tuple[int, ...]
    stiffness: Array  # [component, corner, component, corner]

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @cached_property
    def node_shape(self) -> tuple[int, ...]:
        return tuple(n + 1 for n in self.shape)

    @cached_property
    def nodes(self) -> int:
        return prod(self.node_shape)

    @cached_property
    def corner_steps(self) -> Indices:
        """From an element's number to the numbers of its corner nodes."""
        return np.ravel_multi_index(tuple(corners(self.dimension).T), self.node_shape)

    @cached_property
    def edges(self) -> Indices:
        return self.corner_steps[::2].copy()

    @cached_property
    def modal(self) -> Array:
        return modal_stiffness(self.stiffness).ravel()

    def elements_of(self, at_nodes: np.ndarray) -> np.ndarray:
        """A view of the entries that belong to elements, in an array with one entry for each node."""
        return at_nodes.reshape(self.node_shape)[(slice(-1),) * self.dimension]

    def energies(self, displacements: Array) -> Array:
        """Each element's u'ku at unit modulus, summed over the rows of `displacements`."""
        kernel = box_kernels.add_box_energies if self.dimension == 3 else box_kernels.add_rectangle_energies
        energy = np.zeros(self.nodes)
        for u in displacements:
            split(kernel, self.nodes, SECONDS[self.dimension], u.ravel(), self.modal, self.edges, energy)
        return self.elements_of(energy).ravel()


class BoxOperator:
    """K = sum of modulus_e k over the elements, with no supports, in the precision asked for."""

    def __init__(self, boxes: Boxes, modulus: Field, dtype: DTypeLike, factor: float = 1.0) -> None:
        self.boxes = boxes
        self.modulus = np.zeros(boxes.nodes, dtype)
        np.multiply(modulus.reshape(boxes.shape), factor, out=boxes.elements_of(self.modulus))
        self._modal = boxes.modal.astype(dtype)
        self._no_load = np.zeros(0, dtype)
        self._kernel = box_kernels.box_defect if boxes.dimension == 3 else box_kernels.rectangle_defect
        self._seconds = SECONDS[boxes.dimension] * self.modulus.itemsize / 4

    def defect(self, u: Field, load: Field | None, out: Field) -> None:
        """out = K u - load"""
        arguments = (u, self._no_load if load is None else load, self.modulus, self._modal, self.boxes.edges)
        split(self._kernel, self.boxes.nodes, self._seconds, *arguments, out)

    def moduli_around_nodes(self) -> Field:
        """The sum over each node's elements. Times k's diagonal entry, it is the diagonal of K."""
        around = self.modulus.copy()
        for axis in range(self.boxes.dimension):
            step = self.boxes.corner_steps[2**axis]
            around[step:] = around[step:] + around[:-step]
        return around
