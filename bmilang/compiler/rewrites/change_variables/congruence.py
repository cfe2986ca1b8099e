"""The congruences that can turn P into P⁻¹ in an inequality, and the signs that it implies."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations

import numpy as np

from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.definite import is_floor_definite
from bmilang.compiler.rewrites.change_variables.squares import split_squares
from bmilang.compiler.rewrites.change_variables.words import (
    Letter,
    NoChange,
    Symbol,
    Word,
    between,
    product,
    substituted,
)
from bmilang.numerics.arrays import Array, symmetric
from bmilang.numerics.sdp.certificates import is_semidefinite

# Every subset of them is tried.
_MOST_WINDOWS = 7


def windows(words: list[Word], is_inverse: bool) -> list[tuple[Symbol, Array]]:
    """Each symmetric letter that begins a word, with the E that puts it in rows of its own."""
    found: list[tuple[Symbol, Array]] = []
    for word in (word for word in words if word.letters):
        letter, E = word.letters[0], word.constants[0]
        is_selection = ((E != 0).sum(axis=0) == 1).all() and (E != 0).sum(axis=1).max() == 1
        is_new = not any(symbol is letter.symbol and ratio(E, known) for symbol, known in found)
        if (
            letter.is_inverse == is_inverse
            and letter.symbol.is_symmetric
            and is_selection
            and is_new
        ):
            found.append((letter.symbol, E / E.flat[abs(E).argmax()]))
    return found


def congruences(words: list[Word]) -> Iterator[list[Word]]:
    """The inequality with the rows of some inverses multiplied by their letters, the most first."""
    candidates = windows(words, is_inverse=True)[:_MOST_WINDOWS]
    for count in range(len(candidates), 0, -1):
        for chosen in combinations(candidates, count):
            taken = np.sum([E.any(axis=1) for _, E in chosen], axis=0)
            if taken.max() == 1:
                T = [Word((E, _left_inverse(E)), (Letter(symbol),)) for symbol, E in chosen]
                T.append(Word((np.diag(1.0 - taken),)))
                yield product(product(T, words), [word.T for word in T])
    yield words


def _left_inverse(E: Array) -> Array:
    return np.divide(1.0, E, out=np.zeros(E.shape), where=E != 0).T


def semidefinite_symbols(words: list[Word]) -> Iterator[Symbol]:
    """The letters and scalars that a diagonal block of `words` ⪯ 0 keeps semidefinite."""
    for symbol, E in windows(words, is_inverse=False):
        block = between(_left_inverse(E), words, _left_inverse(E).T)
        if _is_below_constant(block, partial(_is_just, (Letter(symbol),), frozenset())):
            yield symbol
    for word in (w for w in words if len(w.scalars) == 1 and not w.letters):
        ((symbol, power),), row = word.scalars, int(word.constants[0].diagonal().argmin())
        unit = np.eye(1, len(word.constants[0]), row)
        entry = between(unit, words, unit.T)
        if power == 1 and _is_below_constant(entry, partial(_is_just, (), word.scalars)):
            yield symbol


def keeps_regular(
    words: list[Word], is_strict: bool, P: Symbol, is_positive: Callable[[Symbol], bool]
) -> bool:
    """Whether `words` ⪯ 0 fails for a singular P ⪰ 0, as P F + F'P + I ⪯ 0 does.

    Between v' and v with P v = 0, the words that begin or end with P vanish.
    """

    def begins_with_P(word: Word) -> bool:
        C = word.constants[0]
        return word.letters[:1] == (Letter(P),) and bool(ratio(C, np.eye(len(C))))

    # Squares are read around an inverse, and P has the sign of its own.
    as_middle = {P: Word.of(Letter(P, is_inverse=True))}
    for E in (E for symbol, E in windows(words, is_inverse=False) if symbol is P):
        block = between(_left_inverse(E), words, _left_inverse(E).T)
        rest = [word for word in block if not (begins_with_P(word) or begins_with_P(word.T))]
        with suppress(NoChange):
            affine, _ = split_squares(substituted(rest, as_middle), is_positive)
            if not any(word.letters or word.scalars for word in affine):
                C = symmetric(sum((w.constants[0] for w in affine), np.zeros((E.shape[1],) * 2)))
                if is_floor_definite(C, is_strict):
                    return True
    return False


def _is_below_constant(block: list[Word], is_own: Callable[[Word], bool]) -> bool:
    """Whether the block is a semidefinite constant, less a multiple of the word `is_own`."""
    own, others = [w for w in block if is_own(w)], [w for w in block if not is_own(w)]
    if not own or any(word.letters or word.scalars for word in others):
        return False
    factors = [np.prod([ratio(C, np.eye(len(C))) for C in word.constants]) for word in own]
    constant = sum((word.constants[0] for word in others), np.zeros((1, 1)))
    return bool(all(factors) and sum(factors) < 0 and is_semidefinite(symmetric(constant)))


def _is_just(letters: tuple, scalars: frozenset, word: Word) -> bool:
    return word.letters == letters and word.scalars == scalars
