"""Draws the STL files of the shipped `bracket` case, in millimetres.

python benchmarks/bracket_geometry.py
"""

from pathlib import Path

from manifold3d import CrossSection, Manifold

from topopt.export.shapes import write_surface
from topopt.solids import Solid

FOLDER = Path(__file__).resolve().parent.parent / "cases" / "parts"
BOLTS = [(y, z) for y in (-21, 21) for z in (9, 63)]
PIN_X, PIN_Z, SIDES = 96, 45, 32


def along_x(radius: float, start: float, end: float) -> Manifold:
    """A cylinder at each bolt."""
    rod = Manifold.cylinder(end - start, radius, radius, SIDES).rotate((0, 90, 0))
    return sum((rod.translate((start, y, z)) for y, z in BOLTS), Manifold())


def along_y(radius: float) -> Manifold:
    rod = Manifold.cylinder(80, radius, radius, SIDES, center=True)
    return rod.rotate((90, 0, 0)).translate((PIN_X, 0, PIN_Z))


def main() -> None:
    outline = CrossSection.square((60, 72)).translate((-30, 0)).offset(-9).offset(9, quality=SIDES)
    wall_plate = outline.extrude(7.5).rotate((90, 0, 90))
    root = Manifold.cube((7.5, 24, 72)).translate((0, -12, 0))
    eye = along_y(12) ^ Manifold.cube((200, 24, 200)).translate((0, -12, 0))
    space = wall_plate + (root + eye).hull() - along_x(3.3, -1, 9) - along_y(6)
    for name, shape in {"bracket": space, "bracket-bolts": along_x(7.5, -1, 9)}.items():
        write_surface(FOLDER / f"{name}.stl", Solid(shape))


if __name__ == "__main__":
    main()
