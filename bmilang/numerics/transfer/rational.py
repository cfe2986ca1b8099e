"""Rational functions of symbols, in exact arithmetic, as products of the sums that made them.

A factor cancels only against the same factor, and never because two symbols have one value.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

Monomial = tuple[int, ...]
"""The numbers of its symbols, in ascending order."""
Polynomial = tuple[tuple[Monomial, Fraction], ...]

# Products of sums grow exponentially when they are multiplied out.
_MOST_TERMS = 2000


class Rational(NamedTuple):
    gain: Fraction
    above: Counter[Polynomial]
    below: Counter[Polynomial]

    @classmethod
    def of(
        cls, gain: float | Fraction, above: Iterable[int] = (), below: Iterable[int] = ()
    ) -> Rational:
        return cls(Fraction(gain), _symbols(above), _symbols(below))

    @property
    def inverse(self) -> Rational:
        return Rational(1 / self.gain, self.below, self.above)


def _symbols(numbers: Iterable[int]) -> Counter[Polynomial]:
    return Counter((((k,), Fraction(1)),) for k in numbers)


def multiplied(a: Rational, b: Rational) -> Rational:
    above, below = a.above + b.above, a.below + b.below
    return Rational(a.gain * b.gain, above - below, below - above)


def added(terms: Sequence[Rational]) -> Rational:
    """Raises OverflowError if it has too many terms."""
    if len(terms) == 1:
        return terms[0]
    common, below = reduce(and_, (t.above for t in terms)), reduce(or_, (t.below for t in terms))
    expanded = (_expanded(t.gain, t.above - common + (below - t.below)) for t in terms)
    if not (whole := _collected(term for own in expanded for term in own)):
        return Rational(Fraction(0), Counter(), below)
    content = reduce(and_, (Counter(monomial) for monomial, _ in whole))
    rest = _collected((tuple((Counter(m) - content).elements()), c) for m, c in whole)
    gain = rest[0][1]
    own = [tuple((monomial, c / gain) for monomial, c in rest)] * (len(rest) > 1)
    numerator = Rational(gain, common + _symbols(content.elements()) + Counter(own), Counter())
    return multiplied(numerator, Rational(Fraction(1), Counter(), below))


def _expanded(gain: Fraction, factors: Counter[Polynomial]) -> Polynomial:
    whole: Polynomial = (((), gain),)
    for factor in factors.elements():
        if len(whole) * len(factor) > _MOST_TERMS:
            raise OverflowError
        whole = _collected((m + n, c * d) for m, c in whole for n, d in factor)
    return whole


def _collected(terms: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    sums = defaultdict[Monomial, Fraction](Fraction)
    for monomial, coefficient in terms:
        sums[tuple(sorted(monomial))] += coefficient
    return tuple(sorted(term for term in sums.items() if term[1]))
