"""What a multiplier Z ⪰ 0 proves about minimising c'x subject to A x + b ⪯ 0.

Every feasible x costs at least ⟨b, Z⟩ + r'x, with the residual r = c + A'Z. A residual that is
small in norm only speaks of a ball. So each entry of r must cancel against the terms summed into
it. Z is then exact for coefficients that differ by that share (Oettli and Prager, "Compatibility of
approximate solution of linear equations with given error bounds for coefficients and right-hand
sides"), and no scaling of rows or variables changes the test.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector

# The share of its terms that an entry of the residual may keep. For a bound, what is left is also
# charged at the answer's own size. Infeasibility has no answer, so it allows rounding alone.
BOUNDING, REFUTING = 1e-9, 1e-14
# In a thin wedge, huge multipliers cancel each other and leave the cost itself as the residual.
# So at the answer, the residual may be worth no more than this share of the cost's terms.
_DOUBTFUL = 1e-3
# With a unit diagonal, an eigenvalue of Z below this times its side is rounding.
_ZERO_EIGENVALUE = 8 * EPS
# A feasible LMI whose solutions are too ill-conditioned for floats has a near certificate, whose
# eigenvalues fall step by step into the rounding. So with a unit diagonal, those of a singular Z
# must be zero or above the first of these, and those of a definite one above the second.
CLEAR_EIGENVALUE, _DEFINITE_EIGENVALUE = 1e-5, 1e-11
# Rows that rounding hides cancel for free. So a contradiction must also outweigh the residual and
# its rounding at points this many times their natural size.
_FAR = 1e5


class Lagrangian(NamedTuple):
    """constant + residual'x, and for both the summed size of their terms."""

    constant: float
    constant_size: float
    residual: Vector
    sizes: Vector

    def cancelled(self, share: float) -> Array:
        return abs(self.residual) <= share * self.sizes

    def doubt(self, reach: Vector) -> float:
        """What the residual and its rounding can be worth, for entries of x up to `reach`."""
        return float((abs(self.residual) + EPS * self.sizes) @ reach)

    def bound(self, x: Vector, cost_size: float) -> float:
        """No feasible point costs less; -inf if the residual does not cancel.

        `cost_size` is the summed size of the cost's terms at x.
        """
        if not self.cancelled(BOUNDING).all() or self.doubt(abs(x)) > _DOUBTFUL * cost_size:
            return -math.inf
        return self.constant - EPS * self.constant_size - self.doubt(abs(x))

    def refutes(self, units: Vector, strict_size: float | None = None) -> bool:
        """Farkas's lemma, for a Lagrangian with no cost and an x of natural size `units`.

        If Z is not zero on strict inequalities, a constant of zero is a contradiction too
        (Motzkin's theorem). `strict_size` is then the summed size of their terms at `units`.
        """
        doubt, rounding = _FAR * self.doubt(units), REFUTING * self.constant_size
        is_strict = strict_size is not None and strict_size >= doubt
        is_contrary = self.constant > rounding + doubt or (is_strict and self.constant >= -rounding)
        return bool(is_contrary and self.cancelled(REFUTING).all())


def diagonal_roots(Z: Array) -> Array:
    return np.sqrt(abs(Z.diagonal(axis1=-2, axis2=-1)))


def entry_sizes(Z: Array) -> Array:
    """√(Zᵢᵢ Zⱼⱼ), for a matrix or a stack: what an entry of Z ⪰ 0 is uncertain in proportion to."""
    roots = diagonal_roots(Z)
    return roots[..., :, None] * roots[..., None, :]


def with_unit_diagonal(Z: Array, sizes: Array) -> Array:
    """Rows of zeros become those of the identity."""
    return np.where(sizes > 0, Z / np.where(sizes > 0, sizes, 1.0), np.eye(Z.shape[-1]))


def is_semidefinite(Z: Array) -> bool:
    """For a matrix or a stack, up to the rounding of each entry."""
    sizes = entry_sizes(Z)
    if not np.isfinite(sizes).all() or not (abs(Z) <= 2 * sizes).all():
        return False
    least = np.linalg.eigvalsh(with_unit_diagonal(Z, sizes)).min(initial=0.0)
    return bool(least >= -_ZERO_EIGENVALUE * Z.shape[-1])


def have_clear_ranks(multipliers: Iterable[Array]) -> bool:
    for Z in multipliers:
        eigenvalues = np.linalg.eigvalsh(with_unit_diagonal(Z, entry_sizes(Z)))
        is_zero = abs(eigenvalues) <= _ZERO_EIGENVALUE * Z.shape[-1]
        is_definite = eigenvalues[..., :1] >= _DEFINITE_EIGENVALUE
        if not (is_zero | is_definite | (eigenvalues >= CLEAR_EIGENVALUE)).all():
            return False
    return True
