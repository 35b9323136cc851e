"""A continuum case as an optimization problem: variables -> densities -> K u = f -> responses."""

from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from fem import SolveFailure
from fem.threads import split
from fem.types import Array
from solvers import AnalysisFailure, Point, Solution
from solvers.driver import Report
from solvers.sums import shared_out
from topopt.expression import Symbol
from topopt.goal import Goal, Quantity
from topopt.kinds.continuum.design import DensityDesign
from topopt.kinds.continuum.layout import Layout
from topopt.kinds.continuum.manufacture.projection import greyness
from topopt.kinds.continuum.maps import Pullback, compose
from topopt.kinds.continuum.responses import AMOUNTS, Analysis, Response
from topopt.kinds.continuum.responses.analyst import Analyst, response_names
from topopt.kinds.continuum.schedule import Schedule
from topopt.kinds.continuum.schema import ContinuumTables
from topopt.kinds.continuum.start import uniform_start
from topopt.kinds.continuum.structure import Structure
from topopt.study import Inspection, Study

FEASIBILITY = 1e-3


class ContinuumStudy(Study):
    schema = ContinuumTables
    tables: ContinuumTables
    remembered = ("schedule", "analyst")

    def __init__(self, tables: ContinuumTables, folder: Path) -> None:
        super().__init__(tables, folder)
        self.goal = Goal(tables.optimize, tables.parameters, response_names(tables))
        self.structure = structure = Structure(tables, folder)
        self.warnings, self.settled = structure.warnings, structure.settled
        self.analyst = Analyst(structure, self.goal)
        self._warn_without_limits()
        self.layout = layout = Layout(tables, structure)
        self.schedule = Schedule([*layout.continuations, *self.analyst.continuations])
        self._latest: tuple[Array, Analysis] | None = None
        self._constant_gradients: dict[str, Array] = {}

        count, least = layout.count, layout.least
        start = uniform_start(self.goal, lambda density: self._measure(np.full(count, density)), least)
        exact = self.layout.to_stiffness == [self.layout.simp]
        self.problem = self.goal.problem(
            self._point,
            np.broadcast_to(start, count),
            least,
            1.0,
            feasibility=FEASIBILITY,
            # The sensitivity filter divides by the density, so its balance is one of relative changes.
            typical_x=1.0 if exact else 1e-2,
            exact_gradients=exact,
            continuation=self.schedule,
            name_variable=self._name_variable,
        )

    def _warn_without_limits(self) -> None:
        if not self.goal.limits and len(self.goal.uses) == 1:
            self.warnings.append(
                "optimize.subject_to: with no limit the design turns all solid or all void. "
                'Add one, such as "volume_fraction <= 0.4".'
            )

    def _name_variable(self, j: int) -> str:
        centres = np.broadcast_arrays(*self.structure.mesh.centre_axes())
        element = np.flatnonzero(self.structure.designable)[j]
        return f"the density at ({', '.join(f'{axis.flat[element]:g}' for axis in centres)})"

    def _analysis(self, density: Array) -> tuple[Analysis, Pullback]:
        self._latest = None  # makes room
        stiffness, pullback = compose(self.layout.to_stiffness, density)
        return self.analyst.analysis(density, stiffness), pullback

    def _measure(self, x: Array) -> dict[Symbol, float]:
        analysis, _ = self._analysis(compose(self.layout.to_density, x)[0])
        return {
            each: self.analyst.response(each, analysis).value
            for each in self.goal.uses
            if each.name in AMOUNTS
        }

    def _point(self, x: Array) -> Point:
        density, from_density = compose(self.layout.to_density, x)
        analysis, from_stiffness = self._analysis(density)
        if sharpening := self.layout.sharpening:
            sharpening.grey = greyness(density, analysis.amounts.fraction, self.tables.design.min_density)

        def gradient(name: str, response: Response) -> Array:
            if name in self._constant_gradients:
                return self._constant_gradients[name]
            parts = [] if response.by_density is None else [response.by_density]
            if response.by_stiffness is not None:
                parts.append(from_stiffness(response.by_stiffness))
            by_variable = from_density(reduce(np.add, parts or [np.zeros(len(density))]))
            if name in AMOUNTS and self.layout.linear:  # so one pullback serves the run
                self._constant_gradients[name] = by_variable
            return by_variable

        quantities = {}
        for symbol in self.goal.uses:
            try:
                response = self.analyst.response(symbol, analysis)
            except SolveFailure as failure:
                raise AnalysisFailure(str(failure)) from None
            # Now rather than on demand: the next solve overwrites the displacements.
            rows = [gradient(symbol.name, row) for row in response.rows()]
            quantities[symbol] = Quantity(response.value, (rows[0] if len(rows) == 1 else np.array(rows)).view)
        self._latest = (x, analysis)
        point = self.goal.point(x, quantities)
        gradients = point.gradients
        return replace(point, differentiate=lambda: gradients)

    def optimize(self, report: Report | None = None) -> Solution:
        with shared_out(split):
            return super().optimize(report)

    def describe(self) -> str:
        return self.structure.describe()

    def density(self, x: Array) -> Array:
        """Each element's physical density, with no solve."""
        if self._latest and self._latest[0] is x:
            return self._latest[1].density
        return compose(self.layout.to_density, x)[0]

    def analysis(self, x: Array) -> Analysis:
        if not (self._latest and self._latest[0] is x):
            self._latest = (x, self._analysis(self.density(x))[0])
        return self._latest[1]

    def design(self, x: Array) -> DensityDesign:
        design = DensityDesign(self.analyst, analysis := self.analysis(x))
        self.analyst.confirm(analysis, design.responses.get("compliance"))
        return design

    def inspect(self) -> Inspection:
        structure = self.structure
        solid = np.where(structure.void, self.tables.design.min_density, 1.0)
        design = DensityDesign(self.analyst, self._analysis(solid)[0])
        facts = {
            "elements": structure.mesh.element_count,
            "nodes": structure.mesh.node_count,
            "fixed_dofs": int(structure.fixed.sum()),
            "load_cases": structure.load_cases,
            "total_force": structure.total_force.tolist(),
            "responses": design.responses,
            "solver": structure.model.solver,
            "memory_gb": round(structure.memory / 1e9, 2),
            **structure.facts,
        }
        return Inspection(facts, design.setup_figure, ["The responses are those of the part left solid."])

    def gradient_errors(self) -> dict[str, float]:
        # An uneven design, since a uniform one hides a faulty filter; and the true gradient, solved tightly.
        self.problem.start = np.random.default_rng(0).uniform(0.3, 0.9, len(self.problem.start))
        self.layout.to_stiffness = [self.layout.simp]
        self.analyst.hold()
        return super().gradient_errors()
