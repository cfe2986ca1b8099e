"""Balancing and truncating a system, by its own Gramians or by those of the loop that it is in.

Moore, Principal component analysis in linear systems. Ceton, Wortelboer and Bosgra, Frequency
weighted closed-loop balanced reduction. Liu and Anderson, Singular perturbation approximation of
balanced systems.
"""

from typing import Any

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array
from bmilang.numerics.linalg.lyapunov import gramians
from bmilang.numerics.synthesis.normal_form import closed
from bmilang.numerics.systems.open_loop import OpenLoop
from bmilang.numerics.transfer.sections import Matrices

# A Hankel singular value this far below the largest is rounding, and its state does nothing.
_NUMERICAL_RANK = 1e-13
_FAR_FASTER = 10.0


def balanced(system: Matrices, P: Array, Q: Array, discrete: bool) -> Matrices:
    """The realisation in which both Gramians are one falling diagonal, without the idle states."""
    A, B, C, D = system
    if not len(A):
        return system
    reach, sight = _root(P), _root(Q)
    U, values, Vh = np.linalg.svd(sight.T @ reach)
    kept = values > _NUMERICAL_RANK * values.max(initial=0.0)
    right = reach @ Vh[kept].T / np.sqrt(values[kept])
    left = (sight @ U[:, kept]).T
    # The inverse is taken again, since small singular values leave the two far from one.
    left = np.linalg.solve(left @ right, left)
    # Without the identity, a quickly sampled system keeps its digits.
    change = left @ (A - discrete * np.eye(len(A))) @ right
    return change + discrete * np.eye(len(change)), left @ B, C @ right, D


def balanced_in_loop(plant: OpenLoop, K: Matrices) -> Matrices | None:
    """The controller, with the states that matter most to the loop first; None if unstable."""
    if not all(np.isfinite(M).all() for M in K):
        return None
    solved = gramians(*closed(plant, K)[:3], plant.discrete, margin=0.0)
    if solved is None or not all(np.isfinite(M).all() for M in solved):
        return None
    own = slice(plant.states, None)
    return balanced(K, solved[0][own, own], solved[1][own, own], plant.discrete)


def truncated(system: Matrices, order: int) -> Matrices:
    A, B, C, D = system
    return A[:order, :order], B[:order], C[:, :order], D


def residualised(system: Matrices, order: int, discrete: bool) -> Matrices:
    """The last states are put at their steady values, which keeps the gain at frequency zero."""
    A, B, C, D = system
    kept, rest = slice(0, order), slice(order, None)
    rates = A[rest, rest] - discrete * np.eye(len(A[rest]))
    steady = -np.linalg.solve(rates, np.hstack([A[rest, kept], B[rest]]))
    top = np.hstack([A[kept, kept], B[kept]]) + A[kept, rest] @ steady
    bottom = np.hstack([C[:, kept], D]) + C[:, rest] @ steady
    return top[:, : len(top)], top[:, len(top) :], bottom[:, : len(top)], bottom[:, len(top) :]


def without_fast_poles(K: Matrices, discrete: bool) -> Matrices | None:
    """Near the optimum, and on a singular plant, some poles run to infinity; these are let go."""

    def speed(poles: Any) -> Any:
        return abs(poles - 1) / (abs(poles + 1) + 1e-300) if discrete else abs(poles)

    speeds = np.sort(speed(np.linalg.eigvals(K[0])))
    gaps = np.flatnonzero(speeds[1:] > _FAR_FASTER * speeds[:-1])
    if not len(gaps):
        return None
    edge = speeds[gaps[-1] + 1] / _FAR_FASTER**0.5
    T, U, slow = scipy.linalg.schur(K[0], sort=lambda real, imag: speed(real + 1j * imag) < edge)
    return residualised((T, U.T @ K[1], K[2] @ U, K[3]), slow, discrete)


def _root(gramian: Array) -> Array:
    """L with LL' the Gramian, accurate for each state in its own units."""
    sizes = np.sqrt(np.maximum(gramian.diagonal(), 0.0))
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(gramian / units / units[:, None])
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
