"""One change of variables: the matrices inverted, the gains that absorb them, and the model."""

import copy
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import mul

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.definite import is_plain_cone
from bmilang.compiler.rewrites.change_variables.congruence import congruences
from bmilang.compiler.rewrites.change_variables.squares import Square, root_of, split_squares
from bmilang.compiler.rewrites.change_variables.words import (
    Letter,
    NoChange,
    Scalars,
    Symbol,
    Word,
    substituted,
)
from bmilang.language.atoms.blocks import bmat
from bmilang.language.atoms.matrix import diag, reshape, trace
from bmilang.language.constraints import (
    Constraint,
    Equality,
    ExpressionConstraint,
    MatrixInequality,
    strict,
)
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry
from bmilang.numerics.arrays import Array, symmetric

Spelled = tuple[ExpressionConstraint, list[Word]]


class Change:
    """`meanings` spells each variable that goes in those that replace it."""

    def __init__(self, positive: set[Symbol], bounds: dict[Variable, tuple[Array, Array]]) -> None:
        self.meanings: dict[Symbol, Word] = {}
        self.steps: list[str] = []
        self._positive, self._bounds = set(positive), bounds
        self.inverses: list[Expression] = []
        self._added: list[Constraint] = []
        self._traces: dict[Symbol, tuple[Expression, bool]] = {}
        self._sides: dict[Symbol, Array] = {}

    def invert(self, X: Symbol) -> Symbol:
        """Replace X by the inverse of a new symbol, and return that."""
        old = X.variable
        assert old is not None
        name = f"{old.name}⁻¹"
        if X.diagonal is not None:
            low, high = self._bounds[old]
            reciprocal = Variable(old.shape, name=name, bounds=(1 / high, 1 / abs(low)))
            Z = Symbol(diag(reciprocal), True, reciprocal)
        elif old.bounds is None and _keeps_pattern(old.pattern, old.pattern):
            Z = Symbol(Variable(old.shape, name=name, symmetric=True, pattern=old.pattern), True)
            self.inverses.append(Z.expression)
        else:
            raise NoChange
        self.meanings[X] = Word.of(Letter(Z, is_inverse=True))
        self._positive.add(Z)
        self.steps.append(name)
        return Z

    def absorb(self, K: Symbol, Z: Letter, on_right: bool, side: Array | None = None) -> None:
        """Replace K by a new symbol for K Z, or for Z K; with a square `side` C, for K C Z."""
        old, partner = K.variable, Z.symbol.variable
        assert old is not None and partner is not None
        pattern = None if old.pattern is None else old.pattern if on_right else old.pattern.T
        mixing = np.eye(partner.size) if Z.symbol.diagonal is not None else partner.pattern
        is_kept = pattern is None or (
            mixing is not None
            and side is None
            and _keeps_pattern(pattern, np.maximum(mixing, mixing.T))
        )
        if old.bounds is not None or not is_kept:
            raise NoChange
        name = f"{old.name} {partner.name}" if on_right else f"{partner.name} {old.name}"
        Y, inverse = (
            Word.of(
                Letter(
                    Symbol(
                        Variable(
                            old._dims,
                            name=name,
                            pattern=old.pattern
                            if old.pattern is None
                            else old.pattern.reshape(old._dims),
                        )
                    )
                )
            ),
            Word.of(Z.inverse),
        )
        self.meanings[K] = Y @ inverse if on_right else inverse @ Y
        if side is not None:
            self._sides[K] = side
        self.steps.append(name)

    def original_point(self, point: Point) -> Point:
        """The point with the values of the variables that went."""
        values = dict(point)
        for symbol, word in self.meanings.items():
            M = word.value(point)
            if symbol in self._sides:
                M = np.linalg.solve(self._sides[symbol].T, M.T).T
            variable = symbol.variable
            assert variable is not None
            M = (
                M.diagonal()
                if symbol.diagonal is not None
                else symmetric(M)
                if symbol.is_symmetric
                else M
            )
            values[variable] = variable._unpack(
                np.clip(variable._pack(M), variable._low, variable._high)
            )
        return values

    def model(
        self, cost: tuple[Expression, list[Word]] | None, constraints: Sequence[Spelled]
    ) -> Model:
        """Raise NoChange unless the words become affine, given their scalars."""
        kept = [self._constraint(*spelled) for spelled in constraints]
        objective = None
        if cost is not None:
            words = self._rewritten(cost[1], is_monotone=True)
            objective = LargestEntry(cost[0] if words is None else self._upper_trace(words, 1)[0])
        # An inverse is never singular. Said so, a certificate can refute a model that only a
        # singular one would meet.
        for Z in self.inverses:
            kept = [c for c in kept if not is_plain_cone(c, Z)]
            kept.append(definite := strict(Z >> 0))
            definite._margin = 0.0
        return Model(objective, (*kept, *self._added))

    def _rewritten(self, words: list[Word], is_monotone: bool) -> list[Word] | None:
        """The words in the new symbols; None if they need no change."""
        for word in words:
            for symbol, power in (item for item in word.scalars if item[0].traced is not None):
                if symbol not in self._traces:
                    inner = self._rewritten(symbol.traced or [], is_monotone=False)
                    side = len(symbol.traced[0].constants[0]) if symbol.traced else 1
                    self._traces[symbol] = (
                        (symbol.expression, True)
                        if inner is None
                        else self._upper_trace(inner, side)
                    )
                C, is_alone = (
                    word.constants[0],
                    len(word.scalars) == power == 1 and not word.letters,
                )
                is_pushed_down = (
                    is_monotone
                    and is_alone
                    and (C >= 0).all()
                    and np.count_nonzero(C) == np.count_nonzero(C.diagonal())
                )
                if not (self._traces[symbol][1] or is_pushed_down):
                    raise NoChange
        is_changed = any(
            len(word.letters) > 1
            or any(letter.symbol in self.meanings for letter in word.letters)
            or any(
                power < 0 or (s in self._traces and self._traces[s][0] is not s.expression)
                for s, power in word.scalars
            )
            for word in words
        )
        return (
            substituted([self._without_sides(word) for word in words], self.meanings)
            if is_changed
            else None
        )

    def _without_sides(self, word: Word) -> Word:
        """The word with K C read as the gain, wherever C stands among zeros."""
        for _ in range(2):
            constants = list(word.constants)
            for k, letter in enumerate(word.letters):
                if letter.symbol in self._sides and not letter.is_transposed:
                    used = constants[k + 1].any(axis=0)
                    factor = ratio(constants[k + 1][:, used], self._sides[letter.symbol])
                    if not factor:
                        raise NoChange
                    constants[k + 1] = factor * np.eye(np.size(used))[used]
            word = word._replace(constants=tuple(constants)).T
        return word

    def _constraint(self, constraint: ExpressionConstraint, words: list[Word]) -> Constraint:
        rows, columns = constraint.expression._dims
        is_scalar = rows * columns == 1 and not isinstance(constraint, Equality)
        is_cone = constraint._is_matrix or is_scalar
        margin = (
            [Word((constraint._margin * np.eye(rows),))] if constraint._margin and is_cone else []
        )
        new = self._rewritten(words + margin, is_monotone=is_cone)
        if new is None:
            return constraint
        for candidate in congruences(new) if is_cone else [new]:
            try:
                affine, squares = split_squares(candidate, self._positive.__contains__)
            except NoChange:
                continue
            if squares and not is_cone:
                break
            F = self._schur(self._expression(affine, (rows, columns)), squares)
            result = MatrixInequality(F, as_expression(0.0)) if is_cone else copy.copy(constraint)
            result.expression, result._strict = F, constraint._strict
            return result
        raise NoChange

    def _upper_trace(self, words: list[Word], side: int) -> tuple[Expression, bool]:
        """An expression that can come as low as the trace of the words, and whether it is that."""
        lone = [w for w in words if len(w.letters) == 1 and w.letters[0].is_inverse]
        affine, squares = split_squares(
            [w for w in words if not any(w is o for o in lone)], self._positive.__contains__
        )
        for letters, scalars in {(word.letters, word.scalars): None for word in lone}:
            # A trace is cyclic, so only the product of the outer constants counts.
            own = (w.constants for w in lone if (w.letters, w.scalars) == (letters, scalars))
            N = root_of(np.sum([right @ left for left, right in own], axis=0)).T
            squares += split_squares(
                [Word((N.T, N), letters, scalars)], self._positive.__contains__
            )[1]
        total = trace(self._expression(affine, (side, side)))
        for square in squares:
            size = square.N[0].constants[-1].shape[1]
            W = Variable((size, size), symmetric=True, name="W")
            self._added.append(MatrixInequality(self._schur(-W, [square]), as_expression(0.0)))
            total = total + trace(W)
        return total, not squares

    def _schur(self, F: Expression, squares: Sequence[Square]) -> Expression:
        """The matrix that is ⪯ 0 just if F plus the squares is."""
        grid: list[list[object]] = [[F, *["*"] * len(squares)]]
        for k, (words, middle, scalars) in enumerate(squares):
            size = len(words[0].constants[0])
            M = as_expression(np.eye(size)) if middle is None else middle.expression
            N = self._expression(words, (size, F._dims[1]))
            N = self._times(((s, power) for s, power in scalars if power > 0), N)
            M = self._times(((s, abs(power)) for s, power in scalars), M)
            grid.append([N, *(-M if j == k else None for j in range(len(squares)))])
        return bmat(grid) if squares else F

    def _expression(self, words: list[Word], shape: tuple[int, int]) -> Expression:
        constants: dict[Scalars, Array] = {frozenset(): np.zeros(shape)}
        for word in (word for word in words if not word.letters):
            constants[word.scalars] = constants.get(word.scalars, 0.0) + word.constants[0]
        terms = [self._times(scalars, as_expression(C)) for scalars, C in constants.items()]
        for (left, right), (letter,), scalars in (word for word in words if word.letters):
            X = letter.symbol.expression
            X = X if X.ndim == 2 else reshape(X, X._dims)
            terms.append(self._times(scalars, left @ (X.T if letter.is_transposed else X) @ right))
        return sum(terms[1:], terms[0])

    def _times(self, scalars: Iterable[tuple[Symbol, int]], X: Expression) -> Expression:
        ordered = sorted(scalars, key=lambda item: str(item[0].expression))
        factors = (self._traces.get(s, (s.expression,))[0] ** power for s, power in ordered)
        return reduce(mul, factors, X)


def _keeps_pattern(pattern: Array | None, mixing: Array | None) -> bool:
    """Whether a product of matrices with these patterns has the first again."""
    if pattern is None or mixing is None:
        return pattern is None
    return not ((1.0 * pattern @ mixing != 0) & ~pattern).any()
