"""A rewrite that divides each row by its unit, and tells the compiler those of the variables."""

import copy
from dataclasses import replace

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.rewrites.presolve.units import units_at, units_of_data
from bmilang.compiler.scaling import EXPONENTIALS
from bmilang.language.constraints import Constraint, Equality, ExpressionConstraint
from bmilang.language.expressions.functions import Function
from bmilang.language.expressions.graph import Point, topological_order
from bmilang.language.expressions.nodes import Constant, MatMul, Multiply
from bmilang.numerics.arrays import Array

_FEW_SCALARS = 40


class BalanceUnits(Rewrite):
    """The units come from the data, and from a `start` where they leave a choice.

    If the start `is_solution`, or nearly, they are its own sizes.
    """

    def __init__(self, model: Model, start: Point | None = None, is_solution: bool = False) -> None:
        super().__init__(model)
        self._start, self._is_solution = start or {}, is_solution
        self._factors: dict[int, Array] = {}

    def accepts(self) -> bool:
        """The unit of an exponent is fixed, and a few scalars are searched at all sizes anyway."""
        model = self.original
        if not model.is_plain or model.is_convex or model.degree <= 1:
            return False
        has_equality = any(isinstance(c, Equality) for c in model.constraints)
        has_matrix = any(min(v._dims) > 1 for v in model.variables)
        nodes = topological_order(model.expressions())
        if any(isinstance(node, Function) for node in nodes):
            return has_matrix and not any(isinstance(node, EXPONENTIALS) for node in nodes)
        return has_matrix or has_equality or model.entries > _FEW_SCALARS

    def apply(self) -> Model:
        model = self.original
        units = units_of_data(model, self._start)
        units = units_at(model, self._start, units) if self._is_solution else units
        constraints = tuple(map(self._divided, model.constraints, units.constraints))
        return replace(model, constraints=constraints, units=units.variables)

    def _divided(self, constraint: Constraint, unit: Array) -> Constraint:
        assert isinstance(constraint, ExpressionConstraint)
        F, twin = constraint.expression, copy.copy(constraint)
        if margin := constraint._margin:
            room = np.eye(F._dims[0]) if constraint._is_matrix else np.ones(F._dims)
            F, twin._margin = F + margin * room.reshape(F.shape), None
        unit = unit[:, None] * unit if constraint._is_matrix and F.size == 1 else unit
        if unit.ndim == 1:
            R = Constant(np.diag(1 / unit))
            twin.expression = MatMul(MatMul(R, F, F.shape), R, F.shape)
            self._factors[constraint._key] = 1 / unit[:, None] / unit
        else:
            self._factors[constraint._key] = (1 / unit).reshape(F.shape)
            twin.expression = Multiply(Constant(self._factors[constraint._key]), F, F.shape)
        return twin

    def invert(self, answer: Answer) -> Answer:
        duals = {key: Z * self._factors.get(key, 1.0) for key, Z in answer.duals.items()}
        return replace(answer, duals={k: Z if np.ndim(Z) else float(Z) for k, Z in duals.items()})
