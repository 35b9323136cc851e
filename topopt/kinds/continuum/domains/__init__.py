"""The three forms of `[domain]`: a box, a mesh from a file, and a surface filled with voxels."""

from pathlib import Path

from topopt.kinds.continuum.domains.base import Domain
from topopt.kinds.continuum.schema import ContinuumTables


def open_domain(tables: ContinuumTables, folder: Path) -> Domain:
    """Each form is imported when it is used, so that a box loads nothing of the others."""
    if tables.domain.mesh is not None:
        from topopt.kinds.continuum.domains.mesh import MeshDomain

        return MeshDomain(tables, folder)
    if tables.domain.surface is not None:
        from topopt.kinds.continuum.domains.voxels import VoxelDomain

        return VoxelDomain(tables, folder)
    from topopt.kinds.continuum.domains.box import BoxDomain

    return BoxDomain(tables, folder)
