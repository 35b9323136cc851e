"""Compliances and iteration counts against the classic update. Nothing here is timed."""

import numpy as np
from measure import print_table

import topopt

CLASSIC = {"optimize.options.update": "classic"}
FINE = {"domain.size": [150, 50], "domain.elements": [150, 50], "design.radius": 6}
SENSITIVITY = {"design.filter": "sensitivity"}
SLAB = {
    "domain": {"size": [60, 20, 4], "elements": [60, 20, 4]},
    "support.fix": ["x", "y", "z"],
    "load": {"where": "x == 60 and y == 0", "force_per_node": [0, -1, 0]},
    "design.radius": 1.5,
    "optimize.subject_to": "volume_fraction <= 0.3",
    "optimize.max_iterations": 200,
}
# The case, and the first and last compliance and the iterations of a plain direct-solver program.
REFERENCES = {
    "MBB 60x20, sensitivity filter": ("mbb", SENSITIVITY, "1007.022", 216.7852, 103),
    "MBB 60x20": ("mbb", {}, "1007.022", 233.7125, 146),
    "MBB 150x50, sensitivity filter": ("mbb", FINE | SENSITIVITY, "1033.045", 219.6239, 95),
    "MBB 150x50": ("mbb", FINE, "1033.045", 235.7352, 363),
    "Cantilever 120x60": ("cantilever", {}, "625.2003", 88.25088, 270),
    "Slab 60x20x4": ("cantilever", SLAB, "28354.78", 2416.062, 200),
}


def against_references() -> None:
    rows = []
    for name, (case, changes, _, last, iterations) in REFERENCES.items():
        changes = {"optimize.max_iterations": 500} | changes
        runs = [topopt.run(case, changes=changes | CLASSIC)]
        runs += [topopt.run(case, changes=changes, method=method) for method in ("oc", "mma")]
        ends = [f"{run.objective:.7g} ({run.iterations})" for run in runs]
        rows.append([name, f"{runs[0].history.objective[0]:.7g}", f"{last} ({iterations})", *ends])
    print_table(["Case", "First", "Reference", "Classic", "`oc`", "`mma`"], rows)


def analyses_to_one_percent() -> None:
    rows = []
    for case in ("mbb", "cantilever", "cantilever-hole", "bridge", "cantilever-3d"):
        classic, default = topopt.run(case, changes=CLASSIC), topopt.run(case)
        reached = (
            run.history.evaluations[run.history.objective <= 1.01 * classic.objective]
            for run in (classic, default)
        )
        rows.append([f"`{case}`", *(int(each.min()) for each in reached)])
    print_table(["Case", "Classic", "Default"], [*rows, ["All", *np.sum([row[1:] for row in rows], axis=0)]])


if __name__ == "__main__":
    against_references()
    analyses_to_one_percent()
