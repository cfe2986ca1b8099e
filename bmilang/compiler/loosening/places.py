"""Where a definite matrix stands in an inequality, found from the factors that multiply it.

In he(P A), as in A'PA - P, a Lyapunov matrix has a factor L that does not change with the other
variables. Subtracting t L P L' from the inequality then shifts a decay rate by t.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.compiler.operators.factored import Factors, ratio
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.program import Block, Program
from bmilang.language.constraints import MatrixInequality
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import evaluate, topological_order
from bmilang.language.expressions.nodes import Add, Constant, Inverse, MatMul, Scale, Transpose
from bmilang.numerics.arrays import Array, Vector, dense


class Cone(NamedTuple):
    """`matrix` is semidefinite wherever the linear constraints hold. It stands where `node` does.

    On the `null` space of a descriptor system's E'P, which is always zero, P'P stands in for it.
    """

    node: Expression
    matrix: Expression
    null: Array | None = None


class Place(NamedTuple):
    """The node enters as L dX R', or if it `is_flipped` as L dX' R'."""

    cone: Cone
    L: Array
    is_flipped: bool

    @property
    def rows(self) -> Array:
        return np.count_nonzero(self.L, axis=1) > 0

    @property
    def term(self) -> Expression:
        X, M, null = self.cone
        if null is not None:
            N = Constant(null @ null.T)
            M = M + (X.T @ N @ X if self.is_flipped else X @ N @ X.T)
        return Constant(self.L) @ M @ Constant(self.L.T)


def cones_of(program: Program, x: Vector) -> list[Cone]:
    """Whole sides of linear inequalities first, then the variables in them, then their inverses."""
    sides, variables = dict[Expression, Cone](), dict[Expression, Cone]()
    linear = (b for b in program.blocks if b.is_matrix and b.operator.degree <= 1)
    for block in linear:
        F, inside = block.operator, block.operator.expression.variables()
        side = _larger_side(block)
        if side is not None and not side._is_variable:
            sides.setdefault(side, Cone(side, side))
        for X in inside:
            if X.symmetric and any(map(_is_negative_square, F.factored(x, X) or ())):
                variables[X] = Cone(X, X)
            elif side is not None and len(inside) == 1 and X._dims == side._dims:
                # As E'P stands for the P of a descriptor system.
                null = scipy.linalg.null_space(dense(evaluate(side, program.space.point(x))))
                variables.setdefault(X, Cone(X, side, null if null.size else None))
    nodes = topological_order(program.model.expressions())
    inverses = (n for n in nodes if isinstance(n, Inverse) and n._args[0] in sides | variables)
    return [*sides.values(), *variables.values(), *(Cone(node, node) for node in inverses)]


def _larger_side(block: Block) -> Expression | None:
    """X, if the block says no more than constant ⪯ X."""
    node, sign = block.operator.expression, 1.0
    while True:
        parts = [arg for arg in node._args if arg._degree > 0]
        is_congruence = isinstance(node, MatMul) and all(
            _is_positive_diagonal(arg) for arg in node._args if arg._degree <= 0
        )
        if len(parts) != 1 or not (isinstance(node, Add | Scale | Transpose) or is_congruence):
            break
        if is_congruence and sign < 0:
            break
        node, sign = parts[0], sign * node.factor if isinstance(node, Scale) else sign
    is_inequality = isinstance(block.constraint, MatrixInequality)
    return node if sign < 0 and is_inequality and node._dims == block.operator.shape else None


def _is_positive_diagonal(node: Expression) -> bool:
    return isinstance(node, Constant) and np.array_equal(node.data > 0, np.eye(node._dims[0]))


def _is_negative_square(term: Factors) -> bool:
    L, R = term[:2]
    return ratio(R, L) < 0 and (np.count_nonzero(L, axis=0) == 1).all()


def places_in(F: Operator, cones: Sequence[Cone], samples: Array) -> Iterator[Place]:
    """`samples` are two generic points. A variable counts only where no side that holds it does."""
    nodes, taken = set(topological_order([F.expression])), set[Expression]()
    for cone in (cone for cone in cones if cone.node in nodes and cone.node not in taken):
        here, there = (F.factored(x, cone.node) or [] for x in samples)
        others = [M for term in there for M in term[:2]]
        found: list[Place] = []
        for term in here:
            sides = [Place(cone, term.L, False), Place(cone, term.R, True)]
            constant = [side for side in sides if any(ratio(side.L, M) for M in others)]
            place = min(constant, key=lambda side: np.count_nonzero(side.L), default=None)
            if place is not None and not any(ratio(place.L, known.L) for known in found):
                found.append(place)
                taken.update(cone.node.variables())
        yield from found
