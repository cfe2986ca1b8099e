"""Whether a model's own constraints keep a matrix from being singular."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from bmilang.compiler.model import Model
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.space import Space
from bmilang.language.constraints import Constraint, MatrixInequality
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import generic_point
from bmilang.numerics.arrays import Array
from bmilang.numerics.sdp.certificates import is_semidefinite


def assumed_definite(model: Model, matrices: Iterable[Expression]) -> tuple[str, ...]:
    """A sentence for each of the matrices that the model itself allows to be singular."""
    return tuple(f"{X} is definite." for X in matrices if not is_kept_definite(model, X))


def is_kept_definite(model: Model, X: Expression) -> bool:
    """Whether a constraint reads X ≻ C with C ⪰ 0, or X ⪰ C with C ≻ 0."""
    floors = ((_floor(c, X), c._strict) for c in model.constraints)
    return any(C is not None and is_floor_definite(C, is_strict) for C, is_strict in floors)


def is_plain_cone(constraint: Constraint, X: Expression) -> bool:
    """Whether it reads X ⪰ 0 or X ≻ 0, and no more."""
    C = _floor(constraint, X)
    return C is not None and not (C.any() or constraint._margin)


def is_floor_definite(C: Array, is_strict: bool) -> bool:
    """Whether all that is above C is definite. Cholesky is blind to the units of the rows."""
    return bool(is_semidefinite(C) if is_strict else lapack.dpotrf(C)[1] == 0)


def _floor(constraint: Constraint, X: Expression) -> Array | None:
    """C, if the constraint says that a positive multiple of X is at least C."""
    if not isinstance(constraint, MatrixInequality):
        return None
    F = constraint.expression
    if F.degree != 1 or F._dims != X._dims or set(F.variables()) != set(X.variables()):
        return None
    space = Space.of(F.variables())
    zero, direction = np.zeros(space.size), space.pack(generic_point(F.variables()))[None]
    # A difference of two values would lose the slope beside a large C.
    slope, own = (Operator.of(M, space).derivative(zero, direction)[0] for M in (F, X))
    return Operator.of(F, space).value(zero) if ratio(slope, own) < 0 else None
