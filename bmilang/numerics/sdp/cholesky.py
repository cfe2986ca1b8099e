"""Cholesky factors of Schur complements."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from bmilang.numerics.arrays import Array

# Rounding can make the Schur complement indefinite; its diagonal is then raised by these shares.
_RIDGES = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6)
# A variable that is in no constraint gets this on the diagonal, and so stays where it is.
_IMMOVABLE = 1e200


def cholesky_factor(M: Array) -> Array:
    """In its lower triangle, the factor of the semidefinite matrix whose upper triangle M holds."""
    diagonal = M.diagonal().copy()
    diagonal[diagonal <= 0] = _IMMOVABLE
    for ridge in _RIDGES:
        np.fill_diagonal(M, (1 + ridge) * diagonal)
        factor, failed = lapack.dpotrf(M.T, lower=True, clean=False)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the Schur complement is not definite")


class BorderedFactor:
    """L with L L' = M, where the block of the `apart` entries is diagonal, and their rows sparse.

    Those are eliminated first, which is nearly free. Only the upper triangle of M is read.
    """

    def __init__(self, M: Array, apart: Array) -> None:
        self._apart, self._rest = np.flatnonzero(apart), np.flatnonzero(~apart)
        first, rest = self._apart, self._rest
        self._roots = np.sqrt(M.diagonal()[first])[:, None]
        rows = np.where(first[:, None] < rest, M[first][:, rest], M[:, first][rest].T)
        self._border = scipy.sparse.csr_array(rows / self._roots)
        if len(first):
            M, update = M.take(rest, 0).take(rest, 1), (self._border.T @ self._border).tocoo()
            M[update.row, update.col] -= update.data
        self._factor = cholesky_factor(M)

    def forward(self, B: Array) -> Array:
        """L⁻¹ B."""
        U = np.empty(B.shape)
        U[self._apart] = top = B[self._apart] / self._roots
        U[self._rest] = self._solved(B[self._rest] - self._border.T @ top, "N")
        return U

    def backward(self, U: Array) -> Array:
        """L'⁻¹ U."""
        X = np.empty(U.shape)
        X[self._rest] = bottom = self._solved(U[self._rest], "T")
        X[self._apart] = (U[self._apart] - self._border @ bottom) / self._roots
        return X

    def _solved(self, B: Array, trans: str) -> Array:
        return scipy.linalg.solve_triangular(self._factor, B, trans, lower=True, check_finite=False)
