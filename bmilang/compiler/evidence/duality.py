"""Multipliers as evidence: a dual point bounds the cost; a Farkas certificate leaves no point.

Both add up their Lagrangian from the expressions of a linear model, and put it to the tests of
`numerics/sdp/certificates.py`. The margin that a solver gives a strict inequality plays no part.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.space import Space
from bmilang.language.constraints import Equality, ExpressionConstraint
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import node_values, topological_order
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Vector, dense
from bmilang.numerics.sdp.certificates import (
    BOUNDING,
    REFUTING,
    Lagrangian,
    entry_sizes,
    have_clear_ranks,
    is_semidefinite,
)

# A bound below this share of the terms that cancel in it is zero. Gaps are then relative to the
# same share of the cost's natural size.
ZERO_COST = 1e-6


class Multiplier(NamedTuple):
    """The term ⟨Z, F + margin⟩ of a Lagrangian. The margin is the user's own."""

    F: Expression
    Z: Array
    is_matrix: bool = False
    is_equality: bool = False
    is_strict: bool = False
    margin: float = 0.0

    @classmethod
    def of(cls, constraint: ExpressionConstraint, Z: Array) -> Multiplier:
        kind = constraint._is_matrix, isinstance(constraint, Equality), constraint._strict
        return cls(constraint.expression, Z, *kind, constraint._margin or 0.0)

    @property
    def is_in_cone(self) -> bool:
        if self.is_matrix:
            return is_semidefinite(self.Z)
        return self.is_equality or bool((self.Z >= 0).all())


@dataclass(frozen=True, eq=False)
class DualPoint(LowerBound):
    """`space` holds the linear equalities that have no multiplier, and the variables' bounds.

    What is left of the residual is charged at the size of `x`, the point that it is to prove.
    `natural_size` is that of the cost, for where it has no size at `x`.
    """

    space: Space
    cost: Expression | None
    multipliers: Sequence[Multiplier]
    x: Vector
    natural_size: float = 0.0

    def check(self) -> float:
        if not _are_admissible(self.multipliers):
            return -math.inf
        cost_size = self.natural_size + _lagrangian(self.space, self._cost).sizes @ abs(self.x)
        return self._sum.bound(self.x, cost_size)

    @property
    def _cost(self) -> list[Multiplier]:
        return [] if self.cost is None else [Multiplier(self.cost, np.ones((1, 1)))]

    @cached_property
    def _sum(self) -> Lagrangian:
        whole = _lagrangian(self.space, [*self._cost, *self.multipliers])
        return _within_bounds(self.space, whole, BOUNDING)

    def unit(self, cost: float) -> float:
        """What the gap to a cost is relative to. A small bound is not zero for being small."""
        floor = ZERO_COST * self._sum.constant_size
        if min(cost, self.value) <= floor and max(cost, self.value) >= -floor:
            floor = ZERO_COST * self.natural_size
        return max(abs(cost), floor, 1e-300)

    def within(self, accuracy: float = 0.0, resolution: float = 0.0) -> DualPoint:
        """With the closeness that counts as optimal, which leaves the bound as it is."""
        twin = replace(self, accuracy=accuracy, resolution=resolution)
        vars(twin)["value"] = self.value
        return twin


@dataclass(frozen=True, eq=False)
class Farkas(LowerBound):
    """`space` is as for a `DualPoint`, and `units` are the natural sizes of its x."""

    space: Space
    multipliers: Sequence[Multiplier]
    units: Vector

    def check(self) -> float:
        space, terms = self.space, self.multipliers
        matrices = (term.Z for term in terms if term.is_matrix)
        if not (_are_admissible(terms) and have_clear_ranks(matrices)):
            return -math.inf
        strict_size = None
        if strict := [term for term in terms if term.is_strict and term.Z.any()]:
            part = _lagrangian(space, strict)
            strict_size = part.constant_size + float(part.sizes @ self.units)
        whole = _within_bounds(space, _lagrangian(space, terms), REFUTING)
        return math.inf if whole.refutes(self.units, strict_size) else -math.inf


def _are_admissible(terms: Iterable[Multiplier]) -> bool:
    return all(term.is_in_cone and np.isfinite(term.Z).all() for term in terms)


@np.errstate(all="ignore")
def _lagrangian(space: Space, terms: Sequence[Multiplier]) -> Lagrangian:
    """One pass back through the expressions at x = 0, with each multiplier and its size."""
    order = topological_order([term.F for term in terms])
    origin = np.zeros(space.entry_count) if space.offset is None else space.offset
    values = node_values(order, {v: v._unpack(origin[at]) for v, at in space.windows.items()})
    magnitudes: dict[int, Array] = {}
    for node in order:
        inputs = [magnitudes[id(arg)] for arg in node._args]
        magnitudes[id(node)] = node._magnitude(*inputs) if inputs else abs(values[id(node)])
    constant = constant_size = 0.0
    pulled: dict[int, tuple[Array, Array]] = {}

    def add(node: Expression, G: Array, size: Array) -> None:
        known = pulled.get(id(node))
        pulled[id(node)] = (G, size) if known is None else (known[0] + G, known[1] + size)

    for term in terms:
        size = entry_sizes(term.Z) if term.is_matrix else abs(term.Z)
        margin = term.margin and term.margin * (term.Z.trace() if term.is_matrix else term.Z.sum())
        constant += np.vdot(term.Z, dense(values[id(term.F)])) + margin
        constant_size += np.vdot(size, dense(magnitudes[id(term.F)])) + margin
        add(term.F, term.Z, size)
    gradient, sizes = np.zeros((2, space.entry_count))
    for node in (node for node in reversed(order) if id(node) in pulled):
        G, size = pulled[id(node)]
        if isinstance(node, Variable):
            gradient[space.windows[node]] = node._unpack_adjoint(G)
            sizes[space.windows[node]] = _entry_sums(node, size)
        inputs, input_sizes = ([known[id(a)] for a in node._args] for known in (values, magnitudes))
        for index, arg in enumerate(node._args):
            if arg._degree > 0:
                own = node._backward(index, G, inputs)
                summed = node._backward(index, size, input_sizes)
                add(arg, own, abs(summed))
    sizes = space.scale * (sizes if space.basis is None else abs(space.basis).T @ sizes)
    return Lagrangian(float(constant), float(constant_size), space.pull_back(gradient), sizes)


def _entry_sums(variable: Variable, size: Array) -> Vector:
    if variable._is_skew:
        return (size + size.T)[variable._rows, variable._columns]
    return variable._unpack_adjoint(size)


def _within_bounds(space: Space, lagrangian: Lagrangian, share: float) -> Lagrangian:
    """An entry of the residual that does not cancel is taken at the worse bound of its variable."""
    constant, constant_size, residual, sizes = lagrangian
    if not (is_left := ~lagrangian.cancelled(share)).any():
        return lagrangian
    worst = np.where(residual > 0, *space.bounds)
    held = is_left & np.isfinite(worst)
    return Lagrangian(
        constant + float(residual[held] @ worst[held]),
        constant_size + float(sizes[held] @ abs(worst[held])),
        np.where(held, 0.0, residual),
        np.where(held, 0.0, sizes),
    )
