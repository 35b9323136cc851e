"""The benchmark cases in pyMOTO, in its quickest known configuration, with the classic update.

python benchmarks/pymoto_peer.py ITERATIONS NX NY [NZ]
"""

import sys
import time

import numpy as np
import pymoto as pym
from pymoto.solvers import CG, GeometricMultigrid, SolverSparseCholeskyCVXOPT
from threadpoolctl import threadpool_limits


def cantilever(nx: int, ny: int, nz: int) -> tuple:
    domain = pym.VoxelDomain(nx, ny, nz, 2 / nx, 1 / ny, 1 / nz)
    held = (3 * domain.nodes[0].reshape(-1, 1) + np.arange(3)).ravel()
    force = np.zeros(3 * domain.nnodes)
    force[3 * domain.nodes[-1, :, 0] + 2] = -0.032 / ny * np.r_[0.5, np.ones(ny - 1), 0.5]
    finest = level = GeometricMultigrid(domain, smooth_steps=1)
    while level.sub_domain.nel > 2000:
        level.inner_level = GeometricMultigrid(level.sub_domain, smooth_steps=1)
        level = level.inner_level
    return domain, held, force, CG(preconditioner=finest, tol=1e-5), 0.12, 0.08 * nz, {}


def half_mbb(nx: int, ny: int) -> tuple:
    domain = pym.VoxelDomain(nx, ny)
    held = np.r_[2 * domain.nodes[0].ravel(), 2 * domain.nodes[-1, 0].ravel() + 1]
    force = np.zeros(2 * domain.nnodes)
    force[2 * domain.nodes[0, -1] + 1] = -1
    return domain, held, force, SolverSparseCholeskyCVXOPT(), 0.5, 0.04 * nx, {"plane": "stress"}


def resized(x: np.ndarray, gain: np.ndarray, cost: np.ndarray, budget: float) -> np.ndarray:
    low, high, trial = np.maximum(x - 0.2, 0), np.minimum(x + 0.2, 1), x * np.sqrt(gain.clip(0) / cost)
    left, right = 1e-12, 1e12
    while right > left * (1 + 1e-6):
        new = np.clip(np.sqrt(left * right) * trial, low, high)
        left, right = (left, np.sqrt(left * right)) if new @ cost > budget else (np.sqrt(left * right), right)
    return new


def main(iterations: int, *elements: int) -> None:
    domain, held, force, solver, volume, radius, options = (cantilever if len(elements) == 3 else half_mbb)(
        *elements
    )
    x = pym.Signal("x", np.full(domain.nel, volume))
    with pym.Network() as network:
        cone = pym.DensityFilter(domain, radius=radius)
        stiffness = pym.MathExpression("1e-9 + (1 - 1e-9) * inp0^3")(cone(x))
        matrix = pym.AssembleStiffness(domain, bc=held, **options)(stiffness)
        displacement = pym.LinSolve(symmetric=True, positive_definite=True, solver=solver)(matrix, force)
        compliance = pym.EinSum("i,i->")(displacement, force)
    cost = cone.H.T @ (1 / np.ravel(cone.Hs))
    times = []
    for iteration in range(1, iterations + 1):
        began = time.perf_counter()
        if iteration > 1:  # building the network analysed the start
            network.response()
        network.reset()
        compliance.sensitivity = 1.0
        network.sensitivity()
        x.state = resized(x.state, -x.sensitivity, cost, volume * domain.nel)
        times.append(time.perf_counter() - began)
        print(f"{iteration:4d}  compliance {compliance.state:.6f}", flush=True)
    print(f"seconds per iteration, first left out: {np.mean(times[1:]):.4f}")


if __name__ == "__main__":
    with threadpool_limits(1, user_api="blas"):
        main(*map(int, sys.argv[1:]))
