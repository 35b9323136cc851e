"""A density field on a grid: grey levels in 2D, and the shaded solid in 3D."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from fem import Grid
from fem.types import Array
from topopt.pictures.canvas import FAINT, stage
from topopt.pictures.marks import Marks, draw_marks


def density_figure(grid: Grid, density: Array, marks: Marks, title: str) -> Figure:
    if grid.dimension == 3:
        from topopt.pictures.solid import solid_figure
        from topopt.surface import grid_surface

        level = visible_level(density)
        title += f"{',' if chr(10) in title else chr(10)} shown where density > {level:.2g}" * bool(
            np.ptp(density)
        )
        return solid_figure(*grid_surface(grid, density, level), grid.bounds, marks, title)
    figure, axes = stage(grid.bounds, title)
    (left, bottom), (right, top) = grid.bounds
    axes.imshow(density.T, cmap="gray_r", vmin=0, vmax=1, origin="lower", extent=(left, right, bottom, top))
    axes.add_patch(
        Rectangle((left, bottom), right - left, top - bottom, fill=False, color=FAINT, linewidth=0.8)
    )
    draw_marks(axes, marks, grid.bounds)
    return figure


def visible_level(density: Array) -> float:
    """One half; or, where that would hide much of a grey design, the level that shows its volume."""
    if np.mean(density > 0.5) >= 0.7 * density.mean():
        return 0.5
    return 0.999 * float(np.quantile(density, 1 - density.mean()))
