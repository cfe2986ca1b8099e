"""Fewer states for a numeric system: without any loss, or by balanced truncation.

Van Dooren, The generalized eigenstructure problem in linear system theory, for the staircase.
"""

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.linalg.lyapunov import gramians
from bmilang.numerics.synthesis.truncation import balanced, residualised, truncated
from bmilang.numerics.transfer.sections import Matrices

# The staircase amplifies rounding, so the loosest of these that keeps the response is taken.
_TOLERANCES = (1e-7, 1e-9, 1e-11, 1e-13)
_SAME_RESPONSE = 1e-7
# As shares of the system's size: a pole at zero, and how far a reduction may move it.
_ZERO, _DRIFT = 1e-13, 1e-11
# A pole that decays by less than this share of the largest is not known to be stable.
_MARGINAL = 1e-12


def minimal(system: Matrices, discrete: bool, tol: float | None) -> Matrices:
    A, B, C, D = system
    identity = discrete * np.eye(len(A))
    whole = balance(A - identity, B, C)
    for tolerance in _TOLERANCES if tol is None else (tol,):
        F, G, H = _reached(*whole, tolerance)
        F, H, G = (M.T for M in _reached(F.T, H.T, G.T, tolerance))
        if len(F) == len(A):
            break
        if tol is not None or _agree(whole, (F, G, H), D):
            return F + identity[: len(F), : len(F)], G, H, D
    return system


def _reached(A: Array, B: Array, C: Array, tol: float) -> tuple[Array, Array, Array]:
    n, size = len(A), np.linalg.norm(A, 1) if len(A) else 0.0
    basis, block = np.zeros((n, 0)), B / (np.linalg.norm(B, axis=0) + 1e-300)
    while basis.shape[1] < n and block.size:
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, values > tol][:, : n - basis.shape[1]]
        basis, block = np.hstack([basis, new]), A @ new / (size or 1.0)
    return (A, B, C) if basis.shape[1] == n else (basis.T @ A @ basis, basis.T @ B, C @ basis)


def _agree(whole: tuple[Array, ...], part: tuple[Array, ...], D: Array) -> bool:
    """Beside every pole, where the loss of its mode would show most."""
    poles = np.linalg.eigvals(whole[0])
    largest, kept = abs(poles).max(), np.linalg.eigvals(part[0])
    is_zero = abs(poles) <= _ZERO * largest
    # Rounding splits a multiple pole, but keeps its mean.
    from_zero = kept[is_zero[abs(kept[:, None] - poles).argmin(axis=1)]]
    if abs(from_zero.sum()) > _DRIFT * np.linalg.norm(whole[0], 1):
        return False
    below = min(0.1 * abs(poles[~is_zero]).min(initial=np.inf), 1e-4 * largest or 1.0)
    poles = np.where(is_zero, below, poles)
    points = poles + (0.6 + 0.8j) * np.maximum(abs(poles.real), 1e-3 * abs(poles))
    for s in points[poles.imag >= 0]:
        (X, C), (Y, H) = (
            (np.linalg.solve(s * np.eye(len(A)) - A, B), C) for A, B, C in (whole, part)
        )
        rounding = 1e-13 * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(X, axis=0))
        if (abs(C @ X - H @ Y) > _SAME_RESPONSE * abs(C @ X + D) + rounding).any():
            return False
    return True


def reduced(system: Matrices, order: int, discrete: bool, keeps_dc: bool) -> Matrices:
    """With more states than `order` if it has more poles that are not stable."""
    A, B, C = balance(*system[:3])
    edge = _MARGINAL * abs(A).max()

    def is_stable(real: float, imaginary: float) -> bool:
        return bool(np.hypot(real, imaginary) < 1 - edge if discrete else real < -edge)

    T, U, k = scipy.linalg.schur(A, sort=is_stable)
    B, C = U.T @ B, C @ U
    if 0 < k < len(A):
        coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        B[:k] -= coupling @ B[k:]
        C[:, k:] += C[:, :k] @ coupling
    stable = T[:k, :k], B[:k], C[:, :k], system[3]
    solved = gramians(*stable[:3], discrete, margin=0.0)
    assert solved is not None
    sorted_, room = balanced(stable, *solved, discrete), max(order - (len(A) - k), 0)
    is_cut = keeps_dc and room < len(sorted_[0])
    F, G, H, D = residualised(sorted_, room, discrete) if is_cut else truncated(sorted_, room)
    return scipy.linalg.block_diag(F, T[k:, k:]), np.vstack([G, B[k:]]), np.hstack([H, C[:, k:]]), D
