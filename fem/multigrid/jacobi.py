"""The matrix-free levels, smoothed by damped Jacobi."""

import numpy as np

from fem.box_operator import Boxes, BoxOperator
from fem.types import Field, Indices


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
        self.operator, self.supported, self.vectors = operator, supported, operator.vectors
        self.relaxation, self.defect = operator.inverse_diagonal(damping), operator.zeros()
        self.springs = None if springs is None else springs.astype(self.defect.dtype)
        if self.springs is None:
            self.relaxation[supported] = 0
        else:
            self.relaxation[supported] /= 1 + self.relaxation[supported] * self.springs / damping

    def find_defect(self, u: Field, load: Field | None) -> Field:
        self.operator.defect(u, load, self.defect)
        if self.springs is None:
            self.defect[self.supported] = 0
        else:
            self.defect[self.supported] += self.springs * u[self.supported]
        return self.defect

    def smooth_from_zero(self, u: Field, load: Field) -> None:
        self.vectors.multiply(self.relaxation, load, u)
        self.find_defect(u, load)

    def smooth(self, u: Field, load: Field) -> None:
        if self.springs is None:
            u[self.supported] = 0  # the coarse correction does not know them
        self.vectors.subtract_product(u, self.relaxation, self.find_defect(u, load))
