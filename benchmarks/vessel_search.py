"""Belegundu's claim: resizing needs about as many evaluations for a million variables as for ten.

    python benchmarks/vessel_search.py [--largest 1000000]

Every run is checked against the closed form x_j = max(0, ln(a_j b_j / mu) / b_j).
"""

import argparse

import numpy as np
from measure import hardware, print_table
from scipy.optimize import brentq

import topopt

PAPER = {"optimize.options": {"stop": "paper"}}
# Column: the method, its changes to the case, and the largest n tried.
RUNS = {
    "oc": ("oc", {}, 10**6),
    "fixed-point, paper's stop": ("fixed-point", PAPER, 10**6),
    "fixed-point": ("fixed-point", {}, 10**6),
    "sqp": ("sqp", {}, 10**6),
    "slsqp": ("slsqp", {}, 10**6),
}


def optimum(case: topopt.Case) -> float:
    names = case.study_type(case.tables, case.folder).program.graph.names  # type: ignore[attr-defined]
    a, b, budget = names["a"].value[0], names["b"].value[0], case.tables.parameters["budget"]

    def hours(log_mu: float) -> np.ndarray:
        return np.maximum(0, (np.log(a * b) - log_mu) / b)

    x = hours(brentq(lambda log_mu: hours(log_mu).sum() - budget, -100, 0, xtol=1e-15))
    return float(a @ -np.expm1(-b * x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=10**6)
    largest = parser.parse_args().largest
    counts, seconds = [], []
    for n in (10**k for k in range(1, 7) if 10**k <= largest):
        case = topopt.Case.load("vessel-search", {"parameters.n": n})
        best = optimum(case)
        counts.append([f"{n:,}", f"{best:.6f}"])
        seconds.append([f"{n:,}"])
        for method, changes, most in RUNS.values():
            try:
                result = topopt.run(case, method=method, changes=changes) if n <= most else None
                cell = "not run"
            except topopt.CaseError:
                result, cell = None, "refuses"
            if result:
                error = abs(result.objective / best - 1)
                ending = "" if result.outcome == "converged" else f", {result.outcome.replace('_', ' ')}"
                cell = f"{result.evaluations} ({error:.0e}{ending})"
                assert result.feasible, (method, n)
                assert method != "oc" or (error < 1e-6 and result.evaluations <= 150), (n, cell)
            counts[-1].append(cell)
            seconds[-1].append(f"{result.seconds:.3g}" if result else "-")
    print("Evaluations (relative error of the objective)\n")
    print_table(["n", "optimum", *RUNS], counts)
    print(f"Seconds, on {hardware()}\n")
    print_table(["n", *RUNS], seconds)


if __name__ == "__main__":
    main()
