"""From a case's tables to a supported and loaded finite-element model, with every check on the way."""

from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

import fem
from fem.grid_model import solver_bytes
from fem.mesh import MixedSelection
from fem.rigid import free_motions
from fem.types import Array, Indices, Mask
from topopt import regions
from topopt.errors import CaseError, blame, quoted
from topopt.kinds.continuum.filters import Cone, GridCone
from topopt.kinds.continuum.schema import ContinuumTables, Load
from topopt.memory import PROGRAM_BYTES, require_memory
from topopt.pictures.marks import LoadMark, Marks, SupportMark
from topopt.schema import require_free_names

DESIGN_BYTES = 130  # for each element: variables, densities, gradients, the filter and the optimizer
COORDINATES = [axis + end for axis in regions.AXES for end in ("", "min", "max")]


class Structure:
    def __init__(self, tables: ContinuumTables, folder: Path) -> None:
        require_free_names("parameters", tables.parameters, COORDINATES)
        self.parameters: Mapping[str, float] = tables.parameters
        domain, analysis = tables.domain, tables.analysis
        self.load_cases = list(dict.fromkeys(load.case for load in tables.load))
        shape = tuple(domain.elements)
        self.memory = PROGRAM_BYTES + DESIGN_BYTES * prod(shape)
        self.memory += solver_bytes(shape, len(self.load_cases), analysis.solver)
        require_memory(self.memory, f"{prod(shape):,} elements", "domain.elements")

        self.mesh = grid = fem.Grid(shape, domain.size)
        material = fem.Material(
            tables.material.young, tables.material.poisson, domain.plane or "stress", domain.thickness or 1.0
        )
        self.depth, self.mass_density = material.depth(grid.dimension), tables.material.density
        self.marks = Marks()
        self.warnings: list[str] = []
        self.settled: dict[str, Any] = {}  # as in `Study`
        self.facts: dict[str, Any] = {}  # further entries for `topopt check`
        self._keep(tables)
        self._support(tables)
        self._load(tables)
        self._require_held()
        self.model: fem.Model = fem.GridModel(grid, material, self.fixed, analysis.solver, analysis.tolerance)

    @property
    def element_size(self) -> float:
        """The length in which the default filter radius is counted."""
        return float(self.mesh.spacing.max())

    def cone(self, radius: float) -> Cone:
        return GridCone(self.mesh, radius)

    def describe(self) -> str:
        cases = len(self.load_cases)
        return (
            f"{' x '.join(map(str, self.mesh.shape))} elements, {int((~self.fixed).sum()):,} unknowns, "
            f"{cases} load case{'s' * (cases > 1)}, {self.model.solver} solver"
        )

    def _select(self, where: str, what: str) -> Mask:
        mesh = self.mesh
        axes = mesh.node_axes() if what == "node" else mesh.centre_axes()
        chosen = regions.select(where, axes, mesh.bounds, 1e-6 * mesh.shortest_edge, self.parameters)
        if not chosen.any():
            raise CaseError(
                f"{quoted(where)} selects no {what}. The part spans {regions.extent(mesh.bounds)}, "
                "in elements of "
                f"{' by '.join(f'{h:g}' for h in mesh.spacing)}. Move or widen the region, "
                "as in abs(y - 5) <= 0.5."
            )
        return chosen

    def _keep(self, tables: ContinuumTables) -> None:
        self.solid, self.void = np.zeros((2, self.mesh.element_count), bool)
        for number, keep in enumerate(tables.keep, 1):
            with blame(f"keep[{number}].where"):
                chosen = self._select(keep.where, "element centre")
            self.solid[chosen], self.void[chosen] = keep.state == "solid", keep.state == "void"
        self.designable = ~(self.solid | self.void)
        if not self.designable.any():
            raise CaseError("every element is kept, so nothing is left to design. Shrink a region.", "keep")
        self.material_nodes = self.mesh.nodes_of(~self.void)

    def _support(self, tables: ContinuumTables) -> None:
        dimension = self.mesh.dimension
        self.fixed = np.zeros((dimension, self.mesh.node_count), bool)
        for number, support in enumerate(tables.support, 1):
            axes = sorted({regions.AXES.index(name) for name in support.fix})
            if axes[-1] >= dimension:
                raise CaseError("a 2D part has no z direction. Remove it.", f"support[{number}].fix")
            with blame(f"support[{number}].where"):
                chosen = self._select(support.where, "node")
            self.fixed[axes] |= chosen
            self.marks.supports.append(SupportMark(self.mesh.points(np.flatnonzero(chosen)), tuple(axes)))

    def _load(self, tables: ContinuumTables) -> None:
        self.loads = np.zeros((len(self.load_cases), *self.fixed.shape))
        self.total_force = np.zeros(self.loads.shape[:2])
        self._loaded: dict[str, Indices] = {}
        for number, load in enumerate(tables.load, 1):
            nodes, forces = self._nodal_forces(load, key := f"load[{number}]")
            if not forces[~self.fixed[:, nodes].T].any():
                raise CaseError(
                    f"the load at {quoted(load.where)} goes wholly into the supports, so it strains nothing. "
                    "Move it, or free that direction there.",
                    key,
                )
            case = self.load_cases.index(load.case)
            self.loads[case][:, nodes] += forces.T
            self.total_force[case] += forces.sum(axis=0)
            self._loaded[key] = nodes
            self.marks.loads.append(LoadMark(self.mesh.points(nodes), forces, load.case))
        self.loads[:, self.fixed & self.loads.any(axis=0)] = 0
        for name, forces in zip(self.load_cases, self.loads, strict=True):
            largest = max(abs(mark.forces).max() for mark in self.marks.loads if mark.case == name)
            if max(forces.max(), -forces.min()) <= 1e-12 * largest:
                raise CaseError(
                    f"the loads of case {quoted(name)} cancel at every node. "
                    "Give them different `case` names.",
                    "load",
                )

    def _nodal_forces(self, load: Load, key: str) -> tuple[Indices, Array]:
        mesh, name = (
            self.mesh,
            next(k for k in ("force", "force_per_node", "pressure") if getattr(load, k) is not None),
        )
        amount = np.array(getattr(load, name))
        with blame(f"{key}.{name}"):
            if name != "pressure" and len(amount) != mesh.dimension:
                example = "[0, -1]" if mesh.dimension == 2 else "[0, 0, -1]"
                raise CaseError(
                    f"has {len(amount)} components, but the part is {mesh.dimension}D. "
                    f"Give {mesh.dimension}, as in {example}."
                )
            if not amount.any():
                raise CaseError("is zero, so there is nothing to carry. Give it a size, or remove the load.")
        with blame(f"{key}.where"):
            chosen = self._select(load.where, "node") & self.material_nodes
            if not chosen.any():
                raise CaseError(
                    f"{quoted(load.where)} lies in a region kept void. Move the load onto material."
                )
            if name == "force_per_node":
                return np.flatnonzero(chosen), np.tile(amount, (int(chosen.sum()), 1))
            if name == "pressure":
                nodes, areas = mesh.inward_areas(chosen, ~self.void)
                if not len(nodes):
                    raise CaseError(
                        f"{quoted(load.where)} covers no whole element face on the part's surface, "
                        "so a pressure "
                        "has nothing to act on. Widen the region, or give a force."
                    )
                return nodes, amount * self.depth * areas
            try:
                nodes, shares = mesh.spread(chosen, ~self.void)
            except MixedSelection as error:
                raise CaseError(
                    f"{quoted(load.where)} selects whole {error} and also nodes away from them, "
                    "so the force has "
                    "no one way to spread. Split it into two loads, or give force_per_node."
                ) from None
            return nodes, np.outer(shares, amount)

    def _require_held(self) -> None:
        """Every body that carries a load must be held against each rigid motion."""
        mesh = self.mesh
        labels, count = mesh.bodies(~self.void) if self.void.any() else (np.zeros(0), 1)
        for body in range(1, count + 1):
            nodes = self.material_nodes if count == 1 else mesh.nodes_of(labels == body)
            carried = [key for key, loaded in self._loaded.items() if nodes[loaded].any()]
            components, held = np.nonzero(self.fixed & nodes)
            if carried and (motions := free_motions(mesh.points(held), components, mesh.bounds)):
                what = (
                    "the part" if count == 1 else f"the piece under {carried[0]}, which kept void cuts off,"
                )
                raise CaseError(
                    f"{what} can still {', and '.join(motions)}. Add a support, or a direction to `fix`, "
                    "that stops this.",
                    "support",
                )
