"""Solving E x = b for some of the unknowns, with a rank that no change of units alters.

This is block Gaussian elimination. For the pivots E₁₁, let D = E₁₁⁻¹E₁₂ and W = E₂₁E₁₁⁻¹. If each
entry of E is uncertain by a share ε of its size S, the Schur complement E₂₂ - E₂₁D is uncertain by
ε [|W| I] S [|D|; I], entry by entry (Higham, "Accuracy and Stability of Numerical Algorithms",
chapter 7). What lies below that is zero, and the rest gives further pivots. So the units in which
the system is written only guide the choice of pivots.

Data that were computed, as I - BB⁺ is, carry more than one rounding. So rows that nearly repeat the
others are left out too, which loses no solution; but only if their constants agree.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.linalg.balancing import power_of_two

# An entry is rounding if it is below this share of the terms that were summed into it.
_ROUNDING = 16 * EPS
# A row nearly repeats others if it differs by this share of the terms in all of them.
_NEARLY = 1e-10
# It must then hold to this share of its own terms: a tenth of what the check of an equality allows.
_AGREEING = 1e-9
# One round takes the pivots that reach this share of their row.
_CLEAR = 1e-3
_BALANCING_SWEEPS, _REFINEMENTS = 8, 2


class Reduction(NamedTuple):
    """x[basic] = constants + dependence @ x[free]. If no x exists, y'E = 0 ≠ y'b for `conflict`."""

    basic: Array
    free: Array
    dependence: Array
    constants: Vector
    conflict: Vector | None


def reduce_system(system: Array, sizes: Array) -> Reduction:
    """`system` is [E b], and `sizes` holds the summed size of the terms in each of its entries."""
    rows, basic = np.zeros(0, int), np.zeros(0, int)
    while True:
        others = np.setdiff1d(np.arange(len(system)), rows)
        rest = np.setdiff1d(np.arange(system.shape[1]), basic)
        (E11, E12), (E21, E22), (S11, S12), (S21, S22) = (
            (M[own][:, basic], M[own][:, rest]) for M in (system, sizes) for own in (rows, others)
        )
        inverse = _inverse(E11)
        D, W = _solved(E11, inverse, E12, S12), _solved(E11.T, inverse.T, E21.T, S21.T).T
        # The last term makes the errors of D and W count only to the second order.
        schur = E22 - E21 @ D - W @ (E12 - E11 @ D)
        own = S22 + S21 @ abs(D)
        terms = own + abs(W) @ (S12 + S11 @ abs(D))
        schur[abs(schur) <= _ROUNDING * terms] = 0.0
        clear = np.where(abs(schur) > np.minimum(_NEARLY * terms, _AGREEING * own), schur, 0.0)
        misses = abs(clear[:, -1]) - _AGREEING * (S22[:, -1] + abs(W) @ S12[:, -1])
        if not clear[:, :-1].any():
            clear = schur * (misses > 0).any()
        if not clear[:, :-1].any():
            break
        more_rows, more_columns = _pivots(clear[:, :-1], _ROUNDING * terms[:, :-1])
        rows, basic = np.append(rows, others[more_rows]), np.append(basic, rest[more_columns])
    conflict = None
    if (misses > 0).any():
        worst = np.divide(misses, terms[:, -1], out=0 * misses, where=misses > 0).argmax()
        conflict = np.zeros(len(system))
        conflict[rows], conflict[others[worst]] = -W[worst], 1.0
    return Reduction(basic, rest[:-1], -D[:, :-1], D[:, -1], conflict)


def _pivots(M: Array, noise: Array) -> tuple[Array, Array]:
    """The rows and columns of a block that is far from singular, whatever the noise."""
    live = np.flatnonzero(M.any(axis=1))
    M = M[live] / np.where(M != 0, abs(M) + noise / _CLEAR, 0.0)[live].max(axis=1, keepdims=True)
    R, columns = scipy.linalg.qr(M, mode="r", pivoting=True)
    count = max(int((abs(R.diagonal()) > _CLEAR * max(abs(R[0, 0]), 1.0)).sum()), 1)
    if count < len(live):
        live = live[scipy.linalg.qr(M[:, columns[:count]].T, mode="r", pivoting=True)[1][:count]]
    return live, columns[:count]


def _inverse(M: Array) -> Array:
    """With the geometric mean of each row and column brought near one, which removes units."""
    present = 1.0 * (M != 0)
    logs, columns = np.log2(abs(M) + (M == 0)), np.zeros(len(M))
    for _ in range(_BALANCING_SWEEPS):
        rows = (logs.sum(axis=1) - present @ columns) / present.sum(axis=1)
        columns = (logs.sum(axis=0) - rows @ present) / present.sum(axis=0)
    left, right = power_of_two(2.0**-rows), power_of_two(2.0**-columns)
    return right[:, None] * np.linalg.inv(left[:, None] * M * right) * left


def _solved(M: Array, inverse: Array, right: Array, sizes: Array) -> Array:
    """M⁻¹ right, with exact zeros in place of what is only rounding.

    Refinement makes each row hold to the rounding of its own terms (Skeel, "Iterative refinement
    implies numerical stability for Gaussian elimination").
    """
    X = inverse @ right
    noise = EPS * abs(inverse) @ (sizes + abs(M) @ abs(X))
    for _ in range(_REFINEMENTS):
        X += inverse @ (right - M @ X)
    return np.where(abs(X) > noise, X, 0.0)
