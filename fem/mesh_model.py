"""A supported unstructured mesh, solved directly when small and by algebraic multigrid otherwise."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from fem import cells
from fem.block_sparse import BlockMatrix, rows_of
from fem.conjugate_gradients import conjugate_gradients
from fem.direct import DirectSolver, refined
from fem.grid_model import TOLERANCE, Solver
from fem.material import Material
from fem.mesh_stiffness import MeshStiffness
from fem.rigid import rigid_modes
from fem.threads import use_threads
from fem.types import Array, Indices, Mask, SolveFailure
from fem.unstructured import UnstructuredMesh

if TYPE_CHECKING:
    from fem.algebraic_multigrid import Aggregation

# Unknowns, by dimension: up to which a factorization is the quicker, and up to which it is the last resort.
QUICKER_DIRECT = {2: 150_000, 3: 6_000}
AFFORDABLE_DIRECT = {2: 2_000_000, 3: 120_000}
STEP_LIMIT = 1500


def chosen_solver(mesh: UnstructuredMesh, solver: Solver) -> Solver:
    if solver != "auto":
        return solver
    return "direct" if mesh.coordinates.size <= QUICKER_DIRECT[mesh.dimension] else "multigrid"


def solver_bytes(mesh: UnstructuredMesh, load_cases: int, solver: Solver = "auto") -> float:
    """An estimate of the most memory that a solve holds at once."""
    d, unknowns = mesh.dimension, mesh.coordinates.size
    pairs = sum(nodes.size * nodes.shape[1] for _, nodes in mesh.blocks)
    gradients = sum(nodes.size * d * len(shape.rule[1]) for shape, nodes in mesh.blocks)
    entries = d * d * min(pairs, 1.7 * np.sqrt(pairs * mesh.node_count))  # fitted to tetrahedra
    factor = 50 * unknowns**1.1 if d == 2 else 12 * unknowns**1.45
    direct = chosen_solver(mesh, solver) == "direct"
    return (
        4 * pairs + 8 * gradients + 50 * entries + 12 * factor * direct + 8 * unknowns * (20 + 4 * load_cases)
    )


class MeshModel:
    def __init__(
        self,
        mesh: UnstructuredMesh,
        material: Material,
        fixed: Mask,
        solver: Solver = "auto",
        tolerance: float = TOLERANCE,
    ) -> None:
        self.mesh, self.material, self.fixed, self.tolerance = mesh, material, fixed, tolerance
        self.solver = chosen_solver(mesh, solver)
        self.steps: list[int] = []  # of conjugate gradients, for each solve so far
        self._may_go_direct = solver == "auto" and mesh.coordinates.size <= AFFORDABLE_DIRECT[mesh.dimension]

    def solve(self, scales: Array, loads: Array, guess: Array | None = None) -> Array:
        matrix, free = self._supported(self.stiffness.assemble(scales))
        by_node = (len(loads), self.mesh.node_count, self.mesh.dimension)
        forces = loads.swapaxes(1, 2).reshape(len(loads), -1) * free
        u = np.zeros(forces.shape) if guess is None else guess.swapaxes(1, 2).reshape(forces.shape) * free

        def product(u: Array) -> Array:
            return self.stiffness.forces(scales, u) * free

        with use_threads():
            if self.solver == "multigrid":
                try:
                    self._iterate(matrix, product, free, forces, u)
                except SolveFailure:
                    if not self._may_go_direct:
                        raise
                    self.solver = "direct"
            if self.solver == "direct":
                solver, sources = self._direct
                solve = solver.factorize(matrix.blocks.ravel()[sources])
                u[:] = [refined(solve, product, load, np.ones_like(free), self.tolerance) for load in forces]
        return np.ascontiguousarray(u.reshape(by_node).swapaxes(1, 2))

    def _iterate(
        self,
        matrix: BlockMatrix,
        product: Callable[[Array], Array],
        free: Mask,
        forces: Array,
        displacements: Array,
    ) -> None:
        from fem.algebraic_multigrid import AlgebraicCycle

        cycle = AlgebraicCycle(self._aggregation, matrix, free, float(matrix.blocks.max()))
        for load, u in zip(forces, displacements, strict=True):
            self.steps.append(conjugate_gradients(product, cycle, load, u, self.tolerance, STEP_LIMIT))

    def _supported(self, matrix: BlockMatrix) -> tuple[BlockMatrix, Mask]:
        """Cut each held unknown loose from the others. One that no element stiffens is held as well."""
        diagonal, touched, kept = self._slots
        axes = np.arange(self.mesh.dimension)
        springs = matrix.blocks[diagonal[:, None], axes, axes]
        matrix.blocks[touched] *= kept
        matrix.blocks[diagonal[:, None], axes, axes] = np.where(springs > 0, springs, springs.max())
        return matrix, ((springs > 0) & ~self.fixed.T).ravel()

    def energies(self, displacements: Array) -> Array:
        return self.stiffness.energies(displacements)

    def stresses(self, displacement: Array) -> Array:
        d = self.mesh.dimension
        slopes = np.concatenate(
            [
                displacement[:, block.nodes].swapaxes(0, 1)
                @ cells.gradients(self.mesh.points, block, block.shape.centre)[0][:, 0]
                for block in self.mesh.blocks
            ]
        )  # [element, component, axis]
        i, j = np.triu_indices(d, 1)
        strains = np.hstack([np.einsum("eii->ei", slopes), slopes[:, i, j] + slopes[:, j, i]])
        return self.material.elasticity(d) @ strains.T

    def von_mises(self, displacement: Array) -> Array:
        return self.material.von_mises(self.stresses(displacement))

    @cached_property
    def stiffness(self) -> MeshStiffness:
        return MeshStiffness(self.mesh, self.material)

    @cached_property
    def _aggregation(self) -> "Aggregation":
        from fem.algebraic_multigrid import Aggregation

        mesh = self.mesh
        modes = rigid_modes((mesh.coordinates - mesh.bounds.mean(axis=0)) / np.ptp(mesh.bounds, axis=0).max())
        return Aggregation(self.stiffness.pattern, modes.reshape(self.fixed.size, -1))

    @cached_property
    def _slots(self) -> tuple[Indices, Indices, Mask]:
        """K's blocks on the diagonal, those that a support touches, and what it leaves of them."""
        pattern, free = self.stiffness.pattern, ~self.fixed.T
        rows, columns = rows_of(pattern), pattern.indices
        held = self.fixed.sum(axis=0) > 0
        touched = np.flatnonzero(held[rows] | held[columns])
        kept = free[rows[touched], :, None] & free[columns[touched], None, :]
        return np.flatnonzero(rows == columns), touched, kept

    @cached_property
    def _direct(self) -> tuple[DirectSolver, Indices]:
        """The solver, and where in K's blocks each entry of its pattern stands."""
        graph, d = self.stiffness.pattern, self.mesh.dimension
        places = np.arange(1, graph.nnz * d * d + 1).reshape(-1, d, d)
        pattern = sp.bsr_array((places, graph.indices, graph.indptr), (self.fixed.size,) * 2).tocsr()
        pattern.sort_indices()
        return DirectSolver(pattern), pattern.data - 1
