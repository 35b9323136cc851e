"""Several optimizers on one case, from the same start and under the same stopping test."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from solvers import Iterate, Outcome, ProblemError, Row, method_names
from solvers.problem import Array
from solvers.registry import find_method
from topopt.case import Case
from topopt.errors import CaseError
from topopt.film import Camera
from topopt.output import replacing, require_usable
from topopt.progress import Progress, Silent, together
from topopt.result import FORMAT, Result, json_text
from topopt.runner import prepared, with_method
from topopt.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = (
    "method",
    "outcome",
    "objective",
    "violation",
    "kkt_residual",
    "iterations",
    "evaluations",
    "seconds",
)
WARMED = 200_000  # up to this many variables, a short untimed run loads a method's kernels first


class Comparison:
    """`rows` has a dict for every method asked for, and `results` a Result for each that ran."""

    def __init__(self, case: Case, study: Study) -> None:
        self.case, self._study = case, study
        self.rows: list[dict[str, Any]] = []
        self.results: dict[str, Result] = {}
        self._paths: dict[str, Array] = {}

    @property
    def exit_status(self) -> int:
        statuses = [each.exit_status for each in self.results.values()]
        interrupted = any(row["outcome"] == Outcome.INTERRUPTED for row in self.rows)
        return 130 if interrupted else min(statuses, default=1)

    def cells(self) -> list[list[str]]:
        """The table as text, its headings first."""
        formats = {"objective": ".8g", "violation": ".1e", "kkt_residual": ".1e", "seconds": ".3g"}
        headings = {"kkt_residual": "KKT residual", "evaluations": "analyses"}
        return [[headings.get(key, key) for key in COLUMNS]] + [
            ["-" if row[key] is None else format(row[key], formats.get(key, "")) for key in COLUMNS]
            for row in self.rows
        ]

    def remarks(self) -> list[str]:
        remarks = []
        for row in self.rows:
            if row["outcome"] not in (Outcome.CONVERGED, Outcome.ITERATION_LIMIT):
                remarks.append(f"{row['method']}: {row['message'].removesuffix('.')}.")
            elif row["second_order"] == "saddle":
                remarks.append(f"{row['method']}: ends at a saddle point, which is no optimum.")
        return remarks

    def table(self) -> str:
        cells, remarks = self.cells(), self.remarks()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(
                c.ljust(w) if k < 2 else c.rjust(w) for k, (c, w) in enumerate(zip(line, widths, strict=True))
            )
            for line in cells
        ]
        return "\n".join(lines + [""] * bool(remarks) + remarks)

    def to_json(self) -> str:
        return json_text({"format": FORMAT, "kind": self.case.tables.kind, "rows": self.rows})

    def plot(self) -> "Figure":
        """The objective, the KKT residual and the violation against analyses."""
        from topopt.pictures.comparison import progress_figure

        return progress_figure(self._ran(), self.case.title)

    def plot_designs(self) -> "Figure":
        from topopt.pictures.comparison import designs_figure

        return designs_figure(self._ran(), self.case.title)

    def plot_paths(self) -> "Figure":
        from topopt.pictures.paths import paths_figure

        if not self._paths:
            raise CaseError("paths are drawn only for one or two variables. Use plot() or plot_designs().")
        return paths_figure(self._study, self._paths, self.case.title)

    def _ran(self) -> dict[str, Result]:
        if not self.results:
            raise CaseError("no method ran, so there is nothing to draw. The table says why.")
        return self.results

    def save(self, folder: str | Path) -> None:
        from topopt.pictures.canvas import save_png
        from topopt.report.page import write_comparison

        pictures = {"compare.png": self.plot} if self.results else {}
        if self.results and self.case.tables.kind != "program":
            pictures["designs.png"] = self.plot_designs
        if self._paths:
            pictures["paths.png"] = self.plot_paths
        with replacing(Path(folder)) as staging:
            (staging / "compare.json").write_text(self.to_json(), encoding="utf-8")
            with open(staging / "compare.csv", "w", newline="", encoding="utf-8") as file:
                rows = [[_no_formula(row[key]) for key in COLUMNS] for row in self.rows]
                csv.writer(file, lineterminator="\n").writerows([COLUMNS, *rows])
            for name, draw in pictures.items():
                save_png(draw(), staging / name)
            write_comparison(self, staging)

    def __repr__(self) -> str:
        return self.table()

    def _race(self, method: str, threads: int | None) -> None:
        """Add one method's row, whatever becomes of it."""
        row: dict[str, Any] = dict.fromkeys([*COLUMNS, "message", "second_order"]) | {"method": method}
        self.rows.append(row)
        path: list[Array] = []

        def trace(_: str, __: Row, iterate: Iterate) -> None:
            if len(iterate.point.x) <= 2:
                path.append(iterate.point.x)

        try:
            case = _for_method(self.case, method)
            if len(self._study.problem.start) <= WARMED:
                brief = Case.load(case, {"optimize.max_iterations": 2})
                with suppress(ProblemError), prepared(brief, Silent(), threads) as study:
                    if study.optimize().outcome is Outcome.INTERRUPTED:
                        raise KeyboardInterrupt
            with prepared(case, Silent(), threads) as study:
                camera = Camera(study, case.title)
                result = Result(case, study, study.optimize(together(camera, trace)), camera)
        except (CaseError, ProblemError) as refusal:
            row.update(outcome="refused", message=getattr(refusal, "message", str(refusal)))
        except KeyboardInterrupt:
            row.update(outcome=Outcome.INTERRUPTED, message="by user")
        except Exception as error:  # a user's own method may raise anything
            row.update(outcome=Outcome.FAILED, message=f"{type(error).__name__}: {error}")
        else:
            row.update({key: getattr(result, key) for key in row if key != "method"})
            self.results[method] = result
            if path:
                self._paths[method] = np.array(path)


def _no_formula(cell: Any) -> Any:
    """A spreadsheet would calculate a user's method name that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell


def _for_method(case: Case, method: str) -> Case:
    """Under `auto`, the case's options go to the methods that have them."""
    settings = case.tables.optimize
    if settings.method != "auto" or method == "auto":
        return with_method(case, method)
    known = find_method(method).option_names()
    options = {key: value for key, value in settings.options.items() if key in known}
    return Case.load(case, {"optimize.method": method, "optimize.options": options})


def compare(
    case: str | Path | Case,
    methods: str | Sequence[str],
    *,
    changes: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    threads: int | None = None,
    progress: bool | Progress = False,
) -> Comparison:
    """Run each of `methods`, a list or "a,b,c" or "all". A method that refuses or fails is a row too."""
    case, watcher, names = Case.load(case, changes), Progress.of(progress), _names(methods)
    known = {key for name in names if name != "auto" for key in find_method(name).option_names()}
    settings = case.tables.optimize
    for key in settings.options if settings.method == "auto" and "auto" not in names else ():
        if key not in known:
            raise CaseError(f"none of these methods has an option '{key}'. Remove it.", "optimize.options")
    if out is not None:
        require_usable(Path(out))
    with prepared(
        Case.load(case, {"optimize.method": "auto", "optimize.options": {}}), watcher, threads
    ) as study:
        comparison = Comparison(case, study)
        watcher.note(f"{case.title}: {study.describe()}")
    for name in names:
        watcher.note(f"Running {name}")
        comparison._race(name, threads)
        if comparison.exit_status == 130:
            break
    if out is not None:
        comparison.save(out)
    return comparison


def _names(methods: str | Sequence[str]) -> list[str]:
    listed = [each.strip() for each in (methods.split(",") if isinstance(methods, str) else methods)]
    names = [name for each in listed if each for name in (method_names() if each == "all" else [each])]
    if not names:
        raise CaseError("names no method. Write, for example, oc,mma,sqp.", "--methods")
    for name in names:
        try:
            _ = name == "auto" or find_method(name)
        except ProblemError as error:
            raise CaseError(str(error), "--methods") from None
    return list(dict.fromkeys(names))
