"""Diagonal changes of state coordinates, by powers of two so that they are exact.

Parlett and Reinsch, Balancing a matrix for calculation of eigenvalues and eigenvectors.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bmilang.numerics.arrays import Array, Vector


def power_of_two(values: Vector | float) -> Vector:
    return 2.0 ** np.round(np.log2(values))


def balancing_scales(M: Array) -> Vector:
    """Return d such that rows and columns of `M * d / d[:, None]` have similar norms."""
    if not len(M):
        return np.ones(0)
    return lapack.dgebal(M, scale=1, permute=0)[3]


def balance(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Return the same system in balanced coordinates."""
    n = len(A)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n] = A
    bordered[:n, n] = np.abs(B).max(axis=1, initial=0.0)
    bordered[n, :n] = np.abs(C).max(axis=0, initial=0.0)
    scales = balancing_scales(bordered)
    return rescale(A, B, C, scales[:n] / scales[n])


def rescale(A: Array, B: Array, C: Array, scales: Vector) -> tuple[Array, Array, Array]:
    """Return the system whose state is `x / scales`."""
    return A * (scales / scales[:, None]), B / scales[:, None], C * scales
