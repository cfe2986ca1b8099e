"""A model spelled in words, with what is known of its symbols."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.rewrites.change_variables.algebra.frames import columns_of, reciprocal
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    Speller,
    Symbol,
    Word,
    between,
    product,
    value,
)
from bmilang.compiler.rewrites.change_variables.signs import (
    diagonal_blocks,
    floors,
    keeps_regular,
    multiple_of,
    semidefinite_symbols,
)
from bmilang.language.constraints import Equality, ExpressionConstraint
from bmilang.language.expressions.graph import CANCELLED, generic_point
from bmilang.numerics.arrays import Array


class Statement(NamedTuple):
    """The words of a constraint, with its margin; of a symbol that holds some; or of the cost."""

    source: ExpressionConstraint | Symbol | None
    words: list[Word]

    @property
    def is_cut(self) -> bool:
        """Whether the words are those of a Schur complement of the constraint."""
        c = self.source
        rows = (len(word.constants[0]) for word in self.words)
        return isinstance(c, ExpressionConstraint) and any(n < c.expression._dims[0] for n in rows)

    @property
    def is_cone(self) -> bool:
        """Whether it says that a symmetric matrix, or a scalar, is at most zero."""
        c = self.source
        return isinstance(c, ExpressionConstraint) and _is_cone(c)


def _is_cone(c: ExpressionConstraint) -> bool:
    return c._is_matrix or (c.expression.size == 1 and not isinstance(c, Equality))


class SpelledModel:
    def __init__(self, model: Model) -> None:
        self.model, self._floors = model, floors(model)
        signed = [v for v, low in self._floors.items() if (low >= 0).all()]
        widest = max(size for v in model.variables if v.ndim == 2 for size in v._dims)
        vectors = (v for v in signed if v.ndim == 1 and v.pattern is None)
        self._speller = Speller([v for v in vectors if v.size <= widest])
        written = [c for c in model.constraints if isinstance(c, ExpressionConstraint)]
        statements = list(map(self._statement, written))
        if model.cost is not None:
            statements.append(Statement(None, self._speller.spell(model.expressions()[0])))
        inner = [
            Statement(s, s.mapped[1] if s.mapped else s.traced or []) for s in self._speller.holders
        ]
        self.statements = inner + statements
        self.symbols, self.frozen = self._speller.symbols, self._speller.frozen
        self._cones = cones = [s for s in statements if s.is_cone]
        bounded = {X for X in map(self.symbols.get, signed) if X and _has_sign(X)}
        self.positive = semidefinite_symbols([cone.words for cone in cones], bounded)
        # A gain is never alone on a diagonal block, as G is in G'A + A'G or in P - G - G'.
        self.slacks = {
            word.letters[0].symbol
            for word in (word for s in cones for word in s.words if len(word.letters) == 1)
            if _is_square(word.letters[0].symbol) and (columns_of(word) & columns_of(word.T)).any()
        }

    def _statement(self, c: ExpressionConstraint) -> Statement:
        words, shape = self._speller.spell(c.expression), c.expression._dims
        if c._margin:
            words = [
                *words,
                Word((c._margin * (np.eye(*shape) if _is_cone(c) else np.ones(shape)),)),
            ]
        return Statement(c, _deflated(words) if c._is_matrix else words)

    def is_regular(self, X: Symbol) -> bool:
        """Whether its bounds, a division or a Lyapunov inequality keep X from being singular."""
        if X.is_diagonal and X.variable is not None and (self._floors[X.variable] > 0).all():
            return True
        words = [word for statement in self.statements for word in statement.words]
        if any(Letter(X, is_inverse=True) in w.letters or (X, -1) in w.scalars for w in words):
            return True
        return any(
            keeps_regular(words, c._strict, X, self.positive.__contains__)
            for c, words in self._cones
            if isinstance(c, ExpressionConstraint)
        )


def _has_sign(symbol: Symbol) -> bool:
    """Whether it is semidefinite once its entries are at least zero."""
    return symbol.is_diagonal and (symbol.is_symmetric or not symbol.expression.ndim)


def _is_square(symbol: Symbol) -> bool:
    return symbol.expression._dims[0] == symbol.expression._dims[1]


def _deflated(words: list[Word]) -> list[Word]:
    """[F, N'M; M N, -M] as F + N'M N, where M is a sum such as Σ πⱼ Pⱼ that no letter inverts.

    For M ≻ 0 the two say the same, and the second follows from the first.
    """
    for R, weights in _sums(words):
        rest = np.eye(R.shape[1])[~R.any(axis=0)]
        tails: dict[Letter, list[Word]] = defaultdict(list)
        for word in between(reciprocal(R), words, rest.T) if len(rest) else ():
            letter = next(iter(word.letters), None)
            share = ratio(word.constants[0], np.eye(len(R))) if letter in weights else 0.0
            if letter is None or not share:
                break
            C = (share / weights[letter] * word.constants[1], *word.constants[2:])
            tails[letter].append(Word(C, word.letters[1:], word.scalars))
        else:
            if len(tails) == len(weights) and _are_equal(list(tails.values())):
                N = next(iter(tails.values()))
                M = [Word((w * np.eye(len(R)), np.eye(len(R))), (x,)) for x, w in weights.items()]
                square = product(product([word.T for word in N], M), N)
                return _deflated(between(rest, words, rest.T) + square)
    return words


def _sums(words: list[Word]) -> Iterator[tuple[Array, dict[Letter, float]]]:
    """Each diagonal block -Σ wⱼ Pⱼ with several Pⱼ and its wⱼ."""
    lone = [word for word in words if len(word.letters) == 1]
    for _, R, _ in diagonal_blocks(lone) if len({w.letters for w in lone}) > 1 else ():
        weights: dict[Letter, float] = defaultdict(float)
        for word in between(reciprocal(R), words, reciprocal(R).T):
            is_plain = len(word.letters) == len(word.symbols) == 1 and multiple_of(word)
            if not (is_plain and word.letters[0].symbol.is_symmetric):
                break
            weights[word.letters[0]] -= multiple_of(word)
        else:
            if len(weights) > 1 and min(weights.values()) > 0:
                yield R, weights


def _are_equal(sums: list[list[Word]]) -> bool:
    symbols = {symbol: None for words in sums for word in words for symbol in word.symbols}
    point = generic_point({v: None for s in symbols for v in s.expression.variables()})
    first, *others = (value(words, point) for words in sums)
    size = sum(abs(word.value(point)) for word in sums[0])
    return all((abs(M - first) <= CANCELLED * size).all() for M in others)
