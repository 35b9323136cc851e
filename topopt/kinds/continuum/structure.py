"""From a case's tables to a supported and loaded finite-element model, with every check on the way."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem.threads import thread_count
from fem.types import Array, Indices, Mask
from solvers.sums import anywhere
from topopt import regions
from topopt.errors import CaseError
from topopt.kinds.continuum.conditions import Conditions
from topopt.kinds.continuum.domains import open_domain
from topopt.kinds.continuum.loads import even_shares
from topopt.kinds.continuum.schema import ContinuumTables
from topopt.kinds.continuum.selection import Selector
from topopt.pictures.marks import Marks, Spot
from topopt.ranks.team import team
from topopt.schema import require_free_names

if TYPE_CHECKING:
    from fem.nodal_shares import NodalShares

COORDINATES = [axis + end for axis in regions.AXES for end in ("", "min", "max")]


class PointMasses(NamedTuple):
    nodes: Indices  # each at most once
    masses: Array


class Structure:
    """A part with its `mechanics`, its `heat`, or both. The two share the design, and nothing else.

    `model`, `fixed`, `loads` and the like are those of the `main` one: the mechanics, if there are any.
    """

    remembered = ("mechanics", "heat")

    def __init__(self, tables: ContinuumTables, folder: Path) -> None:
        require_free_names("parameters", tables.parameters, COORDINATES)
        self.tables, self.parameters = tables, tables.parameters
        self.domain = domain = open_domain(tables, folder)
        self.mesh, self.cone = domain.mesh, domain.cone
        self.element_size, self.centre_spacing = domain.element_size, domain.centre_spacing
        self.warnings, self.settled, self.facts = domain.warnings, domain.settled, domain.facts
        self.depth, self.mass_density = domain.material().depth(self.mesh.dimension), tables.material.density
        self.marks, self.selector = Marks(), Selector(domain, self.parameters)
        self._keep()
        self.point_masses = self._point_masses()
        self.mechanics = Conditions(self, is_heat=False) if tables.has_mechanics else None
        self.heat = Conditions(self, is_heat=True) if tables.has_heat else None
        main = self.mechanics or self.heat
        assert main
        self.main, self.model, self.fixed, self.loads = main, main.model, main.fixed, main.loads
        self.load_cases, self.applied, self.total_force = main.load_cases, main.applied, main.total_force

    @property
    def material_nodes(self) -> Mask:
        """Those of the elements that are not kept void."""
        return self.mesh.nodes_of(~self.void)

    @property
    def extras(self) -> list[str]:
        """What the case has beyond plain supports and forces, in a user's words."""
        present = {
            "heat": self.heat is not None,
            "an acceleration": self.main.accelerations.any(),
            "a prescribed displacement": self.mechanics and self.mechanics.prescribed is not None,
            "a spring": self.tables.spring,
            "a point mass": self.tables.mass,
        }
        return [words for words, there in present.items() if there]

    @cached_property
    def nodal_shares(self) -> "NodalShares":
        from fem.nodal_shares import NodalShares

        return NodalShares(self.mesh)

    def describe(self) -> str:
        fields = [each for each in (self.mechanics, self.heat) if each]
        cases = sum(len(each.load_cases) for each in fields)
        unknowns = sum(int((~each.fixed[:, self.mesh.borrowed_nodes :]).sum()) for each in fields)
        ranks, threads = team(), thread_count()
        where = f", on {ranks.count} ranks with {threads} thread{'s' * (threads > 1)} each" * (
            ranks.count > 1
        )
        return (
            f"{self.domain.describe()}, {ranks.total(unknowns):,} unknowns, "
            f"{cases or 'no'} load case{'s' * (cases > 1)}, {self.model.solver} solver{where}"
        )

    def _keep(self) -> None:
        self.solid, self.void = np.zeros((2, self.mesh.element_count), bool)
        for number, keep in enumerate(self.tables.keep, 1):
            chosen = self.selector.elements(keep, f"keep[{number}]")
            self.solid[chosen], self.void[chosen] = keep.state == "solid", keep.state == "void"
        self.designable = ~(self.solid | self.void)
        if not anywhere(self.designable):
            raise CaseError("every element is kept, so nothing is left to design. Shrink a region.", "keep")

    def _point_masses(self) -> PointMasses:
        places, masses = [np.zeros(0, np.intp)], [np.zeros(0)]
        for number, table in enumerate(self.tables.mass, 1):
            nodes, shares = even_shares(table, f"mass[{number}]", self.selector, ~self.void)
            places.append(nodes)
            masses.append(table.mass * shares)
            self.marks.spots.append(Spot(self.mesh.points(nodes), "mass", "point mass"))
        nodes, slots = np.unique(np.concatenate(places), return_inverse=True)
        return PointMasses(nodes, np.bincount(slots, np.concatenate(masses)).astype(float))
