"""One inequality, brought by Schur complements to the form sym(Σ U P G(K) + H(K)) ⪯ 0.

G and H are affine in the gains. Each U is a window: it puts the loop's states in rows of their own.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.rewrites.change_variables.algebra.squares import root_of
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    NoChange,
    Scalars,
    Symbol,
    Word,
    between,
    product,
)
from bmilang.compiler.rewrites.linearise_controller.spelling import (
    Alphabet,
    Obstacle,
    by_scalars,
    scaled,
    total,
)
from bmilang.numerics.arrays import Array, symmetric

# A weight that a pivot has brought below this share of its terms has cancelled.
_CANCELLED = 1e-13
# By the pattern of a word with two P, as in P B B' P: how many letters its left half has.
_HALVES = {"PP": 1, "PTP": 1, "PKP": 2, "PKTP": 2}
_AROUND_P = ("P", "PK", "TP", "TPK")
_NOT_A_SQUARE = "a term in the rows of the states is not a square, such as C'C"


class Term(NamedTuple):
    """scalars · U P Σ words, for the window with that number."""

    window: int
    scalars: Scalars
    words: list[Word]


@dataclass(frozen=True)
class Inequality:
    """The symmetric part of all `terms` and `words` together is ⪯ 0.

    `signed` are the scalars that its Schur complements need to be nonnegative.
    """

    size: int
    words: list[Word]
    windows: list[Array] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    signed: frozenset[Symbol] = frozenset()

    @property
    def is_state_row(self) -> Array:
        return sum((abs(U).sum(axis=1) for U in self.windows), np.zeros(self.size)) > 0

    def bordered(self, N: list[Word], scalars: Scalars, is_around_P: bool = False) -> "Inequality":
        """With (p/q) N' M N added, for M = I or P, as the border [·, p N'M; p M N, -p q M]."""
        count = len(N[0].constants[0])
        old, new = np.hsplit(np.eye(self.size + count), [self.size])
        p = frozenset(item for item in scalars if item[1] > 0)
        pq = frozenset((symbol, abs(power)) for symbol, power in scalars)
        sides = [(p, between(2 * np.eye(count), N, old.T)), (pq, [Word((-new.T,))])]
        words, windows = between(old, self.words, old.T), [old @ U for U in self.windows]
        terms = [t._replace(words=product(t.words, [Word((old.T,))])) for t in self.terms]
        if is_around_P:
            terms += [Term(len(windows), own, side) for own, side in sides]
            windows.append(new)
        else:
            words += [w for own, side in sides for w in product([Word((new,), (), own)], side)]
        signed = self.signed.union(symbol for symbol, _ in scalars)
        return Inequality(self.size + count, words, windows, terms, signed)


def with_windows(words: list[Word], size: int, alphabet: Alphabet) -> Inequality:
    """Each word in which P stands beside gains and constants alone becomes part of a `Term`."""
    words = list(map(alphabet.oriented, words))
    squares = [word for word in words if alphabet.pattern(word) in _HALVES]
    F = Inequality(size, [word for word in words if alphabet.pattern(word) not in _HALVES])
    for scalars, group in by_scalars(squares).items():
        if N := gram_root([_split(word, _HALVES[alphabet.pattern(word)]) for word in group]):
            F = F.bordered(N, scalars)
    forms = by_scalars(word for word in F.words if alphabet.pattern(word) in _AROUND_P)
    F = replace(F, words=[word for word in F.words if alphabet.pattern(word) not in _AROUND_P])
    pieces: list[Word] = []
    carried = (word.constants for word in F.words if alphabet.pattern(word) == "S")
    sides = {_place(Word((C,)), pieces)[0] for left, right in carried for C in (left.T, right)}
    weights = _weights(forms, pieces, alphabet)
    windows = _windows(pieces, sum(map(abs, weights.values()), np.zeros((len(pieces),) * 2)))
    others = sorted(set(range(len(pieces))) - set(windows), key=lambda k: not pieces[k].letters)
    if not sides.issubset(windows):
        raise Obstacle("a second matrix of the states stands in a product")
    is_symmetric, terms, roots = alphabet.P.symbol.is_symmetric, [], []
    for scalars, W in weights.items():
        if is_symmetric:
            W = symmetric(W)
            roots += [(_combined(pieces, row), scalars) for row in _pivoted(W, others)]
            W[:, others] *= 2
            W[np.ix_(others, windows)] = 0.0
        if W[others].any():
            raise Obstacle(f"{alphabet.P.symbol.expression} stands in a product that is not convex")
        terms += [Term(j, scalars, _combined(pieces, W[k])) for j, k in enumerate(windows)]
    F = replace(F, windows=[pieces[k].constants[0].T for k in windows], terms=terms)
    for N, scalars in roots:
        padding = np.eye(N[0].constants[-1].shape[1], F.size)
        F = F.bordered(product(N, [Word((padding,))]), scalars, is_around_P=True)
    return F


def without_squares(F: Inequality, alphabet: Alphabet, moves_plant: bool) -> Inequality:
    """With squares such as C(K)'C(K) in a border. Each gain is then K, and never T.

    A congruence that `moves_plant` states also needs the constants out of the states' rows.
    """
    words = [word.T if alphabet.pattern(word) == "T" else word for word in F.words]
    kept, roots = [], []
    for scalars, group in by_scalars(words).items():
        # All that is divided by a scalar must go into the square.
        is_divided = any(power < 0 for _, power in scalars)
        is_taken = (F.is_state_row & moves_plant) | is_divided
        rows, entries = Word((np.eye(F.size)[is_taken],)), []
        for word in group:
            C, pattern = word.constants, alphabet.pattern(word)
            if pattern == "TK":
                entries.append(_split(word, 1))
                continue
            if pattern == "K":
                entries.append((rows, C[0][is_taken], _split(word, 0)[2]))
                word = word._replace(constants=(C[0] * ~is_taken[:, None], C[1]))
            elif not pattern:
                entries.append((rows, C[0][np.ix_(is_taken, is_taken)], rows))
                word = Word((C[0] * ~np.outer(is_taken, is_taken),))
            kept += [word._replace(scalars=scalars)] * bool(word.constants[0].any())
        roots.append((gram_root([entry for entry in entries if entry[1].any()]), scalars))
    result = replace(F, words=kept)
    for N, scalars in (root for root in roots if root[0]):
        result = result.bordered(product(N, [Word((np.eye(F.size, result.size),))]), scalars)
    return result


def around_P(words: list[Word], alphabet: Alphabet) -> list[Word]:
    """Words N P N' with the same trace as these, which may be spelled B'P B or P B B'."""
    entries = []
    for word in words:
        k = alphabet.pattern(word).index("P")
        after = Word(word.constants[k + 1 :], word.letters[k + 1 :])
        rest = after @ Word(word.constants[: k + 1], word.letters[:k])
        rest = rest.T if alphabet.pattern(rest) == "K" else rest
        if (
            word.scalars
            or not alphabet.P.symbol.is_symmetric
            or alphabet.pattern(rest) not in ("", "T", "KT")
        ):
            raise Obstacle(f"{alphabet.P.symbol.expression} is in a trace that is not convex")
        entries.append(_split(rest, len(rest.letters) // 2))
    N = gram_root(entries)
    return product(product(N, [Word.of(alphabet.P)]), [word.T for word in N])


def gram_root(entries: list[tuple[Word, Array, Word]]) -> list[Word]:
    """N such that N'N is the symmetric part of Σ left' block right."""
    pieces: list[Word] = []
    placed = [(*_place(left, pieces), M, *_place(right, pieces)) for left, M, right in entries]
    ends = np.cumsum([0, *(len(piece.constants[0]) for piece in pieces)])
    gram = np.zeros((ends[-1], ends[-1]))
    for i, a, M, j, b in placed:
        gram[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] += a * b * M
    if not gram.any():
        return []
    try:
        parts = zip(np.hsplit(root_of(gram), ends[1:-1]), pieces, strict=True)
    except NoChange:
        raise Obstacle(_NOT_A_SQUARE) from None
    return [Word((part,)) @ piece for part, piece in parts if part.any()]


def without_floor(F: Inequality, is_controller: Array) -> Inequality | None:
    """Without what a margin, or a bound such as P ⪰ I, adds for the controller's states.

    That only asks for those states to be in large enough units. None if there is no such term.
    """
    is_constant = [not (word.letters or word.scalars) for word in F.words]
    constant = [word for word, is_one in zip(F.words, is_constant, strict=True) if is_one]
    C = symmetric(total(constant, {}) + np.zeros((F.size, F.size)))
    rows = sum((abs(U) @ is_controller for U in F.windows), np.zeros(F.size)) > 0
    is_floor = rows & (C.diagonal() > 0) & (np.count_nonzero(C, axis=1) == 1)
    if not is_floor.any():
        return None
    others = [word for word, is_one in zip(F.words, is_constant, strict=True) if not is_one]
    return replace(F, words=[Word((C * ~is_floor,)), *others])


def _split(word: Word, count: int) -> tuple[Word, Array, Word]:
    """left, block and right with word = left' block right, and so many letters in left."""
    C, letters = word.constants, word.letters
    rows, columns = map(np.eye, C[count].shape)
    left = Word((*C[:count], rows), letters[:count]).T
    return left, C[count], Word((columns, *C[count + 1 :]), letters[count:])


def _place(piece: Word, pieces: list[Word]) -> tuple[int, float]:
    """Its position in the list, to which it is added if need be, and its factor there."""
    for position, known in enumerate(pieces):
        factors = map(ratio, piece.constants, known.constants)
        if known.letters == piece.letters and (factor := math.prod(factors)):
            return position, factor
    pieces.append(piece)
    return len(pieces) - 1, 1.0


def _weights(
    forms: dict[Scalars, list[Word]], pieces: list[Word], alphabet: Alphabet
) -> dict[Scalars, Array]:
    """For each group of words, the W that makes it Σ W[i, j] pieces[i]' P pieces[j]."""
    entries = []
    for scalars, group in forms.items():
        for word in group:
            k = alphabet.pattern(word).index("P") + 1
            left = Word(word.constants[:k], word.letters[: k - 1]).T
            right = Word(word.constants[k:], word.letters[k:])
            entries.append((scalars, *_place(left, pieces), *_place(right, pieces)))
    weights = {scalars: np.zeros((len(pieces), len(pieces))) for scalars in forms}
    for scalars, i, a, j, b in entries:
        weights[scalars][i, j] += a * b
    return weights


def _windows(pieces: list[Word], W: Array) -> list[int]:
    """The pieces that select columns, no column twice; those that meet a gain go first."""
    has_gain = np.array([bool(piece.letters) for piece in pieces])
    chosen, taken = [], np.zeros(1, int)
    for k in sorted(
        np.flatnonzero(~has_gain) if pieces else (), key=lambda k: not (W + W.T)[k] @ has_gain
    ):
        is_used = pieces[k].constants[0] != 0
        if (is_used.sum(axis=1) == 1).all() and (taken + is_used.sum(axis=0)).max() == 1:
            chosen.append(int(k))
            taken = taken + is_used.sum(axis=0)
    return chosen


def _pivoted(W: Array, pivots: list[int]) -> list[Array]:
    """The rows of a partial Cholesky factor. W is overwritten with the remainder."""
    rows, sizes = [], abs(W)
    for k in (k for k in pivots if W[k, k] > 0):
        rows.append(W[k] / np.sqrt(W[k, k]))
        W -= np.outer(rows[-1], rows[-1])
        sizes += abs(np.outer(rows[-1], rows[-1]))
        W[abs(W) <= _CANCELLED * sizes] = 0.0
    return rows


def _combined(pieces: list[Word], factors: Array) -> list[Word]:
    return [scaled(piece, c) for piece, c in zip(pieces, factors, strict=True) if c]
