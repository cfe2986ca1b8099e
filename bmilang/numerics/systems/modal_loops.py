"""A stack of closed loops in modal coordinates, from one batched eigendecomposition."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.systems.open_loop import OpenLoop

# Beyond this condition number of a pole, residues cancel to fewer than seven digits.
_WORST_CONDITION = 1e8


@dataclass(frozen=True)
class ModalLoops:
    """Loops from (w, u) to (z, y), with A = diag(poles). `rows` indexes their gains."""

    loop: OpenLoop
    rows: Array
    poles: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def of(cls, loop: OpenLoop, gains: Array, stable_only: bool) -> ModalLoops:
        """Close the loop with each gain, leaving out those that overflow or are not stable."""
        n = loop.states
        M = loop.close_all(gains)
        rows = (abs(M).max(axis=(1, 2), initial=0.0) < 1e100).nonzero()[0]
        if len(rows) < len(M):
            M = M[rows]
        poles, V = _eig(M[:, :n, :n], loop.discrete)
        if stable_only:
            stable = (loop.decay(poles) > loop.margin).all(axis=1)
            if not stable.all():
                rows, M, poles, V = rows[stable], M[stable], poles[stable], V[stable]
        W, condition = _left_vectors(V)
        defective = ~(condition < _WORST_CONDITION) if stable_only else ~np.isfinite(condition)
        if (
            stable_only
            and (suspect := abs(W).max(axis=(1, 2), initial=0.0) > _WORST_CONDITION).any()
        ):
            # In a triangular A, such as lags in series, a repeated pole looks well conditioned.
            defective[suspect] |= _have_repeats(poles[suspect])
        if defective.any():
            # A change in the tenth digit splits a Jordan block and leaves the response as it is.
            size = min(abs(loop.A).max() or 1.0, loop.pace if loop.discrete else np.inf)
            nudge = 1e-10 * size * _noise(n)
            poles[defective], V[defective] = _eig(M[defective, :n, :n] + nudge, loop.discrete)
            W[defective] = np.linalg.pinv(V[defective], rcond=1e-30)
        return cls(loop, rows, poles, W @ M[:, :n, n:], M[:, n:, :n] @ V, M[:, n:, n:])

    def pole_slopes(self, which: Array, index: Array) -> Array:
        """The complex derivatives of poles[which, index] with respect to the gain."""
        nz, nw = self.loop.D11.shape
        return self.B[which, index, nw:, None] * self.C[which, nz:, index][..., None, :]

    def response(self, which: Array, frequencies: Vector) -> Array:
        """The response of loop which[k] at frequencies[k], ports included."""
        resolvent = 1 / (self.points(frequencies)[:, None] - self.poles[which])
        return (self.C[which] * resolvent[:, None, :]) @ self.B[which] + self.D[which]

    def points(self, frequencies: Array) -> Array:
        return np.exp(1j * frequencies) if self.loop.discrete else 1j * frequencies


def _eig(A: Array, discrete: bool) -> tuple[Array, Array]:
    # Without the identity, a quickly sampled loop keeps its digits.
    poles, V = np.linalg.eig(A - np.eye(A.shape[-1]) if discrete else A)
    return (poles + discrete).astype(complex, copy=False), V.astype(complex, copy=False)


def _have_repeats(poles: Array) -> Array:
    is_close = abs(poles[:, :, None] - poles[:, None]) <= abs(poles[:, None]) / _WORST_CONDITION
    return is_close.sum(axis=(1, 2)) > poles.shape[1]


def _left_vectors(V: Array) -> tuple[Array, Vector]:
    """V⁻¹, and the worst condition number of a pole, whatever the scaling of the states."""
    try:
        W = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        if len(V) == 1:
            return np.zeros_like(V), np.array([np.inf])
        parts = [_left_vectors(one[None]) for one in V]
        return np.concatenate([W for W, _ in parts]), np.concatenate([c for _, c in parts])
    return W, abs(W * V.swapaxes(1, 2)).sum(axis=2).max(axis=1, initial=1.0)


@cache
def _noise(n: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (n, n))
