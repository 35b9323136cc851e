import sys
from pathlib import Path
from typing import Annotated

import typer

from topopt.commands._options import Json


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that a run wrote.")],
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Ends in .stl, .ply, .obj, .svg, .dxf, .vtu or .inp.")
    ],
    thickness: Annotated[
        float | None,
        typer.Option(metavar="T", help="How far to extrude a 2D design.  [default: its thickness]"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write the finished part, and analyse it again in black and white."""
    from topopt.export import exporter
    from topopt.result import json_text

    done = exporter.export(folder, file, thickness)
    print(json_text(done.facts).rstrip() if as_json else done.summary())
    for warning in done.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
