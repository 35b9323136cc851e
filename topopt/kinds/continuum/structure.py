"""From a case's tables to a supported and loaded finite-element model, with every check on the way."""

from pathlib import Path

import numpy as np

import fem
from fem.rigid import free_motions
from fem.types import Array, Indices, Mask
from topopt import regions
from topopt.errors import CaseError, quoted
from topopt.kinds.continuum.bodies import loose_bodies
from topopt.kinds.continuum.domains import open_domain
from topopt.kinds.continuum.loads import nodal_forces
from topopt.kinds.continuum.schema import ContinuumTables
from topopt.kinds.continuum.selection import Selector
from topopt.pictures.marks import LoadMark, Marks, SupportMark
from topopt.schema import require_free_names

COORDINATES = [axis + end for axis in regions.AXES for end in ("", "min", "max")]
FREE = "Add a support, or a direction to `fix`, that stops this."


class Structure:
    def __init__(self, tables: ContinuumTables, folder: Path) -> None:
        require_free_names("parameters", tables.parameters, COORDINATES)
        self.parameters = tables.parameters
        self.domain = domain = open_domain(tables, folder)
        self.mesh, self.memory, self.cone = domain.mesh, domain.memory, domain.cone
        self.element_size, self.centre_spacing = domain.element_size, domain.centre_spacing
        self.warnings, self.settled, self.facts = domain.warnings, domain.settled, domain.facts
        self.depth, self.mass_density = domain.material().depth(self.mesh.dimension), tables.material.density
        self.load_cases = tables.load_cases()
        self.marks = Marks()
        selector = Selector(domain, self.parameters)
        self._keep(tables, selector)
        self._support(tables, selector)
        self._load(tables, selector)
        self._require_held()
        self.model = domain.model(self.fixed)

    @property
    def material_nodes(self) -> Mask:
        """Those of the elements that are not kept void."""
        return self.mesh.nodes_of(~self.void)

    def describe(self) -> str:
        cases = len(self.load_cases)
        return (
            f"{self.domain.describe()}, {int((~self.fixed).sum()):,} unknowns, "
            f"{cases} load case{'s' * (cases > 1)}, {self.model.solver} solver"
        )

    def _keep(self, tables: ContinuumTables, selector: Selector) -> None:
        self.solid, self.void = np.zeros((2, self.mesh.element_count), bool)
        for number, keep in enumerate(tables.keep, 1):
            chosen = selector.elements(keep, f"keep[{number}]")
            self.solid[chosen], self.void[chosen] = keep.state == "solid", keep.state == "void"
        self.designable = ~(self.solid | self.void)
        if not self.designable.any():
            raise CaseError("every element is kept, so nothing is left to design. Shrink a region.", "keep")

    def _support(self, tables: ContinuumTables, selector: Selector) -> None:
        dimension = self.mesh.dimension
        self.fixed = np.zeros((dimension, self.mesh.node_count), bool)
        for number, support in enumerate(tables.support, 1):
            axes = sorted({regions.AXES.index(name) for name in support.fix})
            if axes[-1] >= dimension:
                raise CaseError("a 2D part has no z direction. Remove it.", f"support[{number}].fix")
            chosen = selector.nodes(support, f"support[{number}]")
            if self.void.any() and not (chosen & self.mesh.nodes_of(~self.void)).any():
                self.warnings.append(
                    f"support[{number}]: {support.label()} lies in a region kept void, and holds nothing."
                )
            self.fixed[axes] |= chosen
            self.marks.supports.append(SupportMark(self.mesh.points(np.flatnonzero(chosen)), tuple(axes)))

    def _load(self, tables: ContinuumTables, selector: Selector) -> None:
        self.loads = np.zeros((len(self.load_cases), *self.fixed.shape))
        self.total_force = np.zeros(self.loads.shape[:2])
        self.applied: dict[str, tuple[int, Indices, Array]] = {}  # each table's load case, nodes and forces
        material, idle = ~self.void, []
        for number, load in enumerate(tables.load, 1):
            nodes, forces = nodal_forces(load, key := f"load[{number}]", selector, material, self.depth)
            case = self.load_cases.index(load.case)
            if not forces[~self.fixed[:, nodes].T].any():
                cause = f"the load at {load.label()} goes wholly into the supports, so it strains nothing."
                idle.append((case, CaseError(f"{cause} Move it, or free that direction there.", key)))
            self.loads[case][:, nodes] += forces.T
            self.total_force[case] += forces.sum(axis=0)
            self.applied[key] = (case, nodes, forces)
            self.marks.loads.append(LoadMark(self.mesh.points(nodes), forces, load.case))
        self.loads[:, self.fixed & self.loads.any(axis=0)] = 0
        for case, error in idle:  # a deck's pressure may well cover a supported face among others
            if self.domain.file is None or not self.loads[case].any():
                raise error
            self.warnings.append(str(error))
        for name, forces in zip(self.load_cases, self.loads, strict=True):
            largest = max(abs(mark.forces).max() for mark in self.marks.loads if mark.case == name)
            if max(forces.max(), -forces.min()) <= 1e-12 * largest:
                raise CaseError(
                    f"the loads of case {quoted(name)} cancel at every node. "
                    "Give them different `case` names.",
                    "load",
                )

    def _require_held(self) -> None:
        """Every body of the domain must be held, and so must each loaded piece that kept void cuts off."""
        mesh = self.mesh
        if (
            not isinstance(mesh, fem.Grid)
            and (bodies := mesh.bodies(np.ones(mesh.element_count, bool)))[1] > 1
        ):
            for body in loose_bodies(mesh, *bodies, self.fixed):
                if self.void[bodies[0] == body.label].all():  # the user has left it out
                    self.fixed[:, body.nodes[~self.material_nodes[body.nodes]]] = True
                    continue
                points = mesh.points(body.nodes)
                state = f"can still {', and '.join(body.motions)}"
                raise CaseError(
                    f"the part is {bodies[1]} separate bodies, and the one with "
                    f"{regions.extent(np.array([points.min(axis=0), points.max(axis=0)]))} "
                    f"{state if self.fixed[:, body.nodes].any() else 'has no support'}. "
                    f"Support it, join it to the rest, or keep it void. {self.domain.caveat}".strip(),
                    "support",
                )
        elif not self.void.any():
            components, held = np.nonzero(self.fixed)
            if motions := free_motions(mesh.points(held), components, mesh.bounds):
                raise CaseError(
                    f"the part is a mechanism: it can still {', and '.join(motions)}. {FREE}", "support"
                )
        if self.void.any():
            labels, count = mesh.bodies(~self.void)
            for body in loose_bodies(mesh, labels, count, self.fixed):
                for key in (
                    key for key, (_, nodes, _) in self.applied.items() if np.isin(nodes, body.nodes).any()
                ):
                    what = "the part" if count == 1 else f"the piece under {key}, which kept void cuts off,"
                    raise CaseError(f"{what} can still {', and '.join(body.motions)}. {FREE}", "support")
