"""The largest of many values, in a form that an optimizer can follow."""

from fem.types import Array
from solvers import Continuation
from solvers.ks import ks_envelope
from topopt.schema import Optimize

# These take each step from one point's values and gradients alone, with no search along it.
SEARCHLESS = ("auto", "mma", "oc", "fixed-point")


class Peak(Continuation):
    """correction + size KS(values / size), with the correction that makes it the true largest value.

    The gradient is that of the smooth KS envelope, so all the values near the peak are held down together.
    The size and the correction are renewed at every analysis. A method that searches along its step needs
    one smooth function meanwhile, so for it they are renewed between iterations.
    """

    remembered = ("size", "correction", "latest", "sharpness")

    def __init__(self, optimize: Optimize, sharpness: float) -> None:
        self.sharpness, self.is_live = sharpness, optimize.method in SEARCHLESS
        self.size, self.correction = 0.0, 0.0
        self.latest: list[float] | None = None  # the size and correction that suit the last values

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The peak, and its derivatives by the values."""
        size = float(abs(values).max()) or 1.0
        envelope, weights = ks_envelope(values / size, self.sharpness)
        self.latest = [size, float(values.max()) - size * envelope]
        if self.is_live or not self.size:
            self.size, self.correction = self.latest
        elif size != self.size:
            envelope, weights = ks_envelope(values / self.size, self.sharpness)
        return self.correction + self.size * envelope, weights.reshape(values.shape)

    def hold(self) -> None:
        self.is_live, self.size = False, 0.0

    def advance(self, iterations_done: int) -> bool:
        if self.is_live or self.latest is None or abs(self.latest[1] - self.correction) <= 1e-3 * self.size:
            return False
        self.size, self.correction = self.latest
        return True
