"""The separate bodies among a mesh's elements, and which of them the supports fail to hold."""

from typing import NamedTuple

import numpy as np

from fem import Mesh
from fem.rigid import free_motions
from fem.types import Indices, Mask


class LooseBody(NamedTuple):
    label: int
    nodes: Indices
    motions: list[str]


def loose_bodies(mesh: Mesh, labels: Indices, count: int, fixed: Mask) -> list[LooseBody]:
    """`labels` and `count` are from `mesh.bodies`. A held body in turn holds the nodes that others share."""
    loose = [LooseBody(n, np.flatnonzero(mesh.nodes_of(labels == n)), []) for n in range(1, count + 1)]
    held, before = fixed.copy(), count + 1
    while 0 < len(loose) < before:
        before, pending, loose = len(loose), loose, []
        for body in pending:
            components, places = np.nonzero(held[:, body.nodes])
            if motions := free_motions(mesh.points(body.nodes[places]), components, mesh.bounds):
                loose.append(body._replace(motions=motions))
            else:
                held[:, body.nodes] = True
    return loose
