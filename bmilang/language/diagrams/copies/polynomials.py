"""Polynomials in s, the highest power first: of exact fractions, or a column of expressions."""

from collections.abc import Iterable
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from bmilang.language.atoms.matrix import trace
from bmilang.language.diagrams.matrices import join, vanishes
from bmilang.language.diagrams.realisations import Realisation
from bmilang.language.expressions.expression import Expression
from bmilang.numerics.arrays import EPS, Array, dense

# A coefficient has cancelled below this share of its terms, for each degree.
_CANCELLED = 8 * EPS

exact = np.vectorize(Fraction, otypes=[object])


def of_root(root: complex) -> Array:
    """With its conjugate."""
    x, y = Fraction(root.real), Fraction(root.imag)
    return np.array([Fraction(1), -2 * x, x * x + y * y] if y else [Fraction(1), -x])


def column(p: Any, length: int = 0) -> Any:
    """As floats or expressions, with leading zeros up to this length."""
    own = p if isinstance(p, Expression) else p.astype(float)[:, None]
    return own if length <= p.shape[0] else np.eye(length, p.shape[0], p.shape[0] - length) @ own


def times(factors: Iterable[Any], gain: Fraction = Fraction(1)) -> Any:
    """Numbers are multiplied first, and exactly."""
    ordered = sorted(factors, key=lambda p: isinstance(p, Expression))
    return reduce(_convolved, ordered, np.array([gain]))


def _convolved(p: Any, q: Any) -> Any:
    if not isinstance(q, Expression):
        return np.convolve(p, q)
    count, length = q.shape[0], p.shape[0] + q.shape[0] - 1
    shifted = [np.eye(length, p.shape[0], -k) @ column(p) for k in range(count)]
    return join([shifted]) @ q


def plus(terms: list[Any]) -> Any:
    """Without the leading coefficients that cancel."""
    if any(isinstance(p, Expression) for p in terms):
        first, *others = (column(p, max(p.shape[0] for p in terms)) for p in terms)
        return trimmed(sum(others, first))
    whole, sizes = reduce(np.polyadd, terms), reduce(np.polyadd, map(abs, terms))
    return trimmed(np.where(abs(whole) <= Fraction(_CANCELLED * len(whole)) * sizes, 0, whole))


def trimmed(p: Any) -> Any:
    """Zero is an array with one coefficient."""
    for k in range(p.shape[0]):
        if not (vanishes(p[k : k + 1]) if isinstance(p, Expression) else p[k] == 0):
            return p[k:] if k else p
    return exact([0])


def fraction_of(G: Realisation) -> tuple[Any, Any]:
    """The numerator of a scalar system, and det(sI - A), by Faddeev and LeVerrier's rule."""
    A, B, C, *listed = (M if isinstance(M, Expression) else dense(M) for M in G.matrices)
    terms, den = _resolvent_of_expression(A) if isinstance(A, Expression) else _resolvent(A)
    if any(isinstance(M, Expression) for M in (A, B, C)):
        terms = [M if isinstance(M, Expression) else M.astype(float) for M in terms]
    else:
        B, C = exact(B), exact(C)
    strict = [_stacked([C @ M @ B for M in terms])] if terms else []
    return plus([*strict, times([trimmed(_stacked(listed[::-1])), den])]), den


def _stacked(scalars: list[Any]) -> Any:
    if any(isinstance(M, Expression) for M in scalars):
        return join([[M] for M in scalars])
    return exact([M.item() for M in scalars])


def _resolvent(A: Array) -> tuple[list[Array], Array]:
    """The coefficients of the adjugate of sI - A and of its determinant, by way of integers."""
    unit = max((x.denominator for x in exact(A).flat), default=1)
    whole, identity = (
        np.vectorize(int, otypes=[object])(exact(A) * unit),
        np.eye(len(A), dtype=object),
    )
    term, terms, den = identity, [], [Fraction(1)]
    for k in range(1, len(A) + 1):
        terms.append(term * Fraction(1, unit ** (k - 1)))
        term = whole @ term
        coefficient = -term.trace() // k
        den.append(Fraction(coefficient, unit**k))
        term = term + coefficient * identity
    return terms, np.array(den)


def _resolvent_of_expression(A: Expression) -> tuple[list[Any], Any]:
    identity = np.eye(A.shape[0])
    terms, den = [identity], list[Any]([np.eye(1)])
    for k in range(1, len(identity) + 1):
        coefficient = -trace(moved := A @ terms[-1]) / k
        den.append(coefficient * np.eye(1))
        terms.append(moved + coefficient * identity)
    return terms[:-1], _stacked(den)
