"""A grid in slabs against the same grid whole. Threads stand in for the ranks."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest

from fem import Conductor, Grid, GridModel, Material, grid_model, use_threads
from fem.multigrid.hierarchy import slab_cuts
from fem.slabs import Ranks, Slab


class ThreadRanks(Ranks):
    def __init__(self, rank, board, barrier):
        self.rank, self.count, self.board, self.barrier = rank, len(board), board, barrier

    def gather(self, value):
        self.board[self.rank] = value.copy() if isinstance(value, np.ndarray) else value
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values

    def exchange(self, parcels):
        everyone = self.gather({rank: parcel.copy() for rank, parcel in parcels.items()})
        return {rank: everyone[rank][self.rank] for rank in parcels}


def on_slabs(cuts, task):
    board, barrier = [None] * (len(cuts) - 1), threading.Barrier(len(cuts) - 1, timeout=100)

    def rank(number):
        try:
            with use_threads(1):
                return task(Slab(cuts, ThreadRanks(number, board, barrier)))
        except threading.BrokenBarrierError:
            return None
        except BaseException:
            barrier.abort()
            raise

    with use_threads(), ThreadPoolExecutor(len(board)) as pool:
        return list(pool.map(rank, range(len(board))))


@pytest.fixture(autouse=True)
def as_on_a_large_grid(monkeypatch):
    monkeypatch.setattr(grid_model, "SMALL", 0)
    monkeypatch.setattr("fem.multigrid.hierarchy.COARSEST_WORK", {2: 10, 3: 10})


@pytest.mark.parametrize(
    ("shape", "edges", "count", "medium", "hollow"),
    [
        ((48, 19, 13), (1.0, 0.8, 1.1), 2, Material(), False),
        ((48, 19, 13), (1.0, 0.8, 1.1), 3, Material(), True),
        ((45, 19, 13), (1.0, 0.8, 1.1), 3, Conductor(), True),
        ((29, 17, 14), (1.0, 0.8, 1.1), 5, Material(), False),
        ((7, 33, 21), (9.0, 0.8, 1.1), 7, Material(), False),
        ((5, 9, 7), (1.0, 0.8, 1.1), 4, Material(), False),
        ((96, 37), (1.0, 0.8), 3, Material(), False),
    ],
)
def test_slabs_solve_as_the_whole_does_in_as_many_steps(shape, edges, count, medium, hollow):
    rng, size, c = np.random.default_rng(0), np.multiply(shape, edges), medium.components(len(shape))
    whole = Grid(shape, size)
    scales = rng.uniform(0.01, 1, shape)
    if hollow:  # with a step on a shared plane
        scales[16:, 6:] = scales[30:, :, 5:] = 0
    fixed = np.zeros((c, *whole.node_shape), bool)
    fixed[:, 0, :4] = fixed[-1, ::4, 0] = True
    loads = rng.normal(size=fixed.shape) * whole.nodes_of(scales.ravel() > 0).reshape(whole.node_shape)

    def solved(slab):
        planes = slice(slab.first, slab.last + 1)
        model = GridModel(
            Grid(shape, size, slab=slab), medium, fixed[:, planes].reshape(c, -1), "multigrid", 1e-10
        )
        shares = loads[:, planes].copy()
        shares[:, 0] *= slab.first == 0  # a shared plane's load is all the lower slab's
        u = model.solve(scales[slab.first : slab.last].ravel(), shares.reshape(1, c, -1))
        return u.reshape(shares.shape), model.energies(u), model.steps[0], model.strategy.single

    u, energies, steps, _ = solved(whole.slab)
    cuts = slab_cuts(whole, c, count)
    parts = on_slabs(cuts, solved)
    assert len(parts) > 1
    for before, after in pairwise(parts):
        np.testing.assert_array_equal(before[0][:, -1], after[0][:, 0])
    joined = np.concatenate([parts[0][0], *(part[0][:, 1:] for part in parts[1:])], axis=1)
    np.testing.assert_allclose(joined * (loads != 0), u * (loads != 0), atol=1e-4 * abs(u).max())
    assert scales.ravel() @ np.concatenate([part[1] for part in parts]) == pytest.approx(
        scales.ravel() @ energies
    )
    assert all(abs(part[2] - steps) <= 1 + steps // 10 and part[3] for part in parts)


@pytest.mark.parametrize(("layers", "count"), [(256, 2), (250, 3), (2000, 64), (13, 3), (3, 5), (1, 2)])
def test_cuts_are_even_and_leave_no_slab_empty(layers, count):
    cuts = slab_cuts(Grid((layers, 40, 30), (layers, 40, 30)), 3, count)
    assert (cuts[0], cuts[-1], len(cuts) - 1) == (0, layers, min(count, -(-layers // 4)))
    assert 0 < np.diff(cuts).min() <= np.diff(cuts).max() <= 1.07 * layers / (len(cuts) - 1) + 4
