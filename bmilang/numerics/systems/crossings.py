"""The frequencies at which a scalar response is real, or has a given real part.

They are among the zeros of T(s) ∓ T(-s). Each is then located on the response itself.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.cayley import angles, to_continuous
from bmilang.numerics.systems.response import frequency_response
from bmilang.numerics.transfer.sections import Matrices

# At a crossing the quantity is this small beside the response; at a pole it only changes sign.
_VANISHES = 1e-6
_SAME_ROOT = 1e-9


def real_axis_crossings(T: Matrices, discrete: bool) -> tuple[Vector, Array]:
    """The frequencies, the two ends included, and the response at each."""
    at = np.append(_roots(T, -1.0, 0.0, np.imag, discrete), [0.0, np.pi if discrete else np.inf])
    return at, frequency_response(*T, at, discrete=discrete)[:, 0, 0]


def real_part_crossings(T: Matrices, level: float, discrete: bool) -> tuple[Vector, Array]:
    at = _roots(T, 1.0, 2 * level, lambda values: values.real - level, discrete)
    return at, frequency_response(*T, at, discrete=discrete)[:, 0, 0]


def _roots(
    T: Matrices, sign: float, offset: float, part: Callable[[Array], Array], discrete: bool
) -> Vector:
    from scipy.optimize import brentq

    def response(frequencies: Array) -> Array:
        return frequency_response(*T, frequencies, discrete=discrete)[:, 0, 0]

    if not len(T[0]):
        return np.zeros(0)
    A, B, C, D = to_continuous(T[0] * (1 - 1e-15), *T[1:]) if discrete else T
    zero = np.zeros_like(A)
    pencil = np.block([[A, zero, B], [zero, -A, -B], [C, sign * C, (1 + sign) * D - offset]])
    sizes = abs(np.linalg.eigvals(A))
    zeros = _finite_zeros(pencil, float(np.median(sizes)) or 1.0)
    # Rounding brings zeros at infinity in, and moves those at the origin out.
    near = abs(zeros.imag)
    marks = np.unique(
        np.append(near[(near > 1e-5 * sizes.min()) & (near < 1e4 * sizes.max())], sizes)
    )
    # Between two copies of one root, a point of the grid would be the root itself.
    marks = marks[marks > np.append(0.0, marks[:-1]) * (1 + _SAME_ROOT)]
    grid = np.concatenate([marks[:1] / 3, np.sqrt(marks[:-1] * marks[1:]), marks[-1:] * 3])
    grid = angles(grid) if discrete else grid
    signs = np.sign(part(response(grid)))
    grid, signs = grid[abs(signs) == 1], signs[abs(signs) == 1]
    roots = []
    for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        # Where the response has underflowed, its sign depends on how it is evaluated.
        with suppress(ValueError):
            ends = grid[k : k + 2]
            roots.append(
                brentq(lambda w: part(response(np.array([w])))[0], *ends, xtol=1e-300, disp=False)
            )
    values = response(found := np.array(roots))
    return found[abs(part(values)) <= _VANISHES * abs(values)]


def _finite_zeros(pencil: Array, rate: float) -> Array:
    E = np.diag(np.append(np.ones(len(pencil) - 1), 0.0))
    try:
        zeros = scipy.linalg.eigvals(pencil, E)
    except np.linalg.LinAlgError:
        # The QZ iteration can stall on a spectrum that is symmetric; a shift breaks that.
        zeros = scipy.linalg.eigvals(pencil - 0.37 * rate * E, E) + 0.37 * rate
    return zeros[np.isfinite(zeros)]
