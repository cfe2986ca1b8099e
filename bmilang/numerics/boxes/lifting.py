"""A polynomial matrix inequality on a box, relaxed to a conic program in its monomials.

Sherali and Tuncbilek, A global optimization algorithm for polynomial programming problems using a
reformulation-linearization technique. Each bounded unknown is moved to t in [-1, 1]. Products of
the factors 1 ± t are then the same rows in every box; for two unknowns they are McCormick's.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.boxes.conic import Cone, Conic
from bmilang.numerics.clock import checkpoint
from bmilang.numerics.memory import require_memory
from bmilang.numerics.sdp.small import packed, unpacked

Monomial = tuple[int, ...]
"""Indices of x, in rising order."""

# The squares of up to this many unknowns share one moment matrix; more get one each.
_LARGEST_MOMENTS = 10


class Rows(NamedTuple):
    """The coefficients of some rows, with a column for each monomial."""

    cone: Cone
    coefficients: Array


class Polynomials(NamedTuple):
    """Minimise cost'm(x), with each part in its cone. The first monomial is 1."""

    monomials: list[Monomial]
    cost: Vector
    parts: list[Rows]


class Lifting:
    """For all boxes that have the finite sides of `low` and `high`.

    `scales` holds the sizes of the other unknowns. Linear constraints are multiplied by the bounds
    of the `branching` ones.
    """

    def __init__(
        self, problem: Polynomials, low: Vector, high: Vector, scales: Vector, branching: Array
    ) -> None:
        self.problem, self.scales = problem, scales
        self.is_boxed = np.isfinite(low) & np.isfinite(high)
        # An unknown with one bound is measured from it: (offset, slope) of each factor that is ≥ 0.
        self._signs = np.isfinite(low) * 1.0 - np.isfinite(high)
        self._factors = [
            [(1.0, 1.0), (1.0, -1.0)] if both else [(0.0, sign)] * bool(sign)
            for both, sign in zip(self.is_boxed, self._signs, strict=True)
        ]
        self.parts, self._products = self._with_products(branching)
        self._moments = self._moment_groups()
        self.monomials = self._closed()
        self.place = {monomial: k for k, monomial in enumerate(self.monomials)}
        self._constant = [*self._bound_rows(), *map(self._moment_rows, self._moments)]
        rows = sum(p.cone.rows for p in (*self.parts, *self._constant))
        rows += sum(2 * self.parts[k].cone.rows for k, _ in self._products)
        require_memory(
            60.0 * len(self.monomials) * (rows + len(self.monomials)),
            "A relaxation of this model",
            'Use method="auto".',
        )
        self._columns_boxed = np.array([self.is_boxed[list(m)].all() for m in self.monomials])
        self._expansion = self._binomial_terms()
        width = max(map(len, self.monomials))
        # The unknowns in each monomial, padded with one past the last.
        self.factors = np.array([[*m, *[len(scales)] * (width - len(m))] for m in self.monomials])
        # Where the rows t ≥ -1 and t ≤ 1 of each boxed unknown are.
        first = sum(part.cone.rows for part in self.parts)
        starts = first + np.cumsum([0, *map(len, self._factors)])
        self.bound_rows = {int(i): int(starts[i]) for i in np.flatnonzero(self.is_boxed)}

    def _unknowns(self, coefficients: Array) -> set[int]:
        used = np.flatnonzero(coefficients.any(axis=0))
        return {i for k in used for i in self.problem.monomials[k]}

    def _with_products(self, branching: Array) -> tuple[list[Rows], list[tuple[int, int]]]:
        """The parts, with linear rows on their own; and pairs of such a part and its multiplier."""
        monomials = self.problem.monomials
        is_nonlinear = np.array([len(m) > 1 for m in monomials])
        parts, products = [], []
        for part in self.problem.parts:
            pieces = [part]
            if part.cone.kind != "matrix":
                is_linear = ~part.coefficients[:, is_nonlinear].any(axis=1)
                groups = [part.coefficients[~is_linear], *part.coefficients[is_linear, None]]
                pieces = [Rows(part.cone._replace(rows=len(M)), M) for M in groups if len(M)]
            parts += pieces
        for i in np.flatnonzero(branching & self.is_boxed).tolist():
            checkpoint()
            partners = {
                j for m in monomials if i in m and len(m) > 1 for j in m if j != i or m.count(i) > 1
            }
            for k, part in enumerate(parts):
                unknowns = self._unknowns(part.coefficients)
                is_bound = part.cone.kind == "entries" and len(unknowns) == 1
                if unknowns & partners and not (
                    is_bound or part.coefficients[:, is_nonlinear].any()
                ):
                    products.append((k, i))
        return parts, products

    def _moment_groups(self) -> list[tuple[int, ...]]:
        squared = sorted({i for m in self.problem.monomials for i in m if m.count(i) > 1})
        groups = [tuple(squared)] if len(squared) <= _LARGEST_MOMENTS else [(i,) for i in squared]
        return [group for group in groups if group]

    def _closed(self) -> list[Monomial]:
        """All that occur, with their divisors: 1, then each unknown, then the rest."""
        wanted = {*self.problem.monomials, *((i,) for i in range(len(self.scales)))}
        for k, i in self._products:
            wanted |= {_product((i,), (j,)) for j in self._unknowns(self.parts[k].coefficients)}
        for group in self._moments:
            wanted |= set(itertools.combinations_with_replacement(group, 2))
        divisors = {divisor for monomial in wanted for divisor in _divisors(monomial)}
        return sorted(divisors, key=lambda m: (len(m), m))

    def _bound_rows(self) -> Iterable[Rows]:
        """First t ≥ -1 and t ≤ 1 for each unknown, then all products of such factors."""
        rows = []
        for monomial in self.monomials[1:]:
            checkpoint()
            choices = (
                itertools.combinations_with_replacement([(i, f) for f in self._factors[i]], power)
                for i, power in Counter(monomial).items()
            )
            for choice in itertools.product(*choices):
                terms: dict[Monomial, float] = {(): -1.0}
                for i, (offset, slope) in itertools.chain(*choice):
                    grown = Counter[Monomial]()
                    grown.update({m: offset * value for m, value in terms.items()})
                    grown.update({_product(m, (i,)): slope * value for m, value in terms.items()})
                    terms = dict(grown)
                rows.append(np.zeros(len(self.monomials)))
                rows[-1][[self.place[m] for m in terms]] = list(terms.values())
        return [Rows(Cone("entries", len(rows)), np.array(rows))] if rows else []

    def _moment_rows(self, group: tuple[int, ...]) -> Rows:
        basis: list[Monomial] = [(), *((i,) for i in group)]
        places = np.array([[self.place[_product(a, b)] for b in basis] for a in basis])
        coefficients = -packed(1.0 * (places == np.arange(len(self.monomials))[:, None, None])).T
        return Rows(Cone("matrix", len(coefficients)), coefficients)

    def _binomial_terms(self) -> tuple[Array, Array, Vector]:
        """Each term of each Π(centre + radius t): its place in a table, factors and count."""
        size, width = len(self.scales), max(map(len, self.problem.monomials))
        places, factors, counts = [], [], []
        for row, monomial in enumerate(self.problem.monomials):
            powers = Counter(monomial)
            for divisor in _divisors(monomial):
                places.append(row * len(self.monomials) + self.place[divisor])
                own = [*(powers - Counter(divisor)).elements(), *(i + size for i in divisor)]
                factors.append(own + [2 * size] * (width - len(own)))
                counts.append(math.prod(math.comb(n, divisor.count(i)) for i, n in powers.items()))
        return np.array(places), np.array(factors, int), np.array(counts, float)

    def frame(self, low: Vector, high: Vector) -> tuple[Vector, Vector]:
        """x = centre + radius t."""
        with np.errstate(invalid="ignore"):
            middle, half = (low + high) / 2, (high - low) / 2
        corner = np.where(self._signs > 0, low, np.where(self._signs < 0, high, 0.0))
        return np.where(self.is_boxed, middle, corner), np.where(self.is_boxed, half, self.scales)

    def relaxed(self, low: Vector, high: Vector) -> Conic:
        """Its first rows are those of `parts`; the bounds of the unknowns follow."""
        places, factors, counts = self._expansion
        shape = len(self.problem.monomials), len(self.monomials)
        values = np.concatenate([*self.frame(low, high), [1.0]])[factors].prod(axis=1)
        T = np.bincount(places, counts * values, shape[0] * shape[1]).reshape(shape)
        own = [
            _balanced(p.cone, p.coefficients @ T, abs(p.coefficients) @ abs(T)) for p in self.parts
        ]
        found = own + [(p.cone, p.coefficients, abs(p.coefficients)) for p in self._constant]
        for k, i in self._products:
            checkpoint()
            cone, A, terms = own[k]
            used = np.flatnonzero(terms.any(axis=0))
            targets = [self.place[_product(self.monomials[j], (i,))] for j in used]
            moved, sizes = np.zeros_like(A), terms.copy()
            moved[:, targets] = A[:, used]
            sizes[:, targets] += terms[:, used]
            products = [moved] if cone.kind == "zero" else [A + moved, A - moved]
            found += [(cone, product, sizes) for product in products]
        nothing = np.zeros((1, len(self.monomials)))
        cones, A, terms = zip(*(found or [(Cone("entries", 1), nothing, nothing)]), strict=True)
        return Conic(
            self.problem.cost @ T,
            np.vstack(A),
            np.vstack(terms),
            _joined(cones),
            self._columns_boxed,
        )


def _divisors(monomial: Monomial) -> Iterable[Monomial]:
    powers = ([(i,) * k for k in range(power + 1)] for i, power in Counter(monomial).items())
    return (sum(choice, ()) for choice in itertools.product(*powers))


def _product(first: Monomial, second: Monomial) -> Monomial:
    return tuple(sorted(first + second))


def _balanced(cone: Cone, A: Array, terms: Array) -> tuple[Cone, Array, Array]:
    """Rows of size one; of a matrix, the diagonal."""
    sizes = abs(A).sum(axis=1)
    if cone.kind == "matrix":
        diagonal = unpacked(sizes, cone.side).diagonal()
        roots = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        sizes = np.outer(roots, roots)[np.tril_indices(cone.side)]
    sizes = np.where(sizes > 0, sizes, 1.0)[:, None]
    return cone, A / sizes, terms / sizes


def _joined(cones: Sequence[Cone]) -> list[Cone]:
    joined: list[Cone] = []
    for cone in cones:
        is_same = joined and joined[-1].kind == cone.kind != "matrix"
        joined.append(cone._replace(rows=cone.rows + joined.pop().rows) if is_same else cone)
    return joined
