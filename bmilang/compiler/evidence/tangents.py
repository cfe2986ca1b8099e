"""The dual bound of a smooth convex model, from tangent planes of its Lagrangian.

For multipliers Z ⪰ 0, the Lagrangian L = f + Σ ⟨Z, G⟩ is convex, and at most the cost f wherever
G ⪯ 0. So each tangent plane of L lies below the cost, and so does any mean of such planes. A mean
that is level bounds the cost everywhere. A slope that is merely small would not: how far it leads
depends on the units of x. The complementarity gap is the difference between f and L.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.model import Model
from bmilang.compiler.operators.magnitudes import adjoint_sizes
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.space import Space
from bmilang.language.constraints import ExpressionConstraint
from bmilang.language.expressions.graph import evaluate_with_magnitude
from bmilang.numerics.arrays import EPS, Array, Vector, symmetric

# A sum is zero at this share of the terms that were summed into it.
ROUNDING = 100 * EPS
# So many points are evaluated at once.
_CHUNK = 64


class Planes(NamedTuple):
    """One in each row: its height at the first point, its slope, and the size of their terms."""

    heights: Vector
    slopes: Array
    height_sizes: Vector
    slope_sizes: Array


class Lagrangian:
    """Of a plain model, for some of its inequalities, where its linear equalities hold."""

    def __init__(
        self, model: Model, constraints: Sequence[ExpressionConstraint], space: Space
    ) -> None:
        self.constraints, self.space, self._tape = constraints, space, Tape(space)
        expressions = [model.expressions()[0], *(c.expression for c in constraints)]
        self._operators = [Operator(F, self._tape) for F in expressions]

    def planes(self, points: Array, multipliers: Sequence[Array]) -> Planes:
        count, size = points.shape
        total = Planes(*(np.zeros(shape) for shape in [count, (count, size)] * 2))
        for operator, Z in zip(self._operators, [np.ones((1, 1)), *multipliers], strict=True):
            # All planes of an affine term are the same.
            windows = _chunks(count) if operator.degree > 1 else [slice(None)]
            for window in windows if Z.any() else []:
                X = points[window] if operator.degree > 1 else points[:1]
                slopes = operator.adjoint(X, np.broadcast_to(Z, (len(X), *Z.shape)))
                values = (operator.value(X) * Z).sum(axis=(1, 2))
                heights = values + (slopes * (points[0] - X)).sum(axis=1)
                of_slopes, of_heights = adjoint_sizes(operator.expression, self._tape, X, Z)
                for whole, part in zip(
                    total, (heights, slopes, of_heights, of_slopes), strict=True
                ):
                    whole[window] += part
        for c, Z in zip(self.constraints, multipliers, strict=True):
            total.heights[:] += (c._margin or 0.0) * (np.trace(Z) if c._is_matrix else Z.sum())
        return total

    def admits(self, points: Array, centre: Vector) -> Array:
        """Marks the points that are feasible, with the allowance of the centre.

        Only there is the model known to be convex.
        """
        is_inside, at = (self.space.clip(points) == points).all(axis=1), self.space.point(centre)
        for c, operator in zip(self.constraints, self._operators[1:], strict=True):
            magnitude = evaluate_with_magnitude(c.expression, at)[1]
            allowed = c._tolerance(magnitude, np.diag) if c._is_matrix else c._tolerance(magnitude)
            for window in _chunks(len(points)):
                F = operator.value(points[window])
                is_inside[window] &= (
                    _are_semidefinite(np.diag(allowed) - F)
                    if c._is_matrix
                    else (allowed >= F).all(axis=(1, 2))
                )
        return is_inside


@dataclass(frozen=True, eq=False)
class TangentPlanes(LowerBound):
    """The mean, with these `weights`, of the planes at the `points` of the `space`.

    Each entry of its slope must cancel to the rounding of its own terms, or lead to a bound of x.
    """

    model: Model
    space: Space
    constraints: tuple[ExpressionConstraint, ...]
    multipliers: tuple[Array, ...]
    points: Array
    weights: Vector

    @np.errstate(all="ignore")
    def check(self) -> float:
        lagrangian, centre = Lagrangian(self.model, self.constraints, self.space), self.points[0]
        if not (self._has_signs() and lagrangian.admits(self.points, centre).all()):
            return -math.inf
        planes = lagrangian.planes(self.points, self.multipliers)
        height, slope, of_height, of_slope = (self.weights @ M / self.weights.sum() for M in planes)
        leads = ~(abs(slope) <= ROUNDING * of_slope)
        falls = slope * (np.where(slope > 0, *self.space.bounds) - centre)
        bound = height + falls[leads].sum() - ROUNDING * of_height
        return float(bound) if np.isfinite(bound) and np.isfinite(of_slope).all() else -math.inf

    def _has_signs(self) -> bool:
        pairs = zip(self.constraints, self.multipliers, strict=True)
        signs = (_are_semidefinite(Z[None]) if c._is_matrix else Z >= 0 for c, Z in pairs)
        return self.model.is_convex and all(map(np.all, (self.weights >= 0, *signs)))


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def _are_semidefinite(M: Array) -> Array:
    """To rounding, with a unit diagonal."""
    sizes = np.sqrt(abs(M.diagonal(axis1=1, axis2=2)))
    unit = np.where(M == 0, 0.0, symmetric(M) / sizes[:, :, None] / sizes[:, None, :])
    is_finite = np.isfinite(unit).all(axis=(1, 2))
    unit[~is_finite] = 0.0
    return is_finite & (np.linalg.eigvalsh(unit)[:, 0] >= -ROUNDING)
