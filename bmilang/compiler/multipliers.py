"""Multipliers in the user's units, including those of the equalities that were eliminated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.program import Block, Program
from bmilang.compiler.space import Space
from bmilang.language.constraints import Equality, ExpressionConstraint
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.numerics.arrays import Array, Vector

# Multipliers of linear equalities are left out when their least-squares problem costs more.
_MOST_OPERATIONS = 1e10
# An entry this near its bound, as a share of the largest entry, may be held by it.
_ON_BOUND = 1e-4

Multipliers = list[tuple[ExpressionConstraint, Array]]


def user_duals(program: Program, x: Vector, pairs: Sequence[tuple[Block, Array]]) -> dict[int, Any]:
    """Z by constraint key, for the Lagrangian cost + Σ ⟨Z, left side - right side⟩."""
    known: Multipliers = [(block.constraint, Z) for block, Z in pairs]
    space, (low, high) = program.space, program.space.entry_bounds
    linear = [c for c in program.model.constraints if isinstance(c, Equality) and is_linear(c)]
    solved = np.setdiff1d(np.flatnonzero(low < high), space.kept)
    cost = None if program.cost is None else program.cost.expression
    found = _least_multipliers(
        Space.of(space.variables), space.entries(x), cost, known, linear, solved
    )
    return _by_key(known + found)


def with_equalities(model: Model, point: Point, duals: Mapping[int, Any]) -> dict[int, Any]:
    """The multipliers of the inequalities, and those of the equalities that go with them."""
    if not (model.is_plain and model.variables):
        return dict(duals)
    written = {c._key: c for c in model.constraints if isinstance(c, ExpressionConstraint)}
    known = [
        (c, np.reshape(duals[k], c.expression._dims)) for k, c in written.items() if k in duals
    ]
    equalities = [c for c in written.values() if isinstance(c, Equality)]
    space = Space.of(model.variables)
    x, (low, high) = space.pack(point), space.bounds
    free = np.flatnonzero(np.minimum(x - low, high - x) > _ON_BOUND * abs(x).max())
    cost = None if model.cost is None else model.cost._expressions()[0]
    return _by_key(known + _least_multipliers(space, x, cost, known, equalities, free))


def _by_key(multipliers: Multipliers) -> dict[int, Any]:
    duals: dict[int, Any] = {}
    for constraint, Z in multipliers:
        shape = constraint.expression.shape
        # A constraint that is listed twice gets both of its shares.
        duals[constraint._key] = duals.get(constraint._key, 0.0) + (
            Z.reshape(shape) if shape else Z.item()
        )
    return duals


def _least_multipliers(
    space: Space,
    x: Vector,
    cost: Expression | None,
    known: Multipliers,
    equalities: Sequence[Equality],
    entries: Array,
) -> Multipliers:
    """Those of the equalities that make the Lagrangian stationary in the given entries."""
    sizes = [c.expression.size for c in equalities]
    if not equalities or sum(sizes) * len(entries) ** 2 > _MOST_OPERATIONS:
        return []
    y = np.zeros(sum(sizes))
    if len(entries):
        tape, terms = Tape(space), [(c.expression, Z) for c, Z in known]
        terms += [] if cost is None else [(cost, np.ones((1, 1)))]
        gradient = np.zeros(len(x))
        for expression, Z in terms:
            gradient += Operator(expression, tape).adjoint(x, Z)
        directions = (entries[:, None] == np.arange(len(x))).astype(float)
        E = [Operator(c.expression, tape).derivative(x, directions) for c in equalities]
        y = scipy.linalg.lstsq(
            np.hstack([part.reshape(len(entries), -1) for part in E]),
            -gradient[entries],
            check_finite=False,
            lapack_driver="gelsy",
        )[0]
    return list(zip(equalities, np.split(y, np.cumsum(sizes)[:-1]), strict=True))
