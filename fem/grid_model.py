"""A supported grid, solved directly when small and by multigrid otherwise."""

from functools import cached_property
from math import prod
from typing import Literal

import numpy as np
import scipy.sparse as sp

from fem.assembly import Assembler
from fem.box_element import box_stiffness, centre_stress_matrix, corners
from fem.box_operator import Boxes, BoxOperator
from fem.conjugate_gradients import conjugate_gradients
from fem.direct import DirectSolver, refined
from fem.grid import Grid
from fem.material import Material
from fem.multigrid.coarsest import band_size, narrow_order
from fem.multigrid.cycle import Cycle, Hierarchy
from fem.threads import use_threads
from fem.types import Array, Mask, SolveFailure

Solver = Literal["auto", "direct", "multigrid"]

TOLERANCE = 1e-7
QUICKER_DIRECT = 2.5e5  # numbers in a banded factor, below which it beats multigrid
AFFORDABLE_DIRECT = 1e8  # the same, below which it is the last resort
SMALL = 10_000  # elements, up to which single precision would save less than it takes to compile
STEP_LIMITS = {np.float32: 300, np.float64: 2000}


def chosen_solver(shape: tuple[int, ...], solver: Solver) -> Solver:
    if solver == "auto" or max(shape) == 1:
        return "direct" if band_size(shape) <= QUICKER_DIRECT else "multigrid"
    return solver


def solver_bytes(shape: tuple[int, ...], load_cases: int, solver: Solver = "auto") -> float:
    """An estimate of the most memory that a solve holds at once."""
    d, nodes = len(shape), prod(n + 1 for n in shape)
    unknowns = 8.0 * d * nodes
    if chosen_solver(shape, solver) == "multigrid":
        return unknowns * (6 + 2 * load_cases)
    factor = 8 * band_size(shape) if d == 3 else min(8 * band_size(shape), 400 * unknowns)
    return factor + unknowns * (8 * d * 3**d + 4 * load_cases)


class GridModel:
    def __init__(
        self,
        grid: Grid,
        material: Material,
        fixed: Mask,
        solver: Solver = "auto",
        tolerance: float = TOLERANCE,
    ) -> None:
        self.mesh, self.material, self.fixed, self.tolerance = grid, material, fixed, tolerance
        self.solver = chosen_solver(grid.shape, solver)
        self.steps: list[int] = []  # of conjugate gradients, for each solve so far
        self._may_go_direct = solver == "auto" and band_size(grid.shape) <= AFFORDABLE_DIRECT
        self._precision: type[np.floating] = np.float32 if grid.element_count > SMALL else np.float64
        self._held = np.flatnonzero(fixed)
        self._boxes = Boxes(grid.shape, box_stiffness(grid.spacing, material))

    def solve(self, scales: Array, loads: Array, guess: Array | None = None) -> Array:
        displacements = np.zeros(loads.shape) if guess is None else np.ascontiguousarray(guess, float)
        cases = []
        for load, u in zip(loads.reshape(len(loads), -1), displacements.reshape(len(loads), -1), strict=True):
            u[self._held] = 0
            cases.append((load * ~self.fixed.ravel() if load[self._held].any() else load, u))
        operator = BoxOperator(self._boxes, scales, float)

        def product(u: Array) -> Array:
            forces = np.zeros(len(u))
            operator.defect(u, None, forces)
            forces[self._held] = 0
            return forces

        with use_threads():
            while self.solver == "multigrid":
                try:
                    cycle = Cycle(self._hierarchy, scales, self._precision, operator.blocks)
                    limit = STEP_LIMITS[self._precision]
                    for load, u in cases:
                        steps = conjugate_gradients(
                            product, cycle, load, u, self.tolerance, limit, operator.vectors
                        )
                        self.steps.append(steps)
                    return displacements
                except SolveFailure:
                    if not self._fall_back():
                        raise
                    displacements[:] = 0
            solve = self._direct.factorize(self._direct.grounded(self.matrix(scales).data))
            for load, u in cases:
                u[:] = refined(solve, product, load, ~self.fixed.ravel(), self.tolerance)
        return displacements

    def _fall_back(self) -> bool:
        """Choose a surer way for this solve and all later ones, if there is one."""
        if self._precision is np.float32:
            self._precision = np.float64
        elif self._may_go_direct:
            self.solver = "direct"
        else:
            return False
        return True

    def matrix(self, scales: Array) -> sp.csr_array:
        """K for the free unknowns, in the order of `displacement[~fixed]`."""
        size = self._assembler.unknowns.shape[1]
        return self._assembler.assemble(self._boxes.stiffness.reshape(1, size, size), scales)

    def energies(self, displacements: Array) -> Array:
        return self._boxes.energies(displacements)

    def stresses(self, displacement: Array) -> Array:
        return self._stresses(displacement, 0, self.mesh.shape[0])

    def von_mises(self, displacement: Array) -> Array:
        layers = self.mesh.shape[0]
        batch = 1 + 20_000 * layers // self.mesh.element_count  # six whole fields would set the peak memory
        parts = (self._stresses(displacement, i, min(i + batch, layers)) for i in range(0, layers, batch))
        return np.concatenate([self.material.von_mises(part) for part in parts])

    def _stresses(self, displacement: Array, start: int, stop: int) -> Array:
        grid = self.mesh
        u = displacement.reshape(-1, *grid.node_shape)[:, start : stop + 1]
        counts = np.array([stop - start, *grid.shape[1:]])
        at_corners = np.stack([u[:, *map(slice, bits, bits + counts)] for bits in corners(grid.dimension)], 1)
        stresses = np.tensordot(centre_stress_matrix(grid.spacing, self.material), at_corners, 2)
        return stresses.reshape(len(stresses), -1)

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return Hierarchy(self.mesh.shape, self.mesh.spacing, self.material, self._held)

    @cached_property
    def _rows(self) -> np.ndarray:
        """[component, node]: each unknown's row in the matrix, or -1."""
        return np.where(self.fixed, -1, np.cumsum(~self.fixed).reshape(self.fixed.shape) - 1)

    @cached_property
    def _assembler(self) -> Assembler:
        nodes = self.mesh.element_nodes(np.arange(self.mesh.element_count))
        return Assembler(np.hstack(list(self._rows[:, nodes])), int((~self.fixed).sum()))

    @cached_property
    def _direct(self) -> DirectSolver:
        order = self._rows.ravel()[narrow_order(self.mesh.node_shape)]
        return DirectSolver(self._assembler.pattern, order[order >= 0])
