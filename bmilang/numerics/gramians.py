"""Both Gramians of a stable system from one Schur form (Bartels and Stewart)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bmilang.numerics.arrays import Array
from bmilang.numerics.balancing import balancing_scales


def gramians(
    A: Array, B: Array, C: Array, discrete: bool, margin: float
) -> tuple[Array, Array] | None:
    """The controllability and observability Gramians; None unless A decays by over `margin`."""
    n = len(A)
    if not n:
        return A, A
    if not abs(A).max() < 1e100:
        return None
    t = balancing_scales(A)
    T, _, real, imaginary, U, _, failed = lapack.dgees(_no_sorting, A * t / t[:, None])
    decay = 1 - np.hypot(real, imaginary) if discrete else -real
    if failed or not decay.min() > margin:
        return None
    B, C = U.T @ (B / t[:, None]), (C * t) @ U
    if discrete:
        # The Cayley transform keeps both the Gramians and the quasi-triangular form.
        inverse = np.linalg.inv(T + np.eye(n))
        T, B, C = np.eye(n) - 2 * inverse, 2**0.5 * inverse @ B, 2**0.5 * C @ inverse
    X, x_scale, _ = lapack.dtrsyl(T, T, -B @ B.T, tranb="T")
    Y, y_scale, _ = lapack.dtrsyl(T, T, -C.T @ C, trana="T")
    left, right = t[:, None] * U, U / t[:, None]
    return left @ X @ left.T / x_scale, right @ Y @ right.T / y_scale


def _no_sorting(real: float, imaginary: float) -> bool:
    return False
