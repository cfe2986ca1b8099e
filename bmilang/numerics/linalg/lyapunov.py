"""Lyapunov equations and Gramians from one Schur form, by Bartels and Stewart's method."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from bmilang.numerics.arrays import EPS, Array, symmetric
from bmilang.numerics.linalg.balancing import balancing_scales
from bmilang.numerics.linalg.cayley import cayley

# Only a pole that decays by less than this share of A's largest entry gets a closer look.
_DOUBTFUL = 1000 * EPS


def is_stable(poles: Array, discrete: bool, A: Array | None = None) -> bool:
    """A pole within rounding of the boundary counts as on it: of itself, or of its matrix A."""
    sizes = np.abs(poles)
    decay = 1 - sizes if discrete else -poles.real
    if not np.all(decay > 4 * EPS * (1.0 if discrete else sizes)):
        return False
    doubtful = 0.0 if A is None else _DOUBTFUL * abs(A).max(initial=0.0)
    is_clear = bool(np.all(decay > doubtful))
    return A is None or is_clear or _decays_beyond_rounding(A, discrete, doubtful)


@np.errstate(all="ignore")
def _decays_beyond_rounding(A: Array, discrete: bool, doubtful: float) -> bool:
    """A pole is known to its residual, and to ε |w|'|A||v| / |w'v| for its eigenvectors w and v.

    That is small for a slow pole with a row of its own, however fast the others are.
    """
    poles, W, V = scipy.linalg.eig(A, left=True)
    overlap = (W.conj() * V).sum(axis=0)
    poles = poles + np.nan_to_num((W.conj() * (A @ V - V * poles)).sum(axis=0) / overlap)
    errors = np.nan_to_num(EPS * (abs(W) * (abs(A) @ abs(V))).sum(axis=0) / abs(overlap))
    decay = 1 - abs(poles) if discrete else -poles.real
    return bool(np.all(decay > np.minimum(2 * errors, doubtful)))


class Lyapunov:
    """The equations of one matrix A. Raises LinAlgError unless it decays by over `margin`."""

    def __init__(self, A: Array, discrete: bool, margin: float = 0.0) -> None:
        if not abs(A).max() < 1e100:
            raise np.linalg.LinAlgError("the matrix overflows")
        t = balancing_scales(A)
        # Without the identity, the Schur form of a quickly sampled system keeps its digits.
        shifted = A * t / t[:, None] - discrete * np.eye(len(A))
        T, _, real, imaginary, U, _, failed = lapack.dgees(lambda *_: False, shifted)
        poles = real + discrete + 1j * imaginary
        decay = 1 - abs(poles) if discrete else -real
        if failed or not (decay.min() > margin and is_stable(poles, discrete, A)):
            raise np.linalg.LinAlgError("the matrix is not stable")
        self._left, self._right = t[:, None] * U, U / t[:, None]
        # The Cayley transform keeps both the solutions and the quasi-triangular form.
        self._T: Array = T
        self._ports: Array | None = None
        if discrete:
            self._T, self._ports = cayley(T)

    def solve(self, W: Array) -> Array:
        """X with A'X + XA + W = 0, or in discrete time A'XA - X + W = 0."""
        into = self._left if self._ports is None else self._left @ self._ports
        X, scale, _ = lapack.dtrsyl(self._T, self._T, -into.T @ W @ into, trana="T")
        return symmetric(self._right @ (X / scale) @ self._right.T)

    def solve_dual(self, W: Array) -> Array:
        """The same for A' in place of A."""
        into = self._right if self._ports is None else self._right @ self._ports.T
        X, scale, _ = lapack.dtrsyl(self._T, self._T, -into.T @ W @ into, tranb="T")
        return symmetric(self._left @ (X / scale) @ self._left.T)


def gramians(
    A: Array, B: Array, C: Array, discrete: bool, margin: float
) -> tuple[Array, Array] | None:
    """The controllability and observability Gramians; None unless A decays by over `margin`."""
    if not len(A):
        return A, A
    try:
        equations = Lyapunov(A, discrete, margin)
    except np.linalg.LinAlgError:
        return None
    return equations.solve_dual(B @ B.T), equations.solve(C.T @ C)
