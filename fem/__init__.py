"""Meshes, elements and linear solves. This package knows nothing of optimization."""

from fem.grid import Grid
from fem.grid_model import GridModel
from fem.material import Conductor, Material
from fem.mesh import Mesh
from fem.model import Model, Springs
from fem.threads import use_threads
from fem.types import SolveFailure

__all__ = [
    "Conductor",
    "Grid",
    "GridModel",
    "Material",
    "Mesh",
    "Model",
    "SolveFailure",
    "Springs",
    "use_threads",
]
