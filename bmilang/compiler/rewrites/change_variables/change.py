"""One change of variables: those that are inverted, and those that absorb their neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.rewrites.change_variables.algebra.frames import Frame, columns_of
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    NoChange,
    Scalars,
    Symbol,
    Word,
    inverted,
    product,
    substituted,
    value,
)
from bmilang.compiler.rewrites.change_variables.entrywise import Quotients, free_entries
from bmilang.compiler.rewrites.change_variables.statements import SpelledModel
from bmilang.language.atoms.matrix import diag
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, symmetric


@dataclass
class Product:
    """The symbol `new` is scalar · L' X R, for the frames L and R. They are one if X = X'."""

    new: Symbol
    left: Frame
    right: Frame
    scalar: Scalars = frozenset()
    # A regular constant C for which X C stands for X; or, with the key True, X'C for X'.
    sides: dict[bool, Array] = field(default_factory=dict)

    @property
    def meaning(self) -> list[Word]:
        """X in the new symbols."""
        divisor = frozenset((symbol, -power) for symbol, power in self.scalar)
        own = [Word.of(Letter(self.new))._replace(scalars=divisor)]
        return product(product([word.T for word in self.left.inverse], own), self.right.inverse)

    @property
    def partners(self) -> list[Symbol]:
        found = [w.letters[0].symbol for w in self.left.windows + self.right.windows]
        return found + [symbol for symbol, _ in self.scalar]


class Change:
    def __init__(self, spelled: SpelledModel, chosen: Iterable[Symbol]) -> None:
        self.spelled, self.positive = spelled, set(spelled.positive)
        self.inverses = {X: _inverse(X, X in self.positive) for X in chosen}
        self.positive |= {Z for X, Z in self.inverses.items() if X in self.positive}
        self.products: dict[Symbol, Product] = {}
        self._meanings: dict[Symbol, list[Word]] = {}
        # The user's symbol behind each new one.
        self.origins = {Z: X for X, Z in self.inverses.items()}
        # Why a variable could not absorb its neighbour.
        self.refusals: dict[Symbol, str] = {}

    def origin(self, symbol: Symbol) -> Symbol:
        return self.origins.get(symbol, symbol)

    @property
    def gone(self) -> set[Variable]:
        return {X.variable for X in self.origins.values() if X.variable is not None}

    @property
    def steps(self) -> list[str]:
        return [name_of(new) for new in self.origins]

    @property
    def definite(self) -> list[Expression]:
        """The inverses that are definite matrices."""
        inverses = (Z for Z in self.inverses.values() if Z.diagonal is None and Z in self.positive)
        return [Z.expression for Z in inverses if Z.is_symmetric]

    def is_inverse(self, symbol: Symbol) -> bool:
        return self.origin(symbol) in self.inverses

    def may_absorb(self, symbol: Symbol) -> bool:
        X = self.origin(symbol)
        is_partner = any(X in found.partners for found in self.products.values())
        is_matrix = X.variable is not None and X.diagonal is None
        return is_matrix and not (X in self.inverses or is_partner)

    def may_be_partner(self, symbol: Symbol) -> bool:
        return symbol.variable is not None and self.origin(symbol) not in self.products

    def absorb(self, own: Letter, window: Word, side: Array | None = None) -> bool:
        """Make `own` times the window a new variable, if that can be done; or `own` · side · it."""
        X, G = self.origin(own.symbol), window.letters[0].symbol
        found = self.products.get(X) or _product(X)
        frame = found.left if own.is_transposed else found.right
        if not frame.has_room(window):
            return False
        if refusal := self._refusal(X, own.is_transposed, window, side):
            self.refusals[X] = f"{name_of(X)} {refusal} its product with {name_of(G)}"
            return False
        frame.add(window)
        if side is not None:
            found.sides[own.is_transposed] = side
        self._record(X, found)
        return True

    def absorb_scalar(self, X: Symbol, scalar: Symbol) -> bool:
        found = self.products.get(X) or _product(X)
        if found.scalar:
            return False
        found.scalar = frozenset({(scalar, 1)})
        self._record(X, found)
        return True

    def _refusal(self, X: Symbol, is_transposed: bool, window: Word, side: Array | None) -> str:
        (left, right), (G,) = window.constants, window.letters
        mixing = abs(left) @ (G.symbol.support.T if G.is_transposed else G.symbol.support)
        mixing = mixing @ abs(right) if side is None else np.ones(side.shape)
        pattern = X.support.T if is_transposed else X.support
        if ((pattern @ mixing != 0) & ~pattern).any():
            return "has a pattern, which is lost in"
        is_weight = G.symbol.is_diagonal and G.symbol in self.positive and side is None
        if X.is_bounded and not is_weight:
            return "has bounds, which are not convex in"
        return ""

    def _record(self, X: Symbol, found: Product) -> None:
        self.products[X], self.origins[found.new], self._meanings[X] = found, X, found.meaning
        variable = found.new.variable
        assert variable is not None
        before = _frame_name([window.T for window in found.left.windows])
        parts = [*(name_of(s) for s, _ in found.scalar), before, name_of(X)]
        variable.name = " ".join(filter(None, [*parts, _frame_name(found.right.windows)]))

    def rewritten(self, words: list[Word]) -> list[Word]:
        """The words in the new symbols."""
        plain = (inverted(self._without_sides(word), self.inverses) for word in words)
        return [new for word in plain for new in substituted(word, self._meanings)]

    def _without_sides(self, word: Word) -> Word:
        """The word with K C read as the gain, wherever C stands among zeros."""
        if not any(found.sides for found in self.products.values()):
            return word
        for _ in range(2):
            constants = list(word.constants)
            for k, letter in enumerate(word.letters):
                found = self.products.get(letter.symbol)
                if found is not None and letter.is_transposed in found.sides:
                    factor = side_factor(constants[k + 1], found.sides[letter.is_transposed])
                    used = constants[k + 1].any(axis=0)
                    constants[k + 1] = factor * np.eye(np.size(used))[used]
            word = word._replace(constants=tuple(constants)).T
        return word

    def quotients(self, variable: Variable) -> Quotients:
        """Its entries as quotients of new ones. Raise NoChange unless they are."""
        X = self.spelled.symbols[variable]
        if X in self.inverses and X.is_diagonal and X in self.positive:
            Z = self.inverses[X].variable
            assert Z is not None
            return Quotients(as_expression(np.ones(Z._count)), [(Z, k) for k in range(Z._count)])
        found = self.products.get(X)
        if found is None or found.sides or found.scalar:
            raise NoChange
        divisors: list[tuple[Variable, int] | None] = [None] * variable._count
        for frame, places in ((found.left, variable._rows), (found.right, variable._columns)):
            for window in frame.windows:
                G, picks = window.letters[0].symbol, abs(window.constants[1]).argmax(axis=0)
                D = G.variable
                if D is None or not (
                    G.is_diagonal and G in self.positive and G.support.any(0).all()
                ):
                    raise NoChange
                for k in np.flatnonzero(columns_of(window)[places]):
                    if divisors[k] is not None:
                        raise NoChange
                    divisors[k] = D, int(picks[places[k]])
        assert found.new.variable is not None
        return Quotients(free_entries(found.new.variable), divisors)

    def original_point(self, point: Point) -> Point:
        """The point with the values of the variables that went."""
        matrices = {X: Word.of(Letter(Z).inverse).value(point) for X, Z in self.inverses.items()}
        for X, found in self.products.items():
            M = value(self._meanings[X], point)
            for is_transposed, C in found.sides.items():
                M = np.linalg.solve(C.T, M) if is_transposed else np.linalg.solve(C.T, M.T).T
            matrices[X] = M
        values = dict(point)
        for X, M in matrices.items():
            v = X.variable
            assert v is not None
            M = M.diagonal() if X.diagonal is not None else symmetric(M) if X.is_symmetric else M
            values[v] = v._unpack(np.clip(v._pack(M), v._low, v._high))
        return values


def name_of(symbol: Symbol) -> str:
    return f"{symbol.expression!s:.40}" if symbol.variable is None else symbol.variable.name


def side_factor(C: Array, side: Array) -> float:
    """c, if C is c · side among zero columns; or 0."""
    return ratio(C[:, C.any(axis=0)], side)


def is_invertible(X: Symbol, spelled: SpelledModel) -> bool:
    """Whether X⁻¹ has the structure of X, and X is meant to be regular."""
    if X.variable is None or X.expression._dims[0] != X.expression._dims[1]:
        return False
    pattern = X.support
    is_closed = pattern.diagonal().all() and not ((1.0 * pattern @ pattern != 0) & ~pattern).any()
    if X in spelled.positive:
        has_room = (X.variable._high > 0).all()
        return bool(is_closed and has_room and (X.is_diagonal or not X.is_bounded))
    is_slack = X in spelled.slacks and not X.is_symmetric and X.variable.size > 1
    return bool(is_closed and is_slack and not X.is_bounded)


def _inverse(X: Symbol, is_positive: bool) -> Symbol:
    old, bounds = X.variable, None
    assert old is not None
    if is_positive and X.is_diagonal:
        ends = (1 / old._high, 1 / abs(np.maximum(old._low, 0.0)))
        bounds = tuple(old._unpack(end).reshape(old.shape) for end in ends)
    name = f"{old.name}⁻¹"
    Z = Variable(old.shape, name=name, symmetric=old.symmetric, pattern=old.pattern, bounds=bounds)
    return Symbol(Z, X.is_symmetric) if X.diagonal is None else Symbol(diag(Z), True, Z)


def _product(X: Symbol) -> Product:
    old = X.variable
    assert old is not None
    pattern = None if old.pattern is None else X.support
    new = Variable(old._dims, symmetric=old.symmetric, pattern=pattern)
    left = Frame(old._dims[0])
    return Product(
        Symbol(new, X.is_symmetric), left, left if old.symmetric else Frame(old._dims[1])
    )


def _frame_name(windows: list[Word]) -> str:
    letters = (window.letters[0] for window in windows)
    names = [name_of(x.symbol) + "'" * x.is_transposed for x in letters]
    return f"diag({', '.join(names)})" if len(names) > 1 else "".join(names)
