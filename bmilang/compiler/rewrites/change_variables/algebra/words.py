"""An expression multiplied out into words: products of constants and whole matrix variables.

Unlike monomials in the entries, words show that K meets Q only as K Q, however that was typed.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bmilang.compiler.operators.factored import ratio
from bmilang.language.atoms.matrix import diag
from bmilang.language.expressions import graph, nodes
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, dense

# Papers write far fewer; more come from a sum of many small products, which no substitution helps.
_MOST_WORDS = 2000


class NoChange(Exception):
    """The change of variables that was tried does not lead to an LMI. It may say why."""


@dataclass(eq=False)
class Symbol:
    """A variable; or the `diagonal` matrix of one; or a scalar that is the trace of the `traced`
    words; or a linear function of the entries of the `mapped` words, such as a mask; or an affine
    expression that `is_opaque`, and so is left as it is.
    """

    expression: Expression
    is_symmetric: bool = False
    diagonal: Variable | None = None
    traced: list[Word] | None = None
    mapped: tuple[Expression, list[Word]] | None = None
    is_opaque: bool = False

    @property
    def is_diagonal(self) -> bool:
        """A scalar counts as diagonal."""
        X = self.variable
        if X is None or self.diagonal is not None or X.size == 1:
            return X is not None
        return X._dims[0] == X._dims[1] and bool((X._rows == X._columns).all())

    @property
    def is_bounded(self) -> bool:
        X = self.variable
        return X is not None and bool(np.isfinite([X._low, X._high]).any())

    @property
    def serial(self) -> int:
        """Puts the symbols of variables in the order of their declaration."""
        assert self.variable is not None
        return self.variable._serial

    @property
    def support(self) -> Array:
        """Marks the entries of a variable that may be nonzero."""
        X = self.variable
        assert X is not None
        marks = X._unpack(np.ones(X._count)) != 0
        return marks if self.diagonal is None else np.diag(marks.ravel())

    @property
    def variable(self) -> Variable | None:
        X = self.expression
        return X if isinstance(X, Variable) and not self.is_opaque else self.diagonal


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

    @property
    def symbols(self) -> list[Symbol]:
        return [letter.symbol for letter in self.letters] + [s for s, _ in self.scalars]

    @property
    def is_affine(self) -> bool:
        """In its letters, and a polynomial in its scalars."""
        divides = any(x.is_inverse for x in self.letters) or any(p < 0 for _, p in self.scalars)
        return len(self.letters) < 2 and not divides

    def value(self, point: graph.Point) -> Array:
        M = self.constants[0]
        for symbol, power in self.scalars:
            M = M * dense(graph.evaluate(symbol.expression, point)) ** float(power)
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
            commutes = ratio(joint, np.eye(len(joint))) or (
                left.letters[-1].symbol.is_diagonal
                and np.count_nonzero(joint) == np.count_nonzero(joint.diagonal())
            )
            if commutes:
                last = left.constants[-2] * joint.diagonal()
                head = Word((*left.constants[:-2], last), left.letters[:-1], scalars)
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
        raise NoChange(f"a constraint multiplies out to more than {_MOST_WORDS:,} terms")
    return words


def between(left: Array, words: list[Word], right: Array) -> list[Word]:
    return product(product([Word((left,))], words), [Word((right,))])


def value(words: list[Word], point: graph.Point) -> Array:
    return np.sum([word.value(point) for word in words], axis=0)


def inverted(word: Word, inverses: Mapping[Symbol, Symbol]) -> Word:
    """The word with each of the given symbols as the inverse of another."""
    letters = (
        x._replace(symbol=inverses[x.symbol]).inverse if x.symbol in inverses else x
        for x in word.letters
    )
    scalars = ((inverses[s], -p) if s in inverses else (s, p) for s, p in word.scalars)
    return Word(word.constants, tuple(letters), frozenset(scalars))


def substituted(word: Word, meanings: Mapping[Symbol, list[Word]]) -> list[Word]:
    """The word with each of the given symbols spelled out, unless it stands inverted."""
    if not any(letter.symbol in meanings for letter in word.letters):
        return [word]
    words = [Word(word.constants[:1], (), word.scalars)]
    for letter, C in zip(word.letters, word.constants[1:], strict=True):
        if letter.symbol in meanings and not letter.is_inverse:
            parts = [w.T if letter.is_transposed else w for w in meanings[letter.symbol]]
        else:
            parts = [Word.of(letter)]
        words = product(product(words, parts), [Word((C,))])
    return words


def _rotated(word: Word) -> Word:
    """A word with the same trace, whose outer symmetric letter has moved beside its neighbour.

    So trace(K'R K X) becomes trace(K X K'R), in which a Schur complement can be seen.
    """
    if len(word.letters) < 2 or word.letters[0].symbol.is_symmetric:
        return word
    C, letters = word.constants, word.letters
    joint = C[-1] @ C[0]
    if not (letters[-1].symbol.is_symmetric and ratio(joint, np.eye(len(joint)))):
        return word
    constants = (np.eye(C[1].shape[1]), *C[2:-1], joint, C[1])
    return Word(constants, (*letters[1:], letters[0]), word.scalars)


class Speller:
    """Spells the expressions of one model with one set of symbols.

    A vector among the `weights` is spelled diag(v) 1, so that a gain can take it as a partner.
    """

    def __init__(self, weights: Collection[Variable] = ()) -> None:
        self.symbols = {v: Symbol(diag(v), True, v) for v in weights}
        # The symbols that hold words of their own, the inner ones first.
        self.holders: list[Symbol] = []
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
            return self._variable(node)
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
                powers = frozenset((symbol, -power) for symbol, power in words[0].scalars)
                return [Word((1 / words[0].constants[0],), (), powers)]
            case nodes.Inverse() if isinstance(args[0], Variable) and args[0].symmetric:
                return [Word.of(self.spell(args[0])[0].letters[0].inverse)]
            case nodes.Multiply() if node.degree > 1 >= sum(arg._degree > 0 for arg in args):
                return self._mapped(node, max(args, key=lambda arg: arg._degree))
            case nodes.LinearMap():
                return self._linear_map(node)
        return [Word.of(Letter(self._opaque(node)))]

    def _variable(self, X: Variable) -> list[Word]:
        if X._is_skew:
            return [Word.of(Letter(self._opaque(X)))]
        symbol = self.symbols.setdefault(X, Symbol(X, X.symmetric))
        if not X.ndim:
            return [Word((np.ones((1, 1)),), (), frozenset({(symbol, 1)}))]
        if symbol.diagonal is not None:
            return [Word((np.eye(X.size), np.ones((X.size, 1))), (Letter(symbol),))]
        return [Word.of(Letter(symbol))]

    def _mapped(self, node: Expression, inner: Expression) -> list[Word]:
        self.holders.append(symbol := Symbol(node, mapped=(inner, self.spell(inner))))
        return [Word.of(Letter(symbol))]

    def _coefficients(self, scalar: Expression) -> list[Word]:
        words = self.spell(scalar)
        return self._scalar(scalar) if any(word.letters for word in words) else words

    def _scalar(self, node: Expression, traced: list[Word] | None = None) -> list[Word]:
        if id(node) not in self._scalars and traced is None:
            self._scalars[id(node)] = self._opaque(node)
        elif id(node) not in self._scalars and traced is not None:
            turned = [_rotated(_rotated(word).T).T for word in traced]
            self.holders.append(self._scalars.setdefault(id(node), Symbol(node, traced=turned)))
        return [Word((np.ones((1, 1)),), (), frozenset({(self._scalars[id(node)], 1)}))]

    def _opaque(self, node: Expression) -> Symbol:
        if node.degree > 1:
            raise NoChange(f"{node!s:.60} is not a sum of products of whole matrices")
        self.frozen.update(node.variables())
        return Symbol(node, is_opaque=True)

    def _linear_map(self, node: nodes.LinearMap) -> list[Word]:
        S, inner = scipy.sparse.csr_array(node.S), node._args[0]
        while isinstance(inner, nodes.LinearMap):
            S, inner = S @ scipy.sparse.csr_array(inner.S), inner._args[0]
        if node.size == 1 and (inner.size > 1 or any(word.letters for word in self.spell(inner))):
            weights = dense(S).reshape(inner._dims)
            return self._scalar(node, between(weights.T, self.spell(inner), np.eye(inner._dims[1])))
        n = inner.size
        if isinstance(inner, Variable) and inner.ndim == 1 and node._dims == (n, n):
            on_diagonal = scipy.sparse.eye_array(n * n, format="csc")[:, :: n + 1]
            if not (on_diagonal != S).nnz:
                symbol = self.symbols.setdefault(inner, Symbol(node, True, inner))
                if symbol.diagonal is not None:
                    return [Word.of(Letter(symbol))]
        if (np.diff(S.indptr) == 1).all() and (S.data == 1).all():
            places = np.divmod(S.indices.reshape(node._dims), inner._dims[1])
            for (i, j), turn in ((places, False), (np.transpose(places, (0, 2, 1)), True)):
                if (i == i[:, :1]).all() and (j == j[:1]).all():
                    left, right = map(np.eye, inner._dims)
                    words = between(left[i[:, 0]], self.spell(inner), right[:, j[0]])
                    return [word.T for word in words] if turn else words
        if node.degree > 1:
            return self._mapped(node, inner)
        return [Word.of(Letter(self._opaque(node)))]
