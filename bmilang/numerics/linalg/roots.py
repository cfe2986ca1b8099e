"""The roots of a real polynomial, to the last digit even where they are ill-conditioned.

Aberth, Iteration methods for finding all zeros of a polynomial simultaneously. The polynomial is
evaluated in integers, so the roots are those of the coefficients exactly as they were given.
"""

from fractions import Fraction

import numpy as np

from bmilang.numerics.arrays import EPS, Vector

# Conjugates that were computed apart, or typed with all their digits, agree at least this well.
_CONJUGATE_ERROR = 1e-9
# Starts are turned by about this angle: from the real axis they could not reach a complex root.
_NUDGE = 1e-7
# Convergence to a root of multiplicity m is linear, and takes about 18 m sweeps.
_SWEEPS_PER_DEGREE = 25
# Copies of an exactly multiple root stop short of it, by fewer units in the last place than this.
_SHORTFALL = 2**10


def polynomial_roots(coefficients: Vector) -> Vector:
    """Return the roots, in exact conjugate pairs. The first coefficient must not be zero.

    The coefficients are floats, or exact sums and products of floats as `Fraction` objects.
    """
    trimmed = coefficients[: np.flatnonzero(coefficients)[-1] + 1]
    roots = np.roots(trimmed.astype(float)).astype(complex)
    if len(roots) > 1 and (refined := paired(_refined(trimmed, roots))) is not None:
        roots = refined
    return np.append(roots, np.zeros(len(coefficients) - len(trimmed)))


def paired(roots: Vector) -> Vector | None:
    """Make the roots exactly symmetric about the real axis; None if one lacks its conjugate."""
    slack = _CONJUGATE_ERROR * abs(roots)
    real = roots[abs(roots.imag) <= slack].real
    upper, lower = roots[roots.imag > slack], roots[roots.imag < -slack]
    for root in upper:
        distances = abs(lower - root.conjugate())
        if distances.min(initial=np.inf) > _CONJUGATE_ERROR * abs(root):
            return None
        lower = np.delete(lower, distances.argmin())
    return None if len(lower) else np.concatenate([real, upper, upper.conj()])


def root_conditions(coefficients: Vector, roots: Vector) -> Vector:
    """How far each root moves for a relative change of the coefficients, to first order."""
    slopes = np.prod(abs(roots[:, None] - roots) + np.eye(len(roots)), axis=1)
    sizes = np.polyval(abs(coefficients / coefficients[0]), abs(roots))
    with np.errstate(all="ignore"):
        return np.nan_to_num(sizes / slopes)


def _refined(coefficients: Vector, starts: Vector) -> Vector:
    integers = _integers(*coefficients)[0]
    # An eigenvalue solver returns 0 for a root that is tiny beside the others.
    roots = np.where(starts == 0, float(coefficients[-1] / abs(coefficients).max()), starts)
    roots = roots * np.exp(1j * _NUDGE * np.linspace(1, 2, len(roots)))
    moving = list(range(len(roots)))
    for _ in range(_SWEEPS_PER_DEGREE * len(roots)):
        for k in moving.copy():
            root = roots[k]
            newton = _newton_step(integers, root)
            step = newton / (1 - newton * np.sum(1 / (root - roots[roots != root])))
            roots[k] = _without_noise(root - step)
            if not abs(step) > EPS * abs(root):
                moving.remove(k)
    unit = _SHORTFALL * np.spacing(abs(roots))
    short = np.round(roots / unit) * unit + 0.0
    return np.where([_newton_step(integers, root) == 0 for root in short], short, roots)


def _without_noise(z: complex) -> complex:
    """A root that is on an axis to rounding lies exactly on it."""
    return complex(*(part if abs(part) > EPS * abs(z) / 4 else 0.0 for part in (z.real, z.imag)))


def _integers(*numbers: float) -> tuple[list[int], int]:
    """The numerators over a common denominator, and that denominator."""
    ratios = [Fraction(number).as_integer_ratio() for number in numbers]
    common = max(below for _, below in ratios)
    return [above * (common // below) for above, below in ratios], common


def _newton_step(coefficients: list[int], z: complex) -> complex:
    """p(z) / p'(z), by Horner's rule on real and imaginary parts, rounded only at the end."""
    (x, y), unit = _integers(z.real, z.imag)
    a = b = c = d = 0
    power = 1
    for coefficient in coefficients:
        c, d = c * x - d * y + a, c * y + d * x + b
        a, b = a * x - b * y + coefficient * power, a * y + b * x
        power *= unit
    size = (c * c + d * d) * unit
    return complex((a * c + b * d) / size, (b * c - a * d) / size) if size else 0j
