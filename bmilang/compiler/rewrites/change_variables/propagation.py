"""What follows from a choice of inverses: congruences, and products that become variables.

An inverse at the end of a word is cancelled by multiplying those columns of its constraint. That
puts the new variable beside others, which absorb it. Wherever else those occur, an inverse then
ends a word. So the two steps alternate until neither applies, in whatever order the terms stand.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import product as pairs

import numpy as np

from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.rewrites.change_variables.algebra.frames import (
    Frame,
    columns_of,
    reciprocal,
    scalar_window,
    selections,
    windows,
)
from bmilang.compiler.rewrites.change_variables.algebra.squares import (
    Split,
    split_squares,
    weighted_roots,
)
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    NoChange,
    Scalars,
    Symbol,
    Word,
    product,
)
from bmilang.compiler.rewrites.change_variables.change import Change, side_factor
from bmilang.compiler.rewrites.change_variables.statements import Statement
from bmilang.language.constraints import Equality, ExpressionConstraint
from bmilang.numerics.arrays import Array
from bmilang.numerics.clock import checkpoint

# How sure it is that a window is needed. The rank between the last two is for a likely one on a
# block in which its inverse also stands alone and positive.
_SURE, _LIKELY, _DOUBTFUL = 0, 1, 3


class Draft:
    """A statement in the new symbols, as L' F R for its frames L and R. A cone has only one."""

    def __init__(self, statement: Statement, change: Change) -> None:
        self.statement, self.change = statement, change
        self.symbols = {symbol for word in statement.words for symbol in word.symbols}
        self.frames: tuple[Frame, ...] = ()
        if isinstance(statement.source, ExpressionConstraint) and statement.words:
            word = statement.words[0]
            left, right = Frame(len(word.constants[0])), Frame(word.constants[-1].shape[1])
            self.frames = (left, left if statement.is_cone else right)

    @cached_property
    def words(self) -> list[Word]:
        words = self.change.rewritten(self.statement.words)
        if not any(frame.windows for frame in self.frames):
            return words
        left, right = self.frames
        return product(product([word.T for word in left.words], words), right.words)

    @cached_property
    def split(self) -> Split:
        if self.statement.is_cone:
            return split_squares(self.words, self.change.positive.__contains__)
        affine, rest = ([w for w in self.words if w.is_affine == side] for side in (True, False))
        return Split(affine, [], rest)

    def forget(self) -> None:
        for name in ("words", "split", "_squares"):
            vars(self).pop(name, None)

    def widen(self, is_sure: bool) -> bool:
        """Add the windows that are sure to be needed, or else the one that most likely is."""
        found = [offer for offer in self._offers() if (offer[0] == _SURE) == is_sure]
        if not is_sure:
            found = [offer for offer in found if not self._is_in_square(offer[1])]
        found.sort(key=lambda offer: (offer[0], len(offer[3])))
        # A sum of selections may be read wrongly, so those wait for the single ones.
        chosen = [o for o in found if len(o[3]) == 1] or found[:1] if is_sure else found[:1]
        for _, _, frame, offered in chosen:
            for window in offered:
                frame.add(window)
        if chosen:
            self.forget()
        return bool(chosen)

    def _offers(self) -> Iterator[tuple[int, Word, Frame, list[Word]]]:
        """For each word that ends with an inverse: its rank, and the windows that cancel it."""
        for frame, is_right in zip(self.frames, (False, True), strict=False):
            for word in self.words if is_right else (word.T for word in self.words):
                offered = [w for w in self._cancelling(word) if frame.has_room(w)]
                if offered and all(map(self._keeps_meaning, offered)):
                    yield self._rank(word), word, frame, offered

    def _cancelling(self, word: Word) -> list[Word]:
        if word.letters and word.letters[-1].is_inverse:
            return windows(word.letters[-1].inverse, word.constants[-1], self._blocks)
        if word.letters or not self.statement.is_cone:
            return []
        columns = word.constants[0].diagonal() < 0
        return [
            scalar_window(s, columns) for s, power in word.scalars if power < 0 and columns.any()
        ]

    @cached_property
    def _blocks(self) -> list[Array]:
        """In a cone, the sets of columns that some matrix has to itself."""
        ends = (w for word in self.statement.words if word.letters for w in (word, word.T))
        own = (columns_of(w) for w in ends if len(selections(w.constants[-1])) == 1)
        return list({block.tobytes(): block for block in own if self.statement.is_cone}.values())

    def _keeps_meaning(self, window: Word) -> bool:
        """Entries keep their signs only between positive diagonal matrices."""
        if self.statement.is_cone or isinstance(self.statement.source, Equality):
            return True
        return all(s.is_diagonal and s in self.change.positive for s in window.symbols)

    def _rank(self, word: Word) -> int:
        """A constant such as B = I makes a window seem to fit where none is wanted."""
        if not word.letters:
            return _SURE
        last = word.letters[-1]
        if len(word.letters) > 1:
            found = self.change.products.get(self.change.origin(word.letters[-2].symbol))
            frame = found and (found.left if word.letters[-2].is_transposed else found.right)
            is_gain = frame and any(w.letters[0] == last.inverse for w in frame.windows)
            return _SURE if is_gain else _LIKELY + self._has_positive_block(word)
        sign = _sign(word) if self.statement.is_cone and last.symbol.is_symmetric else 0
        if sign < 0:
            return _SURE
        has_other_end = bool(windows(last, word.constants[0].T))
        return _DOUBTFUL if has_other_end else _LIKELY + self._has_positive_block(word)

    def _has_positive_block(self, word: Word) -> bool:
        lone = (w for w in self.words if w.letters == word.letters[-1:])
        return any(_sign(w) > 0 and (columns_of(w) == columns_of(word)).all() for w in lone)

    def _is_in_square(self, word: Word) -> bool:
        """Whether a Schur complement can take the inverse that ends the word."""
        middle = word.letters[-1].symbol
        if not (self.statement.is_cone and middle in self.change.positive):
            return False
        key = (middle, word.scalars)
        if key not in self._squares:
            letter = Letter(middle, is_inverse=True)
            group = [w for w in self.words if letter in w.letters and w.scalars == word.scalars]
            try:
                is_once = all(w.letters.count(letter) == 1 for w in group)
                self._squares[key] = is_once and bool(weighted_roots(group, middle))
            except NoChange:
                self._squares[key] = False
        return self._squares[key]

    @cached_property
    def _squares(self) -> dict[tuple[Symbol, Scalars], bool]:
        return {}


def _sign(word: Word) -> float:
    """Of c, if a word of one letter is c R' letter R; or 0."""
    return float(np.sign(ratio(word.constants[0].T, word.constants[1])))


def propagate(change: Change) -> list[Draft]:
    """Complete the change, and return all statements as it leaves them."""
    drafts = [Draft(statement, change) for statement in change.spelled.statements]
    while True:
        checkpoint()
        if not (
            sum(draft.widen(is_sure=True) for draft in drafts)
            or _absorb(change, drafts, are_new=True)
            or sum(draft.widen(is_sure=False) for draft in drafts)
            or _absorb(change, drafts, are_new=False)
            or _absorb_scalars(change, drafts)
        ):
            return drafts


def _absorb(change: Change, drafts: list[Draft], are_new: bool) -> bool:
    """Let variables absorb the new inverses beside them, or else the user's own matrices."""
    ranked = defaultdict(list)
    for word in (w for draft in drafts for w in (draft.words if are_new else draft.split.rest)):
        for one, k in pairs((word, word.T), range(len(word.letters) - 1)):
            own, partner = one.letters[k : k + 2]
            if change.is_inverse(partner.symbol) != are_new or not _may_join(change, own, partner):
                continue
            # A symmetric matrix takes one of the user's only from both sides, as in Q S Q.
            if are_new or not own.symbol.is_symmetric or one.letters[k - 1 : k] == (partner.T,):
                J = one.constants[k + 1]
                offered = windows(partner, reciprocal(J).T)
                G = partner.symbol
                rank = (
                    not offered,
                    len(offered),
                    not G.is_symmetric,
                    G not in change.spelled.slacks,
                )
                ranked[rank].append((own, partner, J, offered))
    for rank in sorted(ranked):
        changed = set()
        for own, partner, J, offered in ranked[rank]:
            side = None if offered else J
            if not offered and _is_side(change, own, J):
                offered = [Word.of(partner)]
            if _may_join(change, own, partner):
                changed |= {
                    change.origin(own.symbol) for w in offered if change.absorb(own, w, side)
                }
        if changed:
            return _forget(drafts, changed)
    return False


def _may_join(change: Change, own: Letter, partner: Letter) -> bool:
    rows, columns = partner.symbol.expression._dims
    if own.is_inverse or partner.is_inverse or own.symbol is partner.symbol or rows != columns:
        return False
    return change.may_absorb(own.symbol) and change.may_be_partner(partner.symbol)


def _is_side(change: Change, own: Letter, J: Array) -> bool:
    """Whether J is regular, and follows the gain wherever that occurs."""
    if own.symbol.is_symmetric or J.shape[0] != J.shape[1] or not J.any(axis=0).all():
        return False
    letter = own._replace(symbol=change.origin(own.symbol))
    words = (w for s in change.spelled.statements for word in s.words for w in (word, word.T))
    following = (w.constants[k + 1] for w in words for k, x in enumerate(w.letters) if x == letter)
    if not all(side_factor(C, J) for C in following):
        return False
    return bool(np.linalg.matrix_rank(J / abs(J).max(axis=0)) == len(J))


def _absorb_scalars(change: Change, drafts: list[Draft]) -> bool:
    """A matrix that only occurs with a positive scalar, as ε K, absorbs that."""
    shared: dict[Symbol, set[Symbol]] = {}
    for word in (word for draft in drafts for word in draft.words):
        symbols = [letter.symbol for letter in word.letters]
        for X in symbols:
            own = {s for s, power in word.scalars if power == symbols.count(X)}
            shared[X] = shared.get(X, change.positive) & own
    changed = set()
    for symbol, scalars in shared.items():
        X = change.origin(symbol)
        is_free = X.variable not in change.spelled.frozen and not X.is_bounded
        if scalars and is_free and change.may_absorb(X):
            first = min(scalars, key=lambda scalar: scalar.serial)
            changed |= {X} if change.absorb_scalar(X, first) else set()
    return _forget(drafts, changed)


def _forget(drafts: list[Draft], changed: set[Symbol]) -> bool:
    for draft in (draft for draft in drafts if draft.symbols & changed):
        draft.forget()
    return bool(changed)
