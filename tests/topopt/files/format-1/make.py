"""Made the folders beside it. Once a format is released they are never made again: add a new set instead."""

import shutil
from pathlib import Path

import topopt

RUNS = {
    "continuum": (
        "mbb",
        {"domain.elements": [18, 6], "design.radius": 5, "design.penalty": [[1, 1], [4, 3]]},
    ),
    "stress": ("l-bracket", {"domain.elements": [20, 20], "design.radius": 8}),
    "truss": ("ten-bar", {}),
    "program": ("hs71", {}),
}

for name, (case, changes) in RUNS.items():
    folder = Path(__file__).parent / name
    shutil.rmtree(folder, ignore_errors=True)
    topopt.run(case, changes=changes | {"optimize.max_iterations": 7}, out=folder)
    for large in (*folder.glob("*.png"), folder / "report.html"):  # which no version reads
        large.unlink()
