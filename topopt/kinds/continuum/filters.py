"""The density and sensitivity filters: means weighted by max(0, radius - distance), with no padding."""

from typing import Protocol

import numpy as np
from scipy import fft

from fem import Grid
from fem.threads import by_layers, thread_count
from fem.types import Array, Mask
from solvers.sums import entrywise
from topopt.kinds.continuum.maps import Pullback


class Cone(Protocol):
    def __call__(self, values: Array) -> Array:
        """sum_f w(e, f) values_f for each element e. The weights are symmetric."""


class GridCone:
    """The weighted sum as a convolution by FFT, so that its cost does not depend on the radius."""

    def __init__(self, grid: Grid, radius: float) -> None:
        self.shape = grid.shape
        reach = np.minimum(np.ceil(radius / grid.spacing) - 1, np.array(grid.shape) - 1).astype(int)
        # A margin of one reach keeps the periodic images apart.
        self.padded = [
            fft.next_fast_len(int(n + r), real=True) for n, r in zip(grid.shape, reach, strict=True)
        ]
        offsets = np.ix_(*(np.arange(-r, r + 1) for r in reach))
        distance = np.sqrt(sum((offset * h) ** 2 for offset, h in zip(offsets, grid.spacing, strict=True)))
        cone = np.zeros(self.padded)
        # Offsets that wrap onto one place are equally far, or beyond every pair of elements.
        np.maximum.at(cone, offsets, np.maximum(0, 1 - distance / radius))
        self.spectrum = fft.rfftn(cone).real.copy()

    def __call__(self, values: Array) -> Array:
        workers = thread_count() if len(values) > 50_000 else 1
        inside, leading = tuple(map(slice, self.shape)), range(len(self.shape) - 1)
        padded = np.zeros(self.padded)
        by_layers(np.copyto, padded[inside], values.reshape(self.shape))
        spectrum = fft.rfftn(padded, workers=workers)
        del padded
        by_layers(np.multiply, spectrum, self.spectrum, spectrum)
        # Axis by axis, because then all but the last can work in place, and it only on the rows in use.
        spectrum = fft.ifftn(spectrum, axes=leading, overwrite_x=True, workers=workers)
        rows = fft.irfft(spectrum[inside[:-1]], self.padded[-1], workers=workers)
        del spectrum
        by_layers(np.copyto, sums := np.empty(self.shape), rows[inside])
        return sums.ravel()


class DensityFilter:
    """Each density is the weighted mean of the designable ones around it.

    A kept region thus acts like the domain's own boundary, and neither bleeds material nor eats into it.
    """

    def __init__(self, cone: Cone, measures: Array, designable: Mask) -> None:
        uniform = designable.all() and not np.ptp(measures)
        self.cone, self.weights = cone, None if uniform else measures * designable
        total = cone(np.ones(len(measures)) if self.weights is None else self.weights)
        self.inverse_total = np.divide(1, total, out=np.zeros_like(total), where=designable)

    def forward(self, values: Array) -> tuple[Array, Pullback]:
        def pullback(gradient: Array) -> Array:
            return self._weighted(self.cone(entrywise(np.multiply, gradient, self.inverse_total)))

        # Only round-off can take a mean outside [0, 1].
        sums = self.cone(self._weighted(values))
        return entrywise(lambda a, b: np.clip(a * b, 0, 1), sums, self.inverse_total), pullback

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else entrywise(np.multiply, self.weights, values)


class SensitivityFilter:
    """Sigmund's filter leaves the densities alone and smooths density times gradient, per unit volume.

    The result is the gradient of no function, so it guides an optimizer but proves no optimum.
    """

    def __init__(self, cone: Cone, measures: Array) -> None:
        self.cone, self.factor = cone, measures / cone(measures)

    def forward(self, values: Array) -> tuple[Array, Pullback]:
        return values, lambda gradient: self.factor * self.cone(values * gradient) / np.maximum(values, 1e-3)
