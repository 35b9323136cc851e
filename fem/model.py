"""What the rest of the program may ask of a supported structure, whatever solves it.

Loads and displacements are arrays [load case, component, node].
"""

from typing import Protocol

from fem.material import Material
from fem.mesh import Mesh
from fem.types import Array, Mask


class Model(Protocol):
    tolerance: float  # on the relative error in energy of a solution, and so in its compliance

    @property
    def mesh(self) -> Mesh: ...

    @property
    def material(self) -> Material: ...

    @property
    def fixed(self) -> Mask:
        """[component, node]: which displacements are held at zero."""

    @property
    def solver(self) -> str:
        """How it solves, in a word or two."""

    def solve(self, scales: Array, loads: Array, guess: Array | None = None) -> Array:
        """The displacements with each element's stiffness scaled. A `guess` may be overwritten.

        Raises SolveFailure rather than return a solution that has not converged.
        """

    def energies(self, displacements: Array) -> Array:
        """Each element's u'ku at scale 1 (twice its strain energy), summed over the load cases."""

    def stresses(self, displacement: Array) -> Array:
        """[stress component, element] at the centres, at scale 1, for one load case."""

    def von_mises(self, displacement: Array) -> Array:
        """The von Mises stress of the same."""
