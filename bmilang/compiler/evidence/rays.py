"""The evidence for `unbounded`: feasible points, ever further out, at which the cost keeps falling.

The check of a point allows a share of the terms of a constraint, and along a ray those grow without
end. So here a constraint may miss by what it may at the first point, and beyond that by rounding
alone. What grows must also meet the bounds and the linear constraints without their constants.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bmilang.compiler.evidence.base import Descent
from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.operators.magnitudes import affine_operands, change_along
from bmilang.compiler.space import Space
from bmilang.language.constraints import (
    Constraint,
    Equality,
    ExpressionConstraint,
    MatrixInequality,
)
from bmilang.language.expressions.algebra import multiply
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point, evaluate_with_magnitude, with_values
from bmilang.numerics.arrays import EPS, Array, Vector, symmetric

# As a share of the terms that are summed into an entry.
ROUNDING = 32 * EPS
# A path is followed over so many decades, as far as the powers of a polynomial do not overflow.
_DECADES, _LARGEST_EXPONENT = 80, 240
# Poles and norms mean nothing beside larger entries.
_DECADES_OF_SYSTEMS = 25
_SAMPLES = 32
# Falls that are equal, as those of a logarithm are, may differ by this share.
_STEADY = 1e-9
# Lets a row that does not change at all pass a strict comparison.
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Ray(Descent):
    """The points `point + t · direction` for t ≥ 0, as the free entries of the model's variables.

    The direction is about as long as the point.
    """

    model: Model
    point: Vector
    direction: Vector

    def check(self) -> bool:
        path = self.point + np.outer(_multiples(self.model) - 1, self.direction)
        space = Space.of(self.model.variables)
        return _falls(self._steadied(space), space, path, self.direction[None])

    def _steadied(self, space: Space) -> Model:
        """The model in which what changes by rounding alone stands still, as Ax does in |Ax|².

        Far out, a square or an exponential would make that rounding the leading term.
        """
        model, held = self.model, {}
        operands = [X for _, X in affine_operands(model.expressions())]
        matrices = [c.expression for c in model.constraints if isinstance(c, MatrixInequality)]
        for X in (X for X in (*operands, *matrices) if X.degree == 1 and X.size):
            change, sizes = change_along(X, space, self.direction)
            if (is_still := (abs(change) < ROUNDING * sizes).reshape(X.shape)).any():
                first = with_values(X, space.point(self.point))
                held[X] = multiply(X, 1.0 * ~is_still) + multiply(first, 1.0 * is_still)
        return model.substituted(held) if held and model.is_algebraic else model


@dataclass(frozen=True, eq=False)
class Curve(Descent):
    """The points `origin + Σ t^powers[k] · directions[k]` for t ≥ 1. No power exceeds one."""

    model: Model
    origin: Vector
    directions: Array
    powers: Vector

    def check(self) -> bool:
        multiples = _multiples(self.model)[:, None] ** self.powers
        growing = self.directions[np.argsort(-self.powers)[: (self.powers > 0).sum()]]
        path = self.origin + multiples @ self.directions
        return _falls(self.model, Space.of(self.model.variables), path, growing)


def _multiples(model: Model) -> Vector:
    degree = max((F.degree for F in model.expressions() if F.degree < math.inf), default=1)
    decades = min(_DECADES, _LARGEST_EXPONENT / max(degree, 1))
    return np.logspace(0, decades if model.is_algebraic else _DECADES_OF_SYSTEMS, _SAMPLES)


@np.errstate(all="ignore")
def _falls(model: Model, space: Space, path: Array, growing: Array) -> bool:
    """`growing` has the directions of the path, the fastest first."""
    if not (np.isfinite(path).all() and (space.clip(path) == path).all()):
        return False
    if np.isfinite(np.where(growing > 0, *space.bounds[::-1]))[growing != 0].any():
        return False
    points = list(map(space.point, path))
    return (
        all(_recedes(c, space, growing) for c in model.constraints if is_linear(c))
        and _cost_falls(model, points)
        and all(_holds(c, points) for c in model.constraints)
    )


def _recedes(constraint: Constraint, space: Space, growing: Array) -> bool:
    """Whether a linear constraint holds far out, however large its constant is.

    A row that gains room along one direction has no say about the slower ones.
    """
    (F,) = constraint._expressions()
    is_open = np.ones(F._dims, bool)
    for d in growing if F.size else []:
        change, sizes = change_along(F, space, d)
        if not _is_within(constraint, change * is_open, sizes, _TINY):
            return False
        is_open &= change >= -ROUNDING * sizes
        if isinstance(constraint, MatrixInequality):
            is_open = np.outer(is_open.diagonal(), is_open.diagonal())
    return True


def _cost_falls(model: Model, points: Sequence[Point]) -> bool:
    """In the far part no fall is less than the one before, so that their sum has no limit."""
    if model.cost is None:
        return False
    before, fall = model.cost._evaluate(points[0]), 0.0
    for count, point in enumerate(points[3 * len(points) // 4 :]):
        cost = model.cost._evaluate(point)
        least = (1 - _STEADY) * fall if count > 1 else 0.0
        if model.is_algebraic:
            least = max(least, _rounding(model.cost._expressions(), point))
        before, fall = cost, before - cost
        if not least < fall < math.inf:
            return False
    return True


def _rounding(expressions: list[Expression], point: Point) -> float:
    sizes = (evaluate_with_magnitude(F, point)[1] for F in expressions)
    return ROUNDING * max(size.max(initial=0.0) for size in sizes)


def _holds(constraint: Constraint, points: Sequence[Point]) -> bool:
    first = constraint._check(points[0])
    # Most paths that fail do so at the far end.
    later = reversed(points[1:])
    if not isinstance(constraint, ExpressionConstraint):
        checks = ((constraint._check(point), point) for point in later)
        return first.holds and all(
            check.holds
            and check.excess <= max(first.excess, 0.0) + _rounding(constraint._expressions(), point)
            for check, point in checks
        )
    F = constraint.expression
    if not (first.holds and F.size):
        return first.holds
    sizes = evaluate_with_magnitude(F, points[0])[1]
    is_matrix = constraint._is_matrix
    allowed = constraint._allowance(sizes, np.diag) if is_matrix else constraint._allowance(sizes)
    return all(_is_within(constraint, *evaluate_with_magnitude(F, p), allowed) for p in later)


def _is_within(constraint: Constraint, value: Array, sizes: Array, allowed: Array | float) -> bool:
    if isinstance(constraint, MatrixInequality):
        slack = np.diag(allowed + ROUNDING * sizes.diagonal()) - symmetric(value)
        return bool(np.isfinite(slack).all() and not scipy.linalg.lapack.dpotrf(slack)[1])
    excess = abs(value) if isinstance(constraint, Equality) else value
    return bool((excess < allowed + ROUNDING * np.nan_to_num(sizes, posinf=0.0)).all())
