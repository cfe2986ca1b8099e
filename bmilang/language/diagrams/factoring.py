"""A numeric diagram as transfer functions, for the copies that no wiring can do without.

The terms of 1/s + 1/s² are different blocks that share a pole. And Mason's formula for loops that
do not touch, multiplied out, is in no order a diagram with each block once.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from bmilang.language.diagrams.blocks import Block, Diagram
from bmilang.language.diagrams.connections import (
    Feedback,
    Grid,
    Inverse,
    Quotient,
    Series,
    Spread,
    Sum,
)
from bmilang.language.diagrams.inverses import from_roots
from bmilang.language.diagrams.realisations import Realisation
from bmilang.numerics.arrays import dense
from bmilang.numerics.transfer import rational as algebra
from bmilang.numerics.transfer.rational import Rational
from bmilang.numerics.transfer.realisation import realise
from bmilang.numerics.transfer.shared_roots import Factored, matched

Table = list[list[Rational]]
Matrices = Callable[[Diagram], Realisation]

# Exact arithmetic on a larger block takes more than a second.
_MOST_STATES = 30
_MOST_ENTRIES = 400
# The default tolerance of a solve.
NOTICEABLE_ERROR = 1e-6
_ONE, _ZERO = Rational.of(1.0), Rational.of(0.0)


class _NotFactored(Exception):
    pass


def factored(diagram: Diagram, matrices_of: Matrices) -> Realisation | None:
    """With each pole as seldom as the diagram has it; None where that is not to be had."""
    discrete = diagram.dt > 0
    try:
        with np.errstate(all="raise", under="ignore"):
            table = _Reader(matrices_of, discrete).table(diagram, from_parts=True)
            if diagram.shape != (1, 1):
                return _of_matrix(table, discrete) if diagram.is_formula else None
            zeros, poles = table[0][0].roots()
            is_proper = len(zeros) <= len(poles)
            return from_roots(zeros, poles, table[0][0].gain, discrete) if is_proper else None
    except (_NotFactored, ArithmeticError):
        return None


def _of_matrix(table: Table, discrete: bool) -> Realisation | None:
    rows = [[Factored.of_roots(*entry.roots(), entry.gain) for entry in row] for row in table]
    entries = [entry for row in rows for entry in row]
    # Realising a table cancels by value, which must not hide an unstable mode.
    cancelled = (pole for entry in matched(entries, discrete) for pole in entry.cancelled)
    if any(algebra.is_unstable(pole, discrete) for pole in cancelled):
        return None
    if any(len(e.zeros) > len(e.poles) or (len(e.poles) and not e.gain) for e in entries):
        return None
    matrices, error = realise(rows, discrete)
    return Realisation(*matrices) if error <= NOTICEABLE_ERROR else None


class _Reader:
    def __init__(self, matrices_of: Matrices, discrete: bool) -> None:
        self.matrices_of, self.discrete = matrices_of, discrete

    def table(self, diagram: Diagram, from_parts: bool = False) -> Table:
        """It is kept, because the roots of one part must be the same wherever that is used."""
        if np.prod(diagram.shape) > _MOST_ENTRIES:
            raise _NotFactored
        if "table" not in diagram.known:
            try:
                diagram.known["table"] = self._connected(diagram)
            except _NotFactored:
                if from_parts:
                    raise
                diagram.known["table"] = self._whole(diagram)
        return diagram.known["table"]

    def _connected(self, diagram: Diagram) -> Table:
        if diagram.is_block:
            raise _NotFactored
        tables, discrete = list(map(self.table, diagram.parts)), self.discrete
        is_scalar = all(part.shape == (1, 1) for part in diagram.parts)
        first, last = tables[0][0][0], tables[-1][0][0]
        match diagram:
            case Quotient() if is_scalar:
                return [[algebra.divided(last, first.inverse, discrete)]]
            # A product of matrices can cancel a pole without any entry showing it.
            case Series() if is_scalar or sum(not p.is_stateless for p in diagram.parts) == 1:
                return reduce(lambda right, left: self._product(left, right), tables)
            case Sum():
                rows = (zip(*row, strict=True) for row in zip(*tables, strict=True))
                return [[algebra.added(terms, discrete) for terms in row] for row in rows]
            case Grid():
                fan, add = (_constants(M) for M in (diagram.fan, diagram.add))
                return self._product(add, self._product(_diagonal(tables), fan))
            case Spread():
                return _diagonal(tables * diagram.shape[0])
            case Inverse() if is_scalar:
                return [[first.inverse]]
            case Feedback() if is_scalar:
                loop = reduce(algebra.multiplied, [Rational.of(-diagram.sign), first, last])
                return [[algebra.multiplied(first, algebra.added([_ONE, loop], discrete).inverse)]]
        raise _NotFactored

    def _product(self, left: Table, right: Table) -> Table:
        def entry(row: list[Rational], column: Sequence[Rational]) -> Rational:
            pairs = [(a, b) for a, b in zip(row, column, strict=True) if _ZERO not in (a, b)]
            terms = [algebra.multiplied(a, b) for a, b in pairs]
            return algebra.added(terms or [_ZERO], self.discrete)

        if len(left) == len(right) == len(right[0]) == 1:
            return [[algebra.multiplied(left[0][0], right[0][0])]]
        return [[entry(row, column) for column in zip(*right, strict=True)] for row in left]

    def _whole(self, diagram: Diagram) -> Table:
        if isinstance(diagram, Block) and diagram.table is not None:
            return [[Rational.of(e.gain, e.zeros, e.poles) for e in row] for row in diagram.table]
        G = self.matrices_of(diagram)
        if not G.is_numeric or G.states > (_MOST_STATES if G.shape == (1, 1) else 0):
            raise _NotFactored
        A, B, C, *listed = map(dense, G.matrices)
        if G.roots is not None:
            return [[Rational.of(listed[-1].item(), G.roots)]]
        polynomials = np.stack(listed[::-1], axis=-1)
        if not G.states:
            return [[algebra.of_polynomial(entry, True) for entry in row] for row in polynomials]
        return [[algebra.of_matrices(A, B, C, polynomials[0, 0], diagram.is_formula)]]


def _constants(M: np.ndarray) -> Table:
    return [[Rational.of(x) for x in row] for row in M.tolist()]


def _diagonal(tables: list[Table]) -> Table:
    widths = [len(table[0]) for table in tables]
    return [
        [_ZERO] * sum(widths[:k]) + row + [_ZERO] * sum(widths[k + 1 :])
        for k, table in enumerate(tables)
        for row in table
    ]
