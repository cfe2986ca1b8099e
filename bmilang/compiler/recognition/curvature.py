"""Which way a model presses on each part of its expressions, and so whether it is convex.

An entry is pressed down if the model gains from its being smaller, and up if larger; an equality
presses both ways. A convex atom that is only pressed down may be replaced by any upper bound.
"""

from collections.abc import Iterator

import numpy as np

from bmilang.compiler.model import Model
from bmilang.language.constraints import (
    Equality,
    ExpressionConstraint,
    Inequality,
    MatrixInequality,
)
from bmilang.language.expressions import nodes
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.atom import CONVEX, Atom, Rule
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import Function, Largest, Reciprocal
from bmilang.language.expressions.graph import evaluate, generic_point, topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, dense

# A pressure is a stack of two masks: the entries that are pressed down, and those pressed up.
_DOWN, _UP, _BOTH = (np.reshape(masks, (2, 1, 1)) for masks in ([1.0, 0], [0, 1.0], [1.0, 1]))
_SQUARE, _RECIPROCAL = Rule(CONVEX, "sizes"), Rule(CONVEX, "falling")
_SELECTIONS = nodes.Add | nodes.Transpose | nodes.Slice | nodes.Block


class Curvature:
    """For a model of expressions alone. `favoured` holds the atoms pressed only the right way."""

    def __init__(self, model: Model) -> None:
        self.favoured: set[Expression] = set()
        self.is_convex = True
        order = topological_order(model.expressions())
        self.signs = signs(order)
        pressures: dict[Expression, Array] = {}
        pending = list(self._roots(model))
        for node in reversed(order):
            for target, pressure in pending:
                whole = np.broadcast_to(pressure, (2, *target._dims))
                pressures[target] = np.maximum(pressures.get(target, 0.0), whole > 0)
            pressure = pressures.pop(node, np.zeros(0))
            pending = list(self._passed_on(node, pressure)) if pressure.any() else []

    def _roots(self, model: Model) -> Iterator[tuple[Expression, Array]]:
        yield from ((F, _DOWN) for F in ([] if model.cost is None else model.cost._expressions()))
        for c in model.constraints:
            assert isinstance(c, ExpressionConstraint)
            F = c.expression
            yield (
                F,
                _BOTH if isinstance(c, Equality) else _on_diagonal(F) if c._is_matrix else _DOWN,
            )

    def _passed_on(self, node: Expression, pressure: Array) -> Iterator[tuple[Expression, Array]]:
        if node._degree <= 1 and not isinstance(node, Atom):
            return
        rule, operands = self._rule(node)
        if rule is not None and not pressure[int(rule.curvature == CONVEX)].any():
            self.favoured.add(node)
            yield from ((X, self._through(rule, X)[:: rule.curvature]) for X in operands)
        elif isinstance(node, Atom):
            self.is_convex &= node._degree <= 1
            yield node.formula, _BOTH
        elif isinstance(node, Function | nodes.Inverse) or _is_true_product(node):
            self.is_convex = False
            yield from self._nonlinear(node, pressure)
        else:
            yield from _linear(node, pressure)

    def _rule(self, node: Expression) -> tuple[Rule | None, tuple[Expression, ...]]:
        if isinstance(node, Atom) and node._degree > 0:
            return node.rule, node.operands
        if _is_square(node):
            return _SQUARE, node._args[1:]
        if _is_reciprocal(node) and self.signs[node._args[0]] > 0:
            return _RECIPROCAL, node._args
        return None, ()

    def _through(self, rule: Rule, X: Expression) -> Array:
        """The pressure on an operand of a function that is pressed down."""
        if rule.grows == "sizes":
            return {1: _DOWN, -1: _UP, 0: _BOTH}[self.signs[X]]
        if rule.grows == "diagonal":
            return _on_diagonal(X)
        return {"entries": _DOWN, "falling": _UP, "no": _BOTH}[rule.grows]

    def _nonlinear(self, node: Expression, pressure: Array) -> Iterator[tuple[Expression, Array]]:
        """A factor whose sign is known passes the pressure on to the other."""
        for index, arg in enumerate(node._args):
            sign = self.signs[node._args[1 - index]] if node._is_product else 0
            ones = [np.ones(a._dims) for a in node._args]
            yield arg, node._backward(index, pressure[::sign], ones) if sign else _BOTH


def is_convex_everywhere(F: Expression, is_matrix: bool) -> bool:
    """Whether its largest entry or eigenvalue is convex, and has no domain to leave."""
    atoms = (node for node in topological_order([F]) if isinstance(node, Atom) and node._degree > 0)
    below_zero = (MatrixInequality if is_matrix else Inequality)(F, as_expression(0.0))
    is_convex = Curvature(Model(None, (below_zero,))).is_convex
    return is_convex and all(atom.rule.domain is None for atom in atoms)


def _on_diagonal(X: Expression) -> Array:
    return np.array([np.ones(X._dims), 1 - np.eye(X._dims[0])])


def _is_reciprocal(node: Expression) -> bool:
    return isinstance(node, Reciprocal) or (isinstance(node, nodes.Inverse) and node.size == 1)


def _is_true_product(node: Expression) -> bool:
    return node._is_product and all(arg._degree > 0 for arg in node._args)


def _is_square(node: Expression) -> bool:
    if not node._is_product:
        return False
    left, right = node._args
    is_dot = node.size == 1 and type(left) is nodes.Transpose and left._args[0] is right
    return left is right if isinstance(node, nodes.Multiply) else is_dot


def _constant(node: Expression) -> Array:
    return dense(evaluate(node, generic_point(node.variables())))


def _linear(node: Expression, pressure: Array) -> Iterator[tuple[Expression, Array]]:
    """Positive coefficients keep the direction, and negative ones turn it."""
    for index, arg in ((k, arg) for k, arg in enumerate(node._args) if arg._degree > 0):
        if isinstance(node, _SELECTIONS):
            yield arg, node._backward(index, pressure, ())
        elif isinstance(node, nodes.Scale):
            yield arg, pressure[:: 1 if node.factor > 0 else -1]
        elif isinstance(node, nodes.LinearMap):
            for sign in (1, -1):
                S = (sign * node.S > 0).astype(float)
                yield arg, (S.T @ pressure[::sign].reshape(2, -1).T).T.reshape(2, *arg._dims)
        else:
            other = _constant(node._args[1 - index])
            for sign in (1, -1):
                yield arg, node._backward(index, pressure[::sign], [1.0 * (sign * other > 0)] * 2)


def signs(order: list[Expression]) -> dict[Expression, int]:
    """1 for a node that is never negative, -1 for one that is never positive, and otherwise 0."""
    found: dict[Expression, int] = {}
    for node in order:
        own = [found[arg] for arg in node._args if arg._degree >= 0]
        common = own[0] if len(set(own)) == 1 else 0
        if isinstance(node, Variable):
            found[node] = 0 if node._is_skew else _sign(node._low, node._high)
        elif isinstance(node, nodes.Constant):
            found[node] = _sign(node.data, node.data)
        elif isinstance(node, Atom):
            found[node] = 1 if node.rule.is_nonnegative else _sign_of_largest(node, found)
        elif _is_square(node):
            found[node] = 1
        elif isinstance(node, nodes.Scale):
            found[node] = common * int(np.sign(node.factor))
        elif isinstance(node, nodes.LinearMap):
            found[node] = common * _sign(node.S, node.S)
        elif node._is_product:
            found[node] = int(np.prod(own))
        else:
            is_kept = isinstance(node, _SELECTIONS) or _is_reciprocal(node)
            found[node] = common if is_kept else 0
    return found


def _sign_of_largest(atom: Atom, found: dict[Expression, int]) -> int:
    """Only a sign that every upper bound shares counts, since such a bound may take its place."""
    return int(isinstance(atom.formula, Largest) and found[atom.operands[0]] > 0)


def _sign(low: Array, high: Array) -> int:
    return 1 if not (low < 0).sum() else -1 if not (high > 0).sum() else 0
