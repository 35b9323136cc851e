"""An analysed density field: its numbers, its picture and its file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem import Grid
from topopt.kinds.continuum.responses import AMOUNTS, REPORTED, RESPONSES, Analysis
from topopt.kinds.continuum.responses.analyst import Analyst
from topopt.study import Design
from topopt.vtu import write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DensityDesign(Design):
    """On a box, `density` and `stress` are indexed [x, y, z], and `displacement` [case, x, y, z, component].

    On a mesh or on voxels they are indexed [element], and [case, node, component].
    """

    def __init__(self, analyst: Analyst, analysis: Analysis) -> None:
        structure, goal = analyst.structure, analyst.goal
        self.mesh, self._marks, self.load_cases = structure.mesh, structure.marks, structure.load_cases
        self._domain, self._solid = structure.domain, structure.solid
        names = ["compliance", *(name for name in AMOUNTS if name != "mass" or structure.mass_density)]
        names += [symbol.name for symbol in goal.uses]
        self.responses = {name: float(RESPONSES[name](analysis).value) for name in dict.fromkeys(names)}
        self.responses |= {name: value(analysis) for name, value in REPORTED.items()}
        self.values = {symbol: self.responses[symbol.name] for symbol in goal.uses}
        self.density, self.stress = map(self._domain.shaped, (analysis.density, analysis.stress))
        u = analysis.displacements
        nodes = self.mesh.node_shape if isinstance(self.mesh, Grid) else (-1,)
        self.displacement = np.moveaxis(u.reshape(*u.shape[:2], *nodes), 1, -1)

    def facts(self) -> dict[str, Any]:
        return {key: value for key, value in self._domain.facts.items() if key.endswith("_volume")}

    def figure(self, title: str) -> "Figure":
        from topopt.pictures.density import density_figure

        return density_figure(self._domain, self.density, self._marks, title)

    def setup_figure(self, title: str) -> "Figure":
        """For the part left solid. In 2D, what is free to change is grey."""
        from topopt.pictures.density import density_figure

        shade = self._domain.shaped(np.where(self._solid, 1.0, 0.2)) if self.mesh.dimension == 2 else 1.0
        return density_figure(self._domain, shade * self.density, self._marks, title)

    def write(self, folder: Path) -> None:
        mesh = self.mesh
        cell_data = {"density": self.density.ravel(), "stress": self.stress.ravel()}
        cells = self._domain.vtu_cells()
        write_vtu(folder / "design.vtu", mesh.node_count, mesh.points, cells, cell_data, self.point_data())

    def point_data(self) -> dict[str, np.ndarray]:
        fields = [each.reshape(self.mesh.node_count, -1) for each in self.displacement]
        named = zip(self.load_cases, fields, strict=True) if len(fields) > 1 else ()
        return {"displacement": fields[0]} | {f"displacement {name}": each for name, each in named}
