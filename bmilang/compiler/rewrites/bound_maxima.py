"""A rewrite for second-order and convex solvers: maxima and eigenvalues become inequalities."""

from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.language.atoms.matrix import eye
from bmilang.language.constraints import Constraint, Inequality, MatrixInequality
from bmilang.language.expressions.algebra import as_expression, concatenated
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import (
    LargestEntry,
    Maximum,
    Measure,
    MeasureBound,
    Sum,
    Weighted,
)
from bmilang.language.measures.lambda_max import LambdaMax

# Apart, each has a weight of its own. Reading a bundle takes time in the square of its length.
_MOST_APART, _BUNDLE = 1000, 100


def bundled(added: list[Constraint]) -> list[Constraint]:
    """Very many scalar inequalities as fewer vectors, since each constraint costs a pass over x."""
    scalars = {
        id(c): c.expression for c in added if type(c) is Inequality and c.expression.size == 1
    }
    if len(scalars) <= _MOST_APART:
        return added
    rows = list(scalars.values())
    vectors = (concatenated(rows[k : k + _BUNDLE]) for k in range(0, len(rows), _BUNDLE))
    others = [c for c in added if id(c) not in scalars]
    return [*others, *(Inequality(vector, as_expression(0.0)) for vector in vectors)]


class BoundMaxima(Rewrite):
    """Each maximum is replaced by a new variable that bounds its parts."""

    def __init__(self, model: Model) -> None:
        self.original = model
        self._origins: dict[int, int] = {}
        self._levels: dict[Variable, Measure] = {}
        self._added: list[Constraint] = []

    def accepts(self) -> bool:
        model = self.original
        plain_cost = model.cost is None or isinstance(model.cost, LargestEntry)
        return not plain_cost or any(isinstance(c, MeasureBound) for c in model.constraints)

    def apply(self) -> Model:
        model = self.original
        cost = None if model.cost is None else LargestEntry(self._upper(model.cost))
        constraints = [
            self._bound(c) if isinstance(c, MeasureBound) else c for c in model.constraints
        ]
        return replace(model, cost=cost, constraints=(*constraints, *bundled(self._added)))

    def lift(self, point: Point) -> Point:
        """Extend a point of the original model, with each new variable just above its maximum."""
        lifted = dict(point)
        for level, measure in self._levels.items():
            if all(variable in point for variable in measure.variables()):
                value = measure._evaluate(point)
                lifted[level] = np.array([[value + 0.01 * abs(value) + 1e-6]])
        return lifted

    def invert(self, answer: Answer) -> Answer:
        point = {variable: answer.point[variable] for variable in self.original.variables}
        duals = {self._origins.get(key, key): dual for key, dual in answer.duals.items()}
        return replace(answer, point=point, duals=duals)

    def _bound(self, constraint: MeasureBound) -> Constraint:
        rewritten = self._below(constraint.measure, constraint.bound)
        rewritten._strict, rewritten._margin = constraint._strict, constraint._margin
        self._origins[rewritten._key] = constraint._key
        return rewritten

    def _below(self, measure: Measure, level: Expression) -> Constraint:
        if isinstance(measure, LambdaMax):
            return MatrixInequality(measure.expression, level * eye(measure.expression._dims[0]))
        plain = isinstance(measure, LargestEntry)
        return Inequality(measure.expression if plain else self._upper(measure), level)  # type: ignore[attr-defined]

    def _upper(self, measure: Measure) -> Expression:
        """A scalar expression that is at least the measure, and equal to it at an optimum."""
        if isinstance(measure, LargestEntry) and measure.expression.size == 1:
            return measure.expression
        if isinstance(measure, Weighted):
            return measure.weight * self._upper(measure._parts[0])
        if isinstance(measure, Sum):
            first, *others = map(self._upper, measure._parts)
            return sum(others, first)
        level = Variable(name="level")
        self._levels[level] = measure
        parts = measure._parts if isinstance(measure, Maximum) else [measure]
        for part in parts:
            self._added.append(self._below(part, level))
        return level
