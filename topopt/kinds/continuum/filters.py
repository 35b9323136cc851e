"""The density and sensitivity filters: means weighted by max(0, radius - distance), with no padding."""

from typing import Protocol

import numpy as np
from scipy import fft

from fem import Grid
from fem.threads import in_batches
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
        """Across the layers, then along x, then back; each in batches that stay in the cache."""
        layers, across = values.reshape(self.shape), range(1, len(self.shape))
        spectrum, sums = np.empty((len(layers), *self.spectrum.shape[1:]), complex), np.empty(self.shape)

        def forward(batch: slice) -> None:
            rows = fft.rfft(layers[batch], self.padded[-1])
            spectrum[batch] = fft.fft(rows, self.padded[1], 1, overwrite_x=True) if len(across) > 1 else rows

        def along_x(batch: slice) -> None:
            lines = fft.fft(spectrum[:, batch], self.padded[0], 0)
            lines *= self.spectrum[:, batch]
            spectrum[:, batch] = fft.ifft(lines, axis=0, overwrite_x=True)[: len(layers)]

        def back(batch: slice) -> None:
            rows = spectrum[batch]
            if len(across) > 1:
                rows = fft.ifft(rows, axis=1, overwrite_x=True)[:, : self.shape[1]]
            sums[batch] = fft.irfft(rows, self.padded[-1])[..., : self.shape[-1]]

        for step, count in ((forward, len(layers)), (along_x, spectrum.shape[1]), (back, len(layers))):
            in_batches(step, count, spectrum.size // count, 1e-8)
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
