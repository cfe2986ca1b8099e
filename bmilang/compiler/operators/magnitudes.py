"""The summed size of the terms in a slope. Only against that can a slope be called zero."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.space import Space
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import Function
from bmilang.language.expressions.graph import evaluate_with_magnitude, topological_order
from bmilang.language.expressions.nodes import Constant, Inverse, LinearMap, Scale
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Vector, dense, transposed


def without_signs(affine: Expression) -> Expression:
    """The expression whose coefficients are the summed sizes of the terms in this one's."""
    twins: dict[int, Expression] = {}
    for node in topological_order([affine]):
        if isinstance(node, Variable):
            twin: Expression = node
        elif isinstance(node, Constant):
            twin = Constant(abs(node.data))
        elif isinstance(node, Function | Inverse) and not node.variables():
            twin = Constant(evaluate_with_magnitude(node, {})[1])
        else:
            twin = _unsigned(node)
            twin._args = tuple(twins[id(arg)] for arg in node._args)
        twins[id(node)] = twin
    return twins[id(affine)]


def change_along(affine: Expression, space: Space, d: Vector) -> tuple[Array, Array]:
    """The change for a step d in all entries of the variables, and the summed size of its terms."""
    signed, unsigned = (Operator.of(F, space) for F in (affine, without_signs(affine)))
    return signed.derivative(0 * d, d), abs(unsigned.derivative(0 * d, abs(d)))


def affine_operands(expressions: Sequence[Expression]) -> Iterator[tuple[Expression, Expression]]:
    """Each nonlinear node with each of its affine operands."""
    for node in topological_order(expressions):
        is_product = node._is_product and all(arg.degree for arg in node._args)
        if is_product or isinstance(node, Function | Inverse):
            yield from ((node, X) for X in node._args if X.degree == 1)


def adjoint_sizes(F: Expression, tape: Tape, x: Array, Z: Array) -> tuple[Array, Vector]:
    """For each point of a stack: the size of the terms in the gradient of ⟨Z, F⟩, and in its value.

    The latter is what the value changes by, to first order, if each variable and each nonlinear
    function changes by its own size.
    """
    space, schedule = tape.space, tape.schedule(root := tape.record(F))
    values = tape.run(schedule, x)
    gradient, total = np.zeros((len(x), space.entry_count)), np.zeros(len(x))
    cotangents = {root: np.broadcast_to(abs(Z), (len(x), *Z.shape))}
    for slot in reversed(schedule):
        (node, args), G = tape.steps[slot], cotangents.pop(slot)
        if isinstance(node, Variable | Function | Inverse):
            total += (G * abs(dense(values[slot]))).sum(axis=(-2, -1))
        if isinstance(node, Variable):
            own = np.triu(G + transposed(G)) if node._is_skew else G
            gradient[:, space.windows[node]] = abs(node._unpack_adjoint(own))
        for index, arg in enumerate(args):
            if arg not in tape.steps:
                continue
            if isinstance(node, Function):
                size = abs(node._backward(index, G, [values[arg]]))
            elif isinstance(node, Inverse):
                size = transposed(abs(values[slot])) @ G @ transposed(abs(values[slot]))
            else:
                inputs = [abs(values[other]) for other in args] if node._is_product else []
                size = _unsigned(node)._backward(index, G, inputs)
            cotangents[arg] = cotangents.get(arg, 0.0) + size
    if space.basis is not None:
        gradient = (abs(space.basis).T @ gradient.T).T
    return gradient * space.scale, total


def _unsigned(node: Expression) -> Expression:
    twin = copy.copy(node)
    if isinstance(twin, Scale):
        twin.factor = abs(twin.factor)
    elif isinstance(twin, LinearMap):
        twin.S = abs(twin.S)
    return twin
