"""The peak over frequency of min σ̄(D G D⁻¹), with a positive diagonal D at each frequency.

That bounds μ for independent complex scalars, and is μ for up to three. A scaling that suits one
frequency clears all those at which its Hamiltonian shows the gain to be below the level, so no
peak is missed: Lawrence, Tits and Van Dooren, A fast algorithm for the computation of an upper
bound on the μ-norm.
"""

import itertools
import math

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.hinf.level_set import level_eigenvalues
from bmilang.numerics.hinf.norm import peak_gain
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.linalg.cayley import angles, to_continuous
from bmilang.numerics.systems.response import frequency_response
from bmilang.numerics.transfer.sections import Matrices

# The level is this share above the highest gain found. The share grows with the cube of the steps,
# counted in these units, so that a flat peak costs a looser bound and not an endless search.
_FIRST_SLACK, _STEPS_PER_UNIT = 1e-6, 12
# Schatten norms of these orders are ever closer smooth stand-ins for the largest singular value.
_POWERS = (16.0, 256.0, 4096.0, 65536.0)
# Below this share of the level, a gain is not worth a better scaling than Osborne's.
_WELL_BELOW = 0.9
# Osborne's scalings stay finite since an entry counts as at least this share of the largest.
_LEAST_ENTRY, _SWEEPS = 1e-12, 20
# Eigenvalues with up to this damping are taken for crossings; a false one does no harm.
_NEAR_AXIS = 0.1
# A band that reaches zero or infinity is tried at this factor from its other end.
_STRIDE = 4.0


def scaled_peak(system: Matrices, discrete: bool) -> tuple[float, float]:
    """An upper bound on the peak of a stable square system, and the frequency of the peak."""
    from scipy.sparse.csgraph import connected_components

    if len(system[3]) == 1:
        norm = peak_gain(*system, discrete=discrete)
        return norm.value, float(norm.frequencies[0]) if len(norm.frequencies) else math.nan
    if discrete:
        value, frequency = scaled_peak(to_continuous(*system), False)
        return value, float(angles(np.array(frequency)))
    A, B, C, D = system
    poles = np.linalg.eigvals(A)
    rates = np.unique(abs(poles)) if len(A) else np.ones(1)
    grid = np.append(rates, np.geomspace(rates[0] / _STRIDE, rates[-1] * _STRIDE, 40))
    sizes = abs(frequency_response(*system, grid)).max(axis=0)
    # Couplings that go one way only can be scaled away, so each group has a peak of its own.
    count, groups = connected_components(sizes > 0, connection="strong")
    if count > 1:
        members = (groups == k for k in range(count))
        return max(scaled_peak((A, B[:, k], C[k], D[k][:, k]), False) for k in members)
    system = _rescaled(system, _osborne(sizes[None], 0.0)[0])
    if not len(A):
        return _least_gain(system[3], 0.0)[0], 0.0
    return _covered(system, poles, grid)


def scaled_peak_among(G: Array) -> tuple[float, int]:
    """The same over a stack of matrices, and the index of the highest."""
    bounds, peak = _gains(G, _osborne(G)) if G.shape[1] > 1 else abs(G[:, 0, 0]), (0.0, 0)
    for k in np.argsort(-bounds):
        if bounds[k] <= peak[0]:
            break
        peak = max(peak, (_least_gain(G[k], peak[0])[0] if G.shape[1] > 2 else bounds[k], int(k)))
    return float(peak[0]), peak[1]


def _covered(system: Matrices, poles: Array, grid: Vector) -> tuple[float, float]:
    """Clear the bands of frequency that are left, always from the highest of their middles."""
    ends = np.array([0.0, np.inf])
    radii = abs(np.linalg.eigvals(frequency_response(*system, ends))).max(axis=1)
    peak, bands = (float(radii.max()), float(ends[radii.argmax()])), ends[None]
    G = frequency_response(*system, trials := grid)
    for step in itertools.count():
        k = _gains(G, _osborne(G)).argmax()
        gain, logs = _least_gain(G[k], _WELL_BELOW * peak[0])
        peak = max(peak, (gain, float(trials[k])))
        level = peak[0] * (1 + _FIRST_SLACK * (1 + step / _STEPS_PER_UNIT) ** 3)
        bands = _above(_rescaled(system, logs), poles, level, bands, trials[k])
        if not len(bands):
            break
        G = frequency_response(*system, trials := _middles(bands))
    return level, peak[1]


def _above(system: Matrices, poles: Array, level: float, bands: Array, clear: float) -> Array:
    """The parts of the bands in which the gain exceeds the level; it does not at `clear`."""
    roots = level_eigenvalues(*system, level, poles)
    crossings = abs(roots.imag[abs(roots.real) <= _NEAR_AXIS * abs(roots)])
    marks = np.unique(np.concatenate([bands.ravel(), crossings, [clear]]))
    pieces = np.column_stack([marks[:-1], marks[1:]])
    pieces = pieces[np.searchsorted(bands.ravel(), pieces[:, 0], side="right") % 2 == 1]
    G = frequency_response(*system, _middles(pieces))
    edges = pieces[np.linalg.norm(G, 2, axis=(1, 2)) > level].ravel()
    # An edge that two pieces share is none.
    edges, counts = np.unique(edges, return_counts=True)
    return edges[counts == 1].reshape(-1, 2)


def _middles(bands: Array) -> Vector:
    low, high = bands.T
    with np.errstate(invalid="ignore"):
        inner = np.where(high == np.inf, low * _STRIDE, np.sqrt(low) * np.sqrt(high))
    return np.where(low > 0, inner, np.where(high == np.inf, 1.0, high / _STRIDE))


def _rescaled(system: Matrices, logs: Vector) -> Matrices:
    (A, B, C, D), d = system, np.exp(logs)
    return *balance(A, B / d, d[:, None] * C), _scaled(D, logs)


def _scaled(G: Array, logs: Array) -> Array:
    return G * np.exp(logs[..., :, None] - logs[..., None, :])


def _gains(G: Array, logs: Array) -> Array:
    return np.linalg.norm(_scaled(G, logs), 2, axis=(-2, -1))


def _osborne(G: Array, least: float = _LEAST_ENTRY) -> Array:
    """For each matrix of a stack, the logarithms of the scaling with the least Frobenius norm."""
    floor = least * abs(G).max(axis=(1, 2), keepdims=True) + 1e-150
    squares, d = np.maximum(abs(G), floor) ** 2 * (1 - np.eye(G.shape[1])), np.ones(G.shape[:2])
    for k in [*range(G.shape[1])] * _SWEEPS:
        into, out_of = (squares[:, :, k] * d).sum(axis=1), (squares[:, k] / d).sum(axis=1)
        d[:, k] = np.sqrt(into) / np.sqrt(out_of)
    logs = np.log(d) / 2
    return logs - logs.mean(axis=1, keepdims=True)


def _least_gain(G: Array, enough: float) -> tuple[float, Vector]:
    """The least scaled gain of a matrix, or one below `enough`; and its scaling's logarithms."""
    from scipy.optimize import minimize

    def smoothed(change: Vector, power: float) -> tuple[float, Vector]:
        U, values, Vh = np.linalg.svd(_scaled(G, first + change))
        shares = (values / values[0]) ** power
        slopes = (abs(U) ** 2 - abs(Vh.T) ** 2) @ shares / shares.sum()
        return math.log(values[0]) + math.log(shares.sum()) / power, slopes

    logs = first = _osborne(G[None])[0]
    reach = [(math.log(_LEAST_ENTRY), -math.log(_LEAST_ENTRY))] * len(G)
    # With two channels the determinant and the Frobenius norm fix the gain, so Osborne's is best.
    for power in _POWERS if len(G) > 2 else ():
        if _gains(G, logs) <= enough:
            break
        options = {"ftol": 1e-12, "gtol": 1e-7}
        found = minimize(smoothed, logs - first, (power,), jac=True, bounds=reach, options=options)
        logs = first + found.x
    return float(_gains(G, logs)), logs
