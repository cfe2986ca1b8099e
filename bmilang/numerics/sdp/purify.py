"""From a solver's multiplier towards one that passes the tests of `certificates`.

An interior method ends with every row of Z positive, also those that must be zero. The least change
that removes the residual, measured in Z's own metric, takes most of just those rows away. They are
dropped, and the change is made again. Nothing here is trusted: the caller tests each candidate.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse.linalg

from bmilang.numerics.arrays import Array, Vector, symmetric, transposed
from bmilang.numerics.sdp.certificates import (
    CLEAR_EIGENVALUE,
    diagonal_roots,
    entry_sizes,
    with_unit_diagonal,
)
from bmilang.numerics.sdp.frames import Frames
from bmilang.numerics.sdp.lmi import Lmi, Stacks

_MOST_CORRECTIONS = 10
# A row that a correction leaves with less than this share of its diagonal is on its way to zero.
_VANISHING = 0.3
# The metric is Z plus this share of its diagonal, so that the range of a singular Z can turn.
_TURNING = 1e-5
# Each attempt first drops the rows below one of these shares of the largest, in balanced units.
_NEGLIGIBLE = (1e-10, 0.0, 1e-5)
# With more variables than this, conjugate gradients take the place of the dense Schur complement.
_LARGEST_FACTORED, _MOST_GRADIENTS = 6000, 300


def purified(lmi: Lmi, Z: Stacks, clear_ranks: bool = False) -> Iterator[Stacks]:
    """Semidefinite candidates near Z for c + A'Z = 0; with `clear_ranks`, as refuting needs."""
    if not (Z and all(np.isfinite(one).all() for one in Z)):
        return
    weights = [
        diagonal_roots(one) ** 2 * rows**2 for one, rows in zip(Z, lmi.units.rows, strict=True)
    ]
    largest, counts = max((w.max() for w in weights), default=0.0), set()
    # Twice what counts as clear, since dropping an eigenvalue moves the diagonal.
    cuts = (2 * CLEAR_EIGENVALUE, 0.0) if clear_ranks else (0.0,)
    for share in _NEGLIGIBLE:
        kept = [w > share * largest for w in weights]
        if (count := sum(int(rows.sum()) for rows in kept)) not in counts:
            counts.add(count)
            for cut in cuts:
                yield from _corrections(lmi, list(map(_on_rows, Z, kept)), cut)


def _corrections(lmi: Lmi, Z: Stacks, cut: float) -> Iterator[Stacks]:
    """Z - W A(y) W with A'(W A(y) W) = c + A'Z, for as long as that drops rows or gains digits."""
    miss, has_dropped = np.inf, True
    for _ in range(_MOST_CORRECTIONS):
        Z, R = map(list, zip(*(_truncated(one, cut) for one in Z), strict=True))
        yield Z
        _, _, residual, sizes = lmi.lagrangian(Z)
        before, miss = miss, (abs(residual) / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0)
        if not (miss > 0 and (has_dropped or miss < before / 2)):
            return
        W = [root @ transposed(root) for root in R]
        try:
            y = _solved(lmi, R, W, residual, sizes)
        except np.linalg.LinAlgError:
            return
        moved = [one - symmetric(w @ F @ w) for one, w, F in zip(Z, W, lmi.apply(y), strict=True)]
        if not all(np.isfinite(one).all() for one in moved):
            return
        kept = [
            _diagonal(new) >= _VANISHING * _diagonal(old) for new, old in zip(moved, Z, strict=True)
        ]
        has_dropped = not all(rows.all() for rows in kept)
        Z = list(map(_on_rows, moved, kept))


def _solved(lmi: Lmi, R: Stacks, W: Stacks, residual: Vector, sizes: Vector) -> Vector:
    if len(residual) <= _LARGEST_FACTORED:
        return lmi.newton_solver(R, Frames(()))(residual)
    scale = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)

    def product(y: Vector) -> Vector:
        changes = zip(W, lmi.apply(scale * y), strict=True)
        return scale * lmi.adjoint([w @ F @ w for w, F in changes])

    M = scipy.sparse.linalg.LinearOperator((len(sizes),) * 2, product, dtype=float)
    return scale * scipy.sparse.linalg.cg(M, scale * residual, maxiter=_MOST_GRADIENTS)[0]


def _truncated(Z: Array, cut: float) -> tuple[Array, Array]:
    """Z without the eigenvalues up to `cut` that it has with a unit diagonal; its metric's root."""
    eigenvalues, U = np.linalg.eigh(with_unit_diagonal(Z, entry_sizes(Z)))
    eigenvalues = np.where(eigenvalues > cut, eigenvalues, 0.0)[:, None, :]
    U = diagonal_roots(Z)[:, :, None] * U
    return symmetric((U * eigenvalues) @ transposed(U)), U * np.sqrt(eigenvalues + _TURNING)


def _diagonal(Z: Array) -> Array:
    return Z.diagonal(axis1=1, axis2=2)


def _on_rows(Z: Array, kept: Array) -> Array:
    return Z * (kept[:, :, None] & kept[:, None, :])
