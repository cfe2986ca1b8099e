"""Walking and evaluating expression graphs, without recursion."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bmilang.numerics.arrays import Array, Matrix, dense, is_sparse

if TYPE_CHECKING:
    from bmilang.language.expressions.expression import Expression
    from bmilang.language.expressions.variable import Variable

Point = Mapping["Variable", Array]
"""A value for each variable, as a matrix."""
# An entry this small beside the terms that made it has cancelled.
CANCELLED = 1e-12


def topological_order(
    roots: Iterable[Expression], is_done: Callable[[Expression], bool] | None = None
) -> list[Expression]:
    """List each node once, after its arguments. The walk does not enter a node that is done."""
    order: list[Expression] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif id(node) not in seen and not (is_done and is_done(node)):
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node._args))
    return order


def variables_of(roots: Iterable[Expression]) -> list[Variable]:
    found = cast("list[Variable]", [n for n in topological_order(roots) if n._is_variable])
    return sorted(found, key=lambda variable: variable._serial)


def node_values(order: Sequence[Expression], point: Point) -> dict[int, Matrix]:
    values: dict[int, Matrix] = {}
    for node in order:
        if node._is_variable:
            values[id(node)] = point[node]  # type: ignore[index]
        else:
            values[id(node)] = node._forward(*(values[id(arg)] for arg in node._args))
    return values


@np.errstate(all="ignore")
def evaluate(expression: Expression, point: Point) -> Matrix:
    return node_values(topological_order([expression]), point)[id(expression)]


@np.errstate(all="ignore")
def evaluate_with_magnitude(expression: Expression, point: Point) -> tuple[Array, Array]:
    """Return the value, and for each entry the summed size of the terms that made it."""
    order = topological_order([expression])
    values = node_values(order, point)
    sizes: dict[int, Matrix] = {}
    for node in order:
        if node._is_variable or node._is_nonlinear:
            sizes[id(node)] = abs(values[id(node)])
        else:
            sizes[id(node)] = node._magnitude(*(sizes[id(arg)] for arg in node._args))
    return dense(values[id(expression)]), dense(sizes[id(expression)])


def shaped(expression: Expression, value: Matrix) -> Any:
    """Give a matrix the shape that the user sees: a float, a vector or a matrix."""
    if is_sparse(value) and expression.ndim == 2 and expression.size > 1_000_000:
        return value
    value = dense(value)
    return (
        np.array(value).reshape(expression.shape) if expression.shape else value[0, 0].item() + 0.0
    )


def current_point(variables: Iterable[Variable]) -> Point | None:
    point = {variable: variable.value for variable in variables}
    if any(value is None for value in point.values()):
        return None
    return {variable: variable._matrix(value) for variable, value in point.items()}


def current_value(expression: Expression) -> Any:
    point = current_point(variables_of([expression]))
    return None if point is None else shaped(expression, evaluate(expression, point))


def generic_point(variables: Iterable[Variable], seed: int = 0) -> Point:
    """A point at which a polynomial identity holds only if it holds everywhere."""
    rng = np.random.default_rng(seed)
    return {v: v._unpack(rng.uniform(0.5, 1.5, v._count)) for v in variables}


def vanishes(expression: Expression) -> bool:
    """Whether it is zero at all values of its variables, if only by cancellation."""
    value, terms = evaluate_with_magnitude(expression, generic_point(variables_of([expression])))
    return bool((abs(value) <= CANCELLED * terms).all())


class Substitution:
    """Copies expressions with others in place of some nodes. What they share stays shared."""

    def __init__(self, replacements: Mapping[Any, Expression]) -> None:
        self._copies = {id(old): new for old, new in replacements.items()}
        # An id stands for its node only while that is alive.
        self._originals: list[Any] = list(replacements)
        self._met: set[int] = set()

    def add(self, old: Expression, new: Expression) -> None:
        """One more replacement, for a node that no call has met yet."""
        self._copies[id(old)] = new
        self._originals.append(old)

    def __call__(self, expression: Expression) -> Expression:
        copies, met = self._copies, self._met
        self._originals.append(expression)
        for node in topological_order([expression], lambda n: id(n) in copies or id(n) in met):
            met.add(id(node))
            if any(id(arg) in copies for arg in node._args):
                copies[id(node)] = _with_args(node, [copies.get(id(a), a) for a in node._args])
        return copies.get(id(expression), expression)


def _with_args(node: Expression, args: Sequence[Expression]) -> Expression:
    twin, degrees = copy.copy(node), [arg._degree for arg in args]
    twin._args, twin._display = tuple(args), None
    if node._is_product:
        twin._degree = -np.inf if -np.inf in degrees else sum(degrees)
    elif node._is_nonlinear:
        twin._degree = np.inf if degrees[0] > 0 else 0
    elif node._degree >= 0:
        twin._degree = max(degrees)
    return twin


def substitute(expression: Expression, replacements: Mapping[Any, Expression]) -> Expression:
    """A copy of the expression with other expressions in place of some variables."""
    return Substitution(replacements)(expression)


def with_values(expression: Expression, point: Point) -> Expression:
    """A copy of the expression with some variables fixed."""
    return substitute(expression, as_constants(point))


def as_constants(point: Point) -> dict[Variable, Expression]:
    return {v: v._fixed_at(value) for v, value in point.items()}
