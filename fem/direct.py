"""Direct solution of symmetric positive definite sparse systems that share one pattern."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpbtrf, get_lapack_funcs

from fem.types import Array, Field, Indices, Mask, SolveFailure

Solve = Callable[[Field], Array]
WIDEST_BAND = 25  # numbers in the band for each nonzero, beyond which a general sparse factor is quicker
SINGULAR = "the stiffness matrix is singular to working precision, so some part of the structure is loose"


class DirectSolver:
    """Cholesky factors of a band where one is narrow enough, else SuperLU."""

    def __init__(self, pattern: sp.csr_array, order: Indices | None = None) -> None:
        """`order` lists the unknowns so that the band is narrow; by default reverse Cuthill-McKee."""
        if order is None:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.pattern, self.order, self.size = pattern, order, pattern.shape[0]
        self.rank = np.argsort(order)
        column = self.rank[pattern.indices]
        below = np.repeat(self.rank, np.diff(pattern.indptr)) - column
        self.diagonal = np.flatnonzero(below == 0)
        self.width = int(below.max(initial=0)) + 1
        self.banded = self.width * self.size <= WIDEST_BAND * pattern.nnz
        if self.banded:
            self.sources = np.flatnonzero(below >= 0)
            self.targets = (column * self.width + below)[self.sources]

    def grounded(self, entries: Array) -> Array:
        """Give each unknown that no element touches a unit spring."""
        entries[self.diagonal[entries[self.diagonal] == 0]] = 1.0
        return entries

    def factorize(self, entries: Array, dtype: DTypeLike = float) -> Solve:
        """Factorize the matrix whose `data` array this is. The result solves for one or more columns.

        A preconditioner may have the finished factor rounded to `dtype`, which halves the time of a solve.
        """
        if not self.banded:
            return self._sparse_factor(entries)
        band = np.zeros((self.size, self.width))
        band.ravel()[self.targets] = entries[self.sources]
        factor, failed_at = dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed_at:
            raise SolveFailure(SINGULAR)
        factor = factor.astype(dtype, copy=False)
        solve = get_lapack_funcs("pbtrs", (factor,))
        return lambda load: solve(factor, load[self.order], lower=1, overwrite_b=1)[0][self.rank]

    def _sparse_factor(self, entries: Array) -> Solve:
        from scipy.sparse.linalg import splu

        matrix = sp.csc_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
        try:
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise SolveFailure(SINGULAR) from None
        return lambda load: factor.solve(load.astype(float))


def refined(
    solve: Solve, product: Callable[[Array], Array], load: Array, free: Mask | slice, tolerance: float
) -> Array:
    """Solve, and correct by the residual until the error in energy is within `tolerance` of f'u.

    One correction normally just confirms the first answer. But where a load hangs on void, at a stiffness
    contrast of 1e9, a factorization alone can be wrong in the first digit.
    """
    u, residual = np.zeros(len(load)), load[free]
    for _ in range(40):
        correction = solve(residual)
        u[free] += correction
        if abs(residual @ correction) <= tolerance * (load @ u):
            return u
        residual = (load - product(u))[free]
    raise SolveFailure(SINGULAR)
