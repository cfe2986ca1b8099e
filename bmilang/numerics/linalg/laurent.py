"""The response at a point where sI - A is singular: its limit, or inf where the pole shows.

Both come from the Laurent series about the point. Its coefficients are means over a circle, which
converge geometrically: Trefethen and Weideman, The exponentially convergent trapezoidal rule.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from bmilang.numerics.arrays import EPS, Array

# A matrix is singular if changing each entry by this share of itself can make it so.
_SINGULAR = 50 * EPS
# A term of the series is absent if changing each entry by this share of itself can remove it.
_CANCELS = 1e-13
# Rounding splits a k-fold pole by the k-th root of this share of its size, and keeps its mean.
_SPLIT = 1e-13
# The circle is this factor away from the poles inside and outside: 2⁻⁶⁴ is below rounding.
_CLEARANCE, _SAMPLES = 2.0, 64
# A circle is among poles that rounding has split while det(sI - A) is more sensitive than this.
_CLEAR = 1e6


def at_pole(A: Array, B: Array, C: Array, poles: Array, point: complex, plain: Array) -> Array:
    """C (sI - A)⁻¹ B at a point that may be a pole. `plain` is what a linear solve gave there."""
    offsets = (poles - point)[np.argsort(abs(poles - point))]
    count = _multiplicity(offsets / abs(point)) if point else 0
    count = count or int(_sensitivity(A, point) * _SINGULAR >= 1)
    if not count:
        return plain
    radius, count = _circle(A, point, abs(offsets), count)
    turns = np.exp(2j * np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    values, rounding = [], np.zeros(plain.shape)
    for s in point + radius * turns:
        factors = lu_factor(s * np.eye(len(A)) - A)
        left, right = lu_solve(factors, C.T, trans=1).T, lu_solve(factors, B)
        values.append(C @ right)
        terms = abs(left) @ (abs(A) @ abs(right) + abs(s * right) + abs(B)) + abs(C) @ abs(right)
        rounding = np.maximum(rounding, terms)
    orders = np.arange(min(count, _SAMPLES // 2) + 1)
    limit, *principal = np.tensordot(turns ** orders[:, None], values, 1) / _SAMPLES
    shows = (np.abs(principal) > _CANCELS * rounding).any(axis=0)
    # The mean leaves rounding in a limit that is zero, or real.
    real, imaginary = (np.where(abs(x) > EPS * rounding, x, 0) for x in (limit.real, limit.imag))
    return np.where(shows, np.inf, real + 1j * imaginary)


def _sensitivity(A: Array, point: complex) -> float:
    """The relative change of det(sI - A) for a relative change of each entry; free of units."""
    identity = np.eye(len(A))
    try:
        inverse = np.linalg.inv(point * identity - A)
    except np.linalg.LinAlgError:
        return np.inf
    with np.errstate(all="ignore"):
        total = (abs(inverse.T) * (abs(A) + abs(point) * identity)).sum()
    return float(total) if np.isfinite(total) else np.inf


def _multiplicity(offsets: Array) -> int:
    """How many of the nearest poles are at the point but for rounding, from relative offsets."""
    counts = np.arange(1, len(offsets) + 1)
    is_split = (abs(offsets) <= _SPLIT ** (1 / counts)) & (abs(offsets.cumsum()) <= _SPLIT)
    return int(counts[is_split].max(initial=0))


def _circle(A: Array, point: complex, distances: Array, least: int) -> tuple[float, int]:
    """The first radius that is clear of the poles and holds at least so many; and how many."""
    for count in range(least, len(A)):
        radius = distances[count] / _CLEARANCE
        is_gap = radius > _CLEARANCE * distances[count - 1]
        if is_gap and _sensitivity(A, point + 1j * radius) <= _CLEAR * len(A):
            return radius, count
    return max(_CLEARANCE * distances[-1], abs(point), abs(A).max()) or 1.0, len(A)
