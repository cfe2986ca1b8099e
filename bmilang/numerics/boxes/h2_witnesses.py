"""Witnesses that a loop, if it is stable, has a large H2 norm.

For any Y with A'Y + YA + C'C ⪰ 0, the squared norm is at least trace(B'YB). Y is the first-order
model of the Gramian, lowered until that holds on the whole box. Where no such Y is found, a value
outside the stable region serves: ‖T‖² ≥ 2 Re(s) |T(s) v|².
"""

from collections.abc import Callable

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector, adjoint, symmetric, transposed
from bmilang.numerics.boxes.bernstein import Grid
from bmilang.numerics.boxes.loop_family import Centres
from bmilang.numerics.boxes.loop_witnesses import of_norm
from bmilang.numerics.boxes.witnesses import Witnesses

_POINTS = 4
# The states are balanced by their Gramian, whose eigenvalues count as no less than this share.
_LEAST_REACH = 1e-6
# Eigenvectors fail at a repeated pole, so small loops do without them.
_MOST_STATES_BY_KRONECKER = 8
_ROUNDING = 1e3 * EPS


def from_points(centres: Centres, grid: Grid, aims: Vector) -> Witnesses:
    """At the mirror images of the poles that give most, as far out as they move."""
    modal, (nz, nw) = centres.modal, centres.loop.D11.shape
    distances = np.maximum(abs(centres.loop.decay(modal.poles)), centres.movements / 2) + 1e-300
    residues = abs(modal.B[:, :, :nw]).sum(axis=2) * abs(modal.C[:, :nz]).sum(axis=1)
    shares = np.nan_to_num(residues**2 / distances) * (modal.poles.imag >= 0)
    chosen = np.argsort(-shares, axis=1)[:, :_POINTS]
    poles, distances = (
        np.take_along_axis(M, chosen, axis=1) for M in (modal.poles, 1.1 * distances)
    )
    if centres.loop.discrete:
        points, weights = (1 + distances) * np.exp(1j * np.angle(poles)), 1 - (1 + distances) ** -2
    else:
        points, weights = distances + 1j * poles.imag, 2 * distances
    a, b = of_norm(centres, grid, points, aims[:, None] / np.sqrt(weights))
    weights = np.hstack([weights, weights[:, :1]])[:, : a.shape[2] // 2]
    return Witnesses(a * np.tile(weights, 2), b)


def from_gramian(
    centres: Centres, grid: Grid, from_above: bool = False
) -> tuple[Witnesses, Vector]:
    """For a loop that is affine in δ. Also gives the norm at each centre.

    `from_above` turns each inequality round: where b is 1, the box is stable and `a` bounds it.
    """
    loop, n, (nz, nw) = centres.loop, centres.loop.states, centres.loop.D11.shape
    decays = loop.decay(centres.modal.poles).min(axis=1, initial=np.inf)
    is_stable = np.where(centres.is_sound, decays, 0.0) > 0
    a, values = np.full((grid.size, len(is_stable), 1), -1.0), np.full(len(is_stable), np.inf)
    b = np.zeros(a.shape)
    if is_stable.any():
        M = centres.M[is_stable]
        places = centres.family.owners == np.arange(centres.radii.shape[1])[:, None]
        steps = places[:, None] * centres.radii[is_stable].T[:, :, None]
        slopes = M[:, : n + nz, n + nw :] * steps[:, :, None] @ M[:, n + nz :, : n + nw]
        try:
            bounds, squares = _bounds(
                M[:, : n + nz, : n + nw], slopes, n, loop.discrete, grid, -1 if from_above else 1
            )
        except np.linalg.LinAlgError:
            return Witnesses(a, b), values
        a[:, is_stable, 0], b[:, is_stable], values[is_stable] = bounds, 1.0, np.sqrt(abs(squares))
    return Witnesses(a, b).sound(), values


def _lyapunov(A: Array, discrete: bool) -> Callable[[Array], Array]:
    """Solves A'X + XA + Q = 0, or its discrete form, well enough for a guess."""
    if (n := A.shape[-1]) <= _MOST_STATES_BY_KRONECKER:
        F, one = transposed(A), np.broadcast_to(np.eye(n), A.shape)
        pairs = ((one, one), (-F, F)) if discrete else ((-F, one), (one, -F))
        product = sum(np.einsum("bij,bkl->bikjl", *pair) for pair in pairs)
        inverse = np.linalg.inv(np.reshape(product, (-1, n * n, n * n)))
        return lambda Q: symmetric(
            (inverse @ Q.reshape(*Q.shape[:-2], n * n, 1)).reshape(*Q.shape[:-3], *A.shape)
        )
    poles, V = np.linalg.eig(A)
    W, left, right = np.linalg.pinv(V), poles.conj()[:, :, None], poles[:, None]
    divisors = 1 - left * right if discrete else -(left + right)
    return lambda Q: symmetric((adjoint(W) @ (adjoint(V) @ Q @ V / divisors) @ W).real)


def _bounds(
    M: Array, slopes: Array, n: int, discrete: bool, grid: Grid, side: int
) -> tuple[Array, Vector]:
    """Bernstein coefficients of a bound on the square, and its value at the centre."""

    def change(A: Array, Y: Array) -> Array:
        return transposed(A) @ Y @ A - Y if discrete else 2 * symmetric(Y @ A)

    B = M[:, :n, n:]
    reach, U = np.linalg.eigh(
        np.nan_to_num(_lyapunov(transposed(M[:, :n, :n]), discrete)(B @ transposed(B)))
    )
    sizes = np.sqrt(np.maximum(reach, _LEAST_REACH * reach[:, -1:] + 1e-100))
    both = np.concatenate([M[None], slopes])
    both[..., :n, :] = transposed(U) @ both[..., :n, :] / sizes[:, :, None]
    both[..., :n] = both[..., :n] @ U * sizes[:, None]
    A0, C0, dA, dC = (
        both[0, :, :n, :n],
        both[0, :, n:, :n],
        both[1:, :, :n, :n],
        both[1:, :, n:, :n],
    )
    solve = _lyapunov(A0, discrete)
    X, Z = solve(transposed(C0) @ C0), solve(np.eye(n))
    dX = solve(2 * symmetric((transposed(A0) @ X if discrete else X) @ dA + transposed(C0) @ dC))
    nodes, Y = both[0] + np.tensordot(grid.nodes, both[1:], 1), X + np.tensordot(grid.nodes, dX, 1)
    A, B, C, D = nodes[..., :n, :n], nodes[..., :n, n:], nodes[..., n:, :n], nodes[..., n:, n:]
    largest = [abs(F).max(axis=(0, 2, 3), initial=0.0) for F in (A, Y, C, Z[None], B)]
    rounding, rate = (
        _ROUNDING * n * grid.amplification,
        1 + largest[0] ** 2 if discrete else largest[0],
    )
    residuals, decays = (
        grid.coefficients(F) for F in (side * (change(A, Y) + transposed(C) @ C), -change(A, Z))
    )
    shortfall = (
        rounding * (rate * largest[1] + largest[2] ** 2) - np.linalg.eigvalsh(residuals)[..., 0]
    )
    room = np.linalg.eigvalsh(decays)[..., 0] - rounding * rate * largest[3]
    lowering = np.where(
        (room > 0).all(axis=0), np.maximum(shortfall / room, 0.0).max(axis=0), np.nan
    )
    squares = ((Y - side * lowering[:, None, None] * Z) @ B * B).sum(axis=(2, 3))
    direct = discrete * (D**2).sum(axis=(2, 3))
    error = rounding * (largest[1] + lowering * largest[3]) * largest[4] ** 2
    B0, D0 = both[0, :, :n, n:], both[0, :, n:, n:]
    centre = (X @ B0 * B0).sum(axis=(1, 2)) + discrete * (D0**2).sum(axis=(1, 2))
    return grid.coefficients(squares + direct) - side * error, centre
