"""Which roots in the entries of a transfer matrix are the same number, apart from rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import EPS, Vector
from bmilang.numerics.linalg.roots import paired, polynomial_roots, root_conditions
from bmilang.numerics.transfer.sections import decay

# The relative error of a root that was computed in a few operations, and of a coefficient that
# took many, as those of a characteristic polynomial do.
_ROOT_ERROR, _COEFFICIENT_ERROR = 8 * EPS, 200 * EPS
# However ill-conditioned a root is, it is never moved by more than this share of itself.
_FARTHEST_MOVE = 1e-9


class Factored(NamedTuple):
    """gain · Π(s - zero) / Π(s - pole)."""

    zeros: Vector
    poles: Vector
    gain: float
    errors: Vector
    """Of each zero and then of each pole, until they are matched."""
    cancelled: dict[complex, float]
    """The poles that a zero has cancelled, with the error of that zero."""

    @classmethod
    def of_roots(cls, zeros: Vector, poles: Vector, gain: float) -> Factored:
        return cls(zeros, poles, gain, _ROOT_ERROR * abs(np.append(zeros, poles)), {})

    @classmethod
    def of_coefficients(cls, num: Vector, den: Vector) -> Factored:
        (zeros, zero_errors), (poles, pole_errors) = _multiple_roots(num), _multiple_roots(den)
        roots, errors = np.append(zeros, poles), np.append(zero_errors, pole_errors)
        # A root that is lost in the rounding of the next pole may as well be an exact 0.
        sizes = np.sort(abs(poles[poles != 0]))
        above_a_gap = sizes[np.append(0, sizes)[:-1] <= _COEFFICIENT_ERROR * sizes]
        is_noise = abs(roots) <= _COEFFICIENT_ERROR * above_a_gap.max(initial=0.0)
        errors = np.where(is_noise, abs(roots), errors)
        return cls(zeros, poles, num[0] / den[0], errors, {})


def _multiple_roots(coefficients: Vector) -> tuple[Vector, Vector]:
    """The roots and their errors, with those that rounding split from one root joined again."""
    if len(coefficients) == 1:
        return np.zeros(0, complex), np.zeros(0)
    roots = polynomial_roots(coefficients)
    errors = _COEFFICIENT_ERROR * root_conditions(coefficients, roots)
    joined, distances = roots.copy(), abs(roots[:, None] - roots)
    for k in np.flatnonzero(roots):
        nearest = np.argsort(distances[k])
        for count in range(np.sum(distances[k] <= errors[k] * len(roots)), 1, -1):
            members = np.sort(nearest[:count])
            mean = roots[members].mean()
            if mean and abs(np.poly(roots[members] / mean - 1)[1:]).max() <= _COEFFICIENT_ERROR:
                joined[members], errors[members] = mean, _COEFFICIENT_ERROR * abs(mean)
                break
    joined = np.where(abs(joined.imag) <= _ROOT_ERROR * abs(joined), joined.real, joined)
    roots = roots if paired(joined) is None else joined
    return roots, np.minimum(errors, _FARTHEST_MOVE * abs(roots))


def matched(entries: list[Factored], discrete: bool) -> list[Factored]:
    """Give all copies of a pole the same value, and cancel the zeros that lie on one."""
    poles = np.concatenate([entry.poles for entry in entries])
    errors = np.concatenate([entry.errors[len(entry.zeros) :] for entry in entries])
    # The best copy is the most accurate one, but a stable copy never replaces an unstable one.
    order = np.lexsort((errors, decay(poles, discrete) > 0))
    poles, errors = poles[order].real + 1j * abs(poles[order].imag), errors[order]

    def best_copy(root: complex, error: float) -> complex:
        upper = complex(root.real, abs(root.imag))
        near = abs(poles - upper) <= errors + error
        copy = next(iter(poles[near & ((poles.imag > 0) == (upper.imag > 0))]), upper)
        return copy.conjugate() if root.imag < 0 else copy

    result = []
    for entry in entries:
        roots = list(map(best_copy, np.append(entry.zeros, entry.poles), entry.errors))
        count = len(entry.zeros)
        zeros, kept, cancelled = [], roots[count:], {}
        for zero, error in zip(roots[:count], entry.errors[:count], strict=True):
            if zero in kept:
                kept.remove(zero)
                cancelled[zero] = error
            else:
                zeros.append(zero)
        remaining = (np.array(roots if entry.gain else [], complex) for roots in (zeros, kept))
        result.append(
            Factored(next(remaining), next(remaining), entry.gain, np.zeros(0), cancelled)
        )
    return result
