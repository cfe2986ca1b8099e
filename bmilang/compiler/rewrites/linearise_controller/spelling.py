"""Words in a Lyapunov matrix P and in gains, told apart by the order of their letters."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import mul

import numpy as np

from bmilang.compiler.rewrites.change_variables.algebra.words import Letter, Scalars, Symbol, Word
from bmilang.language.atoms.matrix import reshape
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.numerics.arrays import Array

Values = Mapping[Symbol, Array]


class Obstacle(Exception):
    """Why the change does not apply, as the end of a sentence."""


class Alphabet:
    """Each gain has one letter that follows P, as in P L K R. With A Q for P A, that is K'.

    P is the Lyapunov matrix, or a slack matrix in its place. The `carried` matrices weight the same
    states and multiply nothing, as the Lyapunov matrices do beside a slack matrix.
    """

    def __init__(self, P: Symbol, words: Sequence[Word]) -> None:
        both = [w for word in words for w in (word, word.T) if w.letters]
        leading = [w for w in both if w.letters[0].symbol is P]
        self.P = next((w.letters[0] for w in leading if len(w.letters) > 1), Letter(P))
        self.gains: dict[Symbol, Letter] = {}
        self.add_neighbours_of_P(words)
        self.carried: list[Symbol] = []

    def add_carried(self, words: Sequence[Word]) -> None:
        """The symmetric matrices of P's size that share rows with it in this inequality."""
        both = [w for word in words for w in (word, word.T) if w.letters]
        rows = [w.constants[0].any(axis=1) for w in both if w.letters[0].symbol is self.P.symbol]
        for word in (word for word in both if self.pattern(word) == "?"):
            S = word.letters[0].symbol
            is_like_P = S.expression._dims == self.P.symbol.expression._dims and S.is_symmetric
            shares_rows = any(word.constants[0][own].any() for own in rows)
            if is_like_P and S.variable is S.expression and shares_rows:
                self.carried.append(S)

    def add(self, letter: Letter) -> None:
        """Take it as a gain, if it can be one and is not yet known."""
        variable = letter.symbol.variable
        is_P = letter.symbol is self.P.symbol
        if (
            variable is not None
            and not is_P
            and not letter.symbol.is_symmetric
            and not letter.is_inverse
        ):
            self.gains.setdefault(letter.symbol, letter)

    def add_neighbours_of_P(self, words: Iterable[Word]) -> None:
        for word in sorted(words, key=lambda word: -len(word.letters)):
            for letters in (word.letters, word.T.letters):
                places = [k for k, letter in enumerate(letters) if letter == self.P]
                # Between two P stand both K and K'.
                if len(places) == 1 and places[0] + 1 < len(letters):
                    self.add(letters[places[0] + 1])

    def pattern(self, word: Word) -> str:
        """P; K for a gain, and T for its transpose; S if carried; and ? for any other letter."""
        return "".join(map(self._kind, word.letters))

    def _kind(self, letter: Letter) -> str:
        if letter == self.P:
            return "P"
        if letter.symbol in self.gains and not letter.is_inverse:
            return "K" if letter == self.gains[letter.symbol] else "T"
        return "S" if letter.symbol in self.carried and not letter.is_inverse else "?"

    def oriented(self, word: Word) -> Word:
        """The word or its transpose, so that a slack matrix stands as it does before the gains."""
        return word.T if self.P not in word.letters and self.P.T in word.letters else word


def scaled(word: Word, factor: float) -> Word:
    return word._replace(constants=(factor * word.constants[0], *word.constants[1:]))


def renamed(word: Word, names: Mapping[Symbol, Symbol]) -> Word:
    letters = (x._replace(symbol=names.get(x.symbol, x.symbol)) for x in word.letters)
    return word._replace(letters=tuple(letters))


def by_scalars(words: Iterable[Word]) -> dict[Scalars, list[Word]]:
    """The words without their scalars, grouped by them."""
    groups = defaultdict(list)
    for word in words:
        groups[word.scalars].append(word._replace(scalars=frozenset()))
    return groups


def total(words: Iterable[Word], values: Values, is_size: bool = False) -> Array:
    """Their sum, or the summed size of its terms. A word with a letter that has no value is 0."""
    result = np.zeros((1, 1))
    for word in (w for w in words if all(letter.symbol in values for letter in w.letters)):
        factors = [word.constants[0]]
        for letter, C in zip(word.letters, word.constants[1:], strict=True):
            X = values[letter.symbol]
            factors += [X.T if letter.is_transposed else X, C]
        result = result + reduce(np.matmul, map(np.abs, factors) if is_size else factors)
    return result


def as_sum(words: Iterable[Word], size: int) -> Expression:
    """The square expression of words that have one letter at most."""
    terms = [as_expression(np.zeros((size, size)))]
    for scalars, group in by_scalars(words).items():
        parts = [as_expression(total(group, {}) + np.zeros((size, size)))]
        for word in (word for word in group if word.letters):
            (left, right), (letter,) = word.constants, word.letters
            X = letter.symbol.expression
            X = X if X.ndim == 2 else reshape(X, X._dims)
            parts.append(left @ (X.T if letter.is_transposed else X) @ right)
        ordered = sorted(scalars, key=lambda item: str(item[0].expression))
        factors = (symbol.expression**power for symbol, power in ordered)
        terms.append(reduce(mul, factors, sum(parts[1:], parts[0])))
    return sum(terms[1:], terms[0])
