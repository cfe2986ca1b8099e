"""One matrix variable for the gain that `Plant.close` builds, where the user's own will not do.

With D22, the loop is linear in K (I - D22 K)⁻¹ and not in K. And a scalar DK is no matrix.
"""

from typing import NamedTuple

import numpy as np

from bmilang.compiler.model import Model
from bmilang.language.expressions import nodes
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point, evaluate, generic_point, topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, dense

# Beside this gain, the I in I - D22 K is lost in rounding, whatever the units.
_HUGE = 2.0**400


class Stacked(NamedTuple):
    """`numbers` counts the entries of the `variables` from 1, and puts each in its place in K."""

    model: Model
    gain: Variable
    D22: Array
    variables: list[Variable]
    numbers: Array

    def original_point(self, point: Point) -> Point:
        G = point[self.gain]
        K = np.linalg.solve(np.eye(len(G)) + G @ self.D22, G)
        entries = np.zeros(self.numbers.max() + 1)
        entries[self.numbers] = K
        return {**point, **_point(self.variables, entries[1:])}


def stacked(model: Model) -> Stacked | None:
    """None unless all loops have the same gain, made of free entries that stand nowhere else."""
    gains = [n for n in topological_order(model.expressions()) if isinstance(n, nodes.Gain)]
    gains = [node for node in gains if node.degree > 0]
    if not gains:
        return None
    K, variables, divisor = gains[0]._args[0], gains[0].variables(), None
    if isinstance(K, nodes.MatMul) and isinstance(K._args[1], nodes.Inverse):
        K, divisor = K._args[0], K._args[1]._args[0]
    is_free = all(v.bounds is None for v in variables) and set(K.variables()) == set(variables)
    if not is_free or K.degree != 1 or (divisor is None and all(v.ndim for v in variables)):
        return None
    counted = np.arange(1.0, 1 + sum(v._count for v in variables))
    numbers, sample = _value(K, _point(variables, counted)), generic_point(model.variables)
    if not np.array_equal(np.sort(numbers[numbers != 0]), counted):
        return None
    numbers, is_used = numbers.astype(int), numbers != 0
    D22 = np.zeros(numbers.shape[::-1])
    if divisor is not None:
        for i, j in enumerate(is_used.argmax(axis=1)):
            M = _value(divisor, _point(variables, _HUGE * (counted == numbers[i, j])))
            D22[:, i] = (np.eye(len(M)) - M)[:, j] / _HUGE
    entries = np.concatenate([[0.0], *(v._pack(sample[v]) for v in variables)])[numbers]
    expected = entries @ np.linalg.inv(np.eye(len(D22)) - D22 @ entries)
    keeps_zeros = not (1.0 * is_used @ abs(D22) @ is_used)[~is_used].any()
    values = (_value(node, sample) for node in gains)
    if not keeps_zeros or not all(_is_same(value, expected) for value in values):
        return None
    gain = Variable(K._dims, name="K", pattern=None if is_used.all() else is_used)
    new = model.substituted(dict.fromkeys(gains, gain))
    is_elsewhere = not set(variables).isdisjoint(new.variables)
    return None if is_elsewhere else Stacked(new, gain, D22, variables, numbers)


def _is_same(M: Array, expected: Array) -> bool:
    return M.shape == expected.shape and np.allclose(M, expected, rtol=1e-11, atol=0.0)


def _point(variables: list[Variable], entries: Array) -> Point:
    parts = np.split(entries, np.cumsum([v._count for v in variables])[:-1])
    return {v: v._unpack(part) for v, part in zip(variables, parts, strict=True)}


def _value(expression: Expression, point: Point) -> Array:
    return dense(evaluate(expression, point))
