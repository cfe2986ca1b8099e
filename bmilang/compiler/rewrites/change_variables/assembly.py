"""The convex model of a change of variables, put together from the words that it leaves."""

import copy
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.recognition.definite import is_plain_cone
from bmilang.compiler.rewrites.change_variables.algebra.squares import (
    Square,
    root_of,
    split_squares,
)
from bmilang.compiler.rewrites.change_variables.algebra.words import NoChange, Scalars, Symbol, Word
from bmilang.compiler.rewrites.change_variables.change import Change
from bmilang.compiler.rewrites.change_variables.entrywise import (
    bounds_of,
    is_entrywise,
    without_divisors,
)
from bmilang.compiler.rewrites.change_variables.faces import without_idle_rows
from bmilang.compiler.rewrites.change_variables.propagation import Draft
from bmilang.compiler.rewrites.change_variables.signs import multiple_of
from bmilang.language.atoms.blocks import bmat
from bmilang.language.atoms.matrix import reshape, trace
from bmilang.language.constraints import Constraint, ExpressionConstraint, MatrixInequality, strict
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import substitute
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry
from bmilang.numerics.arrays import Array


class Obstacle(NamedTuple):
    """The words that keep a constraint, a symbol or the cost from being convex."""

    source: ExpressionConstraint | Symbol | None
    words: list[Word]


class Assembly:
    """`model` is the changed model if there are no `obstacles`. Its scalars may still multiply."""

    def __init__(self, change: Change, drafts: Sequence[Draft]) -> None:
        self.change, self.obstacles = change, list[Obstacle]()
        # The user's own matrices by which something strict is multiplied.
        self.multipliers: list[Symbol] = []
        self._gone, self._cost = change.gone, change.spelled.model.cost
        self._constraints: list[Constraint] = []
        self._added: list[Constraint] = []
        # What stands for a symbol that holds words, and which of those are only upper bounds.
        self._held: dict[Symbol, Expression] = {}
        self._upper: set[Symbol] = set()
        for draft in drafts:
            self._add(draft)
        for X in change.products:
            assert X.variable is not None
            for bound in (b for b in bounds_of(X.variable) if not self._add_entrywise(b)):
                self.obstacles.append(Obstacle(bound, []))

    @property
    def model(self) -> Model:
        kept = self._constraints
        # An inverse is never singular. Said so, a certificate can refute a model that only a
        # singular one would meet.
        for Z in self.change.definite:
            kept = [c for c in kept if not is_plain_cone(c, Z)]
            kept.append(definite := strict(Z >> 0))
            definite._margin = 0.0
        return without_idle_rows(Model(self._cost, (*kept, *self._added)))

    def _add(self, draft: Draft) -> None:
        source = draft.statement.source
        if isinstance(source, ExpressionConstraint) and self._add_entrywise(source):
            return
        is_monotone = source is None or draft.statement.is_cone
        if stuck := [word for word in draft.words if self._is_stuck(word, is_monotone)]:
            self.obstacles.append(Obstacle(source, stuck))
        elif self._is_unchanged(draft):
            self._constraints += [source] if isinstance(source, ExpressionConstraint) else []
        elif source is None or (isinstance(source, Symbol) and source.mapped is None):
            self._add_trace(source, draft.words)
        elif draft.split.rest:
            self.obstacles.append(Obstacle(source, draft.split.rest))
        elif isinstance(source, Symbol):
            assert source.mapped is not None
            inner = source.mapped[0]
            new = self._expression(draft.words, inner._dims)
            self._held[source] = substitute(source.expression, {inner: new})
        else:
            self._add_constraint(source, draft)

    def _is_stuck(self, word: Word, is_monotone: bool) -> bool:
        """Whether it hides a variable that goes, or has an upper bound that may be pushed up."""
        for symbol in word.symbols:
            if symbol.is_opaque and not self._gone.isdisjoint(symbol.expression.variables()):
                return True
            if symbol in self._upper:
                C = word.constants[0]
                is_diagonal = np.count_nonzero(C) == np.count_nonzero(C.diagonal())
                is_alone = word.scalars == {(symbol, 1)} and not word.letters
                if not (is_monotone and is_alone and is_diagonal and (C >= 0).all()):
                    return True
        return any(x.is_inverse and x.symbol in self.change.products for x in word.letters)

    def _is_unchanged(self, draft: Draft) -> bool:
        if any(s in self._held or s.variable in self._gone for s in draft.symbols):
            return False
        return all(word.is_affine for word in draft.statement.words) and not draft.statement.is_cut

    def _add_entrywise(self, constraint: ExpressionConstraint) -> bool:
        if not (is_linear(constraint) and is_entrywise(constraint)):
            return False
        own = [v for v in constraint.expression.variables() if v in self._gone]
        with suppress(NoChange):
            if quotients := {v: self.change.quotients(v) for v in own}:
                self._constraints += without_divisors(constraint, quotients)
                products = (self.change.products.get(self.change.spelled.symbols[v]) for v in own)
                partners = (G for found in products if found for G in found.partners)
                self.multipliers += partners if constraint._strict else ()
                return True
        return False

    def _add_constraint(self, constraint: ExpressionConstraint, draft: Draft) -> None:
        shape = (len(draft.frames[0].is_taken), len(draft.frames[1].is_taken))
        F = self._schur(self._expression(draft.split.affine, shape), draft.split.squares)
        is_cone = draft.statement.is_cone
        result = MatrixInequality(F, as_expression(0.0)) if is_cone else copy.copy(constraint)
        result.expression, result._strict, result._margin = F, constraint._strict, None
        self._constraints.append(result)
        if constraint._strict:
            windows = (window for frame in draft.frames for window in frame.windows)
            self.multipliers += [symbol for window in windows for symbol in window.symbols]
            self.multipliers += [s.middle for s in draft.split.squares if s.middle is not None]

    def _add_trace(self, source: Symbol | None, words: list[Word]) -> None:
        """An expression that can come as low as the trace of the words stands for it."""
        total = sum(
            (
                trace(self._expression([w], (len(w.constants[0]),) * 2))
                for w in words
                if w.is_affine
            ),
            as_expression(0.0),
        )
        squares, rest = self._trace_squares([word for word in words if not word.is_affine])
        if rest:
            self.obstacles.append(Obstacle(source, rest))
            return
        for square in squares:
            size = square.N[0].constants[-1].shape[1]
            W = Variable((size, size), symmetric=True, name="W")
            self._added.append(MatrixInequality(self._schur(-W, [square]), as_expression(0.0)))
            total = total + trace(W)
        if source is None:
            self._cost = LargestEntry(total)
        else:
            self._held[source] = reshape(total, source.expression.shape)
            self._upper |= {source} if squares else set()

    def _trace_squares(self, words: list[Word]) -> tuple[list[Square], list[Word]]:
        """Squares whose traces add up to that of the words, and the words that are left."""
        is_positive, sizes = self.change.positive.__contains__, {len(w.constants[0]) for w in words}
        weights: dict[tuple, list[Word]] = {}
        for word in words:
            weights.setdefault(word[1:], []).append(word)
        with suppress(NoChange):
            splits = [split_squares([_centred(group)], is_positive) for group in weights.values()]
            if not any(split.rest for split in splits):
                return [square for split in splits for square in split.squares], []
        return split_squares(words, is_positive)[1:] if len(sizes) == 1 else ([], words)

    def _schur(self, F: Expression, squares: Sequence[Square]) -> Expression:
        """The matrix that is ⪯ 0 just if F plus the squares is."""
        grid: list[list[object]] = [[F, *["*"] * len(squares)]]
        for k, (words, middle, scalars) in enumerate(squares):
            size = len(words[0].constants[0])
            M = as_expression(np.eye(size)) if middle is None else middle.expression
            N = self._expression(words, (size, F._dims[1]))
            # A positive power p is split as s^⌈p/2⌉ · s^-(p mod 2) · s^⌈p/2⌉.
            N = self._times(((s, (power + 1) // 2) for s, power in scalars if power > 0), N)
            M = self._times(((s, power % 2 if power > 0 else -power) for s, power in scalars), M)
            grid.append([N, *(-M if j == k else None for j in range(len(squares)))])
        return bmat(grid) if squares else F

    def _expression(self, words: list[Word], shape: tuple[int, ...]) -> Expression:
        constants: dict[Scalars, Array] = {frozenset(): np.zeros(shape)}
        for word in (word for word in words if not word.letters):
            constants[word.scalars] = constants.get(word.scalars, 0.0) + word.constants[0]
        terms = [self._times(scalars, as_expression(C)) for scalars, C in constants.items()]
        for (left, right), (letter,), scalars in (word for word in words if word.letters):
            X = self._held.get(letter.symbol, letter.symbol.expression)
            X = X if X.ndim == 2 else reshape(X, X._dims)
            terms.append(self._times(scalars, left @ (X.T if letter.is_transposed else X) @ right))
        return sum(terms[1:], terms[0])

    def _times(self, scalars: Iterable[tuple[Symbol, int]], X: Expression) -> Expression:
        ordered = sorted(scalars, key=lambda item: str(item[0].expression))
        return reduce(mul, (self._held.get(s, s.expression) ** p for s, p in ordered if p), X)


def _centred(words: list[Word]) -> Word:
    """N · letters · N' with the same trace as the words, which differ in their constants alone.

    A trace is cyclic, so only the product of the outer constants counts.
    """
    first = words[0]
    if not first.letters or first.T.letters != first.letters:
        raise NoChange
    factors = [multiple_of(Word(word.constants[1:-1])) for word in words]
    if not all(factors):
        raise NoChange
    outer = (c * w.constants[-1] @ w.constants[0] for c, w in zip(factors, words, strict=True))
    N, inner = root_of(np.sum(list(outer), axis=0)), (np.eye(len(C)) for C in first.constants[1:-1])
    return first._replace(constants=(N, *inner, N.T))
