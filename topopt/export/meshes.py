"""The black-and-white elements as a VTU file, or as a deck for CalculiX or Abaqus."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fem.shapes import Block
from fem.types import Mask
from topopt.errors import CaseError
from topopt.export.part import Part
from topopt.formats.frame import Frame
from topopt.vtu import block_cells, write_vtu

FIELD = "{:.12e}"  # CalculiX reads at most 20 characters of a number


def write_mesh(path: Path, part: Part, frame: Frame) -> None:
    nodes, blocks = _compacted(part, part.elements)
    points = frame.in_space(part.mesh.points(nodes))
    cell_data, point_data = {"held": part.held[part.elements].astype(float)}, {}
    if part.design:
        cell_data["stress"] = part.design.stress.ravel()[part.elements]
        for name, values in part.design.point_data().items():
            point_data[name] = (values[nodes] * part.nodes[nodes, None]) @ frame.axes
    write_vtu(path, len(nodes), points.__getitem__, block_cells(blocks), cell_data, point_data)


def write_deck(path: Path, part: Part, frame: Frame) -> None:
    if not part.loads.any():
        raise CaseError(
            "no load reaches a support in the black-and-white part, so a deck would have nothing to solve. "
            "Run more iterations, or allow more volume."
        )
    if frame.is_turned:
        part.warnings.append("plane elements lie in the xy plane, so the deck is in the part's own x and y.")
    with open(path, "w", encoding="ascii") as file:
        file.writelines(f"{line}\n" for line in _deck(part))


def _compacted(part: Part, elements: Mask) -> tuple[np.ndarray, list[Block]]:
    nodes = np.flatnonzero(part.mesh.nodes_of(elements))
    return nodes, [Block(shape, np.searchsorted(nodes, each)) for shape, each in part.mesh.cells(elements)]


def _deck(part: Part) -> Iterator[str]:
    structure, (nodes, blocks) = part.structure, _compacted(part, part.held)
    material, flat = structure.model.material, part.mesh.dimension == 2
    yield from ("*HEADING", "Black-and-white part from topopt", "*NODE, NSET=NALL")
    for label, point in enumerate(part.mesh.points(nodes).tolist(), 1):
        yield f"{label}, {_numbers(point)}"
    first = 1
    for shape, rows in blocks:
        if shape.name in ("quad9", "hexahedron27"):
            raise CaseError(
                f"a deck has no element like {shape.name}. Export a .vtu, or mesh without centre nodes "
                "(in Gmsh: Mesh.SecondOrderIncomplete = 1)."
            )
        if shape.name == "wedge":
            part.warnings.append(
                "other programs integrate a C3D6 with fewer points, and will find it softer."
            )
        family = ("CPS" if material.plane == "stress" else "CPE") if flat else "C3D"
        yield f"*ELEMENT, TYPE={family}{len(shape.nodes)}{'R' * shape.is_reduced}, ELSET=EALL"
        for label, row in enumerate((rows + 1).tolist(), first):
            yield ",\n".join(_rows([label, *row]))
        first += len(rows)

    yield "*MATERIAL, NAME=SOLID"
    young, poisson = material.young, material.poisson
    plane_stress = flat and material.plane == "stress"
    if plane_stress:
        shear = young / (2 * (1 + poisson))
        yield "** Isotropic in the plane. CalculiX thickens plane elements into solids, which are in"
        yield "** exact plane stress only if they do not contract through their thickness."
        yield "*ELASTIC, TYPE=ENGINEERING CONSTANTS"
        yield from (
            _numbers([young] * 3 + [poisson]) + ", 0., 0., " + _numbers([shear] * 2),
            _numbers([shear]),
        )
    else:
        yield from ("*ELASTIC", _numbers([young, poisson]))
    if structure.mass_density:
        yield from ("*DENSITY", _numbers([structure.mass_density]))
    yield from ["*ORIENTATION, NAME=PLANE", "1., 0., 0., 0., 1., 0."] * plane_stress
    yield "*SOLID SECTION, ELSET=EALL, MATERIAL=SOLID" + ", ORIENTATION=PLANE" * plane_stress
    yield from [_numbers([material.thickness])] * flat

    held = list(enumerate("XYZ"[: part.mesh.dimension]))
    for axis, name in held:
        yield f"*NSET, NSET=HELD_{name}"
        yield from _rows((np.flatnonzero(structure.fixed[axis, nodes]) + 1).tolist())
    yield "*NSET, NSET=LOADED"
    yield from _rows((np.flatnonzero(abs(part.loads[..., nodes]).sum(axis=(0, 1))) + 1).tolist())
    yield "*BOUNDARY"
    yield from (f"HELD_{name}, {axis + 1}, {axis + 1}" for axis, name in held)
    for name, forces in zip(structure.load_cases, part.loads[..., nodes], strict=True):
        if forces.any():
            yield from (f"** Load case {name[:80]!a}", "*STEP", "*STATIC", "*CLOAD, OP=NEW")
            for node, axis in np.argwhere(forces.T):
                yield f"{node + 1}, {axis + 1}, {_numbers([forces[axis, node]])}"
            yield from ("*NODE PRINT, NSET=LOADED", "U", "*NODE FILE", "U", "*EL FILE", "S", "*END STEP")


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(map(FIELD.format, values))


def _rows(labels: list[int]) -> Iterator[str]:
    """A line holds at most 16 entries and 132 characters."""
    width = 16 if max(labels, default=0) < 10**6 else 11
    return (", ".join(map(str, labels[i : i + width])) for i in range(0, len(labels), width))
