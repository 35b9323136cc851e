"""A truss case as an optimization problem: areas -> K u = f -> responses."""

from pathlib import Path

import numpy as np

from fem.types import Array
from topopt.errors import CaseError
from topopt.kinds.truss import layout
from topopt.kinds.truss.analysis import Analysis
from topopt.kinds.truss.design import TrussDesign, inspection
from topopt.kinds.truss.goal import STRESSES, TrussGoal
from topopt.kinds.truss.schema import TrussTables
from topopt.kinds.truss.sizing import SizingStudy
from topopt.kinds.truss.sizing_goal import plain_symbol
from topopt.kinds.truss.structure import Structure
from topopt.memory import require_memory
from topopt.study import Inspection, Study

ELASTIC_BAR_BYTES = 900  # element matrices, K and its factor
LAYOUT_TOLERANCE = 1e-5  # the last of the KKT residual is in bars that have all but vanished


class TrussStudy(Study):
    """Making one gives the study that fits the case: the linear program of a layout, or elastic sizing."""

    schema = TrussTables

    def __new__(cls, tables: TrussTables, folder: Path) -> Study:  # type: ignore[misc]
        structure = Structure(tables)
        goal = TrussGoal(tables, structure)
        method, obstacle = tables.optimize.method, layout.obstacle(tables, structure, goal)
        if method == layout.NAME and obstacle:
            raise CaseError(f"{layout.NAME} {obstacle}. Change that, or use auto.", "optimize.method")
        # With one load case and free areas, the best plastic design is also the best elastic one.
        area = tables.truss.area
        exact = area.min is not None and area.max is None and len(structure.load_cases) == 1
        if method == layout.NAME or (method == "auto" and not obstacle and (structure.is_ground or exact)):
            return layout.LayoutStudy(tables, folder, structure, goal)
        if not (structure.is_ground and obstacle and any(each.name in STRESSES for each in goal.uses)):
            return ElasticStudy(tables, folder, structure, goal)
        remark = f"{layout.NAME} {obstacle}, so every candidate bar is sized elastically."
        try:
            study = ElasticStudy(tables, folder, structure, goal)
        except CaseError as error:
            raise CaseError(f"{error.message} ({remark})", error.key) from None
        study.warnings.append(f"truss.ground: {remark} That is slow, and may end at a local optimum.")
        return study


class ElasticStudy(SizingStudy):
    schema = TrussTables
    goal: TrussGoal

    def __init__(self, tables: TrussTables, folder: Path, structure: Structure, goal: TrussGoal) -> None:
        super().__init__(tables, folder)
        self.structure, self.goal, table = structure, goal, tables.truss
        require_memory(ELASTIC_BAR_BYTES * len(structure.group), f"{len(structure.group):,} bars", "truss")
        area = table.area.model_copy(update={"sections": table.area.sections or table.sections})
        self._vanishing = structure.is_ground and not (np.any(area.min) or area.sections)
        what = "group" if table.groups else "bar"
        self.pose(area, structure.group_count, "truss.area", what, structure.name_group)
        self._settle_resizing()
        listed = sum(map(len, table.groups or []))
        if 0 < listed < len(structure.group):
            alone = np.flatnonzero(structure.group >= len(table.groups or []))
            self.warnings.append(
                f"truss.groups: {len(alone)} of the bars, first bar {alone[0] + 1}, are in no group. "
                "Each has an area of its own, after those of the groups."
            )

    def _settle_resizing(self) -> None:
        """Defaults for `oc` on stiffness against material, where many bars nearly tie and settle slowly."""
        settings, names = self.tables.optimize, {symbol.name for symbol in self.goal.uses}
        trade = names in ({"compliance", "mass"}, {"compliance", "volume"}) and len(self.goal.limits) == 1
        plain = plain_symbol(self.goal.objective) and all(plain_symbol(x.left) for x in self.goal.limits)
        fits = plain and self.goal.sign > 0 and all(x.relation == "<=" for x in self.goal.limits)
        if not (trade and fits) or self.problem.sections or self.structure.gravity is not None:
            return
        if settings.method in ("auto", "oc") and not settings.options:
            defaults = {"max_iterations": 2000} | ({"tolerance": LAYOUT_TOLERANCE} if self._vanishing else {})
            chosen = {key: value for key, value in defaults.items() if key not in settings.model_fields_set}
            self.settled |= {f"optimize.{key}": value for key, value in chosen.items()}
            settings = settings.model_copy(update=chosen | {"options": {"update": "momentum"}})
            self.tables = self.tables.model_copy(update={"optimize": settings})

    def analysis(self, areas: Array) -> Analysis:
        return Analysis(self.structure, self.goal, areas)

    def natural_area(self) -> float:
        return float(0.01 * np.median(self.structure.truss.lengths)) ** 2

    def describe(self) -> str:
        return self.structure.describe()

    def design(self, x: Array) -> TrussDesign:
        analysis = self.analysis(x[: self.count])
        return TrussDesign(analysis, self.values(x, analysis), self._vanishing)

    def gradient_errors(self) -> dict[str, float]:
        self.goal.mixing = False
        return super().gradient_errors()

    def inspect(self) -> Inspection:
        return inspection(
            self.design(self.problem.start), self.memory, "The responses are those of the start."
        )
