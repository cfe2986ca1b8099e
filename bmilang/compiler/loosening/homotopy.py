"""A program whose nonlinear constraints are loosened by one more variable t, and hold at t = 1.

F(x) ⪯ t·D with a constant D is met ever better by a Lyapunov matrix that shrinks, or that turns
singular and hides an unstable mode. So F(x) ⪯ t·M(x) here, where M shrinks with those matrices:

- where F has products on its diagonal, M is the Lyapunov matrix in its place, and t a decay rate;
- a diagonal block of F that is linear is itself an LMI, and M is minus that block;
- only what is left is loosened by a constant.

An equality becomes h(x) = t·h(x₀), and a Lyapunov equation gets a decay rate as well.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from bmilang.compiler.criteria.polynomial import TopEntry
from bmilang.compiler.loosening.places import Cone, cones_of, places_in
from bmilang.compiler.model import Model, factors_in
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.program import Block, Program
from bmilang.compiler.space import Space
from bmilang.language.expressions.algebra import summed, trace
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.nodes import Constant
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry
from bmilang.numerics.arrays import Array, Vector, dense, symmetric

# Relative to the largest entry of its kind, this is rounding.
_ROUNDING = 1e-11
# At t = 1 the start is inside by its own violation, and by this share of the constraint's size.
_ROOM = 0.1


@dataclass(frozen=True)
class _Companion:
    """The part of M that holds variables, and the rows of each linear diagonal block in it."""

    matrix: Expression | None = None
    groups: tuple[Array, ...] = ()


class Homotopy:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._samples = np.random.default_rng(0).uniform(0.5, 1.5, (2, program.space.size))
        self._cones: list[Cone] = cones_of(program, self._samples[0])
        self._companions = {
            block.operator: self._companion(block)
            for block in (*program.blocks, *program.equalities)
            if block.operator.degree > 1
        }

    @property
    def has_rates(self) -> bool:
        """Whether any M holds a matrix variable."""
        own = (c.matrix.variables() for c in self._companions.values() if c.matrix is not None)
        return any(min(v._dims) > 1 for variables in own for v in variables)

    @cached_property
    def linear_part(self) -> Program:
        """The inequalities that are not loosened, and those that M needs to be definite."""
        program, tape = self.program, Tape(self.program.space)
        blocks = [block for block in program.blocks if block.operator.degree <= 1]
        for block in (block for block in program.blocks if block.operator.degree > 1):
            for rows in self._companions[block.operator].groups:
                S = Constant(np.eye(len(rows))[rows])
                blocks.append(_with(block, S @ block.operator.expression @ S.T, tape))
        return replace(program, blocks=tuple(blocks), equalities=())

    def starting_at(self, x: Vector) -> Program:
        """Minimise t, the last entry. `x` must be inside the linear part."""
        program = self.program
        t = Variable(name="t", nonneg=bool(program.equalities))
        tape, here = Tape(_extended(program.space, t)), Tape(program.space)

        def loosened(block: Block) -> Block:
            F = block.operator.expression
            if block.operator.degree > 1:
                F = F - t * self._loosening(block, here, x)
            return _with(block, F, tape)

        blocks, equalities = (tuple(map(loosened, b)) for b in (program.blocks, program.equalities))
        model = Model(LargestEntry(t), tuple(b.constraint for b in (*blocks, *equalities)))
        cost = TopEntry(Operator(t, tape))
        return Program(model, tape.space, cost, (), blocks, equalities, program.shapes)

    def _companion(self, block: Block) -> _Companion:
        F, is_equality = block.operator, any(block is b for b in self.program.equalities)
        if not (_is_symmetric(F.value(self._samples[0])) if is_equality else block.is_matrix):
            return _Companion()
        bends = abs(F.second(self._samples[0], *self._samples[::-1]))
        is_bent = ~(bends <= _ROUNDING * bends.max())
        terms, is_left = [], np.ones(len(is_bent), bool)
        for place in places_in(F, self._cones, self._samples):
            if is_bent[np.ix_(place.rows, place.rows)].any():
                terms.append(place.term)
                is_left &= ~place.rows
        is_zero = F.value(self._samples[0]).diagonal() == 0
        groups = () if is_equality else _linear_groups(is_bent, is_left & ~is_zero)
        for mask in (Constant(np.diag(1.0 * rows)) for rows in groups):
            terms.append(-(mask @ F.expression @ mask))
        return _Companion(sum(terms[1:], terms[0]) if terms else None, groups)

    def _loosening(self, block: Block, tape: Tape, x: Vector) -> Expression:
        """M, in such a size that x is inside at t = 1, or meets the equality there."""
        shape, own = block.operator.expression.shape, self._companions[block.operator].matrix
        F, margin = block.operator.value(x), block.margin / block.weight
        if any(block is b for b in self.program.equalities):
            if own is None:
                return Constant(F.reshape(shape))
            # The sign is such that the equation reads he(P A) + Q = 0, with Q ⪰ 0.
            sign = -1.0 if np.trace(np.nan_to_num(block.operator.value(0 * x))) < 0 else 1.0
            M = dense(Operator(own, tape).value(x))
            rate = sign * _amount(sign * F, M + _complement(M))
            return rate * own + Constant(F - rate * M)
        if not block.is_matrix:
            amounts = 2 * np.maximum(F + margin, 0.0) + _ROOM * np.maximum(abs(F), 1 / block.weight)
            return Constant(amounts.reshape(shape))
        M = np.zeros(F.shape) if own is None else Operator(own, tape).value(x)
        D = _complement(M)
        amount = _amount(F + margin * np.eye(len(F)), M + D)
        rest = self._shrinking(block, tape, x) * Constant(D) if D.any() else Constant(D)
        return amount * (rest if own is None else own + rest)

    def _shrinking(self, block: Block, tape: Tape, x: Vector) -> Expression:
        """1 at x, at most 2, and 0 where the definite factors in the block vanish."""
        factors = set(factors_in([block.operator.expression]))
        sizes = [
            trace(cone.matrix)
            for cone in self._cones
            if factors & set(cone.node.variables()) and cone.matrix.degree == 1
        ]
        sizes += [
            summed(v) for v in self.program.space.variables if v in factors and (v._low >= 0).all()
        ]
        values = [Operator(size, tape).value(x).item() for size in sizes]
        shares = [size / value for size, value in zip(sizes, values, strict=True) if value > 0]
        if not shares:
            return Constant(np.ones(()))
        return 2 - 2 * len(shares) / sum(shares, Constant(np.array(1.0 * len(shares))))


def _with(block: Block, F: Expression, tape: Tape) -> Block:
    constraint = copy.copy(block.constraint)
    constraint.expression = F
    return replace(block, constraint=constraint, operator=Operator(F, tape))


def _is_symmetric(F: Array) -> bool:
    return F.shape[0] == F.shape[1] > 1 and abs(F - F.T).max() <= _ROUNDING * abs(F).max()


def _linear_groups(is_bent: Array, is_left: Array) -> tuple[Array, ...]:
    """Marks for sets of the rows that are left, each with a linear diagonal block."""
    groups: list[Array] = []
    for row in np.flatnonzero(is_left & ~is_bent.diagonal()):
        group = next((g for g in groups if not is_bent[row, g].any()), None)
        if group is None:
            groups.append(group := np.zeros(len(is_left), bool))
        group[row] = True
    return tuple(groups)


def _complement(M: Array) -> Array:
    """A semidefinite matrix that is definite just where M is not, and as large as M."""
    roots = np.sqrt(np.where(M.diagonal() > _ROUNDING**2 * abs(M).max(), M.diagonal(), 1.0))
    values, V = np.linalg.eigh(symmetric(M) / roots / roots[:, None])
    V = roots[:, None] * V
    return V * np.where(values < _ROUNDING, 1 - values, 0.0) @ V.T


def _amount(F: Array, M: Array) -> float:
    """c such that F ≺ c M, with room."""
    values = scipy.linalg.eigvalsh(symmetric(F), symmetric(M))
    return float(2 * max(values[-1], 0.0) + _ROOM * (abs(values).max() or 1.0))


def _extended(space: Space, t: Variable) -> Space:
    scale, kept = np.append(space.scale, 1.0), np.append(space.kept, space.entry_count)
    if space.basis is None or space.offset is None:
        return Space((*space.variables, t), scale, kept)
    basis = scipy.sparse.block_diag([space.basis, np.ones((1, 1))], format="csr")
    basis = dense(basis) if isinstance(space.basis, np.ndarray) else scipy.sparse.csr_array(basis)
    return Space((*space.variables, t), scale, kept, basis, np.append(space.offset, 0.0))
