"""Judging a violation by its effect: a point is moved until its constraints hold exactly.

A tolerance alone can be multiplied by a huge variable: with P = -1e-11 and α = 1e11, P ≥ 0 nearly
holds and αP = -1. So a point that uses a tolerance is feasible only if a point beside it does
without. That one is sought by projecting on linearised cuts, as a least-distance program.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from bmilang.compiler.model import Model
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.space import Space
from bmilang.language.constraints import Constraint, Equality, ExpressionConstraint, with_zero_rows
from bmilang.language.expressions.graph import Point, evaluate_with_magnitude
from bmilang.numerics.arrays import EPS, Array, Vector

# Without an interior, no point may hold exactly. Then each violation must shrink by this factor,
_SHRINKAGE = 1e-3
# and the last step must change the cost by less than this share of it, plus a floor.
_SETTLED_SHARE, _SETTLED_FLOOR = 1e-6, 1e-9
# On x² ≤ 0 each round halves x, so this many rounds bring it down by twelve decades.
_MOST_ROUNDS = 40
# An entry may grow by this share: a violation that only shrinks as it grows never goes away.
_MOST_GROWTH = 1e-2
_MOST_NEW_CUTS = 40


class NoExactPoint(Exception):
    """No point nearby meets the constraint exactly."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint


def restored(model: Model, point: Point, exempt: Sequence[Constraint] = ()) -> Point:
    """The point itself if it holds to rounding; or else one beside it that does, or nearly."""
    space = Space.of(model.variables)
    sides = [s for s in _sides(model, space) if not any(s.constraint is c for c in exempt)]
    given = point
    x = space.pack(point)
    scale, cost, is_small = np.maximum(abs(x), 1.0), 0.0, False
    for _ in range(_MOST_ROUNDS):
        for side in sides:
            side.examine(point)
        worst = max(sides, key=lambda side: side.usage, default=None)
        if worst is None or worst.usage <= 0:
            return point
        before, cost = cost, model.cost._evaluate(point) if model.cost is not None else 0.0
        # Twice in a row, because the last step may only have moved the violation elsewhere.
        was_small, is_small = is_small, all(side.usage <= side.goal for side in sides)
        if (
            was_small
            and is_small
            and abs(cost - before) <= _SETTLED_SHARE * abs(cost) + _SETTLED_FLOOR
        ):
            return point
        step = _step([side for side in sides if side.peak > 0], space, x, scale)
        if step is None:
            raise NoExactPoint(worst.constraint)
        # What cancels is meant to be zero, as for a sign.
        x = space.clip(np.where(abs(x + step) < 1e-9 * abs(step), 0.0, x + step))
        point = space.point(x)
    if model.degree <= 1:
        # Cuts close in slowly on an LMI with no interior, and no variable multiplies its tolerance.
        return given
    assert worst is not None
    raise NoExactPoint(worst.constraint)


def is_exact(model: Model, point: Point) -> bool:
    """Whether the point misses no written constraint by more than the rounding of its terms."""
    return all(side.is_exact(point) for side in _sides(model, Space.of(model.variables)))


def _sides(model: Model, space: Space) -> list["_Cuts"]:
    written = (c for c in model.constraints if isinstance(c, ExpressionConstraint))
    return [_Cuts(c, space) for c in written if c.expression.size]


class _Cuts:
    """One constraint, and the functions u'F(x)v ≤ limit by which it has been seen to fail.

    Its `usage` is the violation beyond rounding, as a share of the tolerance.
    """

    def __init__(self, constraint: ExpressionConstraint, space: Space) -> None:
        self.constraint, self.space = constraint, space
        self.U, self.V = (np.zeros((size, 0)) for size in constraint.expression._dims)
        self.usage = self.peak = 0.0
        self._operator: Operator | None = None

    @property
    def goal(self) -> float:
        return _SHRINKAGE * min(self.peak, 1.0)

    def examine(self, point: Point) -> None:
        F, magnitude = evaluate_with_magnitude(self.constraint.expression, point)
        if not np.isfinite(F).all():
            raise NoExactPoint(self.constraint)
        find = self._failing_directions if self.constraint._is_matrix else self._failing_entries
        usages, U, V = find(F, magnitude)
        self.usage = float(usages.max(initial=0.0))
        self.peak = max(self.peak, self.usage)
        new = np.argsort(-usages)[:_MOST_NEW_CUTS]
        self.U, self.V = np.hstack([self.U, U[:, new]]), np.hstack([self.V, V[:, new]])

    def is_exact(self, point: Point) -> bool:
        F, magnitude = evaluate_with_magnitude(self.constraint.expression, point)
        if not self.constraint._is_matrix:
            return not len(self._failing_entries(F, magnitude)[0])
        # Beside a huge row, eigenvalues lose the violation of a small one; Cholesky does not.
        slack = np.diag(self._limit(magnitude.diagonal())) - with_zero_rows(
            (F + F.T) / 2, magnitude
        )
        return scipy.linalg.lapack.dpotrf(slack)[1] == 0

    def _limit(self, magnitude: Array) -> Array:
        if self.constraint._strict:
            return self.constraint._allowance(magnitude)
        return 16 * EPS * len(magnitude) ** 0.5 * magnitude + 1e-300

    def _failing_directions(self, F: Array, magnitude: Array) -> tuple[Vector, Array, Array]:
        excess = with_zero_rows((F + F.T) / 2, magnitude) - np.diag(
            self._limit(magnitude.diagonal())
        )
        if scipy.linalg.lapack.dpotrf(-excess)[1] == 0:
            return np.zeros(0), self.U[:, :0], self.V[:, :0]
        weights = self.constraint._tolerance(magnitude, np.diag) ** -0.5
        usages, Q = np.linalg.eigh(excess * weights * weights[:, None])
        U = weights[:, None] * Q[:, usages > 0]
        return usages[usages > 0], U, U

    def _failing_entries(self, F: Array, magnitude: Array) -> tuple[Vector, Array, Array]:
        signs = np.sign(F) if isinstance(self.constraint, Equality) else np.ones(F.shape)
        excess = signs * F - self._limit(magnitude)
        i, j = np.nonzero(excess > 0)
        weights = 1 / self.constraint._tolerance(magnitude)[i, j] if len(i) else np.zeros(0)
        rows, columns = (np.arange(size)[:, None] for size in F.shape)
        return excess[i, j] * weights, (rows == i) * signs[i, j] * weights, 1.0 * (columns == j)

    def linearised(self, x: Vector) -> tuple[Vector, Vector, Array]:
        """The value of each cut, its rounding error and its gradient."""
        constraint, U, V = self.constraint, self.U, self.V
        self._operator = self._operator or Operator.of(constraint.expression, self.space)
        F, magnitude = evaluate_with_magnitude(constraint.expression, self.space.point(x))
        margins = (constraint._margin or 0.0) * (U * V if constraint._is_matrix else U).sum(axis=0)
        rounding = 8 * EPS * (abs(U) * (magnitude @ abs(V))).sum(axis=0)
        return (U * (F @ V)).sum(axis=0) + margins, rounding, self._operator.project(x, U, V)


def _step(sides: list[_Cuts], space: Space, x: Vector, scale: Vector) -> Vector | None:
    """The shortest step that meets the cuts: with room to spare, exactly, or to rounding."""
    values, rounding, G = map(np.concatenate, zip(*(s.linearised(x) for s in sides), strict=True))
    # Eigenvectors turn as the point moves, so a step that only just meets their cuts falls short.
    needs_room = [side.constraint._is_matrix or side.constraint._strict for side in sides]
    room = np.repeat(needs_room, [side.U.shape[1] for side in sides]) * np.maximum(values, 0) / 2
    low, high = space.bounds
    # Entries on their bounds stay there or move inwards.
    walls = np.flatnonzero((x <= low) | (x >= high))[: 10 * _MOST_NEW_CUTS]
    unit = 1.0 * (walls[:, None] == np.arange(len(x)))
    G = np.vstack([G * scale, unit[x[walls] >= high[walls]], -unit[x[walls] <= low[walls]]])
    for excess in (values + room, values, values - rounding):
        step = _least_distance(G, np.pad(excess, (0, len(G) - len(excess))))
        if step is not None and abs(x / scale + step).max() <= 1 + _MOST_GROWTH:
            return scale * step
    return None


def _least_distance(G: Array, excess: Vector) -> Vector | None:
    """The shortest d with excess + G d ≤ 0, or None if there is none."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(G, axis=1)
    if not np.isfinite(lengths).all() or (excess[lengths == 0] > 0).any():
        return None
    G, distances = G[lengths > 0] / lengths[lengths > 0, None], (excess / lengths)[lengths > 0]
    unit = distances.max(initial=0.0)
    if not unit > 0:
        return np.zeros(G.shape[1])
    E = np.vstack([np.linalg.qr(-G.T, mode="r"), np.maximum(distances / unit, -1e12)])
    try:
        weights, residual = nnls(E, np.eye(len(E))[-1], maxiter=30 * E.shape[1])
    except RuntimeError:
        return None
    return -unit * (weights @ G) / residual**2 if residual > 1e-7 else None
