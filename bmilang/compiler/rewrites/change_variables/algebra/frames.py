"""Block-diagonal matrices of variables, by which a constraint or a variable is multiplied."""

from collections.abc import Sequence

import numpy as np

from bmilang.compiler.rewrites.change_variables.algebra.words import Letter, Symbol, Word
from bmilang.numerics.arrays import Array


class Frame:
    """A factor on the right. Each of its `windows` is a letter or a scalar on columns of its own,
    and the other columns are left as they are.
    """

    def __init__(self, size: int) -> None:
        self.windows: list[Word] = []
        self.is_taken = np.zeros(size, bool)

    def has_room(self, window: Word) -> bool:
        return not (self.is_taken & columns_of(window)).any()

    def add(self, window: Word) -> bool:
        """Whether there was room for it."""
        if has_room := self.has_room(window):
            self.windows.append(window)
            self.is_taken = self.is_taken | columns_of(window)
        return has_room

    @property
    def words(self) -> list[Word]:
        return self.windows + [Word((np.diag(1.0 - self.is_taken),))] * (not self.is_taken.all())

    @property
    def inverse(self) -> list[Word]:
        return [
            Word(
                word.constants,
                tuple(letter.inverse for letter in word.letters),
                frozenset((symbol, -power) for symbol, power in word.scalars),
            )
            for word in self.words
        ]


def columns_of(word: Word) -> Array:
    return np.asarray(word.constants[-1].any(axis=0))


def windows(letter: Letter, R: Array, blocks: Sequence[Array] = ()) -> list[Word]:
    """Windows whose frame T has R T = letter · R, so that it cancels the inverse in letter⁻¹ R."""
    return [Word((reciprocal(part).T, part), (letter,)) for part in selections(R, blocks)]


def scalar_window(symbol: Symbol, columns: Array) -> Word:
    return Word((np.diag(1.0 * columns),), (), frozenset({(symbol, 1)}))


def selections(R: Array, blocks: Sequence[Array] = ()) -> list[Array]:
    """R as a sum of matrices that each scale and pick columns, as [I 0] and [0 -I] do; or none.

    Columns that one of the `blocks` marks stay together. The others are taken in their order.
    """
    used = R != 0
    counts = used.sum(axis=1)
    if used.sum(axis=0).max() > 1 or counts.min() < counts.max():
        return []
    for block in blocks if counts[0] > 1 else ():
        if (used[:, block].sum(axis=1) == 1).all():
            return [R * block, *selections(R * ~block, blocks)]
    places = used.cumsum(axis=1)
    return [R * (places == k + 1) for k in range(counts[0])]


def reciprocal(R: Array) -> Array:
    """Of each nonzero entry. For a selection, the transpose of that is an inverse."""
    return np.divide(1.0, R, out=np.zeros(R.shape), where=R != 0)
