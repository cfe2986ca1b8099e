"""The atoms that `abs` and `**` build, with their cones. They use no other atom."""

import math
import numbers
from typing import Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.constraints import Constraint, Inequality, MatrixInequality
from bmilang.language.expressions import functions
from bmilang.language.expressions.algebra import (
    as_expression,
    as_operand,
    as_rows,
    called,
    concatenated,
    gather,
    identity,
    reshape,
    shown_as,
    tiled,
    whole_power,
)
from bmilang.language.expressions.atom import CONCAVE, CONVEX, Atom, Cone, Rule
from bmilang.language.expressions.complex import is_complex
from bmilang.language.expressions.expression import Expression, Shape
from bmilang.language.expressions.nodes import Transpose
from bmilang.language.expressions.variable import Variable

# A block costs the cube of its side, so a long vector is bounded in pieces of this length.
_LONGEST = 24


def new_level(shape: Shape = (), symmetric: bool = False, nonneg: bool = False) -> Variable:
    """That of a concave atom which is never negative must be `nonneg`, to keep that sign."""
    return Variable(shape, name="level", symmetric=symmetric, nonneg=nonneg)


def semidefinite(X: Expression) -> list[Constraint]:
    return [MatrixInequality(as_expression(0.0), X)]


def nonnegative(X: Expression) -> list[Constraint]:
    return [Inequality(as_expression(0.0), X)]


def two_by_two(top: Expression, side: Expression, bottom: Expression) -> list[Constraint]:
    mirrored = Transpose(side) if side.ndim == 1 and side.size > 1 else side.T
    return semidefinite(tiled([[top, side], [mirrored, bottom]]))


def in_pieces(X: Expression) -> list[Expression]:
    starts = range(0, X.size, _LONGEST)
    return [gather(X, np.arange(X.size)[k : k + _LONGEST, None]) for k in starts]


def absolute(X: Expression) -> Cone:
    t = new_level(X.shape)
    return t, [Inequality(X, t), Inequality(-X, t)]


def length(X: Expression) -> Cone:
    if X.size <= _LONGEST:
        return top_singular_value(in_pieces(X)[0])
    levels, cones = zip(*map(top_singular_value, in_pieces(X)), strict=True)
    t, last = length(concatenated(levels))
    return t, [*last, *(c for cone in cones for c in cone)]


def top_singular_value(X: Expression) -> Cone:
    t = new_level()
    return t, two_by_two(t * identity(X._dims[0]), X, t * identity(X._dims[1]))


def root(X: Expression) -> Cone:
    t, one = new_level(X.shape, nonneg=True), as_expression(1.0)
    pairs = zip(reshape(X, -1), reshape(t, -1), strict=True)
    return t, [c for x, level in pairs for c in two_by_two(x, level, one)]


_ABSOLUTE = Rule(CONVEX, "sizes", absolute, is_nonnegative=True)
_EXPONENTIAL = Rule(CONVEX, "entries", is_nonnegative=True)
_LOGARITHM = Rule(CONCAVE, "entries", domain=nonnegative)


def modulus(X: Any) -> Expression:
    X = as_operand(X)
    if not is_complex(X):
        return called("abs", Atom(_ABSOLUTE, functions.Absolute(X), X), X)
    pairs = as_rows(X.real, X.imag)
    return called("abs", reshape(lengths(pairs, axis=0), X.shape), X)


def lengths(X: Expression, axis: int | None = None) -> Expression:
    """The Euclidean norm of all entries, or of each column or row."""
    if axis is not None and X.ndim == 2:
        return concatenated([lengths(row) for row in (X if axis % 2 else X.T)])
    return Atom(Rule(CONVEX, "sizes", length, is_nonnegative=True), functions.Length(X), X)


def power(base: Expression, exponent: Any) -> Expression:
    if not isinstance(exponent, numbers.Real) or not math.isfinite(exponent):
        raise ModelError(
            f"The exponent must be a real number, but it is {exponent!s:.40}. For a varying one, "
            "write bl.exp(p * bl.log(x))."
        )
    if float(exponent).is_integer():
        return whole_power(base, int(float(exponent)))
    return fractional_power(as_expression(base), float(exponent))


def fractional_power(X: Expression, exponent: float) -> Expression:
    rule = Rule(
        CONCAVE if 0 < exponent < 1 else CONVEX,
        "entries" if exponent > 0 else "falling",
        root if exponent == 0.5 else None,
        nonnegative,
        is_nonnegative=True,
    )
    atom = Atom(rule, functions.Power(X, exponent), X)
    return shown_as(atom, f"({{}})**{exponent:g}", f"({{}})^{{{{{exponent:g}}}}}", X)


def log(X: Any) -> Expression:
    X = as_expression(X)
    return called("log", Atom(_LOGARITHM, functions.Logarithm(X), X), X)


def exp(X: Any) -> Expression:
    X = as_expression(X)
    return called("exp", Atom(_EXPONENTIAL, functions.Exponential(X), X), X)
