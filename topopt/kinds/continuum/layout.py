"""From the `[design]` table to the maps that turn variables into densities, and densities into stiffness."""

from typing import TYPE_CHECKING

from solvers import Continuation
from topopt.errors import CaseError, suggestion
from topopt.kinds.continuum.filters import DensityFilter, SensitivityFilter
from topopt.kinds.continuum.maps import USER_MAPS, DesignMap, KeptRegions, Scatter, Simp
from topopt.kinds.continuum.schedule import PenaltySchedule
from topopt.kinds.continuum.schema import ContinuumTables
from topopt.kinds.continuum.structure import Structure

if TYPE_CHECKING:
    from topopt.kinds.continuum.manufacture.projection import Sharpening

DEFAULT_RADIUS = 2.0  # in the longest edges of an element


class Layout:
    def __init__(self, tables: ContinuumTables, structure: Structure) -> None:
        self.design = design = tables.design
        self.structure, self.max_iterations = structure, tables.optimize.max_iterations
        self.continuations: list[Continuation] = []
        self.to_density: list[DesignMap] = []
        self.to_stiffness: list[DesignMap] = []
        self.sharpening: Sharpening | None = None
        self.count, self.least = int(structure.designable.sum()), design.min_density
        self.linear = not (design.maps or design.projection)  # whether the densities are, in the variables
        self._penalize()
        self._filter()
        self._add_user_maps()
        if design.projection:
            self._project()
        if not structure.designable.all():
            kept = KeptRegions(structure.solid, structure.void, design.min_density)
            self.to_density = [Scatter(structure.designable), *self.to_density, kept]

    def _penalize(self) -> None:
        penalty = self.design.penalty
        stages = penalty if isinstance(penalty, list) else [[1, penalty]]
        if stages[-1][0] > self.max_iterations:
            self.structure.warnings.append(
                f"design.penalty: the stage at iteration {stages[-1][0]:g} is never reached. "
                "Bring it forward, or raise optimize.max_iterations."
            )
        self.simp = Simp(stages[0][1], self.design.void_stiffness)
        self.to_stiffness.append(self.simp)
        self.continuations.append(PenaltySchedule(self.simp, stages))

    def _filter(self) -> None:
        design, structure = self.design, self.structure
        measures, spacing = structure.mesh.element_measures, structure.centre_spacing
        radius = DEFAULT_RADIUS * structure.element_size if design.radius is None else design.radius
        structure.settled["design.radius"] = radius
        if 0 < radius <= spacing * (1 + 1e-9):
            structure.warnings.append(
                f"design.radius: {radius:g} reaches no neighbour, as element centres are {spacing:g} "
                f"apart, so expect checkerboards. Use {1.5 * spacing:g} or more, or refine the mesh."
            )
        elif radius and design.filter == "density":
            self.to_density.append(DensityFilter(structure.cone(radius), measures, structure.designable))
        elif radius:
            self.to_stiffness.insert(0, SensitivityFilter(structure.cone(radius), measures))

    def _add_user_maps(self) -> None:
        for name in self.design.maps:
            if name not in USER_MAPS:
                known = (
                    suggestion(name, USER_MAPS, "Registered")
                    if USER_MAPS
                    else "Call topopt.register_map first."
                )
                raise CaseError(f"no map is called '{name}'. {known}", "design.maps")
            self.to_density.append(USER_MAPS[name](self.structure.mesh))

    def _project(self) -> None:
        from topopt.kinds.continuum.manufacture.projection import Projection, Sharpening

        self.sharpening = Sharpening(self.max_iterations, self.design.sharpness)
        self.continuations.append(self.sharpening)
        self.to_density.append(Projection(self.sharpening, least=self.least))
        self.least = 0.0
