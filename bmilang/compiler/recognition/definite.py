"""Whether a model's own constraints keep a matrix from being singular."""

from collections.abc import Iterable

import numpy as np

from bmilang.compiler.model import Model
from bmilang.language.constraints import ExpressionConstraint
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import evaluate, generic_point
from bmilang.numerics.arrays import dense


def assumed_definite(model: Model, matrices: Iterable[Expression]) -> tuple[str, ...]:
    """A sentence for each of the matrices that the model itself allows to be singular."""
    return tuple(f"{X} is definite." for X in matrices if not is_kept_definite(model, X))


def is_kept_definite(model: Model, X: Expression) -> bool:
    written = (c for c in model.constraints if isinstance(c, ExpressionConstraint))
    return any(_keeps_definite(constraint, X) for constraint in written)


def _keeps_definite(constraint: ExpressionConstraint, X: Expression) -> bool:
    """Whether it reads X ≻ C with C ⪰ 0, or X ⪰ C with C ≻ 0."""
    F = constraint.expression
    if not constraint._is_matrix or F.degree != 1 or set(F.variables()) != set(X.variables()):
        return False
    C = dense(evaluate(F, {v: np.zeros(v._dims) for v in F.variables()}))
    point = generic_point(F.variables())
    value, own = dense(evaluate(F, point)), dense(evaluate(X, point))
    if own.shape != value.shape:
        return False
    factor = ((C - value) * own).sum() / (own * own).sum()
    is_plain = factor > 0 and abs(C - factor * own - value).max() <= 1e-12 * abs(value).max()
    least = np.linalg.eigvalsh(C)[0]
    return bool(is_plain and (least > 0 or (constraint._strict and least == 0)))
