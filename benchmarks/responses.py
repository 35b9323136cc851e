"""What an iteration with a stress limit, or with three frequencies, costs in compliance iterations.

    python benchmarks/responses.py [iterations] [rows, such as stress]

Each is the mean over the iterations of a whole run of the 3D cantilever, after a short run that compiles.
The table has the medians of three such runs, taken in turn.
"""

import sys
from functools import partial
from typing import Any

from measure import hardware, medians_in_turn, print_table

import topopt

VOLUME = "volume_fraction <= 0.12"
FREQUENCIES = ["frequency >= 0.015", "frequency[2] >= 0.025", "frequency[3] >= 0.03"]
GOALS: dict[str, dict[str, Any]] = {
    "compliance": {},
    "stress": {"optimize.subject_to": [VOLUME, "stress <= 3"]},
    "frequencies": {"material.density": 1.0, "optimize.subject_to": [VOLUME, *FREQUENCIES]},
}
TARGETS = {"compliance": "", "stress": "4", "frequencies": "15"}


def run(changes: dict[str, Any], iterations: int) -> topopt.Result:
    settings = {"optimize.max_iterations": iterations, "optimize.tolerance": 0}
    return topopt.run("cantilever-3d", changes=changes | settings)


def main(iterations: int, names: list[str]) -> None:
    results = {name: run(GOALS[name], 3) for name in ("compliance", *names)}

    def timed(name: str) -> float:
        results[name] = result = run(GOALS[name], iterations)
        print(name, result.seconds, result.responses, file=sys.stderr)
        return float(result.seconds - result.history.seconds[0]) / (result.iterations - 1)

    rows, seconds = [], medians_in_turn(3, {name: partial(timed, name) for name in results})
    for name, result in results.items():
        ratio = seconds[name] / seconds["compliance"]
        rows.append(
            [name, result.method, result.evaluations, round(1e3 * seconds[name]), ratio, TARGETS[name]]
        )
    print(f"64 x 32 x 32 elements, {iterations} iterations, {hardware()}\n")
    print_table(["Iteration", "Method", "Analyses", "ms", "Compliance iterations", "Target"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60, sys.argv[2:] or list(GOALS))
