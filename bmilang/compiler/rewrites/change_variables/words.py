"""An expression multiplied out into words: products of constants and whole matrix variables.

Unlike monomials in the entries, words show that K meets Q only as K Q, however that was typed.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bmilang.compiler.operators.factored import ratio
from bmilang.language.expressions import graph, nodes
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, dense

# Papers write far fewer; more come from a sum of many small products, which no substitution helps.
_MOST_WORDS = 600


class NoChange(Exception):
    """The change of variables that was tried does not lead to an LMI."""


@dataclass(eq=False)
class Symbol:
    """A variable; or the `diagonal` matrix of one; or a scalar that is the trace of the `traced`
    words; or an affine expression that is left as it is.
    """

    expression: Expression
    is_symmetric: bool = False
    diagonal: Variable | None = None
    traced: list[Word] | None = None

    @property
    def variable(self) -> Variable | None:
        return self.expression if isinstance(self.expression, Variable) else self.diagonal


class Letter(NamedTuple):
    symbol: Symbol
    is_transposed: bool = False
    is_inverse: bool = False

    @property
    def T(self) -> Letter:
        return (
            self
            if self.symbol.is_symmetric
            else self._replace(is_transposed=not self.is_transposed)
        )

    @property
    def inverse(self) -> Letter:
        return self._replace(is_inverse=not self.is_inverse)


Scalars = frozenset[tuple[Symbol, int]]
"""A product of powers of scalars."""


class Word(NamedTuple):
    """scalars · constants[0] · letters[0] · constants[1] ⋯ constants[-1]."""

    constants: tuple[Array, ...]
    letters: tuple[Letter, ...] = ()
    scalars: Scalars = frozenset()

    @classmethod
    def of(cls, letter: Letter) -> Word:
        rows, columns = letter.symbol.expression._dims[:: -1 if letter.is_transposed else 1]
        return cls((np.eye(rows), np.eye(columns)), (letter,))

    @property
    def T(self) -> Word:
        constants = tuple(C.T for C in reversed(self.constants))
        return Word(constants, tuple(x.T for x in reversed(self.letters)), self.scalars)

    def value(self, point: graph.Point) -> Array:
        """Without the scalars."""
        M = self.constants[0]
        for letter, C in zip(self.letters, self.constants[1:], strict=True):
            X = dense(graph.evaluate(letter.symbol.expression, point))
            X = X.T if letter.is_transposed else X
            M = (np.linalg.solve(X.T, M.T).T if letter.is_inverse else M @ X) @ C
        return M

    def __matmul__(self, other: Word) -> Word:
        """The product, in which a letter and its inverse cancel."""
        left, right, joint = self, other, self.constants[-1] @ other.constants[0]
        scalars = times(self.scalars, other.scalars)
        if left.letters and right.letters and left.letters[-1] == right.letters[0].inverse:
            factor = ratio(joint, np.eye(len(joint)))
            if factor:
                head = Word(
                    (*left.constants[:-2], factor * left.constants[-2]), left.letters[:-1], scalars
                )
                return head @ Word(right.constants[1:], right.letters[1:])
        constants = (*left.constants[:-1], joint, *right.constants[1:])
        return Word(constants, left.letters + right.letters, scalars)


def times(first: Scalars, second: Scalars) -> Scalars:
    powers = dict(first)
    for symbol, power in second:
        powers[symbol] = powers.get(symbol, 0) + power
    return frozenset(item for item in powers.items() if item[1])


def product(left: Iterable[Word], right: list[Word]) -> list[Word]:
    products = (a @ b for a in left for b in right)
    words = [word for word in products if all(C.any() for C in word.constants)]
    if len(words) > _MOST_WORDS:
        raise NoChange
    return words


def between(left: Array, words: list[Word], right: Array) -> list[Word]:
    return product(product([Word((left,))], words), [Word((right,))])


def substituted(words: list[Word], meanings: dict[Symbol, Word]) -> list[Word]:
    """The words with each of the given symbols, which are not inverted, spelled out."""
    result = []
    for word in words:
        new = Word(word.constants[:1], (), word.scalars)
        for letter, C in zip(word.letters, word.constants[1:], strict=True):
            meaning = meanings.get(letter.symbol)
            part = (
                Word.of(letter)
                if meaning is None
                else meaning.T
                if letter.is_transposed
                else meaning
            )
            new = new @ part @ Word((C,))
        result.append(new)
    return result


class Speller:
    """Spells the expressions of one model with one set of symbols."""

    def __init__(self) -> None:
        self.symbols: dict[Variable, Symbol] = {}
        # These variables stand inside expressions that are left as they are.
        self.frozen: set[Variable] = set()
        self._known: dict[int, list[Word]] = {}
        self._scalars: dict[int, Symbol] = {}

    def spell(self, expression: Expression) -> list[Word]:
        if id(expression) not in self._known:
            self._known[id(expression)] = self._spell(expression)
        return self._known[id(expression)]

    def _spell(self, node: Expression) -> list[Word]:
        if node._degree <= 0:
            value = dense(graph.evaluate(node, graph.generic_point(node.variables())))
            return [Word((value,))] if value.any() else []
        if isinstance(node, Variable):
            if not node.ndim:
                return self._scalar(node)
            if node._is_skew:
                return [Word.of(Letter(self._opaque(node)))]
            return [Word.of(Letter(self.symbols.setdefault(node, Symbol(node, node.symmetric))))]
        args, (rows, columns) = node._args, map(np.eye, node._dims)
        match node:
            case nodes.Add():
                return [word for arg in args for word in self.spell(arg)]
            case nodes.Scale():
                return between(node.factor * rows, self.spell(args[0]), columns)
            case nodes.Transpose():
                return [word.T for word in self.spell(args[0])]
            case nodes.MatMul():
                return product(self.spell(args[0]), self.spell(args[1]))
            case nodes.Slice():
                left, right = map(np.eye, args[0]._dims)
                return between(left[node.rows], self.spell(args[0]), right[:, node.columns])
            case nodes.Block():
                placed = zip(node.windows, args, strict=True)
                return [
                    w
                    for (r, c), arg in placed
                    for w in between(rows[:, r], self.spell(arg), columns[c])
                ]
            case nodes.Multiply() if node.by_scalar:
                factors = self._coefficients(args[0])
                return product(
                    [w._replace(constants=(w.constants[0] * rows,)) for w in factors],
                    self.spell(args[1]),
                )
            case nodes.Inverse() if (
                node.size == 1 and len(words := self._coefficients(args[0])) == 1
            ):
                inverted = frozenset((symbol, -power) for symbol, power in words[0].scalars)
                return [Word((1 / words[0].constants[0],), (), inverted)]
            case nodes.LinearMap():
                return self._linear_map(node)
        return [Word.of(Letter(self._opaque(node)))]

    def _coefficients(self, scalar: Expression) -> list[Word]:
        words = self.spell(scalar)
        return self._scalar(scalar) if any(word.letters for word in words) else words

    def _scalar(self, node: Expression, traced: list[Word] | None = None) -> list[Word]:
        if id(node) not in self._scalars:
            self._scalars[id(node)] = (
                self._opaque(node) if traced is None else Symbol(node, traced=traced)
            )
        return [Word((np.ones((1, 1)),), (), frozenset({(self._scalars[id(node)], 1)}))]

    def _opaque(self, node: Expression) -> Symbol:
        if node.degree > 1:
            raise NoChange
        self.frozen.update(node.variables())
        return Symbol(node)

    def _linear_map(self, node: nodes.LinearMap) -> list[Word]:
        S, inner = scipy.sparse.csr_array(node.S), node._args[0]
        while isinstance(inner, nodes.LinearMap):
            S, inner = S @ scipy.sparse.csr_array(inner.S), inner._args[0]
        if node.size == 1:
            weights = dense(S).reshape(inner._dims)
            return self._scalar(node, between(weights.T, self.spell(inner), np.eye(inner._dims[1])))
        n = inner.size
        if isinstance(inner, Variable) and inner.ndim == 1 and node._dims == (n, n):
            on_diagonal = scipy.sparse.eye_array(n * n, format="csc")[:, :: n + 1]
            if not (on_diagonal != S).nnz:
                symbol = self.symbols.setdefault(inner, Symbol(node, True, inner))
                if symbol.diagonal is not None:
                    return [Word.of(Letter(symbol))]
        return [Word.of(Letter(self._opaque(node)))]
