"""The black-and-white part: each element either there or not, analysed afresh."""

from copy import copy

import numpy as np

from fem import SolveFailure
from fem.types import Array, Mask
from topopt.kinds.continuum.bodies import loose_bodies
from topopt.kinds.continuum.design import DensityDesign
from topopt.kinds.continuum.responses import Analysis
from topopt.kinds.continuum.study import ContinuumStudy

MOST_MOVED = 0.2  # of a load, over more than a short way; beyond this the problem would be another


class Part:
    def __init__(self, study: ContinuumStudy, density: Array) -> None:
        self.structure = structure = study.structure
        self.mesh = mesh = structure.mesh
        self.warnings: list[str] = []
        self.level, self.elements = _densest(density, mesh.element_measures, ~structure.void, structure.solid)
        self.held = self._held_elements()  # all that can be analysed
        self.nodes = mesh.nodes_of(self.held)
        reach = 2 * max(study.settled["design.radius"], 2 * structure.element_size)
        self.loads, self.complete = self._remaining_loads(reach)

        conditions = copy(structure.main)
        conditions.loads = self.loads
        there, analyst = self.elements.astype(float), study.analyst
        analyst.guesses.clear()
        analysis = Analysis(conditions, analyst.amounts, there, self.held.astype(float), analyst.guesses)
        self.design: DensityDesign | None = None
        self.responses = analyst.amounts_of(analysis)
        if self.loads.any() or (self.held.any() and not structure.applied):
            structure.model.tolerance = min(structure.model.tolerance, 1e-9)  # stresses need more than energy
            try:
                self.design = DensityDesign(study.analyst, analysis)
            except SolveFailure as failure:
                self.warnings.append(f"the black-and-white part could not be analysed: {failure}.")
        if self.design and self.complete:
            self.responses = self.design.responses

    def _held_elements(self) -> Mask:
        mesh = self.mesh
        labels, count = mesh.bodies(self.elements)
        loose = [body.label for body in loose_bodies(mesh, labels, count, self.structure.main.restrained)]
        held = self.elements & ~np.isin(labels, loose)
        self.loose_pieces = len(loose)
        if loose:
            share = 1 - mesh.element_measures[held].sum() / mesh.element_measures[self.elements].sum()
            self.warnings.append(
                f"{len(loose)} loose piece{'s' * (len(loose) > 1)} of the black-and-white part, with "
                f"{100 * share:.3g} % of its volume, {'are' if len(loose) > 1 else 'is'} not held by the "
                "supports, or only at an edge or a corner. The re-analysis and a deck leave such pieces out."
            )
        return held

    def _remaining_loads(self, reach: float) -> tuple[Array, bool]:
        """A force whose node is gone moves to the nearest node that remains of the same load."""
        from scipy.spatial import KDTree

        structure, complete = self.structure, True
        loads = np.zeros(structure.loads.shape)
        for key, (case, nodes, forces) in structure.applied.items():
            stays, points = self.nodes[nodes], self.mesh.points(nodes)
            sizes = np.linalg.norm(forces * ~structure.fixed[:, nodes].T, axis=1)
            distances, nearest = KDTree(points[stays]).query(points)
            lost, gone = (sizes[each].sum() / (sizes.sum() or 1.0) for each in (distances > reach, ~stays))
            carried = distances <= reach if lost > MOST_MOVED else np.isfinite(distances)
            np.add.at(loads[case].T, nodes[stays][nearest[carried]], forces[carried])
            if lost > MOST_MOVED:
                complete = False
                self.warnings.append(
                    f"{f'{lost:.0%} of ' * bool(lost < 0.995)}{key} no longer reaches a support, so the part "
                    "does not carry it. Run more iterations, allow more volume, or keep the elements under "
                    "the load solid."
                )
            elif gone > 0.005:
                self.warnings.append(
                    f"{gone:.1%} of {key} acts where the material is gone, and no longer reaches a support. "
                    "The re-analysis and a deck move it to the nearest loaded nodes that remain. To avoid "
                    "this, keep the elements under the load solid."
                )
        return loads * ~structure.fixed, complete


def _densest(density: Array, measures: Array, allowed: Mask, kept: Mask) -> tuple[float, Mask]:
    """The level above which the elements come nearest to the design's volume, and those elements."""
    rank = np.where(kept, 2.0, np.where(allowed, density.round(7), -1.0))  # mirror images go together
    levels, which = np.unique(-rank, return_inverse=True)
    volumes = np.cumsum(np.bincount(which, measures))[levels <= 0]
    level = -float(levels[abs(volumes - (density * measures).sum()).argmin()])
    return min(level, 1.0), rank >= level
