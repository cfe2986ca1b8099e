"""A rewrite that states a volume as an LMI, so that a change of variables can follow.

For X ⪰ 0 of size n, tⁿ ≤ det X just if some lower triangular L has [X, L; L', diag L] ⪰ 0, and t is
at most the geometric mean of its diagonal. The least det P is the largest det P⁻¹.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.definite import assumed_definite
from bmilang.compiler.rewrites.chain import Answer, Rewrite
from bmilang.compiler.rewrites.change_variables.rewrite import ChangeVariables
from bmilang.language.atoms.blocks import bmat
from bmilang.language.atoms.cones import geometric_mean
from bmilang.language.atoms.matrix import diag
from bmilang.language.constraints import MatrixInequality
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import LogDeterminant
from bmilang.language.expressions.graph import (
    evaluate,
    generic_point,
    substitute,
    topological_order,
)
from bmilang.language.expressions.nodes import Inverse
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry
from bmilang.numerics.arrays import dense


class _Volume(NamedTuple):
    """The cost is offset - weight · log det X. If X is an inverse, it is that of `inverted`."""

    X: Expression
    weight: float
    offset: float
    inverted: tuple[Variable, ...] = ()


class BoundVolume(Rewrite):
    """It applies only where a change of variables then leaves an LMI."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._found: tuple[_Volume, Model] | None = None
        is_open = model.is_plain and model.cost is not None and not model.is_convex
        if is_open and (volume := _volume(model.expressions()[0])):
            change = ChangeVariables(restated := self._restated(volume.X))
            if change.accepts() and change.apply().degree <= 1:
                self._found = volume, restated

    def _restated(self, X: Expression) -> Model:
        L = Variable(X._dims, name="L", pattern=np.tri(X._dims[0]))
        root, cones = geometric_mean(diag(L))
        factor = MatrixInequality(as_expression(0.0), bmat([[X, L], [L.T, diag(diag(L))]]))
        constraints = (*self.original.constraints, factor, *cones)
        return replace(self.original, cost=LargestEntry(-root), constraints=constraints)

    def accepts(self) -> bool:
        return self._found is not None

    def apply(self) -> Model:
        assert self._found is not None
        return self._found[1]

    def invert(self, answer: Answer) -> Answer:
        point = {v: answer.point[v] for v in self.original.variables}
        return replace(answer, point=point, duals={}, alternatives=())

    def original_cost(self, cost: float) -> float:
        assert self._found is not None
        X, weight, offset, _ = self._found[0]
        if math.isinf(cost):
            return cost
        return offset - weight * X._dims[0] * math.log(max(-cost, math.ulp(0.0)))

    def assumptions(self) -> tuple[str, ...]:
        assert self._found is not None
        return assumed_definite(self.original, self._found[0].inverted)


def _volume(cost: Expression) -> _Volume | None:
    """If the cost is an affine function of one log det, and of nothing else."""
    found = [node for node in topological_order([cost]) if isinstance(node, LogDeterminant)]
    if len(found) != 1 or cost.size > 1:
        return None
    M, level = found[0]._args[0], Variable()
    line = substitute(cost, {found[0]: level})
    if line.degree != 1 or len(line.variables()) > 1:
        return None
    offset, at_one = (dense(evaluate(line, {level: np.full((1, 1), t)})).item() for t in (0.0, 1.0))
    if (slope := at_one - offset) < 0:
        return _Volume(M, -slope, offset)
    point = generic_point(M.variables())
    P = next(iter(point), None)
    if P is None or len(point) > 1 or not P.symmetric or not slope:
        return None
    if (factor := ratio(dense(evaluate(M, point)), point[P])) <= 0:
        return None
    return _Volume(Inverse(P, f"{P.name} is singular") / factor, slope, offset, (P,))
