"""Making a trajectory that is accurate in norm accurate entry by entry.

Skeel, Scaling for numerical stability in Gaussian elimination: each correction is in shares of the
entries, with each equation in shares of its terms. An entry that should be zero is then corrected
by all of itself.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Vector
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.hinf.full_order_witness import CANCELLED, Behaviour, Trajectory

_STEPS = 8
# The check sums in another order, so this leaves it room.
_AIM = CANCELLED / 2
# An entry that a step shrinks by this factor is meant to be zero.
_VANISHED = 1e-6
# A point moves only where the entries alone cannot meet the equations, as at a zero.
_RELUCTANCE = 1e-3
# Entries below these shares of the largest are first set to zero; then they may grow instead.
_NOISE = (1e-14, 0.0, 1e-11)


def polished(trajectory: Trajectory, behaviour: Behaviour) -> Trajectory | None:
    """A trajectory close by that obeys the behaviour, or None."""
    if trajectory.obeys(behaviour):
        return trajectory
    finite, behaviour = trajectory.finite(behaviour)
    points, V = finite.points.copy(), finite.V.copy()
    column = _Column(behaviour)
    sizes = abs(V).max(axis=1)
    V[sizes <= _NOISE[0] * sizes.max()] = 0.0
    for j in range(len(points)):
        if (found := column.solved(points[j], V[:, j])) is None:
            return None
        points[j], V[:, j] = found
        column.advance(*found)
    return Trajectory(points if finite is trajectory else trajectory.points, V)


class _Column:
    """(F - sE)v = cp and Hv = 0, where c² = 2 Re s, and p sums cEv over the columns before."""

    def __init__(self, behaviour: Behaviour) -> None:
        self.F = np.vstack([behaviour.F, behaviour.H]) + 0j
        self.E = np.vstack([behaviour.E, 0 * behaviour.H]) + 0j
        self.sizes = abs(self.F), abs(self.E)
        self.past, self.past_terms = np.zeros(len(self.F), complex), np.zeros(len(self.F))

    def advance(self, s: complex, v: Vector) -> None:
        c = np.sqrt(2 * s.real)
        self.past += c * (self.E @ v)
        self.past_terms += c * (self.sizes[1] @ abs(v))

    def solved(self, s: complex, v: Vector) -> tuple[complex, Vector] | None:
        largest = abs(v).max()
        for noise in _NOISE:
            if found := self._newton(s, np.where(abs(v) > noise * largest, v, 0.0), 0.0):
                return found
        return self._newton(s, v, _NOISE[-1] * largest) or self._newton(s, 0 * v, 0.0)

    def _newton(self, s: complex, v: Vector, floor: float) -> tuple[complex, Vector] | None:
        for _ in range(_STEPS):
            c, state = np.sqrt(2 * s.real), self.E @ v
            residual = c * self.past + s * state - self.F @ v
            sizes = abs(v) + floor
            terms = self.sizes[0] @ sizes + abs(s) * (self.sizes[1] @ sizes) + c * self.past_terms
            if not np.isfinite(terms).all():
                return None
            if not floor and (abs(residual) <= _AIM * terms).all():
                return s, v
            checkpoint()
            rows, reach = terms > 0, _RELUCTANCE * abs(s)
            slopes = np.column_stack([(self.F - s * self.E) * sizes, -reach * state])
            step = scipy.linalg.lstsq(
                slopes[rows] / terms[rows, None],
                residual[rows] / terms[rows],
                cond=100 * EPS,
                check_finite=False,
                lapack_driver="gelsy",
            )[0]
            v = v + sizes * step[:-1]
            v[abs(v) <= _VANISHED * sizes] = 0.0
            s = s + reach * step[-1]
            s, floor = complex(max(s.real, 0.0) if c else 0.0, s.imag), 0.0
            # This keeps the equation in step with its right side.
            v = v * (np.sqrt(2 * s.real) / c) if c else v
        return None
