"""Preconditioned conjugate gradients, in rounds that each start from the true residual.

The displacements and each round's residual are in double precision. Within a round everything is in the
precision of the multigrid cycle, so a solve in single precision is still checked in double.

The error is measured in energy, e'Ke = r'K^-1 r, which the cycle M estimates as r'Mr. That is also the
error of the compliance 2 f'u - u'Ku, and it does not depend on the units or on the mesh.
"""

from collections.abc import Callable

import numpy as np

from fem import vectors
from fem.multigrid.cycle import Cycle
from fem.types import Array, SolveFailure

ROUNDS = 8
# Where loads hang on void, f'u is so large that it would excuse a residual as large as the loads, and hide
# a second such mode. Past this many times the loads' local work f'f/k, the residual itself must be small.
SOFTEST = 1e7


def conjugate_gradients(
    product: Callable[[Array], Array], cycle: Cycle, load: Array, u: Array, tolerance: float, limit: int
) -> int:
    """Improve u until its error in energy is within `tolerance` of f'u, and return the steps taken.

    `product` gives K u with zeros at the held unknowns, where `load` and `u` must be zero too.
    """
    steps, error_before, slowness = 0, np.inf, 1.0
    local_work = vectors.dot(load, load) / cycle.unit

    def goal() -> float:
        return tolerance * (work if work < SOFTEST * local_work else 1e-3 * local_work)

    for _ in range(ROUNDS):
        r = product(u)
        work, energy = vectors.dot(load, u), vectors.dot(r, u)
        if not steps:  # the best multiple of the guess is a better one
            factor = work / energy if energy > 0 else 0.0
            u *= factor
            r *= factor
            work *= factor
        np.subtract(load, r, out=r)
        size = float(max(r.max(), -r.min()))
        if not size:
            return steps
        r = np.divide(r, size, out=np.empty(len(r), cycle.finest.defect.dtype), casting="same_kind")
        # Within a round, r is in units of `size` and K in units of `cycle.unit`.
        to_energy = size * size / cycle.unit
        p, z = np.empty_like(r), np.empty_like(r)
        cycle(r, p)
        rz = vectors.dot(r, p)
        error = slowness * rz * to_energy
        if 0 <= error <= goal():
            return steps
        if not 0 < rz * to_energy < error_before / 2:
            break
        error_before = rz * to_energy
        while error > 0.8 * goal():
            if (steps := steps + 1) > limit:
                raise SolveFailure(f"conjugate gradients did not converge in {limit} steps")
            q = cycle.finest.find_defect(p, None)
            curvature = vectors.dot(p, q)
            if not curvature > 0:
                break
            alpha = rz / curvature
            vectors.advance(u, alpha * size / cycle.unit, p, r, alpha, q)
            work += alpha * rz * to_energy
            cycle(r, z)
            rz, rz_before = vectors.dot(r, z), rz
            vectors.turn(p, rz / rz_before, z)
            # A long step shows a mode that the cycle underrates, and r'Mr underrates its error as much.
            slowness = max(slowness, alpha)
            error = slowness * rz * to_energy
        del r, p, z
    raise SolveFailure("round-off keeps conjugate gradients from the accuracy asked for")
