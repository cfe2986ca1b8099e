"""Choosing columns that span a matrix, whatever the units of its rows and columns."""

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array

# Columns that agree to this share, once their units are removed, differ by rounding alone.
_DEPENDENT = 1e-12


def spanning_columns(M: Array) -> tuple[Array, Array]:
    """Their indices, in rising order, and the V with M = M[:, columns] @ V."""
    present = np.flatnonzero(M.any(axis=0))
    if not len(present):
        return present, np.zeros((0, M.shape[1]))
    unit = M[M.any(axis=1)][:, present]
    sizes = abs(unit).max(axis=0)
    unit = unit / sizes
    unit /= abs(unit).max(axis=1, keepdims=True)
    R, order = scipy.linalg.qr(unit, mode="r", pivoting=True)
    rank = int((abs(R.diagonal()) > _DEPENDENT * abs(R[0, 0])).sum())
    weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])
    weights[abs(weights) < _DEPENDENT] = 0.0
    V = np.zeros((rank, M.shape[1]))
    V[:, present[order[:rank]]] = np.eye(rank)
    V[:, present[order[rank:]]] = weights * sizes[order[rank:]] / sizes[order[:rank], None]
    rising = np.argsort(order[:rank])
    return present[order[:rank]][rising], V[rising]
