"""Smoothed aggregation, from PyAMG, as a preconditioner for meshes that have no coarser grid."""

import numpy as np
import pyamg
import scipy.sparse as sp

from fem.types import Array, Field


class AlgebraicCycle:
    def __init__(self, matrix: sp.bsr_array, modes: Array) -> None:
        self.unit = 1.0
        self.matrix = matrix
        self.defect = np.zeros(matrix.shape[0])
        self.cycle = pyamg.smoothed_aggregation_solver(
            matrix, modes, improve_candidates=None, max_coarse=200, coarse_solver="splu"
        ).aspreconditioner()

    @property
    def finest(self) -> "AlgebraicCycle":
        return self

    def find_defect(self, u: Field, load: None) -> Field:
        return self.matrix @ u

    def __call__(self, load: Field, u: Field) -> None:
        u[:] = self.cycle @ load
