"""The frequencies at which a scalar response is real, or has a given real part.

They are among the zeros of T(s) ∓ T(-s). Each is then located on the response itself.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.cayley import angles, to_continuous
from bmilang.numerics.systems.response import frequency_response
from bmilang.numerics.systems.sections import Matrices

# At a crossing the quantity is this small beside the response; at a pole it only changes sign.
_VANISHES = 1e-6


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
    zeros = scipy.linalg.eigvals(pencil, np.diag(np.append(np.ones(2 * len(A)), 0.0)))
    sizes = abs(np.linalg.eigvals(A))
    # Rounding brings zeros at infinity in, and moves those at the origin out.
    near = abs(zeros[np.isfinite(zeros)].imag)
    marks = np.unique(
        np.append(near[(near > 1e-5 * sizes.min()) & (near < 1e4 * sizes.max())], sizes)
    )
    marks = marks[marks > 0]
    grid = np.concatenate([marks[:1] / 3, np.sqrt(marks[:-1] * marks[1:]), marks[-1:] * 3])
    grid = angles(grid) if discrete else grid
    signs = np.sign(part(response(grid)))
    brackets = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    found = np.array(
        [
            brentq(
                lambda w: part(response(np.array([w])))[0],
                *grid[k : k + 2],
                xtol=1e-300,
                disp=False,
            )
            for k in brackets
        ]
    )
    values = response(found)
    return found[abs(part(values)) <= _VANISHES * abs(values)]
