"""A rough rational model of a measured response, to scale a search and to suggest its starts.

Gustavsen and Semlyen, Rational approximation of frequency domain responses by vector fitting.
"""

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.measured.samples import Samples
from bmilang.numerics.transfer.sections import Matrices

_POLE_COUNTS = (1, 2, 3, 4, 6, 8)
_RELOCATIONS = 8
_MOST_POINTS, _WINDOW = 300, 9
# The error that is good enough, relative to the response, and the share of it that more poles must
# remove to be worth their states.
_GOOD_ENOUGH, _WORTHWHILE = 0.02, 0.15
# A response this far below its low end no longer shapes a loop, and is fitted in absolute terms.
_NEGLIGIBLE = 0.03
# The length of the curve log G up to which the fit counts in full: about a turn and a half.
_SIMPLE = 10.0
# Poles stay this far from the axis, relative to their size, and this near to the band.
_LEAST_DAMPING, _BEYOND_BAND = 1e-4, 10.0


def fitted(samples: Samples, unstable_poles: int) -> Matrices:
    """Strictly proper, in continuous time, and with no more unstable poles than it is given."""
    nodes = samples.frequencies
    spread = np.geomspace(nodes[0], nodes[-1], _MOST_POINTS)
    kept = np.unique(np.searchsorted(nodes, spread).clip(max=len(nodes) - 1))
    unit = np.sqrt(nodes[0] * nodes[-1])
    s, G = 1j * nodes[kept] / unit, samples.values[kept]
    # Each input and output in units in which its largest response is one.
    rows = abs(G).max(axis=(0, 2))[:, None]
    rows[rows == 0] = 1.0
    columns = abs(G / rows).max(axis=(0, 1))
    columns[columns == 0] = 1.0
    F = (G / rows / columns).reshape(len(s), -1)
    weights = _weights(F, _scatter(samples.values / rows / columns)[kept])
    best = None
    for count in _POLE_COUNTS:
        poles = _located(s, F, weights, max(count, unstable_poles), unstable_poles)
        residues, error = _residues(s, F, weights, poles := _pruned(s, F, weights, poles))
        if best is None or error < (1 - _WORTHWHILE) * best[0]:
            best = error, poles, residues
        if error < _GOOD_ENOUGH:
            break
    assert best is not None
    A, B, C = _realised(best[1], best[2].reshape(-1, *G.shape[1:]))
    return unit * A, unit * B * columns, rows * C, np.zeros(G.shape[1:])


def _weights(F: Array, noise: Vector) -> Vector:
    """Errors count relative to the response, or to the noise if that exceeds what is aimed at."""
    sizes = np.linalg.norm(F, axis=1)
    sizes = np.maximum(sizes, _NEGLIGIBLE * (sizes[0] or 1.0))
    # A loop is shaped where its plant is simple: beyond the first few resonances, less so.
    steps = np.maximum(np.linalg.norm(np.diff(F, axis=0), axis=1) - 3 * noise[1:], 0) / sizes[1:]
    travelled = np.append(0.0, np.cumsum(steps))
    return 1 / np.maximum(sizes, noise / _GOOD_ENOUGH) / (1 + (travelled / _SIMPLE) ** 2)


def _scatter(G: Array) -> Vector:
    """The noise near each sample, which must not be fitted, from fourth differences."""
    from scipy.ndimage import median_filter

    if len(G) <= _WINDOW:
        return np.zeros(len(G))
    # Those of white noise have 70 times its variance: the sum of the squares of 1, 4, 6, 4, 1.
    sizes = np.linalg.norm(np.diff(G, 4, axis=0), axis=(1, 2)) / np.sqrt(70)
    return np.pad(median_filter(sizes, _WINDOW, mode="nearest"), 2, mode="edge")


def _modal(poles: Array) -> tuple[Array, Vector]:
    """A real A and b with these poles, of which a complex pair is given by its upper one."""
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in poles]
    b = np.concatenate([[2.0, 0.0] if p.imag else [1.0] for p in poles])
    return scipy.linalg.block_diag(*blocks), b


def _basis(s: Array, poles: Array) -> Array:
    A, b = _modal(poles)
    return np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, b[None, :, None])[..., 0]


def _real(M: Array) -> Array:
    return np.concatenate([M.real, M.imag])


def _solved(M: Array, right: Array) -> Array:
    sizes = np.linalg.norm(M, axis=0) + np.finfo(float).tiny
    return np.linalg.lstsq(M / sizes, right, rcond=1e-10)[0] / sizes[:, None]


def _located(s: Array, F: Array, weights: Vector, count: int, unstable: int) -> Array:
    low, high = abs(s[[0, -1]])
    poles = -np.geomspace(low, high, count + 2)[1:-1] + 0j
    for _ in range(_RELOCATIONS):
        basis = _basis(s, poles) * weights[:, None]
        own = np.linalg.qr(_real(basis))[0]
        # Each entry's residues are projected out, which leaves those of the weighting function.
        parts = [_real(np.column_stack([-f[:, None] * basis, f * weights])) for f in F.T]
        system = np.vstack([part - own @ (own.T @ part) for part in parts])
        A, b = _modal(poles)
        zeros = np.linalg.eigvals(A - b[:, None] * _solved(system[:, :-1], system[:, -1:]).T) + 0j
        sizes = np.clip(abs(zeros), low / _BEYOND_BAND, high * _BEYOND_BAND)
        zeros = sizes * np.exp(1j * np.angle(zeros))
        zeros.imag[abs(zeros.imag) < _LEAST_DAMPING * sizes] = 0
        poles = _mirrored(zeros[zeros.imag >= 0], unstable)
    return poles


def _pruned(s: Array, F: Array, weights: Vector, poles: Array) -> Array:
    """Without the stable poles that fit only noise. A search would take them for time scales."""
    most = _residues(s, F, weights, poles)[1] / (1 - _WORTHWHILE)
    for pole in poles[poles.real < 0]:
        if len(rest := poles[poles != pole]) and _residues(s, F, weights, rest)[1] <= most:
            poles = rest
    return poles


def _mirrored(poles: Array, unstable: int) -> Array:
    """Into the left half-plane, but for the slowest that are unstable."""
    poles = poles[np.argsort(abs(poles))]
    counts = np.cumsum((poles.real > 0) * (1 + (poles.imag > 0)))
    signs = np.where((poles.real > 0) & (counts <= unstable), 1, -1)
    return signs * np.maximum(abs(poles.real), _LEAST_DAMPING * abs(poles)) + 1j * poles.imag


def _residues(s: Array, F: Array, weights: Vector, poles: Array) -> tuple[Array, float]:
    basis, wanted = (_real(M * weights[:, None]) for M in (_basis(s, poles), F))
    residues = _solved(basis, wanted)
    return residues, float(np.linalg.norm(basis @ residues - wanted) / np.sqrt(len(s)))


def _realised(poles: Array, residues: Array) -> tuple[Array, Array, Array]:
    """Gilbert's realisation: a pole has as many states as its residue has rank."""
    rest, parts = iter(residues), []
    for pole in poles:
        R = next(rest) + 1j * next(rest) if pole.imag else next(rest)
        U, sizes, Vh = np.linalg.svd(R, full_matrices=False)
        # A copy of an unstable pole would be one that the plant does not have.
        rank = 1 if pole.real > 0 else max(1, int((sizes > _GOOD_ENOUGH**2 * sizes[0]).sum()))
        C, B, one = U[:, :rank] * sizes[:rank], Vh[:rank], np.eye(rank)
        if pole.imag:
            A = np.kron([[pole.real, -pole.imag], [pole.imag, pole.real]], one)
            parts.append((A, _real(B), 2 * np.hstack([C.real, -C.imag])))
        else:
            parts.append((pole.real * one, B, C))
    As, Bs, Cs = zip(*parts, strict=True)
    return scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)
