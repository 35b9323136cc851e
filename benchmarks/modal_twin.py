"""A plain program for the frequencies and buckling factors of a black-and-white design on a box.

It meshes the solid elements alone, so it has no void, no interpolation and no code in common with `fem`.
"""

from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import label
from scipy.sparse.linalg import LinearOperator, eigsh, splu


class Twin:
    def __init__(self, solid, size, young, poisson, depth, is_held):
        """Pieces that share no face with a supported one are left out, as they would fall off."""
        self.d = d = solid.ndim
        h, corners = np.divide(size, solid.shape), np.array(list(product((0, 1), repeat=d)))
        pieces, cells = label(solid)[0][solid], np.argwhere(solid)[:, None] + corners
        held = is_held(*np.moveaxis(cells * h, -1, 0)).any(axis=1)
        places, nodes = np.unique(
            cells[np.isin(pieces, pieces[held])].reshape(-1, d), axis=0, return_inverse=True
        )
        self.points, self.nodes = (places * h).T, nodes.reshape(-1, 2**d)
        self.free = np.repeat(~is_held(*self.points), d)
        self.shear = young / (2 + 2 * poisson) * depth
        self.lame = 2 * self.shear * poisson / (1 - poisson if d == 2 else 1 - 2 * poisson)
        factors = 1 - abs(corners - (0.5 + (corners[:, None] - 0.5) / np.sqrt(3)))  # [point, corner, axis]
        n, weight = factors.prod(axis=2), h.prod() / 2**d
        g = n[..., None] / factors * (2 * corners - 1) / h
        self.centre, self.gg = g.mean(axis=0), np.einsum("qai,qbj->aibj", g, g) * weight
        self.nn = n.T @ n * weight * depth
        k = self.lame * self.gg + self.shear * (
            self.gg.swapaxes(1, 3) + self.each_axis(np.einsum("akbk", self.gg))
        )
        self.k = self.assembled(k)
        self.solve = splu(self.k, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve

    def each_axis(self, matrices):
        return np.einsum("...ab,ij->...aibj", matrices, np.eye(self.d))

    def assembled(self, matrices):
        rows = self.d * self.nodes[..., None] + np.arange(self.d)
        entries, i, j = np.broadcast_arrays(matrices, rows[..., None, None], rows[:, None, None])
        return sp.csc_array((entries.ravel(), (i.ravel(), j.ravel())))[self.free][:, self.free]

    def shares(self, where):
        """Of something spread evenly over a box, a face or an edge."""
        chosen = where(*self.points)
        assert chosen.any()
        shares = chosen / 1.0
        for axis in self.points:
            shares[np.isin(axis, (axis[chosen].min(), axis[chosen].max()))] /= 2
        return shares / shares.sum()

    def largest(self, matrix, count):
        inverse = LinearOperator(self.k.shape, self.solve, dtype=float)
        start = np.random.default_rng(0).normal(size=self.k.shape[0])
        return np.sort(eigsh(matrix, count + 2, self.k, Minv=inverse, which="LA", v0=start)[0])[::-1][:count]

    def frequencies(self, density, point_masses, count):
        at_points = sp.diags_array(np.repeat(point_masses, self.d)[self.free])
        mass = self.assembled(self.each_axis(density * self.nn)) + at_points
        return self.largest(mass, count) ** -0.5 / (2 * np.pi)

    def buckling(self, forces, count=1):
        """`forces` is [node, component]."""
        u = np.zeros(len(self.free))
        u[self.free] = self.solve(forces.ravel()[self.free])
        slope = u.reshape(-1, self.d)[self.nodes].swapaxes(1, 2) @ self.centre
        swelling = np.einsum("ekk,ij->eij", slope, np.eye(self.d))
        stress = self.lame * swelling + self.shear * (slope + slope.swapaxes(1, 2))
        return 1 / self.largest(
            -self.assembled(self.each_axis(np.einsum("eij,aibj->eab", stress, self.gg))), count
        )
