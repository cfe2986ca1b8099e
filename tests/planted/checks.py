"""Independent checks of points and controllers, in plain units."""

import contextlib
import decimal
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import slycot

from .verdicts import require

# A constraint may miss by this share of the terms summed into it, and of the plain data's size,
# which is one. That is a hundred times what the manual allows.
MISS = 1e-6
# A loop with huge gains or far-apart poles is beyond double precision, but not beyond this.
DIGITS = 150


def require_at_most(terms, limit=0.0):
    excess = sum(terms) - limit
    size = 1 + sum(map(abs, terms)) + abs(limit)
    require(np.all(excess <= MISS * size), f"the point misses a row by {np.max(excess):.3g}")


def require_equal(terms, value):
    require_at_most(terms, value)
    require_at_most([-term for term in terms], -value)


def require_negative(terms, size=None):
    """The sum is negative semidefinite. `size` bounds, by entry, what was summed into it."""
    size = sum(map(abs, terms)) if size is None else size
    rows = np.sqrt(1 + np.diag(size))
    scale = np.outer(rows, rows)
    require(np.isfinite(size).all(), "the point is not finite")
    excess = np.linalg.eigvalsh(sum(terms) / scale)[-1] / max(1, (size / scale).max())
    require(excess <= MISS, f"the point misses a matrix inequality by {excess:.3g} of its terms")


class Plant(NamedTuple):
    A: np.ndarray
    B1: np.ndarray
    B2: np.ndarray
    C1: np.ndarray
    C2: np.ndarray
    D11: np.ndarray
    D12: np.ndarray
    D21: np.ndarray
    D22: np.ndarray

    @classmethod
    def of(cls, A, B, C, D, nu=1, ny=1):
        """From one system, whose last inputs are the controls and last outputs the measurements."""
        A, B, C, D = (np.array(M, dtype=float) for M in (A, B, C, D))
        w, u, z, y = slice(-nu), slice(-nu, None), slice(-ny), slice(-ny, None)
        return cls(A, B[:, w], B[:, u], C[z], C[y], D[z, w], D[z, u], D[y, w], D[y, u])


def static(K):
    nu, ny = K.shape
    return np.zeros((0, 0)), np.zeros((0, ny)), np.zeros((nu, 0)), K


def _precisely(function):
    @functools.wraps(function)
    def wrapped(*arguments):
        with decimal.localcontext(prec=DIGITS):
            return function(*arguments)

    return wrapped


_decimals = np.vectorize(decimal.Decimal, otypes=[object])


def _eye(n):
    return _decimals(np.eye(n))


def _solve(M, R):
    """M⁻¹R, by Gauss-Jordan elimination with row pivoting."""
    n, W = len(M), np.hstack([M, R])
    for k in range(n):
        pivot = k + np.argmax(abs(W[k:, k]))
        W[[k, pivot]] = W[[pivot, k]]
        row = W[k, k:] / W[k, k]
        W[:, k:] -= np.outer(W[:, k], row)
        W[k, k:] = row
    return W[:, n:]


@_precisely
def close(plant, controller):
    """The loop u = K y, in decimals."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = map(_decimals, plant)
    AK, BK, CK, DK = map(_decimals, controller)
    n, k = len(A), len(AK)
    # Each signal is a matrix that acts on (x, the controller's state, w).
    x, state, w = np.split(_eye(n + k + B1.shape[1]), [n, n + k])
    u = _solve(_eye(len(DK)) - DK @ D22, CK @ state + DK @ (C2 @ x + D21 @ w))
    y = C2 @ x + D21 @ w + D22 @ u
    top = np.vstack([A @ x + B1 @ w + B2 @ u, AK @ state + BK @ y])
    return *np.hsplit(top, [n + k]), *np.hsplit(C1 @ x + D11 @ w + D12 @ u, [n + k])


def _lyapunov(A, Q, dt):
    """The X with AX + XA' + Q = 0, or AXA' - X + Q = 0."""
    eye, (i, j) = _eye(len(A)), np.triu_indices(len(A))
    pairs = [(A, A), (-eye, eye)] if dt else [(A, eye), (eye, A)]
    M = sum(L[i][:, i] * R[j][:, j] + L[i][:, j] * R[j][:, i] * (i != j) for L, R in pairs)
    X = eye.copy()
    X[i, j] = X[j, i] = _solve(M, -Q[i, j][:, None])[:, 0]
    return X


@_precisely
def is_stable(A, dt=0, decay=0.0):
    """By Lyapunov's theorem: the solution for Q = I is definite, so all its pivots are positive."""
    eye = _eye(len(A))
    try:
        X = _lyapunov(A + decimal.Decimal(decay) * eye, eye, dt)
    except decimal.DecimalException:
        return False
    while len(X) and X[0, 0] > 0:
        X = X[1:, 1:] - np.outer(X[1:, 0], X[0, 1:]) / X[0, 0]
    return not len(X)


@_precisely
def h2_norm(loop, dt=0):
    A, B, C, D = loop
    if not is_stable(A, dt) or (not dt and abs(D).max() > MISS):
        return np.inf
    return float(np.trace(C @ _lyapunov(A, B @ B.T, dt) @ C.T + D @ D.T * bool(dt))) ** 0.5


def response(system, points):
    A, B, C, D = system
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D


@_precisely
def hinf_norm(loop, dt=0):
    """The gain, in decimals, at the highest peak that AB13DD or a refined grid finds."""
    if not is_stable(loop[0], dt):
        return np.inf
    A, B, C, D = loop
    eye = _eye(len(A))
    if dt:  # z = (1 + s) / (1 - s) keeps the norm
        inverse = _solve(A + eye, eye)
        A, B, C, D = inverse @ (A - eye), 2 * inverse @ B, C @ inverse, D - C @ inverse @ B
    gains = [np.linalg.norm(D.astype(float), 2)]
    for frequency in _peak_frequencies(*(M.astype(float) for M in (A, B, C, D))):
        shift = decimal.Decimal(frequency) * eye
        real, imag = np.vsplit(
            _solve(np.block([[-A, -shift], [shift, -A]]), np.vstack([B, 0 * B])), 2
        )
        gains += [np.linalg.norm((C @ real + D).astype(float) + 1j * (C @ imag).astype(float), 2)]
    return max(gains)


def _peak_frequencies(A, B, C, D):
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, C, n, poles = B / scale[:, None], C * scale, len(A), np.linalg.eigvals(A)
    found = [0.0]
    with contextlib.suppress(ArithmeticError):
        sizes = (n, B.shape[1], len(C))
        found += [slycot.ab13dd("C", "I", "S", "D", *sizes, A, np.eye(n), B, C, D, 1e-10)[1]]
    rates = abs(poles[poles != 0])
    grid = np.union1d(np.geomspace(rates.min() / 100, rates.max() * 100, 300), abs(poles.imag))
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(4):
            k = np.linalg.norm(response((A, B, C, D), 1j * grid), 2, axis=(1, 2)).argmax()
            best, grid = grid[k], np.linspace(grid[max(k - 1, 0)], grid[: k + 2][-1], 21)
        found += [best]
    return [float(frequency) for frequency in found if np.isfinite(frequency)]


NORMS = {"hinf": hinf_norm, "h2": h2_norm}


def best_of_gains(plant, gains):
    """The H∞ norm of the static gain that looks best on a grid, for a plant with D22 = 0."""
    A, B1, B2, C1, C2, D11, D12, D21, _ = plant
    gains = gains[np.linalg.eigvals(A + B2 @ gains @ C2).real.max(axis=1) < -1e-20]
    if not len(gains):
        return np.inf
    points = 1j * np.concatenate([np.geomspace(1e-18, 1e-2, 17), np.geomspace(0.03, 30, 60)])
    blocks = [(B1, C1, D11), (B2, C1, D12), (B1, C2, D21), (B2, C2, 0)]
    P11, P12, P21, P22 = (response((A, *block), points) for block in blocks)
    K = gains[:, None]
    # With one control, the loop closes by a division.
    T = P11 + P12 @ (K @ P21 / (1 - K @ P22))
    peaks = np.linalg.norm(T, 2, axis=(2, 3)).max(axis=1)
    return hinf_norm(close(plant, static(gains[peaks.argmin()])))
