"""Small models, as SymPy objects."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bmilang.errors import ModelError, TooLargeError
from bmilang.language.constraints import Constraint, Equality, MatrixInequality
from bmilang.language.expressions import functions, graph, nodes
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.atom import Atom
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry, Maximum, Measure, Sum, Weighted
from bmilang.language.measures.lambda_max import LambdaMax
from bmilang.language.objectives import Objective
from bmilang.numerics.arrays import dense

_MOST_SYMBOLS = 200
_MOST_ENTRIES = 2500


class SymbolicProblem(NamedTuple):
    """`sense` is "minimize" or "maximize"; for feasibility it and `objective` are None."""

    sense: str | None
    objective: Any
    constraints: list[Any]


def to_sympy(x: Any) -> Any:
    """Write a small expression, constraint or problem in SymPy.

    A scalar variable becomes the symbol of its name, and an entry of a matrix ``K_0_1``. The matrix
    inequality ``X << Y`` becomes ``lambda_max(X - Y) <= 0``, with the matrix in ``.lhs.args[0]``.
    A problem becomes a named tuple ``(sense, objective, constraints)``, in which the bounds of the
    variables follow the constraints. The limits are 200 symbols and 2,500 entries in a matrix.

    Parameters
    ----------
    x : Expression, Constraint or Problem

    Returns
    -------
    SymPy object or named tuple

    Examples
    --------
    >>> x, y = bl.Variable(name="x"), bl.Variable(name="y")
    >>> bl.to_sympy((x + y) * y <= 1)
    x*y + y**2 <= 1
    """
    if hasattr(x, "objective") and hasattr(x, "constraints"):
        writer = _Writer(x._written.variables)
        goal = x.objective
        constraints = [*map(writer.constraint, x._written.constraints), *writer.bounds()]
        if goal is None:
            return SymbolicProblem(None, None, constraints)
        sense = type(goal).__name__.lower()
        return SymbolicProblem(sense, writer.side(goal.expression), constraints)
    x = x.expression if isinstance(x, Objective) else x
    if isinstance(x, Constraint):
        return _Writer(graph.variables_of(x._expressions())).constraint(x)
    x = x if isinstance(x, Measure) else as_expression(x)
    return _Writer(x.variables()).side(x)


class _Writer:
    def __init__(self, variables: list[Variable]) -> None:
        import sympy

        self.sympy = sympy
        _limit(sum(variable._count for variable in variables), _MOST_SYMBOLS, "unknowns")
        names = [variable.name for variable in variables]
        self.symbols: dict[Variable, list[Any]] = {}
        for k, variable in enumerate(variables):
            earlier = names[:k].count(variable.name)
            name = f"{variable.name}#{earlier + 1}" if earlier else variable.name
            places = zip(variable._rows, variable._columns, strict=True)
            self.symbols[variable] = [
                sympy.Symbol("_".join(map(str, (name, *place[: variable.ndim]))))
                for place in places
            ]

    def side(self, item: Any) -> Any:
        if not isinstance(item, Expression):
            return self.measure(item)
        M = self.matrix(item)
        return M if item.shape else M[0, 0]

    def measure(self, measure: Any) -> Any:
        parts = [self.measure(part) for part in getattr(measure, "_parts", ())]
        match measure:
            case LargestEntry():
                return self.sympy.Max(*self.matrix(measure.expression))
            case LambdaMax():
                return self.lambda_max(measure.expression)
            case Maximum():
                return self.sympy.Max(*parts)
            case Sum():
                return self.sympy.Add(*parts)
            case Weighted():
                return self.number(measure.weight) * parts[0] ** self.number(measure.exponent)
        raise ModelError(f"{measure!r:.60} has no formula; convert the system's matrices instead.")

    def lambda_max(self, X: Expression) -> Any:
        function = self.sympy.Function("lambda_max", real=True)
        return function(self.sympy.ImmutableMatrix(self.matrix(X)))

    def constraint(self, constraint: Any) -> Any:
        below = self.sympy.Lt if constraint._strict and not constraint._margin else self.sympy.Le
        relation = self.sympy.Eq if isinstance(constraint, Equality) else below
        margin = self.number(constraint._margin or 0.0)
        if isinstance(constraint, MatrixInequality):
            return relation(self.lambda_max(constraint.expression), -margin)
        left, right = constraint._left, constraint._right
        if getattr(left, "shape", ()) or right.shape:
            excess = self.matrix(constraint._expressions()[0])
            return self.sympy.And(*(relation(entry, -margin) for entry in excess))
        return relation(self.side(left), self.side(right) - margin)

    def bounds(self) -> list[Any]:
        return [
            relation(symbol, self.number(limit))
            for variable, symbols in self.symbols.items()
            for symbol, *limits in zip(symbols, variable._low, variable._high, strict=True)
            for relation, limit in zip((self.sympy.Ge, self.sympy.Le), limits, strict=True)
            if np.isfinite(limit)
        ]

    def number(self, value: float) -> Any:
        exact = float(value).is_integer() and abs(value) < 2**53
        return self.sympy.Integer(int(value)) if exact else self.sympy.Float(float(value))

    def matrix(self, expression: Expression) -> Any:
        order = graph.topological_order([expression])
        _limit(max(node.size for node in order), _MOST_ENTRIES, "entries in one matrix")
        values: dict[int, Any] = {}
        for node in order:
            values[id(node)] = self._node(node, [values[id(arg)] for arg in node._args])
        return values[id(expression)].expand()

    def _entrywise(self, node: functions.Entrywise) -> Any:
        if isinstance(node, functions.Power):
            return lambda entry: entry ** self.number(node.exponent)
        if isinstance(node, functions.Reciprocal):
            return lambda entry: 1 / entry
        if isinstance(node, functions.Entropy):
            return lambda entry: -entry * self.sympy.log(entry)
        names = {
            functions.Absolute: "Abs",
            functions.Exponential: "exp",
            functions.Logarithm: "log",
        }
        return getattr(self.sympy, names[type(node)])

    def _node(self, node: Expression, args: list[Any]) -> Any:
        M = self.sympy.zeros(*node._dims)
        match node:
            case Variable():
                for i, j, symbol in zip(node._rows, node._columns, self.symbols[node], strict=True):
                    M[i, j] = symbol
                    if node.symmetric or node._is_skew:
                        M[j, i] = -symbol if node._is_skew else symbol
            case nodes.Constant():
                M = self.sympy.Matrix(*node._dims, list(map(self.number, dense(node.data).flat)))
            case Atom():
                M = args[0]
            case functions.Entrywise():
                M = args[0].applyfunc(self._entrywise(node))
            case functions.Determinant():
                M[0] = args[0].det()
            case nodes.Add():
                M = sum(args, M)
            case nodes.Scale():
                M = self.number(node.factor) * args[0]
            case nodes.Transpose():
                M = args[0].T
            case nodes.MatMul():
                M = args[0] * args[1]
            case nodes.Multiply(by_scalar=True):
                M = args[0][0] * args[1]
            case nodes.Multiply():
                M = args[0].multiply_elementwise(args[1])
            case nodes.Inverse():
                M = args[0].inv(method="ADJ")
            case nodes.Slice():
                M = args[0][node.rows, node.columns]
            case nodes.Block():
                for (rows, columns), block in zip(node.windows, args, strict=True):
                    if len(block):
                        M[rows, columns] = block
            case nodes.LinearMap():
                S = scipy.sparse.coo_array(node.S)
                for row, column, weight in zip(S.row, S.col, S.data, strict=True):
                    M[int(row)] += self.number(weight) * args[0][int(column)]
            case _:
                raise ModelError(f"{node!s:.60} has no form in SymPy.")
        return M


def _limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise TooLargeError(
            f"to_sympy is for small models: this one has {count:,} {what}, and the limit is "
            f"{most:,}. Use problem.canonical() for the numbers, or problem.structure()."
        )
