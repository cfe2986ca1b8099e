"""A problem as the compiler sees it, and as rewrites change it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bmilang.language.constraints import Constraint, ExpressionConstraint
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import (
    Point,
    Substitution,
    as_constants,
    generic_point,
    substitute,
    topological_order,
    variables_of,
)
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry, Measure, MeasureBound
from bmilang.language.measures.lambda_max import LambdaMax
from bmilang.language.measures.loop import LoopMeasure
from bmilang.numerics.arrays import Vector


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise `cost`, if there is one. Searches keep each loop's decay above `min_decay`."""

    cost: Measure | None
    constraints: tuple[Constraint, ...]
    min_decay: float | None = None
    # With these variables fixed, the model is an LMI.
    complicating: tuple[Variable, ...] = ()
    # It is known to be convex, so that a point which meets the KKT conditions is optimal.
    is_convex: bool = False
    # If its rows are balanced: the unit of each free entry of each variable.
    units: Mapping[Variable, Vector] | None = None

    def expressions(self) -> list[Expression]:
        items: Iterable[Measure | Constraint] = [*self._cost_list(), *self.constraints]
        return [expression for item in items for expression in item._expressions()]

    def _cost_list(self) -> list[Measure]:
        return [] if self.cost is None else [self.cost]

    @cached_property
    def variables(self) -> list[Variable]:
        return variables_of(self.expressions())

    def completed(self, point: Point) -> Point:
        """The point, with the variables that it lacks as near zero as their bounds allow."""
        return {v: v._unpack(np.clip(0.0, v._low, v._high)) for v in self.variables} | dict(point)

    def is_given_by(self, point: Point) -> bool:
        """Whether the point has a value for each unknown, and there is one."""
        unknowns = [v for v in self.variables if not v._is_uncertain]
        return bool(unknowns) and all(v in point for v in unknowns)

    def substituted(self, replacements: Mapping[Any, Expression]) -> Model:
        """The model with expressions in place of some variables, or of other nodes."""
        change = Substitution(replacements)
        cost = None if self.cost is None else self.cost._mapped(change)
        return Model(cost, tuple(c._mapped(change) for c in self.constraints), self.min_decay)

    def with_values(self, point: Point) -> Model:
        """The expression constraints and the cost that are left when some variables are fixed."""
        written = tuple(c for c in self.constraints if isinstance(c, ExpressionConstraint))
        cost = self.cost if isinstance(self.cost, LargestEntry) else None
        model = Model(cost, written).substituted(as_constants(point))
        return Model(model.cost, tuple(c for c in model.constraints if c._expressions()[0].degree))

    def is_affine_beside(self, fixed: Iterable[Variable]) -> bool:
        constants = as_constants(generic_point(fixed))
        return all(
            F.degree <= 1 or substitute(F, constants).degree <= 1 for F in self.expressions()
        )

    @cached_property
    def multiplying(self) -> list[Variable]:
        """Few variables whose fixing leaves all affine."""
        return self.smallest_part(self.variables, lambda v: -v._count)

    def smallest_part(
        self, fixed: list[Variable], order: Callable[[Variable], int]
    ) -> list[Variable]:
        """What is left of `fixed` when each is freed in turn, as long as all stays affine."""
        for variable in sorted(fixed, key=order):
            rest = [v for v in fixed if v is not variable]
            fixed = rest if self.is_affine_beside(rest) else fixed
        return fixed

    def leaves(self) -> Iterator[Measure]:
        """Each elementary measure in the cost and the constraints, once."""
        bounded = [c.measure for c in self.constraints if isinstance(c, MeasureBound)]
        measures = [*self._cost_list(), *bounded]
        yield from {id(leaf): leaf for m in measures for leaf in m._leaves()}.values()

    @property
    def entries(self) -> int:
        """The number of scalar unknowns."""
        return sum(variable._count for variable in self.variables)

    @property
    def loops(self) -> list[LoopMeasure]:
        return [leaf for leaf in self.leaves() if isinstance(leaf, LoopMeasure)]

    @property
    def norms(self) -> list[LoopMeasure]:
        """The measures that are infinite unless their loop is stable."""
        norms = (loop for loop in self.loops if loop._needs_stability)
        return [norm for norm in norms if norm.system.nstates or not norm.system._has_matrices]

    @property
    def uncertain(self) -> list[Variable]:
        """Its uncertain parameters and unmodelled blocks. Only `driver/robust` takes those."""
        return [variable for variable in self.variables if variable._is_uncertain]

    @property
    def has_black_box(self) -> bool:
        return any(leaf._is_black_box for leaf in self.leaves())

    def rank(self, point: Point) -> tuple[float, float]:
        """The true violation, which is 0 at a feasible point, and the true cost."""
        cost = 0.0 if self.cost is None else self.cost._evaluate(point)
        if not cost < math.inf:
            return math.inf, math.inf
        checks = (constraint._check(point) for constraint in self.constraints)
        return max([0.0, *(max(c.excess, 1e-300) for c in checks if not c.holds)]), cost

    @property
    def is_plain(self) -> bool:
        """Whether the cost and all constraints are expressions, with no measure among them."""
        are_written = all(isinstance(c, ExpressionConstraint) for c in self.constraints)
        return are_written and isinstance(self.cost, LargestEntry | None)

    @property
    def is_algebraic(self) -> bool:
        """Whether it holds only expressions and their eigenvalues: no system, no black box."""
        return all(isinstance(leaf, LargestEntry | LambdaMax) for leaf in self.leaves())

    @property
    def degree(self) -> float:
        degrees = [expression.degree for expression in self.expressions()]
        return max(degrees, default=0) if self.is_algebraic else math.inf


def is_linear(constraint: Constraint) -> bool:
    return isinstance(constraint, ExpressionConstraint) and constraint.expression.degree <= 1


def factors_in(expressions: Iterable[Expression]) -> list[Variable]:
    """The variables that multiply another, or stand in a function."""
    nodes = topological_order(expressions)
    products = (n for n in nodes if n._is_product and all(arg._degree > 0 for arg in n._args))
    return variables_of([*products, *(node for node in nodes if node._is_nonlinear)])


def mentions(expressions: Iterable[Expression], variable: Variable) -> bool:
    return any(found is variable for found in variables_of(expressions))
