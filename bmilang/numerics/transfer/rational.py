"""Sums, products and inverses of scalar transfer functions whose roots know where they come from.

A zero cancels a pole only if it is that very pole, as the zeros of 1 / (1 + L) are the poles of L.
Numerators are added in exact arithmetic, and their roots rounded once.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.linalg.roots import polynomial_roots
from bmilang.numerics.transfer.sections import decay

# Poles of formulas that agree to this share are one pole; that near the boundary, they are on it.
_SAME_POLE = 1e-10
# A coefficient has cancelled below this share of its terms, for each degree.
_CANCELLED = 8 * EPS

Roots = Iterable[complex]


class Root(NamedTuple):
    """A real root, or the upper one of a pair. That of a formula can be shared by its value."""

    value: complex
    source: Hashable
    is_formula: bool


class Rational(NamedTuple):
    """gain · Π(s - zero) / Π(s - pole)."""

    gain: float
    zeros: Counter[Root]
    poles: Counter[Root]

    @classmethod
    def of(
        cls, gain: float, zeros: Roots = (), poles: Roots = (), is_formula: bool = True
    ) -> Rational:
        """Its roots are those of no other."""
        return cls(gain, _named(zeros, is_formula), _named(poles, is_formula))

    @property
    def inverse(self) -> Rational:
        return Rational(1 / self.gain, self.poles, self.zeros)

    def roots(self) -> tuple[Vector, Vector]:
        return _values(self.zeros), _values(self.poles)


def _named(values: Roots, is_formula: bool) -> Counter[Root]:
    source = object()
    return Counter(Root(complex(x), source, is_formula) for x in values if x.imag >= 0)


def _values(roots: Counter[Root]) -> Vector:
    upper = np.array([root.value for root in roots.elements()], complex)
    return np.append(upper, upper[upper.imag > 0].conj())


def is_unstable(poles: Vector | complex, discrete: bool) -> Array:
    """Those on the boundary count."""
    return decay(poles, discrete) <= _SAME_POLE * np.abs(poles)


def multiplied(a: Rational, b: Rational) -> Rational:
    zeros, poles = a.zeros + b.zeros, a.poles + b.poles
    return Rational(a.gain * b.gain, zeros - poles, poles - zeros)


def divided(top: Rational, bottom: Rational, discrete: bool) -> Rational:
    bottom = bottom._replace(poles=_shared(bottom.poles, top.poles, discrete))
    return multiplied(top, bottom.inverse)


def added(terms: Sequence[Rational], discrete: bool) -> Rational:
    terms = [term for term in terms if term.gain or term.poles] or terms[:1]
    if len(terms) == 1:
        return terms[0]
    poles, own = Counter[Root](), []
    for term in terms:
        own.append(_shared(term.poles, poles, discrete))
        poles |= own[-1]
    common = reduce(and_, (term.zeros for term in terms))
    factors = [term.zeros - common + (poles - mine) for term, mine in zip(terms, own, strict=True)]
    exact, sizes = (
        reduce(
            np.polyadd, (_expanded(t.gain, f, kind) for t, f in zip(terms, factors, strict=True))
        )
        for kind in (False, True)
    )
    exact[abs(exact) <= Fraction(_CANCELLED * len(exact)) * sizes] = 0
    is_formula = all(root.is_formula for term in terms for root in term.zeros + term.poles)
    rest = of_polynomial(exact, is_formula)
    return Rational(rest.gain, rest.zeros + common, poles)


def _shared(poles: Counter[Root], known: Counter[Root], discrete: bool) -> Counter[Root]:
    """With a known pole in place of each unstable one of a formula that has its value."""
    spare, found = known - poles, poles & known
    for pole in (poles - known).elements():
        twins = (
            other
            for other in +spare
            if other.is_formula and abs(other.value - pole.value) <= _SAME_POLE * abs(pole.value)
        )
        is_shared = pole.is_formula and is_unstable(pole.value, discrete)
        twin = next(twins, pole) if is_shared else pole
        spare[twin] -= 1
        found[twin] += 1
    return found


def _expanded(gain: float, roots: Counter[Root], as_sizes: bool) -> Array:
    """The exact coefficients; or the summed size of the terms in each."""
    whole = np.array([Fraction(gain)], object)
    for root in roots.elements():
        x, y = Fraction(root.value.real), Fraction(root.value.imag)
        factor = np.array([1, -2 * x, x * x + y * y] if y else [1, -x], object)
        whole = np.convolve(whole, abs(factor) if as_sizes else factor)
    return abs(whole) if as_sizes else whole


def of_polynomial(coefficients: Array, is_formula: bool) -> Rational:
    if not len(nonzero := np.flatnonzero(coefficients)):
        return Rational.of(0.0)
    trimmed = coefficients[nonzero[0] :]
    return Rational.of(float(trimmed[0]), polynomial_roots(trimmed), is_formula=is_formula)


def of_matrices(A: Array, B: Array, C: Array, listed: Vector, is_formula: bool) -> Rational:
    """C (sI - A)⁻¹ B plus a polynomial, with each mode a pole, by Faddeev and LeVerrier."""
    exact = np.vectorize(Fraction, otypes=[object])
    unit = max((x.denominator for x in exact(A).flat), default=1)
    whole, B, C = np.vectorize(int, otypes=[object])(exact(A) * unit), exact(B), exact(C)
    identity = np.eye(len(A), dtype=int).astype(object)
    term, num, den = identity, [Fraction(0)], [Fraction(1)]
    for k in range(1, len(A) + 1):
        num.append((C @ term @ B).item() / unit ** (k - 1))
        term = whole @ term
        coefficient = -term.trace() // k
        den.append(Fraction(coefficient, unit**k))
        term = term + coefficient * identity
    top = of_polynomial(
        np.polyadd(np.array(num), np.convolve(exact(listed), np.array(den))), is_formula
    )
    return top._replace(poles=_named(polynomial_roots(np.array(den)), is_formula))
