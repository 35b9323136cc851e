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


def freedoms(mesh: Mesh, nodes: Indices, components: Indices, unknowns_per_node: int) -> list[str]:
    """What a body can still do when it is held at these nodes."""
    if unknowns_per_node == 1:
        return [] if len(nodes) else ["take any temperature"]
    return free_motions(mesh.points(nodes), components, mesh.bounds)


def loose_bodies(mesh: Mesh, labels: Indices, count: int, fixed: Mask) -> list[LooseBody]:
    """`labels` and `count` are from `mesh.bodies`. A held body in turn holds the nodes that others share."""
    loose = [LooseBody(n, np.flatnonzero(mesh.nodes_of(labels == n)), []) for n in range(1, count + 1)]
    held, before = fixed.copy(), count + 1
    while 0 < len(loose) < before:
        before, pending, loose = len(loose), loose, []
        for body in pending:
            components, places = np.nonzero(held[:, body.nodes])
            if motions := freedoms(mesh, body.nodes[places], components, len(fixed)):
                loose.append(body._replace(motions=motions))
            else:
                held[:, body.nodes] = True
    return loose
