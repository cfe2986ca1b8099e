"""Words in a Lyapunov matrix P and in gains, told apart by the order of their letters."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import reduce
from operator import mul

import numpy as np

from bmilang.compiler.rewrites.change_variables.words import Letter, Scalars, Symbol, Word
from bmilang.language.atoms.matrix import reshape
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.numerics.arrays import Array

Values = Mapping[Symbol, Array]


class Obstacle(Exception):
    """Why the change does not apply, as the end of a sentence."""


class Alphabet:
    """Each gain has one letter that follows P, as in P L K R. With A Q for P A, that is K'."""

    def __init__(self, P: Symbol) -> None:
        self.P = P
        self.gains: dict[Symbol, Letter] = {}

    def add(self, letter: Letter) -> None:
        """Take it as a gain, if it can be one and is not yet known."""
        variable = letter.symbol.variable
        if variable is not None and not letter.symbol.is_symmetric and not letter.is_inverse:
            self.gains.setdefault(letter.symbol, letter)

    def add_neighbours_of_P(self, words: Iterable[Word]) -> None:
        for word in sorted(words, key=lambda word: -len(word.letters)):
            for letters in (word.letters, word.T.letters):
                places = [k for k, letter in enumerate(letters) if letter.symbol is self.P]
                # Between two P stand both K and K'.
                if len(places) == 1 and places[0] + 1 < len(letters):
                    self.add(letters[places[0] + 1])

    def pattern(self, word: Word) -> str:
        """P; K for a gain, and T for its transpose; and ? for any other letter."""
        return "".join(map(self._kind, word.letters))

    def _kind(self, letter: Letter) -> str:
        if letter.is_inverse or not (letter.symbol is self.P or letter.symbol in self.gains):
            return "?"
        return "P" if letter.symbol is self.P else "TK"[letter == self.gains[letter.symbol]]


def scaled(word: Word, factor: float) -> Word:
    return word._replace(constants=(factor * word.constants[0], *word.constants[1:]))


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
