"""The methods that take density fields, on the half MBB beam, each in a process of its own.

    python benchmarks/structural_methods.py [--heights 20,100]

The beam is 3 by 1, and its filter radius 2.4 on 60 x 20 elements, kept in proportion on finer grids.
"""

import argparse
import json
import tempfile

from measure import TOPOPT, hardware, measure, print_table

METHODS = [
    "oc",
    "fixed-point",
    "mma",
    "gcmma",
    "sqp",
    "exterior-penalty",
    "multiplier",
    "gradient-projection",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heights", default="20,100", help="elements over the beam's height")
    for height in map(int, parser.parse_args().heights.split(",")):
        rows, base = [], None
        for method in METHODS:
            with tempfile.TemporaryDirectory() as folder:
                grid = f"domain.elements=[{3 * height}, {height}]"
                run = measure(
                    [*TOPOPT, "run", "mbb", "--method", method, "--set", grid, "--json", "--out", folder]
                )
            result = json.loads(run.stdout)
            base = base or result["objective"]
            above = f"{100 * (result['objective'] / base - 1):+.1f} %"
            figures = [
                f"{result['objective']:.2f}",
                above,
                f"{result['violation']:.0e}",
                result["evaluations"],
            ]
            rows.append(
                [f"`{method}`", result["outcome"], *figures, result["seconds"], round(1e3 * run.peak_gb)]
            )
        print(f"{3 * height} x {height} elements, on {hardware()}\n")
        print_table(
            ["method", "outcome", "compliance", "against oc", "violation", "analyses", "seconds", "peak MB"],
            rows,
        )


if __name__ == "__main__":
    main()
