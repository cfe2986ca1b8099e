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

Spectrum = tuple[Array, Array]

_MOST_CORRECTIONS = 20
# A Gauss–Newton step ignores singular values below this share of the largest.
_SINGULAR = 1e-10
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
    """Each kind of correction is repeated for as long as it drops rows or gains digits."""
    kinds = [_in_own_metric, *[_in_factors] * lmi.is_small]
    miss, has_dropped = np.inf, True
    for _ in range(_MOST_CORRECTIONS):
        spectra = [_spectrum(one, cut) for one in Z]
        Z = [symmetric((U * eigenvalues) @ transposed(U)) for U, eigenvalues in spectra]
        yield Z
        _, _, residual, sizes = lmi.lagrangian(Z)
        sizes = np.where(sizes > 0, sizes, np.inf)
        before, miss = miss, (abs(residual) / sizes).max(initial=0.0)
        kinds = kinds if has_dropped or miss < before / 2 else kinds[1:]
        if not (kinds and miss > 0):
            return
        try:
            moved = kinds[0](lmi, Z, spectra, residual, sizes)
        except np.linalg.LinAlgError:
            return
        if not all(np.isfinite(one).all() for one in moved):
            return
        pairs = zip(moved, Z, strict=True)
        kept = [_diagonal(new) >= _VANISHING * _diagonal(old) for new, old in pairs]
        has_dropped = not all(rows.all() for rows in kept)
        Z = list(map(_on_rows, moved, kept))


def _in_own_metric(
    lmi: Lmi, Z: Stacks, spectra: list[Spectrum], residual: Vector, sizes: Vector
) -> Stacks:
    """Z - W A(y) W, where A'(W A(y) W) is the residual and W is about Z."""
    R = [U * np.sqrt(eigenvalues + _TURNING) for U, eigenvalues in spectra]
    W = [root @ transposed(root) for root in R]
    changes = lmi.apply(_solved(lmi, R, W, residual, sizes))
    return [one - symmetric(w @ F @ w) for one, w, F in zip(Z, W, changes, strict=True)]


def _in_factors(
    lmi: Lmi, Z: Stacks, spectra: list[Spectrum], residual: Vector, sizes: Vector
) -> Stacks:
    """A Gauss–Newton step on V in Z = V V'.

    Where the residual is only the square of the error in Z's range, as for an eigenvector, the
    Schur complement has no digits left to find it.
    """
    V = [U * np.sqrt(eigenvalues) for U, eigenvalues in spectra]
    roots = [diagonal_roots(one)[:, :, None] for one in Z]
    slopes = (2 * root * (A @ v) for A, v, root in zip(lmi.coefficients, V, roots, strict=True))
    J = np.hstack([slope.reshape(len(sizes), -1) for slope in slopes]) / sizes[:, None]
    step, used = np.zeros(J.shape[1]), J.any(axis=0)
    step[used] = np.linalg.lstsq(J[:, used], -residual / sizes, rcond=_SINGULAR)[0]
    steps = np.split(step, np.cumsum([v.size for v in V])[:-1])
    V = [v + root * d.reshape(v.shape) for v, root, d in zip(V, roots, steps, strict=True)]
    return [v @ transposed(v) for v in V]


def _solved(lmi: Lmi, R: Stacks, W: Stacks, residual: Vector, sizes: Vector) -> Vector:
    if len(residual) <= _LARGEST_FACTORED:
        return lmi.newton_solver(R, Frames(()))(residual)
    scale = 1 / sizes

    def product(y: Vector) -> Vector:
        changes = zip(W, lmi.apply(scale * y), strict=True)
        return scale * lmi.adjoint([w @ F @ w for w, F in changes])

    M = scipy.sparse.linalg.LinearOperator((len(sizes),) * 2, product, dtype=float)
    return scale * scipy.sparse.linalg.cg(M, scale * residual, maxiter=_MOST_GRADIENTS)[0]


def _spectrum(Z: Array, cut: float) -> Spectrum:
    """U and λ of Z = U diag(λ) U'; λ are its eigenvalues with a unit diagonal, above `cut`."""
    eigenvalues, U = np.linalg.eigh(with_unit_diagonal(Z, entry_sizes(Z)))
    return diagonal_roots(Z)[:, :, None] * U, np.where(eigenvalues > cut, eigenvalues, 0.0)[:, None]


def _diagonal(Z: Array) -> Array:
    return Z.diagonal(axis1=1, axis2=2)


def _on_rows(Z: Array, kept: Array) -> Array:
    return Z * (kept[:, :, None] & kept[:, None, :])
