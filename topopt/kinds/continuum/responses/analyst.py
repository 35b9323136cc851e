"""The responses of one case: which it may use, and what one analysis passes on to the next."""

import numpy as np

from fem import SolveFailure
from fem.types import Array
from solvers import Continuation
from topopt.errors import CaseError
from topopt.expression import Symbol
from topopt.goal import Goal
from topopt.kinds.continuum.responses import REPORTED, RESPONSES, Amounts, Analysis, Response
from topopt.kinds.continuum.schema import ContinuumTables
from topopt.kinds.continuum.structure import Structure


def response_names(tables: ContinuumTables) -> list[str]:
    return [*RESPONSES, *REPORTED]


class Analyst:
    def __init__(self, structure: Structure, goal: Goal) -> None:
        self.structure, self.goal, self.amounts = structure, goal, _amounts(structure)
        self.continuations: list[Continuation] = []  # of the responses that are tightened as the run goes on
        self._guess: Array | None = None
        self._latest: Analysis | None = None
        self._require_usable_responses()

    def _require_usable_responses(self) -> None:
        for symbol, key in self.goal.uses.items():
            if symbol.name in REPORTED:
                raise CaseError(
                    f"{symbol.name} is reported but cannot be optimized. Use {', '.join(RESPONSES)}.", key
                )
            if symbol.entry is not None:
                raise CaseError(f"{symbol.name} is a single number. Remove the square brackets.", key)
            if symbol.name == "mass" and self.amounts.mass is None:
                raise CaseError("mass needs the material's density. Add `density` under [material].", key)

    def analysis(self, density: Array, stiffness: Array) -> Analysis:
        if self._latest:  # its displacements start the next solve, and the rest of it makes room
            self._guess = self._latest.guess
        structure = self.structure
        self._latest = Analysis(
            structure.model, structure.loads, self.amounts, density, stiffness, self._guess
        )
        return self._latest

    def response(self, symbol: Symbol, analysis: Analysis) -> Response:
        return RESPONSES[symbol.name](analysis)

    def confirm(self, analysis: Analysis, compliance: float) -> None:
        """Solve again, far tighter: a piece that hangs on a hinge can fool the estimate of the error."""
        model = self.structure.model
        if model.solver == "direct":
            return
        guess = analysis.displacements.copy()
        again = Analysis(model, analysis.loads, self.amounts, analysis.density, analysis.stiffness, guess)
        usual, model.tolerance = model.tolerance, 1e-4 * model.tolerance
        try:
            tighter = RESPONSES["compliance"](again).value
        except SolveFailure:  # round-off allows no second opinion
            return
        finally:
            model.tolerance = usual
        if abs(tighter / compliance - 1) > 100 * usual:
            self.structure.warnings.append(
                f"a tighter solve gives this design a compliance of {tighter:.7g}, not {compliance:.7g}; "
                "part of it may hang on a hinge. Lower analysis.tolerance, or use the direct solver."
            )


def _amounts(structure: Structure) -> Amounts:
    measures = structure.mesh.element_measures

    def times(factor: float) -> Array:  # equal elements share one number, as they do in `measures`
        return (
            factor * measures if measures.strides[0] else np.broadcast_to(factor * measures[0], len(measures))
        )

    mass = None if structure.mass_density is None else times(structure.depth * structure.mass_density)
    return Amounts(times(1 / measures.sum()), times(structure.depth), mass)
