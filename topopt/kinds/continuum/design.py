"""An analysed density field: its numbers, its picture and its file."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from topopt.goal import Goal
from topopt.kinds.continuum.responses import AMOUNTS, REPORTED, RESPONSES, Analysis
from topopt.kinds.continuum.structure import Structure
from topopt.study import Design
from topopt.vtu import grid_cells, write_vtu

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DensityDesign(Design):
    """`density` and `stress` are indexed [x, y, z], and `displacement` [case, x, y, z, component]."""

    def __init__(self, structure: Structure, analysis: Analysis, goal: Goal) -> None:
        self.mesh, self._marks, self.load_cases = structure.mesh, structure.marks, structure.load_cases
        self._solid = structure.solid
        names = ["compliance", *(name for name in AMOUNTS if name != "mass" or structure.mass_density)]
        names += [symbol.name for symbol in goal.uses]
        self.responses = {name: float(RESPONSES[name](analysis).value) for name in dict.fromkeys(names)}
        self.responses |= {name: value(analysis) for name, value in REPORTED.items()}
        self.values = {symbol: self.responses[symbol.name] for symbol in goal.uses}
        shape, u = self.mesh.shape, analysis.displacements
        self.density, self.stress = analysis.density.reshape(shape), analysis.stress.reshape(shape)
        self.displacement = np.moveaxis(u.reshape(*u.shape[:2], *self.mesh.node_shape), 1, -1)

    def figure(self, title: str) -> "Figure":
        from topopt.pictures.density import density_figure

        return density_figure(self.mesh, self.density, self._marks, title)

    def setup_figure(self, title: str) -> "Figure":
        """For the part left solid. In 2D, what is free to change is grey."""
        from topopt.pictures.density import density_figure

        shade = np.where(self._solid, 1.0, 0.2).reshape(self.mesh.shape) if self.mesh.dimension == 2 else 1.0
        return density_figure(self.mesh, shade * self.density, self._marks, title)

    def write(self, folder: Path) -> None:
        mesh = self.mesh
        fields = [each.reshape(mesh.node_count, -1) for each in self.displacement]
        point_data = {"displacement": fields[0]}
        if len(fields) > 1:
            point_data |= {
                f"displacement {name}": each for name, each in zip(self.load_cases, fields, strict=True)
            }
        cell_data = {"density": self.density.ravel(), "stress": self.stress.ravel()}
        write_vtu(
            folder / "design.vtu", mesh.node_count, mesh.points, [grid_cells(mesh)], cell_data, point_data
        )
