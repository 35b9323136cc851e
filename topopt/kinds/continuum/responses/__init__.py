"""The named quantities that objectives and limits are made of, each with its adjoint."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem import Model
from fem.types import Array
from solvers.sums import dot, entrywise
from topopt.errors import CaseError


class Amounts(NamedTuple):
    """What each element counts for when it is solid."""

    fraction: Array
    volume: Array
    mass: Array | None


class Analysis:
    """One design. The structure is solved when a response first asks for its displacements."""

    def __init__(
        self,
        model: Model,
        loads: Array,
        amounts: Amounts,
        density: Array,
        stiffness: Array,
        guess: Array | None,
    ) -> None:
        self.model, self.loads, self.amounts = model, loads, amounts
        self.density, self.stiffness = density, stiffness  # of each element, relative to solid
        self.guess = guess  # for the solver, which overwrites it with the displacements

    @cached_property
    def displacements(self) -> Array:
        """[load case, component, node]"""
        self.guess = self.model.solve(self.stiffness, self.loads, self.guess)
        return self.guess

    @cached_property
    def energies(self) -> Array:
        """Each element's u'ku if it were solid, summed over the load cases."""
        return self.model.energies(self.displacements)

    @cached_property
    def stress(self) -> Array:
        """Each element's von Mises stress at its centre, in its worst load case."""
        worst = np.zeros(len(self.density))
        for displacement in self.displacements:
            np.maximum(worst, self.model.von_mises(displacement), out=worst)
        return worst * self.stiffness


class Response(NamedTuple):
    """A value, with its partial derivatives by each element's density and by its stiffness."""

    value: float
    by_density: Array | None = None
    by_stiffness: Array | None = None


def compliance(analysis: Analysis) -> Response:
    """f'u, as 2 f'u - u'Ku: the same at equilibrium, but its error is of second order in the solver's."""
    work = dot(analysis.loads.ravel(), analysis.displacements.ravel())
    return Response(
        2 * work - dot(analysis.stiffness, analysis.energies),
        by_stiffness=entrywise(np.negative, analysis.energies),
    )


def _amount(name: str) -> Callable[[Analysis], Response]:
    def response(analysis: Analysis) -> Response:
        amounts = getattr(analysis.amounts, name)
        return Response(dot(amounts, analysis.density), by_density=amounts)

    return response


AMOUNTS = {"volume_fraction": _amount("fraction"), "volume": _amount("volume"), "mass": _amount("mass")}
RESPONSES: dict[str, Callable[[Analysis], Response]] = {"compliance": compliance, **AMOUNTS}
# These have no adjoint, so they appear in results only.
REPORTED: dict[str, Callable[[Analysis], float]] = {"stress": lambda analysis: float(analysis.stress.max())}
_BUILT_IN = {*RESPONSES, *REPORTED}


def register_response(name: str, response: Callable[[Analysis], Response]) -> None:
    """Offer a response to the objectives and limits of continuum cases."""
    if name in _BUILT_IN or not name.isidentifier():
        raise CaseError(f"'{name}' is built in, or is not a plain name. Choose another for your response.")
    RESPONSES[name] = response
