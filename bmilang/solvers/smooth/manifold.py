"""Equalities in the Newton system: steps along them, and the shortest way back to them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.smooth.terms import SmoothProblem

# A gradient that the others span to this share of its length repeats them.
_DEPENDENT = 1e-10
# The way back is taken with the same slopes while each step shrinks by this factor, and with new
# ones so often. It ends at steps below the first share of x; or the second, if rounding stops it.
_CONTRACTION, _MOST_RENEWALS, _MOST_STEPS = 0.1, 5, 14
_ARRIVED, _STALLED = 1e-13, 1e-9


class Metric(NamedTuple):
    """Coordinates u in which the barrier's metric is the identity: gradients in, and steps out."""

    whitened: Callable[[Array], Array]
    coloured: Callable[[Array], Array]


class Manifold:
    """The equalities, linearised at one point. The columns of `slopes` are their gradients."""

    def __init__(self, slopes: Array, metric: Metric, mode: str = "economic") -> None:
        self._rows, self._count, self._metric = _independent(slopes), slopes.shape[1], metric
        rank = len(self._rows)
        Q, R = scipy.linalg.qr(
            metric.whitened(slopes[:, self._rows]), mode=mode, check_finite=False
        )
        self._normals, self.tangents, self._R = Q[:, :rank], Q[:, rank:], R[:rank]

    def multipliers(self, gradient: Vector) -> Vector:
        """The y that leave the shortest gradient of the Lagrangian."""
        y = np.zeros(self._count)
        y[self._rows] = -self._solved(gradient @ self._normals, "N")
        return y

    def along(self, U: Array) -> Array:
        """The part of each column that changes no equality."""
        return U - self._normals @ (self._normals.T @ U)

    def distance(self, h: Vector) -> float:
        """The length of the way back, in the metric."""
        return float(np.linalg.norm(self._solved(h[self._rows], "T")))

    def way_back(self, h: Vector) -> Vector:
        """The shortest step that removes the residual h."""
        u = -self._normals @ self._solved(h[self._rows], "T")
        return self._metric.coloured(u[:, None])[:, 0]

    def restored(self, problem: SmoothProblem, x: Vector) -> Vector | None:
        """A point near x that meets the equalities, by Newton's method; None if that fails."""
        here, before, renewals = self, math.inf, 0
        for _ in range(_MOST_STEPS):
            h = problem.residuals(x)
            if not np.isfinite(h).all():
                break
            step = here.way_back(h)
            share = _share(step, x)
            if share > _CONTRACTION * before:
                if share <= _STALLED:
                    return x
                if renewals == _MOST_RENEWALS or share > before / _CONTRACTION:
                    break
                here, renewals = Manifold(problem.residual_slopes(x), self._metric), renewals + 1
                step = here.way_back(h)
            x, before = x + step, _share(step, x)
            if before <= _ARRIVED:
                return x
        return None

    def _solved(self, right: Vector, trans: str) -> Vector:
        return scipy.linalg.solve_triangular(self._R, right, trans, check_finite=False)


def _share(step: Vector, x: Vector) -> float:
    return float(abs(step).max() / max(abs(x).max(), 1.0))


def _independent(gradients: Array) -> Array:
    """The columns that span all the others."""
    lengths = np.linalg.norm(gradients, axis=0)
    used = np.flatnonzero(lengths > 0)
    if not len(used):
        return used
    R, order = scipy.linalg.qr(gradients[:, used] / lengths[used], mode="r", pivoting=True)
    return used[order[: np.count_nonzero(abs(R.diagonal()) > _DEPENDENT)]]
