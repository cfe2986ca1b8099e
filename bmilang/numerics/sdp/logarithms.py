"""Balancing an LMI by the logarithms of its coefficients, which undoes any change of units.

It minimises Σ (log|Aₖ[i, j]| + uᵢ + uⱼ + vₖ)² over the nonzeros, as Curtis and Reid do for one
matrix in "On the automatic scaling of matrices for Gaussian elimination".
"""

import numpy as np

from bmilang.numerics.arrays import Array, Vector

# Some changes of u and v together move no coefficient; this makes the solution unique.
_RIDGE = 1e-9
# A coefficient that is left this far below 1 is rounding in the data, and is ignored.
_LOG_NOISE = np.log(1e-9)


def row_exponents(stacks: list[Array]) -> list[Array]:
    """u for each stack of shape (variables, count, side, side), as an array (count, side)."""
    ends = np.cumsum([0, *(A.shape[1] * A.shape[2] for A in stacks)])
    unknowns, logarithms = [], []
    for A, first in zip(stacks, ends, strict=False):
        k, block, i, j = place = np.nonzero(A)
        corner = first + block * A.shape[2]
        unknowns.append([corner + i, corner + j, ends[-1] + k])
        logarithms.append(np.log(abs(A[place])))
    places, logs = np.hstack(unknowns), np.concatenate(logarithms)
    size = ends[-1] + len(stacks[0])
    u = _fitted(places, logs, size)
    if (is_noise := logs + u[places].sum(axis=0) < _LOG_NOISE).any():
        u = _fitted(places[:, ~is_noise], logs[~is_noise], size)
    pieces = zip(np.split(u, ends[1:]), stacks, strict=False)
    return [piece.reshape(A.shape[1:3]) for piece, A in pieces]


def _fitted(places: Array, logs: Vector, size: int) -> Vector:
    """The least-squares u of u[places].sum(axis=0) = -logs."""
    normal = np.bincount((places[:, None] * size + places).ravel(), minlength=size**2)
    right = np.bincount(places.ravel(), np.tile(logs, len(places)), size)
    return np.linalg.solve(normal.reshape(size, size) + _RIDGE * np.eye(size), -right)
