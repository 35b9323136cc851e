"""What frequencies and buckling factors share: each comes from the n-th largest mu of B phi = mu K phi.

Where eigenvalues meet, as they do at most optima, none of them has a gradient. But a smooth function that
treats them all alike has one, whichever mixtures of their modes the solver returns. So the optimizer follows
a smoothed n-th eigenvalue, shifted to the true value, which is the plain one wherever it stands alone.
"""

import weakref
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from fem import Grid
from fem.eigen import Modes
from fem.types import Array
from solvers import Continuation
from topopt.errors import CaseError
from topopt.expression import Symbol
from topopt.kinds.continuum.responses.analysis import Analysis, Response
from topopt.kinds.continuum.responses.peak import SEARCHLESS
from topopt.kinds.continuum.responses.responder import Responder
from topopt.memory import require_memory

BAND = 0.1  # eigenvalues whose logarithms are this close move together
HIGHEST_MODE = 50
TOLERANCE = 10.0  # of a mode, in those of a static solve
TIGHTER = 1e-3  # for the design that is reported
FIELDS = 12  # that the eigen solver holds for each mode


def smooth_sum(values: Array, count: int) -> tuple[float, Array]:
    """The sum of the largest `count` values with its corners rounded, and its derivatives w.

    It is the greatest w'values + BAND w'(1 - w) / 2 over weights in [0, 1] that add up to `count`.
    """

    def weights(level: float) -> Array:
        return np.clip((values - level) / BAND + 0.5, 0, 1)

    if count in (0, len(values)):
        return float(values[:count].sum()), np.full(len(values), float(count > 0))
    corners = np.sort(np.r_[values - BAND / 2, values + BAND / 2])[::-1]
    w = weights(np.interp(count, [weights(level).sum() for level in corners], corners))
    return float(w @ values + BAND / 2 * w @ (1 - w)), w


def smooth_nth(values: Array, n: int) -> tuple[float, Array]:
    """The n-th largest value, and its derivatives. Values further than BAND from it play no part."""
    (with_it, w_with), (without, w_without) = smooth_sum(values, n), smooth_sum(values, n - 1)
    weights = w_with - w_without
    return with_it - without, np.where(weights > 1e-12, weights, 0.0)


class Shifts(Continuation):
    """From each smoothed log mu to the true one. They are renewed as those of a `Peak` are."""

    remembered = ("used", "latest")

    def __init__(self, is_live: bool) -> None:
        self.is_live, self.used, self.latest = is_live, dict[str, float](), dict[str, float]()

    def __call__(self, n: int, smooth: float, true: float) -> float:
        key = str(n)
        self.latest[key] = true - smooth
        if self.is_live or key not in self.used:
            self.used[key] = self.latest[key]
        return smooth + self.used[key]

    @property
    def finished(self) -> bool:
        return all(abs(shift - self.used[key]) <= 5e-4 for key, shift in self.latest.items())

    def advance(self, iterations_done: int) -> bool:
        if self.finished:
            return False
        self.used = dict(self.latest)
        return True


class Modal(Responder):
    """The value is `factor` mu^-`power`. There is one eigenproblem, or one for each load case."""

    remembered = ("starts", "solves", "shifts")
    has_entries = True
    factor: float
    power: float
    mode_name: str

    def prepare(self) -> None:
        structure = self.structure
        self.count = max(entry or 1 for entry in self.entries)
        most = min(HIGHEST_MODE, int((~self.mechanics(loaded=False).fixed).sum()))
        if self.count > most:
            raise CaseError(
                f"{self.name}[{self.count}] is beyond the {most} modes on offer. Use a lower one."
            )
        fields = 8 * FIELDS * (self.count + 3) * structure.mesh.dimension * structure.mesh.node_count
        require_memory(structure.memory + fields, f"{self.count + 2} modes of this part", "domain")
        self.starts: list[Array] = []  # the last design's modes
        self.solves = 0  # seeds the noise, so that each search for a missing mode is a new one
        self.shifts = Shifts(structure.tables.optimize.method in SEARCHLESS)
        self.continuation = None if self.shifts.is_live else self.shifts
        self._found: tuple[Callable[[], Analysis | None], list[Modes]] = (lambda: None, [])
        self._confirmed = self._found

    @abstractmethod
    def search(self, analysis: Analysis, starts: list[Array], tolerance: float, seed: int) -> list[Modes]:
        """Solve each eigenproblem."""

    @abstractmethod
    def derivatives(self, analysis: Analysis, problem: int, modes: Array, weights: Array) -> Response:
        """Those of the sum of weight_i phi_i'B phi_i. The value is what the solves' errors took from it."""

    def respond(self, analysis: Analysis, entry: int | None) -> Response:
        n, found = entry or 1, self._modes(analysis)
        inner = {p: smooth_nth(np.log(x.values), n) for p, x in enumerate(found) if len(x.values) >= n}
        if not inner:
            return Response(self._value(analysis, found, n))
        smooth, shares = smooth_nth(np.array([value for value, _ in inner.values()]), 1)
        log_mu = self.shifts(n, smooth, np.log(max(found[p].values[n - 1] for p in inner)))
        by_density, by_stiffness = np.zeros((2, len(analysis.density)))
        for share, (problem, (_, weights)) in zip(shares, inner.items(), strict=True):
            if not share:
                continue
            # With phi'K phi = 1, d log mu = phi'dB phi / mu - phi'dK phi.
            taken = weights > 0
            mu, modes, w = found[problem].values[taken], found[problem].shapes[taken], share * weights[taken]
            through_b = self.derivatives(analysis, problem, modes, w / mu)
            log_mu += through_b.value
            by_density += 0.0 if through_b.by_density is None else through_b.by_density
            by_stiffness += through_b.by_stiffness - analysis.model.energies(
                modes * np.sqrt(w)[:, None, None]
            )
        value = self.factor * float(np.exp(-self.power * log_mu))
        return Response(value, -self.power * value * by_density, -self.power * value * by_stiffness)

    def _modes(self, analysis: Analysis) -> list[Modes]:
        if self._found[0]() is not analysis:
            self.solves += 1
            found = self.search(analysis, self.starts, TOLERANCE * analysis.model.tolerance, self.solves)
            self.starts, self._found = [each.start for each in found], (weakref.ref(analysis), found)
        return self._found[1]

    def _true_modes(self, analysis: Analysis) -> list[Modes]:
        """Found afresh and far tighter, so that they owe nothing to the designs that came before."""
        if self._confirmed[0]() is not analysis:
            tolerance = max(TIGHTER * TOLERANCE * analysis.model.tolerance, 1e-12)
            self._confirmed = (weakref.ref(analysis), self.search(self.tightened(analysis), [], tolerance, 0))
        return self._confirmed[1]

    def tightened(self, analysis: Analysis) -> Analysis:
        return analysis

    @abstractmethod
    def without_mode(self, analysis: Analysis, n: int) -> float:
        """The value where there is no n-th mode."""

    def _value(self, analysis: Analysis, found: list[Modes], n: int) -> float:
        mu = max((each.values[n - 1] for each in found if len(each.values) >= n), default=None)
        return self.without_mode(analysis, n) if mu is None else self.factor * float(mu) ** -self.power

    def true_value(self, analysis: Analysis, entry: int | None) -> float:
        return self._value(analysis, self._true_modes(analysis), entry or 1)

    def reported(self, analysis: Analysis, values: dict[Symbol, float]) -> dict[str, float]:
        """Every mode up to the highest in use."""
        symbols = [Symbol(self.name), *(Symbol(self.name, n) for n in range(2, self.count + 1)), *values]
        return {str(symbol): self.true_value(analysis, symbol.entry) for symbol in symbols}

    def point_fields(self, analysis: Analysis) -> dict[str, Array]:
        """Each mode, in the load case where it is lowest. The material's largest motion is +1."""
        found, fields = self._true_modes(analysis), {}
        material = self.structure.mesh.nodes_of(analysis.density >= analysis.density.max() / 2)
        for n in range(min(self.count, max(len(each.values) for each in found))):
            phi = max((x for x in found if len(x.values) > n), key=lambda x: x.values[n]).shapes[n]
            moved = phi[:, material] if phi[:, material].any() else phi
            size = np.linalg.norm(moved, axis=0).max() * np.sign(moved.flat[abs(moved).argmax()])
            fields[f"{self.mode_name} {n + 1}"] = phi / size
        return fields

    def attributes(self, analysis: Analysis) -> dict[str, Array]:
        mesh, modes = self.structure.mesh, np.array(list(self.point_fields(analysis).values()))
        nodes = mesh.node_shape if isinstance(mesh, Grid) else (mesh.node_count,)
        modes = np.moveaxis(modes.reshape(len(modes), mesh.dimension, *nodes), 1, -1)
        return {self.mode_name.replace(" ", "_") + "s": modes}

    def confirm(self, analysis: Analysis) -> None:
        if self._found[0]() is not analysis:
            return
        for n in {entry or 1 for entry in self.entries}:
            followed, true = self._value(analysis, self._found[1], n), self.true_value(analysis, n)
            if abs(followed / true - 1) > max(1e-3, 100 * analysis.model.tolerance):
                self.structure.warnings.append(
                    f"a fresh and tighter search puts {self.name}[{n}] at {true:.6g}, which is reported, and "
                    f"not at the {followed:.6g} that the optimizer saw. Lower analysis.tolerance."
                )

    def hold(self) -> None:
        self.shifts.is_live, self.shifts.used, self.shifts.latest = False, {}, {}
