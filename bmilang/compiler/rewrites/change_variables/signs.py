"""What a model's constraints say of its variables: which are semidefinite, and which regular."""

from collections.abc import Callable, Iterator

import numpy as np

from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.definite import is_floor_definite
from bmilang.compiler.rewrites.change_variables.entrywise import coefficients, is_entrywise
from bmilang.compiler.rewrites.change_variables.frames import reciprocal, selections
from bmilang.compiler.rewrites.change_variables.squares import split_squares
from bmilang.compiler.rewrites.change_variables.words import Letter, Symbol, Word, between, inverted
from bmilang.language.constraints import Equality, ExpressionConstraint
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Vector, symmetric
from bmilang.numerics.sdp.certificates import is_semidefinite


def floors(model: Model) -> dict[Variable, Vector]:
    """The lower bounds of scalars, vectors and diagonal matrices, with those such as d >= 1."""
    found = {v: v._low.copy() for v in model.variables if v.ndim < 2 or Symbol(v).is_diagonal}
    for c in model.constraints:
        if not isinstance(c, ExpressionConstraint) or isinstance(c, Equality):
            continue
        own = c.expression.variables() if is_linear(c) and is_entrywise(c) else []
        if len(own) == 1 and own[0] in found:
            J, constant = coefficients(c)
            rows = np.flatnonzero(np.diff(J.indptr) == 1)
            columns, slopes = J.indices[J.indptr[rows]], J.data[J.indptr[rows]]
            edges = np.where(slopes < 0, -constant[rows] / slopes, -np.inf)
            np.maximum.at(found[own[0]], columns, np.nextafter(edges, 1) if c._strict else edges)
    return found


def diagonal_blocks(words: list[Word]) -> Iterator[tuple[Letter, Array, list[Word]]]:
    """Each letter that ends a word in columns of its own, as letter · R, with R and that block."""
    seen: list[tuple[Letter, Array]] = []
    for word in (word for word in words if word.letters):
        letter, R = word.letters[-1], word.constants[-1]
        if len(selections(R)) == 1 and not any(x == letter and ratio(R, S) for x, S in seen):
            seen.append((letter, R := R / R.flat[abs(R).argmax()]))
            yield letter, R, between(reciprocal(R), words, reciprocal(R).T)


def semidefinite_symbols(words: list[Word]) -> Iterator[Symbol]:
    """The letters and scalars that a diagonal block of `words` ⪯ 0 keeps semidefinite."""
    for letter, _, block in diagonal_blocks(words):
        if letter.symbol.is_symmetric and _is_below_constant(block, Word((), (letter,))):
            yield letter.symbol
    for word in (w for w in words if len(w.scalars) == 1 and not w.letters):
        ((symbol, power),), row = word.scalars, int(word.constants[0].diagonal().argmin())
        unit = np.eye(1, len(word.constants[0]), row)
        if abs(power) == 1 and _is_below_constant(between(unit, words, unit.T), word):
            yield symbol


def _is_below_constant(block: list[Word], like: Word) -> bool:
    """Whether the block is a semidefinite constant, less a multiple of the symbols of `like`."""
    own, others = ([w for w in block if (w[1:] == like[1:]) == side] for side in (True, False))
    if not own or any(word.symbols for word in others):
        return False
    factors = list(map(multiple_of, own))
    constant = sum((word.constants[0] for word in others), np.zeros((1, 1)))
    return bool(all(factors) and sum(factors) < 0 and is_semidefinite(symmetric(constant)))


def multiple_of(word: Word) -> float:
    """c, if the word is c times the product of its symbols; or 0."""
    return float(np.prod([ratio(C, np.eye(len(C))) for C in word.constants]))


def keeps_regular(
    words: list[Word], is_strict: bool, P: Symbol, is_positive: Callable[[Symbol], bool]
) -> bool:
    """Whether `words` ⪯ 0 fails for a singular P, as P'F + F'P + I ⪯ 0 does.

    Between v' and v with P v = 0, the words that end with P or begin with P' vanish.
    """

    def ends_with(letter: Letter, word: Word) -> bool:
        C = word.constants[-1]
        return word.letters[-1:] == (letter,) and bool(ratio(C, np.eye(len(C))))

    for letter, R, block in diagonal_blocks(words):
        if letter.symbol is not P:
            continue
        rest = [w for w in block if not (ends_with(letter, w) or ends_with(letter, w.T))]
        # Squares are read around an inverse, and a matrix has the sign of its own.
        middles = {x.symbol: x.symbol for w in rest for x in w.letters if is_positive(x.symbol)}
        affine, _, left = split_squares([inverted(word, middles) for word in rest], is_positive)
        if not (left or any(word.symbols for word in affine)):
            C = symmetric(sum((w.constants[0] for w in affine), np.zeros((len(R),) * 2)))
            if is_floor_definite(C, is_strict):
                return True
    return False
