"""From a model of expressions to the polynomials that are relaxed, and to its first box."""

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.operators.fractional import NotRational
from bmilang.compiler.operators.monomials import expand
from bmilang.compiler.space import Space
from bmilang.errors import ModelError
from bmilang.language.constraints import Equality, ExpressionConstraint
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.boxes.conic import Cone
from bmilang.numerics.boxes.lifting import Polynomials, Rows
from bmilang.numerics.linalg.monomials import ONE, distinct_monomials
from bmilang.numerics.memory import require_memory
from bmilang.numerics.sdp.small import packed


def polynomials_of(model: Model, space: Space) -> Polynomials:
    """The model is plain, and the space is that of its entries."""
    constraints = [c for c in model.constraints if isinstance(c, ExpressionConstraint)]
    constraints = [c for c in constraints if c.expression.size]
    cost = as_expression(0.0) if model.cost is None else model.expressions()[0]
    expressions = [cost, *(c.expression for c in constraints)]
    for expression in (e for e in expressions if e.degree == np.inf):
        raise NotRational(
            f'"global" needs polynomials, and {expression!s:.60} is none. Multiply a division out, '
            "or name the term: y with y * x == 1 for 1/x, or with y**2 == x for a root."
        )
    expanded = [expand(expression, space) for expression in expressions]
    table, places = distinct_monomials([np.array([[ONE]]), *(p.monomials for p in expanded)])
    require_memory(
        16.0 * len(table) * sum(e.size for e in expressions), "This model", 'Use method="auto".'
    )
    matrices, start = [], 1
    for polynomial in expanded:
        own, start = (
            places[start : start + len(polynomial.monomials)],
            start + len(polynomial.monomials),
        )
        matrices.append(np.zeros((polynomial.coefficients.shape[0], len(table))))
        matrices[-1][:, own] = polynomial.coefficients.toarray()
    used = np.vstack(matrices).any(axis=0) | (np.arange(len(table)) == 0)
    monomials = [tuple(sorted(i for i in row if i != ONE)) for row in table[used].tolist()]
    parts = [_rows(c, M[:, used]) for c, M in zip(constraints, matrices[1:], strict=True)]
    return Polynomials(monomials, matrices[0][0, used], parts)


def _rows(constraint: ExpressionConstraint, M: Array) -> Rows:
    side, margin = constraint.expression._dims[0], (constraint._margin or 0.0) * (1 - 1e-6)
    if constraint._is_matrix and side > 1:
        M[:: side + 1, 0] += margin
        stack = M.T.reshape(-1, side, side)
        M = packed((stack + stack.swapaxes(1, 2)) / 2).T
        return Rows(Cone("matrix", len(M)), M)
    M[:, 0] += margin
    return Rows(Cone("zero" if isinstance(constraint, Equality) else "entries", len(M)), M)


def powers_of(expression: Expression, space: Space) -> Array:
    """The degree of a polynomial in each entry of x, or a bound on it."""
    if space.basis is not None or not expression.degree:
        return np.full(space.size, int(expression.degree))
    monomials, coefficients = expand(expression, space)
    present = monomials[abs(coefficients).sum(axis=0) > 0]
    return (present[:, :, None] == np.arange(space.size)).sum(axis=1).max(axis=0, initial=0)


def stated_box(problem: Polynomials, space: Space) -> tuple[Vector, Vector]:
    """The variables' own bounds, and the constraints that are bounds."""
    low, high = (side.copy() for side in space.entry_bounds)
    for part in (part for part in problem.parts if part.cone.kind != "matrix"):
        for row in part.coefficients[np.count_nonzero(part.coefficients[:, 1:], axis=1) == 1]:
            k = 1 + np.flatnonzero(row[1:])[0]
            if len(problem.monomials[k]) == 1:
                i, edge = problem.monomials[k][0], -row[0] / row[k]
                low[i] = max(low[i], edge) if row[k] < 0 or part.cone.kind == "zero" else low[i]
                high[i] = min(high[i], edge) if row[k] > 0 or part.cone.kind == "zero" else high[i]
    return low, high


def require_bounds(space: Space, is_missing: Array) -> None:
    """`is_missing` marks entries."""
    names = [v._owner.name for v, window in space.windows.items() if is_missing[window].any()]
    if names:
        raise ModelError(
            f'"global" must branch on {", ".join(dict.fromkeys(names))}, but the constraints do '
            "not bound it on both sides. Declare it with bounds=(low, high); for a controller, use "
            "bl.controllers.fixed_order(nu, ny, bounds=...) or --max-gain, and fix a PID's tau."
        )
