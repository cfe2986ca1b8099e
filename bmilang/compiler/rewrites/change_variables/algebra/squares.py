"""Writing words as an affine part plus squares N'M⁻¹N, which a Schur complement then removes."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.affine import gram_factor
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    NoChange,
    Scalars,
    Symbol,
    Word,
    between,
)
from bmilang.numerics.arrays import Array, symmetric
from bmilang.numerics.sdp.certificates import entry_sizes

# N'N may miss an entry of G by this share of √(Gᵢᵢ Gⱼⱼ), so a row counts however small its units.
_ROOT_ERROR = 1e-12


class Square(NamedTuple):
    """scalars · N' middle⁻¹ N, where no middle stands for the identity."""

    N: list[Word]
    middle: Symbol | None
    scalars: Scalars


class Split(NamedTuple):
    """`rest` holds the words that are neither affine in the letters nor part of a square."""

    affine: list[Word]
    squares: list[Square]
    rest: list[Word]


def split_squares(words: list[Word], is_positive: Callable[[Symbol], bool]) -> Split:
    split = Split([], [], [])
    groups: dict[tuple[Symbol | None, Scalars], list[Word]] = defaultdict(list)
    for word in words:
        inverses = [letter.symbol for letter in word.letters if letter.is_inverse]
        if len(inverses) > 1 or len(word.letters) - len(inverses) > 2:
            split.rest.append(word)
        elif inverses or len(word.letters) == 2 or any(power < 0 for _, power in word.scalars):
            groups[inverses[0] if inverses else None, word.scalars].append(word)
        else:
            split.affine.append(word)
    for (middle, scalars), group in groups.items():
        signed = [s for s, power in scalars if power < 0 or power % 2] + [middle] * bool(middle)
        try:
            if not all(s is not None and is_positive(s) for s in signed):
                raise NoChange
            roots = [_plain_root(group)] if middle is None else weighted_roots(group, middle)
            if any(len(word.letters) > 1 for N in roots for word in N):
                raise NoChange
            split.squares.extend(Square(N, middle, scalars) for N in roots if N)
        except NoChange:
            split.rest.extend(group)
    return split


def _plain_root(words: list[Word]) -> list[Word]:
    """N with Σ words = N'N: each word is a block of a Gram matrix between two pieces."""
    pieces: list[Word] = []
    entries = []
    for word in sorted(words, key=lambda word: -len(word.letters)):
        if len(word.letters) == 1 and not any(_is_piece_of(word, piece) for piece in pieces):
            # Only the symmetric part counts, so a cross term may be read from either side.
            word = word.T
        C, letters = word.constants, word.letters
        if len(letters) == 2:
            left, block = Word((np.eye(len(C[1])), C[0].T), (letters[0].T,)), C[1]
        else:
            left, block = Word((np.eye(len(C[0])),)), C[0]
        right = Word((np.eye(block.shape[1]), C[-1]), letters[-1:]) if letters else left
        (i, a), (j, b) = _place(left, pieces), _place(right, pieces)
        entries.append((i, j, a * b * block))
    ends = np.cumsum([0, *(len(piece.constants[0]) for piece in pieces)])
    gram = np.zeros((ends[-1], ends[-1]))
    for i, j, block in entries:
        gram[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] += block
    parts = zip(np.hsplit(root_of(gram), ends[1:-1]), pieces, strict=True)
    return [Word((part,)) @ piece for part, piece in parts if part.any()]


def _is_piece_of(word: Word, piece: Word) -> bool:
    return word.letters == piece.letters and bool(ratio(word.constants[-1], piece.constants[-1]))


def weighted_roots(words: list[Word], middle: Symbol) -> list[list[Word]]:
    """The Nₖ with Σ words = Σ Nₖ' middle⁻¹ Nₖ, from a Gram matrix of numbers."""
    pieces: list[Word] = []
    entries = []
    for word in words:
        k = word.letters.index(Letter(middle, is_inverse=True))
        left = Word(word.constants[: k + 1], word.letters[:k]).T
        right = Word(word.constants[k + 1 :], word.letters[k + 1 :])
        entries.append((*_place(left, pieces), *_place(right, pieces)))
    gram = np.zeros((len(pieces), len(pieces)))
    for i, a, j, b in entries:
        gram[i, j] += a * b
    rows, columns = map(np.eye, (len(pieces[0].constants[0]), pieces[0].constants[-1].shape[1]))
    return [
        [
            word
            for c, piece in zip(row, pieces, strict=True)
            for word in between(c * rows, [piece], columns)
        ]
        for row in root_of(gram)
    ]


def _place(piece: Word, pieces: list[Word]) -> tuple[int, float]:
    """Its position in the list, to which it is added if need be, and its factor there."""
    for position, known in enumerate(pieces):
        if known.letters == piece.letters:
            factor = float(np.prod(list(map(ratio, piece.constants, known.constants))))
            if factor:
                return position, factor
    pieces.append(piece)
    return len(pieces) - 1, 1.0


def root_of(gram: Array) -> Array:
    """N with N'N the symmetric part of the matrix, if that is semidefinite."""
    gram = symmetric(gram)
    N = gram_factor(gram, tolerance=1e-14)
    if not (abs(gram - N.T @ N) <= _ROOT_ERROR * entry_sizes(gram)).all():
        raise NoChange
    return N
