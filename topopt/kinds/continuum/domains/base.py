"""What a structure asks of its domain."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fem
from fem.material import Medium
from fem.model import Springs
from fem.types import Array, Mask
from topopt.errors import blame, quoted
from topopt.kinds.continuum.filters import Cone
from topopt.kinds.continuum.schema import ContinuumTables
from topopt.memory import PROGRAM_BYTES, require_memory
from topopt.paths import is_absolute, required
from topopt.vtu import Cells

if TYPE_CHECKING:
    from topopt.formats.mesh_file import MeshFile
    from topopt.solids import Solid

DESIGN_BYTES = 130  # for each element: variables, densities, gradients, the filter and the optimizer


class Domain(ABC):
    mesh: fem.Mesh
    element_size: float  # the length in which the default filter radius is counted
    centre_spacing: float  # the least distance between the centres of neighbouring elements
    tolerance: float  # the distance within which two coordinates are equal
    memory: float
    file: "MeshFile | None" = None  # with its groups and its node numbers
    caveat = ""  # a likely cause, for a message about a missing region or a loose body

    def __init__(self, tables: ContinuumTables, folder: Path) -> None:
        self.tables, self.folder = tables, folder
        self.warnings: list[str] = []
        self.facts: dict[str, Any] = {}  # further entries for `topopt check` and result.json
        self.settled: dict[str, Any] = {}  # as in `Study`
        # Absolute, so that the case that is saved with the result runs from anywhere.
        self.paths: dict[str, Path] = {}
        for key, name in tables.files().items():
            with blame(key):
                self.paths[key] = required(name, folder)
            self.settled[key] = str(self.paths[key].absolute())
            if is_absolute(name) and not os.path.exists(name):
                self.warnings.append(f"{key}: {quoted(name)} is not there, so {self.paths[key]} is used.")

    def reserve(self, elements: int, solver_bytes: float, key: str) -> None:
        self.memory = PROGRAM_BYTES + DESIGN_BYTES * elements + solver_bytes
        require_memory(self.memory, f"{elements:,} elements", key)

    def material(self) -> fem.Material:
        domain, material = self.tables.domain, self.tables.material
        plane = domain.plane or (self.file.plane if self.file else "stress")
        return fem.Material(material.young, material.poisson, plane, domain.thickness or 1.0)

    def node_reach(self) -> tuple[list[Array], float | Array]:
        """The nodes' coordinates for a selection, and how far from it along each axis a node may lie."""
        return self.mesh.node_axes(), self.tolerance

    def shaped(self, element_values: Array) -> Array:
        """As Python users and pictures get them."""
        return element_values

    @abstractmethod
    def model(
        self, fixed: Mask, springs: Springs | None = None, material: Medium | None = None
    ) -> fem.Model: ...

    @abstractmethod
    def cone(self, radius: float) -> Cone: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def vtu_cells(self) -> list[Cells]: ...

    @abstractmethod
    def sampled(self, density: Array) -> tuple[fem.Grid, Array]:
        """The density on a grid over the part's box. Outside the part it is that of the nearest element."""

    @abstractmethod
    def skin(self) -> "Solid":
        """The true shape of the whole domain. In 2D it is a prism from z = 0 to z = 1."""
