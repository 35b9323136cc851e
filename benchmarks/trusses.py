"""The figures of docs/trusses.md and docs/truss-layout.md.

python benchmarks/trusses.py sizing     analyses for each classic truss
python benchmarks/trusses.py layout     member adding, up to a million candidate bars
python benchmarks/trusses.py full       beside the full linear program, for 0.46 million (2 minutes)
python benchmarks/trusses.py million    the same for a million (5 minutes)
python benchmarks/trusses.py stiffest   oc beside the linear program
"""

import json
import sys
import tempfile

from measure import TOPOPT, hardware, measure, print_table

import topopt

BEST_KNOWN = {
    "three-bar": 263.8958434,
    "four-bar": 44.78460969,
    "haftka-four-bar": 17.57795931,
    "ten-bar": 5060.85366,
    "ten-bar-stress": 1593.180909,
    "ten-bar-frequency": 532.0298093,
    "ten-bar-frequency-e698": 524.4507606,
    "twenty-five-bar": 545.1627103,
    "seventy-two-bar": 379.6148025,
    "ten-bar-discrete": 5490.737892,
    "haftka-two-bar-discrete": 2.355,
}


def sizing() -> None:
    rows = []
    for name, best in BEST_KNOWN.items():
        result = topopt.run(name)
        figures = [f"{result.objective:.7g}", f"{best:.7g}", f"{result.violation:.0e}", result.evaluations]
        rows.append([f"`{name}`", f"`{result.method}`", *figures])
    print_table(["Case", "Method", "Reached", "Best known", "Violation", "Analyses"], rows)


def _half_wheel(cells: list[int], full: bool) -> tuple[dict, float]:
    """The result of the whole command, and its peak memory."""
    settings = [f"truss.ground.cells={cells}", "optimize.method=member-adding"]
    settings += ["optimize.options.full=true"] * full
    with tempfile.TemporaryDirectory() as folder:
        options = [word for setting in settings for word in ("--set", setting)]
        run = measure([*TOPOPT, "run", "michell-half-wheel", "--json", "--out", folder, *options])
    return json.loads(run.stdout), run.peak_gb


def layout(grids: list[list[int]], with_full: bool) -> None:
    rows = []
    for cells in grids:
        result, peak = _half_wheel(cells, full=False)
        row = [f"{cells[0]} x {cells[1]}", f"{len(result['x']):,}", f"{result['objective']:.7f}"]
        row += [result["iterations"] - 1, result["seconds"], peak]
        if with_full:
            full, full_peak = _half_wheel(cells, full=True)
            if abs(full["objective"] / result["objective"] - 1) > 1e-6:
                raise RuntimeError(f"the full program finds {full['objective']}, not {result['objective']}")
            row += [full["seconds"], full_peak, full["seconds"] / result["seconds"]]
        rows.append(row)
    header = ["Cells", "Candidate bars", "Volume", "Rounds", "Seconds", "Peak GB"]
    print_table(header + ["Full LP: seconds", "Full LP: peak GB", "Times quicker"] * with_full, rows)


def stiffest() -> None:
    rows = []
    for name, cells in (
        ("michell-cantilever", [6, 4]),
        ("michell-cantilever", [18, 12]),
        ("michell-half-wheel", [20, 10]),
    ):
        grid = {"truss.ground.cells": cells}
        volume = topopt.run(name, changes=grid).objective
        goal = {"optimize.minimize": "compliance", "optimize.subject_to": ["volume <= 1"]}
        result = topopt.run(name, changes=grid | goal)
        figures = [f"{volume**2:.8g}", f"{result.objective:.8g}", result.evaluations, result.outcome]
        rows.append([f"`{name}`", f"{len(result.x):,}", *figures])
    print_table(["Case", "Bars", "V² from the LP", "Compliance by `oc`", "Analyses", "Outcome"], rows)


if __name__ == "__main__":
    parts = {
        "sizing": sizing,
        "layout": lambda: layout([[20, 10], [40, 20], [60, 30]], with_full=False),
        "full": lambda: layout([[48, 24]], with_full=True),
        "million": lambda: layout([[60, 30]], with_full=True),
        "stiffest": stiffest,
    }
    print(hardware(), end="\n\n")
    for part in sys.argv[1:] or ["sizing", "layout", "stiffest"]:
        parts.get(part, lambda: sys.exit(__doc__))()
