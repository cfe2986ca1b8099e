"""A rewrite that solves nonlinear equalities for the entries that have constant coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from bmilang.compiler.model import Model
from bmilang.compiler.multipliers import with_equalities
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.program import bound_expressions
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.space import Space
from bmilang.language.constraints import Constraint, Equality, Inequality
from bmilang.language.expressions.algebra import as_expression, concatenated, gather, reshape
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import (
    CANCELLED,
    Point,
    evaluate,
    evaluate_with_magnitude,
    generic_point,
    substitute,
    vanishes,
)
from bmilang.language.expressions.nodes import Constant, LinearMap
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, dense
from bmilang.numerics.linalg.elimination import reduce_system

# The coefficients are written out, so there may be at most so many.
_MOST_COEFFICIENTS = 2e7
# What one round has solved for may have kept another variable in a product.
_MOST_ROUNDS = 5


class SolveEqualities(Rewrite):
    """Y in Y == K @ P, or the Gram matrix of a sum of squares, becomes an expression.

    Its inequalities then hold products, and can be loosened like any others.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._model = model
        # For each round, the expression of each variable, and the variable for its other entries.
        self._rounds: list[tuple[dict[Variable, Expression], dict[Variable, Variable]]] = []
        for _ in range(_MOST_ROUNDS if model.is_algebraic else 0):
            if not (self._solve_whole() or self._solve_entries()):
                break

    def accepts(self) -> bool:
        return bool(self._rounds) and bool(self._model.variables)

    def apply(self) -> Model:
        return self._model

    def lift(self, point: Point) -> Point:
        for _, rests in self._rounds:
            own = {new: new._unpack(new._pack(point[v])) for v, new in rests.items() if v in point}
            point = {**point, **own}
        return {v: point[v] for v in self._model.variables if v in point}

    def invert(self, answer: Answer) -> Answer:
        point = self._whole(answer.point)
        known = {c._key for c in self.original.constraints if not isinstance(c, Equality)}
        duals = {key: Z for key, Z in answer.duals.items() if key in known}
        return replace(
            answer,
            point=point,
            duals=with_equalities(self.original, point, duals) if answer.duals else {},
            alternatives=list(map(self._whole, answer.alternatives)),
        )

    def notes(self) -> tuple[str, ...]:
        solved = [v.name for meanings, _ in self._rounds for v in meanings]
        names = ", ".join(solved[:4]) + ", …" * (len(solved) > 4)
        return (f"Equalities are solved for {names}.",) if self.accepts() else ()

    def _whole(self, point: Point) -> Point:
        point = self.original.completed(point)
        for meanings, _ in reversed(self._rounds):
            point = Model(None, tuple(_zero(F) for F in meanings.values())).completed(point)
            values = {v: dense(evaluate(F, point)) for v, F in meanings.items()}
            point = {
                **point,
                **{v: v._unpack(np.clip(v._pack(M), v._low, v._high)) for v, M in values.items()},
            }
        return {v: point[v] for v in self.original.variables}

    @property
    def _equalities(self) -> list[Equality]:
        return [c for c in self._model.constraints if isinstance(c, Equality) and c.expression.size]

    def _solve_whole(self) -> bool:
        """c·Y + G = 0, where G is free of Y. It keeps the products of G as they were written."""
        meanings: dict[Variable, Expression] = {}
        used: list[Constraint] = []
        for equality in (c for c in self._equalities if c.expression.degree > 1):
            F = equality.expression
            held = {v for G in meanings.values() for v in G.variables()}
            if not meanings.keys().isdisjoint(F.variables()):
                continue
            for Y in _with_constant_slopes(F):
                is_free = Y.pattern is None and not Y._is_skew and Y not in held
                if is_free and Y.shape == F.shape and (G := _solved_for(Y, F)) is not None:
                    meanings[Y] = G
                    used.append(equality)
                    break
        return self._replace(meanings, {}, used, [])

    def _solve_entries(self) -> bool:
        equalities = self._equalities
        if not any(c.expression.degree > 1 for c in equalities):
            return False
        candidates = _with_constant_slopes(_joined(equalities))
        candidates = [v for v in candidates if not v._is_skew and (v._low < v._high).all()]
        used = [c for c in equalities if not set(candidates).isdisjoint(c.expression.variables())]
        if not any(c.expression.degree > 1 for c in used):
            return False
        h = _joined(used)
        if h.size * self._model.entries > _MOST_COEFFICIENTS:
            return False
        space = Space.of([*candidates, *(v for v in h.variables() if v not in set(candidates))])
        count = sum(v._count for v in candidates)
        x = space.pack(generic_point(space.variables))
        A = Operator.of(h, space).derivative(x, np.eye(count, space.size))[:, :, 0].T
        columns, rows = _pivots(A)
        if not len(rows):
            return False
        inverse = np.zeros((count, h.size))
        inverse[np.ix_(columns, rows)] = _cleaned(
            np.linalg.inv(A[np.ix_(rows, columns)]), A[np.ix_(rows, columns)]
        )
        is_solved = np.isin(np.arange(count), columns)
        marks = {v: is_solved[space.windows[v]] for v in candidates}
        solved = [v for v in candidates if marks[v].any()]
        rests = {v: _rest_of(v, ~marks[v]) for v in solved if not marks[v].all()}
        zeros = {v: Constant(np.zeros(v.shape)) for v in solved}
        residual = substitute(h, zeros | rests)
        meanings: dict[Variable, Expression] = {}
        for v in solved:
            S = -v._unpack(inverse[space.windows[v]].T).reshape(h.size, -1).T
            part = _mapped(S, residual, v.shape)
            meanings[v] = rests[v] + part if v in rests else part
        left = np.eye(h.size) - A @ inverse
        left = np.where(abs(left) > CANCELLED * (abs(A) @ abs(inverse)), left, 0.0)
        left = np.delete(left, rows, axis=0)
        return self._replace(
            meanings, rests, used, _by_degree(_mapped(left, residual, (len(left),)))
        )

    def _replace(
        self,
        meanings: dict[Variable, Expression],
        rests: dict[Variable, Variable],
        used: list[Constraint] | list[Equality],
        left: list[Constraint],
    ) -> bool:
        if not meanings:
            return False
        space = Space.of(list(meanings))
        sides = bound_expressions(space, space.kept, space.scale)
        kept = [c for c in self._model.constraints if not any(c is other for other in used)]
        kept += [Inequality(side, as_expression(0.0)) for side in sides]
        model = replace(self._model, constraints=tuple(kept)).substituted(meanings)
        self._model = replace(model, constraints=(*model.constraints, *left))
        self._rounds.append((meanings, rests))
        return True


def _joined(equalities: list[Equality]) -> Expression:
    return concatenated([reshape(c.expression, -1) for c in equalities])


def _zero(F: Expression) -> Equality:
    return Equality(F, as_expression(0.0))


def _with_constant_slopes(h: Expression) -> list[Variable]:
    """Those without bounds first."""
    space = Space.of(h.variables())
    F, Z = Operator.of(h, space), np.random.default_rng(0).uniform(0.5, 1.5, h._dims)
    here, there = (F.adjoint(space.pack(generic_point(space.variables, k)), Z) for k in (0, 1))
    is_same = abs(here - there) <= CANCELLED * abs(here)
    found = [v for v, window in space.windows.items() if is_same[window].all()]
    return sorted(found, key=lambda v: v.bounds is not None)


def _solved_for(Y: Variable, F: Expression) -> Expression | None:
    rest = substitute(F, {Y: Constant(np.zeros(Y.shape))})
    point = generic_point(F.variables())
    origin = {v: 0 * M for v, M in point.items()}
    c = (dense(evaluate(F, {**origin, Y: point[Y]})) - dense(evaluate(F, origin)))[0, 0] / point[Y][
        0, 0
    ]
    is_solution = np.isfinite(c) and c and vanishes(F - rest - c * Y)
    return rest / -c if is_solution and (not Y.symmetric or vanishes(rest - rest.T)) else None


def _pivots(A: Array) -> tuple[Array, Array]:
    """Columns and rows of a largest invertible part."""
    system = np.hstack([A, np.zeros((len(A), 1))])
    columns = reduce_system(system, abs(system))[0]
    if not len(columns):
        return columns, columns
    part = A[:, columns] / abs(A[:, columns]).max(axis=0)
    sizes = abs(part).max(axis=1)
    order = scipy.linalg.qr(part.T / np.where(sizes > 0, sizes, 1.0), mode="r", pivoting=True)[1]
    return columns, order[: len(columns)]


def _cleaned(inverse: Array, A: Array) -> Array:
    """Without the entries that are within their own rounding error (Higham, chapter 14)."""
    return np.where(abs(inverse) > CANCELLED * (abs(inverse) @ abs(A) @ abs(inverse)), inverse, 0.0)


def _rest_of(variable: Variable, is_free: Array) -> Variable:
    pattern = variable._unpack(1.0 * is_free).reshape(variable.shape)
    return Variable(
        variable.shape, name=variable.name, symmetric=variable.symmetric, pattern=pattern
    )


def _mapped(S: Array, F: Expression, shape: tuple[int, ...]) -> Expression:
    return LinearMap(scipy.sparse.csr_array(S), F, shape)


def _by_degree(h: Expression) -> list[Constraint]:
    """h = 0 without its entries that always hold, and with the linear ones written as such."""
    if not h.size:
        return []
    space = Space.of(h.variables())
    x = space.pack(generic_point(space.variables))
    (first, _), (second, _), (third, sizes) = (
        evaluate_with_magnitude(h, space.point(k * x)) for k in range(3)
    )
    is_linear = (abs(first - 2 * second + third) <= CANCELLED * sizes).ravel()
    is_used = ~(abs(third) <= CANCELLED * sizes).ravel()
    found: list[Constraint] = []
    if (is_used & ~is_linear).any():
        found.append(_zero(gather(h, np.flatnonzero(is_used & ~is_linear))))
    if (rows := np.flatnonzero(is_used & is_linear)).size:
        J = Operator.of(h, space).jacobian(0 * x)[:, rows, 0]
        total: Expression = Constant(first.ravel()[rows])
        for v, window in space.windows.items():
            S = np.zeros((len(rows), v.size))
            S[:, v._rows * v._dims[1] + v._columns] = J[window].T
            total = total + _mapped(S, v, (len(rows),))
        found.append(_zero(total))
    return found
