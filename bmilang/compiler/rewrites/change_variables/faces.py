"""Leaving out rows that keep an inequality from having an interior, as in E X ⪰ 0 for a singular E.

A principal submatrix of a semidefinite matrix is semidefinite, so no point is lost.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from bmilang.compiler.equalities import Contradiction, eliminate_equalities
from bmilang.compiler.model import Model, is_linear
from bmilang.language.constraints import Constraint, Equality, ExpressionConstraint, Inequality
from bmilang.language.expressions.algebra import gather, positions_of
from bmilang.language.expressions.graph import Point, evaluate_with_magnitude, generic_point
from bmilang.numerics.arrays import Array

# A row depends on others if what is left of it is below this share of its terms.
_DEPENDENT = 1e-11
# A vector in the kernel at so many random points is taken to be there at all points.
_SAMPLES = 3


def without_idle_rows(model: Model) -> Model:
    """The model without the rows that vanish, or follow from others, wherever equalities hold."""
    constraints = list(map(_without_zero_entries, model.constraints))
    equalities = (c for c in constraints if isinstance(c, Equality) and is_linear(c))
    if tied := {v for c in equalities for v in c.expression.variables()}:
        with suppress(Contradiction):
            space, rng = eliminate_equalities(model), np.random.default_rng(0)
            points = [space.point(rng.standard_normal(space.size)) for _ in range(_SAMPLES)]
            constraints = [
                _on_range(c, points) if tied.issuperset(c._expressions()[0].variables()) else c
                for c in constraints
            ]
    return replace(model, constraints=tuple(constraints))


def _without_zero_entries(c: Constraint) -> Constraint:
    if not isinstance(c, Inequality) or c._strict or not is_linear(c):
        return c
    F = c.expression
    used = np.flatnonzero(evaluate_with_magnitude(F, generic_point(F.variables()))[1])
    return _with_entries(c, used) if 0 < len(used) < F.size else c


def _on_range(c: Constraint, points: Sequence[Point]) -> Constraint:
    if not (isinstance(c, ExpressionConstraint) and c._is_matrix and is_linear(c)) or c._strict:
        return c
    values, terms = np.hstack([evaluate_with_magnitude(c.expression, p) for p in points])
    sizes = terms.max(axis=0)
    if not abs(values).max() > _DEPENDENT * sizes.max():
        return c
    R, order = scipy.linalg.qr(values / np.where(sizes > 0, sizes, 1.0), mode="r", pivoting=True)
    kept = np.sort(order[abs(R.diagonal()) > _DEPENDENT])
    if len(kept) == len(order):
        return c
    return _with_entries(c, positions_of(c.expression)[np.ix_(kept, kept)])


def _with_entries(c: ExpressionConstraint, positions: Array) -> Constraint:
    result = copy.copy(c)
    result.expression = gather(c.expression, positions)
    return result
