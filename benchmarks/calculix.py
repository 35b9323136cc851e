"""Solving a deck with CalculiX, as an independent check."""

import re
import subprocess
from pathlib import Path

import numpy as np


def displacements(deck: Path) -> list[dict[int, np.ndarray]]:
    """For each step, the displacements that the deck asks to have printed, by node number."""
    run = subprocess.run(["ccx", deck.stem], cwd=deck.parent, capture_output=True, text=True, check=False)
    if run.returncode or "*ERROR" in run.stdout:
        raise RuntimeError(f"CalculiX refused {deck}:\n{run.stdout[-2000:]}")
    tables = deck.with_suffix(".dat").read_text().split("displacements (vx,vy,vz)")[1:]
    rows = [np.array(table.partition("\n")[2].split(), float).reshape(-1, 4) for table in tables]
    return [{int(row[0]): row[1:] for row in table} for table in rows]


def compliance(deck: Path) -> float:
    """f'u of an exported deck, summed over its steps."""
    steps = deck.read_text().split("*CLOAD")[1:]
    return sum(
        float(force) * u[int(node)][int(direction) - 1]
        for step, u in zip(steps, displacements(deck), strict=True)
        for node, direction, force in re.findall(r"^(\d+), (\d), (\S+)$", step, re.MULTILINE)
    )
