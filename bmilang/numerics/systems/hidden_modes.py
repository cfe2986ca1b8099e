"""Modes that are not stable and that no output feedback can move.

Hautus, Controllability and observability conditions of linear autonomous systems. Oettli and
Prager, Compatibility of approximate solution of linear equations with given error bounds for
coefficients and right-hand sides.

A small singular value proves nothing on a badly scaled plant. A mode is reported only if the
pattern of zeros hides it, or if changing each entry by a tiny share of itself would. Neither test
depends on units.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Array, Vector, dense
from bmilang.numerics.linalg.balancing import balance

ENTRY_ERROR = 1e-11
# As a share of the largest pole; rounding splits a double pole by about this much.
_ON_BOUNDARY = 1e-7


def hidden_modes(
    A: Array, B: Array, C: Array, *, discrete: bool = False, margin: float = 0.0
) -> list[tuple[complex, str]]:
    """Return (mode, "uncontrollable" or "unobservable") pairs, the least stable first.

    Only modes with real part ≥ -margin, or modulus ≥ 1 - margin, count. A conjugate pair is
    listed once, by its upper member, and a repeated mode once.
    """
    A, B, C = (np.asarray(dense(M), dtype=float) for M in (A, B, C))
    if not len(A):
        return []

    def instability(modes: Array) -> Array:
        return margin + (np.abs(modes) - 1 if discrete else modes.real)

    A, B, C = balance(A, _unit_columns(B), _unit_columns(C.T).T)
    poles, left, right = scipy.linalg.eig(A, left=True)
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    rounding = EPS * np.linalg.norm(A, 1)
    errors = 10 * rounding / np.maximum(overlap, 1e-9)
    gaps = np.abs(poles - poles[:, None]) + np.diag(np.full(len(A), np.inf))
    vector_errors = 100 * errors / np.maximum(gaps.min(axis=1), 1e-300)
    candidates = (instability(poles) >= -errors) & (poles.imag >= 0)

    found: list[tuple[complex, str]] = []
    for cause, F, G, vectors in (
        ("uncontrollable", A, _unit_columns(B), left),
        ("unobservable", A.T, _unit_columns(C.T), right),
    ):
        coupling = np.abs(G.T @ vectors).max(axis=0, initial=0.0)
        suspects = poles[candidates & (coupling <= 1e-8 + vector_errors)]
        for mode, error in _uncontrollable(F, G, suspects) if len(suspects) else ():
            repeated = any(c == cause and abs(mode - m) <= 1e4 * error for m, c in found)
            if instability(np.array(mode)) >= -error and not repeated:
                found.append((complex(mode.real, abs(mode.imag)), cause))
    return sorted(found, key=lambda pair: -float(instability(np.array(pair[0]))))


def is_marginal_outside(A: Array, B: Array, C: Array, mode: complex, discrete: bool) -> bool:
    """Whether it lies on the stability boundary, in states that no path from u to y passes."""
    A, B, C = map(dense, (A, B, C))
    outside = ~(reachable_states(A, B) & reachable_states(A.T, C.T))
    own = np.linalg.eigvals(A[np.ix_(outside, outside)])
    near = _ON_BOUNDARY * abs(own).max(initial=0.0)
    is_marginal = abs(abs(mode) - 1 if discrete else mode.real) <= near
    return is_marginal and bool((abs(own - mode) <= near).any())


def _unit_columns(M: Array) -> Array:
    sizes = np.abs(M).max(axis=0, initial=0.0)
    return M[:, sizes > 0] / sizes[sizes > 0]


def _uncontrollable(A: Array, B: Array, suspects: Array) -> Iterator[tuple[complex, float]]:
    """Yield uncontrollable modes, each with the size of its rounding error."""
    reached = reachable_states(A, B)
    if not reached.all():
        rest = A[np.ix_(~reached, ~reached)]
        modes, left, right = scipy.linalg.eig(rest, left=True)
        for mode, w, v in zip(modes, left.T, right.T, strict=True):
            spread = np.abs(w) @ np.abs(rest) @ np.abs(v) / max(abs(w.conj() @ v), 1e-3)
            yield complex(mode), 100 * EPS * float(spread)
    A, B = A[np.ix_(reached, reached)], B[reached]
    if not len(A):
        return
    size = float(np.linalg.norm(A, 1)) or 1.0
    tried: list[complex] = []
    for suspect in suspects.tolist():
        if all(abs(suspect - other) > 100 * EPS * size for other in tried):
            tried.append(suspect)
            mode, w = _nearest_rank_drop(A, size * B, suspect)
            witness = _witness(A, B, mode, w)
            if witness is not None:
                yield mode, 1000 * EPS * float(np.abs(witness) @ np.abs(A) @ np.abs(witness))


def reachable_states(A: Array, B: Array) -> Array:
    reached = frontier = np.asarray(B.any(axis=1))
    while frontier.any():
        frontier = A[:, frontier].any(axis=1) & ~reached
        reached = reached | frontier
    return reached


def _nearest_rank_drop(A: Array, B: Array, mode: complex) -> tuple[complex, Vector]:
    """Move an eigenvalue, which is inexact if it is defective, to where [A - λI, B] loses rank."""
    n, size = len(A), np.abs(B).max()
    best, smallest = (mode, np.zeros(n)), np.inf
    for _ in range(6):
        shift = mode if mode.imag else mode.real
        U, sigma, Vh = np.linalg.svd(np.hstack([A - shift * np.eye(n), B]), full_matrices=False)
        if sigma[-1] > smallest / 2:
            break
        best, smallest = (mode, U[:, -1]), sigma[-1]
        slope = np.conj(Vh[-1, :n] @ U[:, -1])
        if smallest <= EPS * size or smallest >= 1e-3 * size * abs(slope):
            break
        mode = complex(mode + smallest / slope)
    return best


def _witness(A: Array, B: Array, mode: complex, w: Vector) -> Vector | None:
    """Return a vector for which each entry of wᴴ[A - λI, B] cancels to rounding, if w gives one."""
    pencil = np.hstack([A - mode * np.eye(len(A)), B])
    sizes = np.abs(np.hstack([A, B]))
    for noise in (0.0, 1e-14, 1e-11):
        clean = np.where(np.abs(w) > noise, w, 0)
        terms = np.abs(clean) @ sizes
        # The mode itself is known only to rounding.
        terms[: len(A)] += np.abs(clean) * (abs(mode) + terms[: len(A)] @ np.abs(clean))
        if np.all(np.abs(clean.conj() @ pencil) <= ENTRY_ERROR * terms):
            return clean
    return None
