"""The matrix-free levels, smoothed by damped Jacobi."""

import numpy as np

from fem.box_operator import Boxes, BoxOperator
from fem.model import Springs
from fem.types import Field, Indices


def jacobi_damping(boxes: Boxes) -> float:
    """Jacobi converges for a damping below 2 / max eig(D^-1 K), and no element's eigenvalue is smaller."""
    size = boxes.components * 2**boxes.dimension
    k = boxes.stiffness.reshape(size, size)
    scale = 1 / np.sqrt(k.diagonal())
    return 1.95 / float(np.linalg.eigvalsh(k * np.outer(scale, scale))[-1])


class BoxLevel:
    """Damped Jacobi on a matrix-free grid, some of whose unknowns are held or on springs."""

    def __init__(self, operator: BoxOperator, damping: float, held: Indices, springs: Springs) -> None:
        self.operator, self.held, self.vectors = operator, held, operator.vectors
        self.relaxation, self.defect = operator.inverse_diagonal(damping), operator.zeros()
        self.sprung, self.springs = springs.unknowns, springs.stiffness.astype(self.defect.dtype)
        self.relaxation[held] = 0
        self.relaxation[self.sprung] /= 1 + self.relaxation[self.sprung] * self.springs / damping

    def find_defect(self, u: Field, load: Field | None) -> Field:
        self.operator.defect(u, load, self.defect)
        if len(self.sprung):
            self.defect[self.sprung] += self.springs * u[self.sprung]
        self.defect[self.held] = 0
        return self.defect

    def smooth_from_zero(self, u: Field, load: Field) -> None:
        self.vectors.multiply(self.relaxation, load, u)
        self.find_defect(u, load)

    def smooth(self, u: Field, load: Field) -> None:
        u[self.held] = 0  # the coarse correction does not know them
        self.vectors.subtract_product(u, self.relaxation, self.find_defect(u, load))
