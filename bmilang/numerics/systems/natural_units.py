"""Units for a plant that do not depend on those in which it was given.

Curtis and Reid, On the automatic scaling of matrices for Gaussian elimination: the logarithms of
the entries are made as small as they can be, by least squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Vector, dense
from bmilang.numerics.linalg.balancing import power_of_two
from bmilang.numerics.systems.open_loop import OpenLoop

# An entry that stays this many binary digits below one counts for less, the smaller it is: it
# may be what rounding left of a zero.
_SPREAD, _REWEIGHTINGS = 4.0, 6
# Settles the scales that no entry depends on.
_RIDGE = 1e-9


class Units(NamedTuple):
    """Powers of two. Each quantity of the plant is its unit times that of the scaled plant."""

    x: Vector
    w: float
    u: Vector
    z: float
    y: Vector
    rate: float

    @classmethod
    def of(cls, plant: OpenLoop) -> Units:
        n, (nz, nw), (nu, ny) = plant.states, plant.D11.shape, plant.gain_shape
        M = plant.close_all(np.zeros((nu, ny))) - plant.discrete * np.pad(
            np.eye(n), ((0, nz + ny), (0, nw + nu))
        )
        # The unknowns are in the order x, w, u, z, y, rate.
        of_column = np.r_[:n, np.full(nw, n), n + 1 : n + 1 + nu]
        of_row = np.r_[:n, np.full(nz, n + 1 + nu), n + 2 + nu : n + 2 + nu + ny]
        rows, columns = np.nonzero(M)
        count = n + nu + ny + 3
        # Each entry gives an equation in three of them; these sums are the normal equations.
        unknowns = np.array([of_row[rows], np.full(len(rows), count - 1), of_column[columns]])
        signs = np.array([np.ones(len(rows)), rows < n, -np.ones(len(rows))])
        pairs, products = (count * unknowns[:, None] + unknowns).ravel(), signs[:, None] * signs
        digits, weights = np.log2(abs(M[rows, columns])), np.ones(len(rows))
        for _ in range(_REWEIGHTINGS):
            normal = np.bincount(pairs, (products * weights).ravel(), count**2).reshape(count, -1)
            right = np.bincount(unknowns.ravel(), (signs * weights * digits).ravel(), count)
            logarithms = np.linalg.solve(normal + _RIDGE * np.eye(count), right)
            misfit = digits - (signs * logarithms[unknowns]).sum(axis=0)
            weights = 1 / (1 + (np.minimum(misfit, 0.0) / _SPREAD) ** 2)
        x, w, u, z, y, rate = np.split(power_of_two(2**logarithms), np.cumsum([n, 1, nu, 1, ny]))
        return cls(x, float(w[0]), u, float(z[0]), y, float(rate[0]))

    def scaled(self, plant: OpenLoop) -> OpenLoop:
        """The plant in these units, exactly. A sampled plant keeps its unit of time."""
        A, B1, B2, C1, C2, D11, D12, D21 = map(dense, plant.matrices)
        x, w, u, z, y, rate = self
        flow, y = x[:, None] * (1.0 if plant.discrete else rate), y[:, None]
        ports = B1 * w / flow, B2 * u / flow, C1 * x / z, C2 * x / y
        return OpenLoop(A * x / flow, *ports, D11 * w / z, D12 * u / z, D21 * w / y, plant.discrete)
