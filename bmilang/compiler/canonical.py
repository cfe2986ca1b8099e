"""The canonical form A₀ + Σ Aᵢ xᵢ + Σ Bᵢⱼ xᵢ xⱼ, as a lazy view of the compiled operators."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from bmilang._console import prints_anywhere
from bmilang.compiler.equalities import Contradiction, eliminate_equalities
from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.program import bound_expressions
from bmilang.compiler.rewrites.bound_maxima import BoundMaxima
from bmilang.compiler.space import Space
from bmilang.errors import ModelError
from bmilang.language.atoms.matrix import eye
from bmilang.language.constraints import Equality, ExpressionConstraint, MatrixInequality
from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry, Maximum, Sum, Weighted, as_measure
from bmilang.numerics.arrays import Array, Vector


@prints_anywhere
class CanonicalBlock:
    """A0 + Σᵢ A(i) xᵢ + Σ_{i ≤ j} B(i, j) xᵢ xⱼ, which is required to be negative semidefinite.

    Elementwise constraints and bounds give diagonal blocks. Each matrix is computed when asked for.
    """

    def __init__(self, operator: Operator, elementwise: bool) -> None:
        self._operator, self._elementwise = operator, elementwise
        self._zero = np.zeros(operator.space.size)
        rows, columns = operator.shape
        self.size = rows * columns if elementwise else rows

    @cached_property
    def A0(self) -> Any:
        """The constant term."""
        return self._sparse(self._operator.value(self._zero))

    def A(self, i: int) -> Any:
        """The coefficient of x[i]."""
        return self._sparse(self._operator.derivative(self._zero, self._unit(i)))

    def B(self, i: int, j: int) -> Any:
        """The coefficient of x[i] x[j], for i ≤ j."""
        if i > j:
            raise ModelError(f"B(i, j) is defined for i <= j; ask for B({j}, {i}).")
        second = self._operator.second(self._zero, self._unit(i), self._unit(j))
        return self._sparse(second / 2 if i == j else second)

    def evaluate(self, x: Any) -> Array:
        """The block at x, as a dense matrix."""
        F = self._operator.value(_checked_vector(x, self._operator.space))
        return np.diag(F.ravel()) if self._elementwise else np.array(F)

    def _unit(self, i: int) -> Vector:
        if not 0 <= i < len(self._zero):
            raise IndexError(f"There is no x[{i}]: x has {len(self._zero)} entries.")
        unit = self._zero.copy()
        unit[i] = 1.0
        return unit

    def _sparse(self, M: Array) -> Any:
        return scipy.sparse.csr_array(
            scipy.sparse.diags_array(M.ravel()) if self._elementwise else M
        )

    def __repr__(self) -> str:
        return f"CanonicalBlock({self.size}×{self.size}, degree {self._operator.degree:g})"


class Canonical:
    """Minimise ``c @ x + offset`` subject to every block being negative semidefinite.

    x lists the free entries of the variables in the order of their declaration, row by row (the
    upper triangle of a symmetric matrix), less those that linear equalities determine. A
    maximisation is negated, and an objective that is not linear adds one entry that bounds it.
    """

    def __init__(self, model: Model) -> None:
        if not model.is_algebraic:
            raise ModelError(
                "The canonical form holds matrix inequalities only, and this model has a measure "
                "of a system or a black box. Write its Lyapunov form, or call solve()."
            )
        for expression in model.expressions():
            _require_bilinear(expression)
        cost = as_measure(0.0) if model.cost is None else model.cost
        if isinstance(cost, LargestEntry | Sum | Weighted) and Model(cost, ()).degree > 1:
            cost = Maximum([cost])
        model = Model(cost, model.constraints)
        self._form = BoundMaxima(model)
        model = self._form.apply()
        try:
            self._space = space = eliminate_equalities(model)
        except Contradiction as error:
            raise ModelError(str(error)) from None
        tape, zero = Tape(space), np.zeros(space.size)
        linear = Operator(model.expressions()[0], tape)
        self.c: Vector = linear.adjoint(zero, np.ones((1, 1)))
        self.offset = float(linear.value(zero)[0, 0])
        self.blocks = [CanonicalBlock(Operator(F, tape), flat) for F, flat in _sides(model, space)]

    def pack(self, values: Mapping[Any, Any] | None = None) -> Vector:
        """The x of the given values, keyed by variable or by name; others use their `.value`."""
        given = dict(values or {})
        point = {}
        for variable in self._form.original.variables:
            value = given.get(variable, given.get(variable.name, variable.value))
            if value is None:
                raise ModelError(f"{variable.name} has no value; pass one, or set its .value.")
            point[variable] = variable._fitted(value, "value")
        return self._space.pack(self._form.lift(point))

    def unpack(self, x: Any) -> dict[Variable, Any]:
        """The value of each variable at x."""
        entries = self._space.entries(_checked_vector(x, self._space))
        windows = self._space.windows.items()
        return {v: graph.shaped(v, v._unpack(entries[window])) for v, window in windows}

    def __repr__(self) -> str:
        return f"Canonical({len(self.c)} variables, blocks {[b.size for b in self.blocks]})"


def _sides(model: Model, space: Space) -> list[tuple[Expression, bool]]:
    """Each expression that must be at most zero, and whether that is meant elementwise."""
    sides = []
    for constraint in model.constraints:
        assert isinstance(constraint, ExpressionConstraint)
        F, margin = constraint.expression, constraint._margin
        if isinstance(constraint, MatrixInequality):
            sides.append((F + margin * eye(F._dims[0]) if margin else F, False))
        elif not isinstance(constraint, Equality):
            sides.append((F + (margin or 0), True))
        elif not is_linear(constraint):
            sides += [(F, True), (-F, True)]
    everything = np.arange(space.entry_count)
    return sides + [
        (F, True) for F in bound_expressions(space, everything, np.ones(len(everything)))
    ]


def _require_bilinear(expression: Expression) -> None:
    if expression.degree <= 2:
        return
    term = next(node for node in graph.topological_order([expression]) if node.degree > 2)
    degree = "is not a polynomial" if np.isinf(term.degree) else f"has degree {term.degree:g}"
    raise ModelError(
        f"The canonical form is bilinear, but the term {term!s:.160} {degree}. Name a product "
        "with a new variable, or take a Schur complement; solve() accepts the model as it is."
    )


def _checked_vector(x: Any, space: Space) -> Vector:
    """Accept a `Result.x` too, which also lists the entries that equalities determine."""
    vector = np.asarray(x, dtype=float)
    if vector.shape not in ((space.size,), (space.entry_count,)):
        raise ModelError(f"x must have length {space.size}, but its shape is {vector.shape}.")
    return vector if len(vector) == space.size else vector[space.kept]
