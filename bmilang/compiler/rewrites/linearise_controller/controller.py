"""Which states of a loop are the controller's, and which parts of the gains are AK, BK, CK, DK."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmilang.compiler.operators.factored import Factors, merged, ratio
from bmilang.compiler.rewrites.change_variables.algebra.words import Letter, Symbol, Word, product
from bmilang.compiler.rewrites.linearise_controller.congruences import Blocks
from bmilang.compiler.rewrites.linearise_controller.inequality import Inequality
from bmilang.compiler.rewrites.linearise_controller.spelling import (
    Alphabet,
    Obstacle,
    Values,
    total,
)
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array


@dataclass(frozen=True)
class Gain:
    """`rows` of the letter's matrix drive the controller's states, through `left`; and `columns`
    read them, through `right`. AK has both, BK only rows, CK only columns, and DK neither.
    """

    letter: Letter
    rows: Array
    columns: Array
    left: Array
    right: Array

    @property
    def variable(self) -> Variable:
        assert self.letter.symbol.variable is not None
        return self.letter.symbol.variable

    @property
    def is_changed(self) -> bool:
        return bool(self.rows.any() or self.columns.any())

    def view(self, values: Values) -> Array:
        K = values[self.letter.symbol]
        return K.T if self.letter.is_transposed else K

    def part(self, drives: bool, reads: bool) -> tuple[Array, ...]:
        return np.ix_(self.rows == drives, self.columns == reads)


class _Part(NamedTuple):
    """AK, BK, CK or DK, which adds L K R to its block of the loop's A."""

    gain: Gain
    place: tuple[Array, ...]
    L: Array
    R: Array


def reader(U: Array) -> Array:
    """For a window, the matrix V with U'V = I and the same zeros."""
    return np.divide(1.0, U, out=np.zeros(U.shape), where=U != 0)


def loops_in(F: Inequality) -> Iterator[list[Word]]:
    """Each square block G that stands as P G between two windows."""
    for term in F.terms:
        yield from (product(term.words, [Word((reader(U),))]) for U in F.windows)


def controller_states(inequalities: Sequence[Inequality], size: int) -> Array:
    """A state of the controller feeds itself through a gain, and has no other constant input."""
    is_fed, is_plant = np.zeros(size, bool), np.zeros(size, bool)
    for F in inequalities:
        for word in (word for loop in loops_in(F) for word in loop):
            if word.letters:
                L, R = (C != 0 for C in word.constants)
                is_fed |= L.any(axis=1) & R.any(axis=0)
                # Unlike B2 and C2, what stands beside AK does not mix states.
                is_plant |= L @ (L.sum(axis=0) > 1) | (R.sum(axis=1) > 1) @ R
            else:
                links = (word.constants[0] != 0) & ~np.eye(size, dtype=bool)
                is_plant |= links.any(axis=0) | links.any(axis=1)
        for word in (word for term in F.terms for word in term.words if not word.letters):
            is_plant |= word.constants[0][:, ~F.is_state_row].any(axis=1)
        for word in (word for word in F.words if not word.letters):
            links = (word.constants[0] != 0) & ~np.eye(F.size, dtype=bool)
            for U in F.windows:
                is_plant |= (links.any(axis=0) | links.any(axis=1)) @ abs(U) > 0
    return is_fed & ~is_plant


class Controller:
    def __init__(
        self, inequalities: Sequence[Inequality], alphabet: Alphabet, is_own: Array
    ) -> None:
        self.is_own, self._inequalities = is_own, inequalities
        self.order = int(is_own.sum())
        self.gains = [self._gain(letter) for letter in alphabet.gains.values()]

    def _gain(self, letter: Letter) -> Gain:
        rows, columns = letter.symbol.expression._dims[:: -1 if letter.is_transposed else 1]
        lefts, rights = [np.zeros((self.order, rows))], [np.zeros((self.order, columns))]
        for F in self._inequalities:
            driving = [w for term in F.terms for w in term.words if w.letters == (letter,)]
            loose = [w for word in F.words for w in (word, word.T) if w.letters[-1:] == (letter,)]
            lefts += [word.constants[0][self.is_own] for word in driving]
            readers = [reader(U)[:, self.is_own] for U in F.windows]
            rights += [(w.constants[-1] @ V).T for w in driving + loose for V in readers]
        (is_row, left), (is_column, right) = map(self._coupling, (lefts, rights))
        return Gain(letter, is_row, is_column, left, right.T)

    def _coupling(self, matrices: list[Array]) -> tuple[Array, Array]:
        """The columns that any of them uses, and the first that is not zero, on those."""
        is_used = np.any(matrices, axis=(0, 1))
        M = next((M for M in matrices if M.any()), matrices[0])[:, is_used]
        if M.size and (len(M) != M.shape[1] or not np.linalg.slogdet(M)[0]):
            raise Obstacle("the controller's matrices are not whole, free variables")
        return is_used, M

    @cached_property
    def _loop(self) -> list[Word]:
        """One copy of the closed loop's A, at any scale."""
        loops = (loop for F in self._inequalities for loop in loops_in(F))
        return next((loop for loop in loops if self._parts(loop, True, True)), [])

    def _parts(self, loop: list[Word], drives: bool, reads: bool) -> list[_Part]:
        rows, columns, parts = self.is_own == drives, self.is_own == reads, []
        for gain in self.gains:
            own = (word.constants for word in loop if word.letters == (gain.letter,))
            inner, outer = gain.rows == drives, gain.columns == reads
            pairs = [Factors(L[np.ix_(rows, inner)], R[np.ix_(outer, columns)].T) for L, R in own]
            parts += [
                _Part(gain, gain.part(drives, reads), L, R.T) for L, R, _ in merged(pairs, False)
            ]
        return parts

    @cached_property
    def _matrices(self) -> list[list[_Part]]:
        return [self._parts(self._loop, d, r) for d in (True, False) for r in (True, False)]

    def speed(self, point: Point) -> float:
        """The size of the controller's fastest pole, in a unit that is the same at all points."""
        values = {g.letter.symbol: point[g.variable] for g in self.gains}
        blocks = (a.L @ a.gain.view(values)[a.place] @ a.R for a in self._matrices[0])
        return max((abs(np.linalg.eigvals(AK)).max() for AK in blocks), default=0.0)

    def original(self, new: Values, blocks: Blocks, has_plant: bool = True) -> dict[Symbol, Array]:
        """The gains for values of those that replace them. Without `has_plant`, A counts as zero.

        With X and Y, these are the formulas that invert Scherer, Gahinet and Chilali's change:
        BK = N⁻¹(B̂ - Y B DK), CK = (Ĉ - DK C X) S⁻¹, and
        AK = N⁻¹(Â - N BK C X - Y B CK S - Y (A + B DK C) X) S⁻¹.
        """
        # Pivoting is blind to the units of the columns, so the plant's states are put there.
        N_inverse, S_inverse = np.linalg.inv(blocks["N"].T).T, np.linalg.inv(blocks["S"])
        old = {gain.letter.symbol: new[gain.letter.symbol].copy() for gain in self.gains}
        for gain in self.gains:
            K = gain.view(old)
            if gain.rows.any():
                K[gain.rows] = np.linalg.solve(gain.left, N_inverse @ gain.left @ K[gain.rows])
            if gain.columns.any():
                read = K[:, gain.columns] @ gain.right @ S_inverse
                K[:, gain.columns] = _over(read, gain.right)
        if "X" in blocks and "Y" in blocks:
            self._uncouple(old, N_inverse @ blocks["Y"], blocks["X"] @ S_inverse, has_plant)
        return old

    def _uncouple(self, old: Values, left: Array, right: Array, has_plant: bool) -> None:
        """Take the terms with N⁻¹Y and X S⁻¹ out of the gains."""
        AK, BK, CK, DK = self._matrices
        for d in DK:
            D = d.gain.view(old)[d.place]
            for b in (b for b in BK if ratio(d.R, b.R)):
                b.gain.view(old)[b.place] -= np.linalg.solve(b.L, left @ d.L @ D) * ratio(d.R, b.R)
            for c in (c for c in CK if ratio(d.L, c.L)):
                c.gain.view(old)[c.place] -= _over(D @ d.R @ right, c.R) * ratio(d.L, c.L)
        own, plant = self.is_own, ~self.is_own
        words = [w if w.letters else Word((unshifted(w.constants[0], own),)) for w in self._loop]
        A = total((word for word in words if word.letters or has_plant), old)
        for a in AK[:1]:
            rest = A[np.ix_(own, plant)] @ right
            rest += left @ (A[np.ix_(plant, own)] + A[np.ix_(plant, plant)] @ right)
            a.gain.view(old)[a.place] -= np.linalg.solve(a.L, _over(rest, a.R))


def unshifted(A: Array, is_own: Array) -> Array:
    """A less the multiple of I that it has on the controller's states."""
    shift = A.diagonal()[is_own][0]
    # A window and its reader leave a rounding error on the diagonal.
    diagonal = np.where(abs(A.diagonal() - shift) <= 1e-14 * abs(shift), 0.0, A.diagonal() - shift)
    return np.where(np.eye(len(A)), diagonal, A)


def _over(M: Array, R: Array) -> Array:
    return np.linalg.solve(R.T, M.T).T
