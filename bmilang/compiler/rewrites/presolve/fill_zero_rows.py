"""A rewrite for inequalities that can never hold strictly, since a part of them is always zero."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmilang.compiler.equalities import Contradiction, eliminate_equalities
from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.program import bound_expressions
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.space import Space
from bmilang.language.constraints import Constraint, Equality, ExpressionConstraint, Inequality
from bmilang.language.expressions.algebra import as_expression, gather
from bmilang.language.expressions.graph import CANCELLED, Point, evaluate_with_magnitude
from bmilang.language.expressions.nodes import Constant
from bmilang.numerics.arrays import Array

# A null space is read from so many random points. Each new equality may zero further rows.
_SAMPLES, _MOST_ROUNDS = 4, 4


class FillZeroRows(Rewrite):
    """If F(x) N = 0 at all x, then F ⪯ 0 just where F - N N' ⪯ 0, and that has an interior.

    A zero on the diagonal forces its row to vanish, which becomes an equality. This is the simplest
    step of facial reduction (Borwein and Wolkowicz, "Regularizing the abstract convex program").
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._model, self._forced = model, set[int]()
        for _ in range(_MOST_ROUNDS if model.is_plain and not model.is_convex else 0):
            try:
                space = eliminate_equalities(self._model)
            except Contradiction:
                break
            rng = np.random.default_rng(0)
            points = [space.point(_inside(*space.bounds, rng)) for _ in range(_SAMPLES)]
            given = self._model.constraints
            constraints = [new for c in given for new in self._filled(c, points)]
            constraints += self._pinned(constraints, points)
            if list(map(id, constraints)) != list(map(id, given)):
                self._model = replace(model, constraints=tuple(constraints))
            if len(constraints) == len(given):
                break

    def accepts(self) -> bool:
        return self._model is not self.original

    def apply(self) -> Model:
        return self._model

    def invert(self, answer: Answer) -> Answer:
        """An inequality that forces a row to vanish may have no multiplier."""
        return replace(
            answer, duals={k: Z for k, Z in answer.duals.items() if k not in self._forced}
        )

    def _filled(self, constraint: Constraint, points: Sequence[Point]) -> list[Constraint]:
        if not isinstance(constraint, ExpressionConstraint) or isinstance(constraint, Equality):
            return [constraint]
        F = constraint.expression
        values, sizes = map(
            np.array, zip(*(evaluate_with_magnitude(F, p) for p in points), strict=True)
        )
        if constraint._strict or not F.size or not np.isfinite(sizes).all():
            return [constraint]
        is_zero = (abs(values) <= CANCELLED * sizes).all(axis=0)
        filling, forced = 1.0 * is_zero, []
        if constraint._is_matrix:
            rows = is_zero.diagonal()
            filling = np.diag(1.0 * rows) if rows.any() else _null_directions(values, sizes)
            if (places := np.flatnonzero(np.triu(rows | rows[:, None]) & ~is_zero)).size:
                forced = [Equality(gather(F, places), as_expression(0.0))]
                self._forced |= {constraint._key, forced[0]._key}
        if not filling.any():
            return [constraint]
        twin = copy.copy(constraint)
        twin.expression = F - Constant(filling.reshape(F.shape))
        return [twin, *forced]

    def _pinned(self, constraints: Sequence[Constraint], points: Sequence[Point]) -> list[Equality]:
        """Linear rows that face each other, as x ≤ y and y ≤ x do, can only be zero."""
        from scipy.spatial import KDTree

        space = Space.of(self.original.variables)
        own = [c for c in constraints if type(c) is Inequality and is_linear(c) and not c._strict]
        sides = [*(c.expression for c in own), *bound_expressions(space, space.kept, space.scale)]
        if not (sides := [F for F in sides if F.size]):
            return []
        pairs = [[evaluate_with_magnitude(F, point) for F in sides] for point in points]
        values, sizes = (
            np.array([np.concatenate([pair[k].ravel() for pair in row]) for row in pairs])
            for k in (0, 1)
        )
        moves = np.flatnonzero(np.ptp(values, axis=0) > CANCELLED * sizes.max(axis=0))
        rays = (values[:, moves] / np.linalg.norm(values[:, moves], axis=0)).T
        distances = KDTree(rays).query(-rays)[0] if len(rays) else np.zeros(0)
        is_pinned = np.isin(np.arange(values.shape[1]), moves[distances < CANCELLED])
        marks = np.split(is_pinned, np.cumsum([F.size for F in sides])[:-1])
        found = [
            Equality(gather(F, np.flatnonzero(rows)), as_expression(0.0))
            for F, rows in zip(sides, marks, strict=True)
            if rows.any()
        ]
        self._forced |= {c._key for c in (*found, *own) if found}
        return found


def _inside(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """A generic point within the bounds."""
    shares = rng.uniform(0.2, 0.8, len(low))
    with np.errstate(invalid="ignore"):
        choices = [low + shares * (high - low), low + shares * (1 + abs(low))]
        choices += [high - shares * (1 + abs(high))]
    return np.select(
        [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)], choices, shares
    )


def _null_directions(values: Array, sizes: Array) -> Array:
    """N N', for the N that all the matrices send to zero: each entry cancels against its terms."""
    roots = np.sqrt(sizes.max(axis=0).diagonal())
    scaled, terms = (np.vstack(M / roots / roots[:, None]) for M in (values, sizes))
    N = np.linalg.svd(scaled, full_matrices=False)[2].T
    N = np.where(abs(N) > CANCELLED, N, 0.0)
    N = N[:, (abs(scaled @ N) <= CANCELLED * (terms @ abs(N))).all(axis=0)] * roots[:, None]
    return N @ N.T
