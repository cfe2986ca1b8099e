"""What a model's constraints say of its variables: which are semidefinite, and which regular."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from bmilang.compiler.model import Model, is_linear
from bmilang.compiler.operators.factored import ratio
from bmilang.compiler.recognition.definite import is_floor_definite
from bmilang.compiler.rewrites.change_variables.algebra.frames import reciprocal, selections
from bmilang.compiler.rewrites.change_variables.algebra.squares import split_squares
from bmilang.compiler.rewrites.change_variables.algebra.words import (
    Letter,
    Scalars,
    Symbol,
    Word,
    between,
    inverted,
)
from bmilang.compiler.rewrites.change_variables.entrywise import coefficients, is_entrywise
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


def semidefinite_symbols(cones: list[list[Word]], known: set[Symbol]) -> set[Symbol]:
    """The known ones, and those that a diagonal block keeps above such, as P ⪰ t I does."""
    claims = [claim for words in cones for claim in _lower_limits(words)]
    found = set(known)
    while True:
        limits = ((X, _floor(limit, found.__contains__)) for X, limit in claims if X not in found)
        if not (new := {X for X, C in limits if C is not None and is_semidefinite(C)}):
            return found
        found |= new


def _lower_limits(words: list[Word]) -> Iterator[tuple[Symbol, list[Word]]]:
    """Each symbol of which `words` ⪯ 0 keeps a multiple above some other words, and those."""
    blocks = [
        (Word((), (letter,)), block)
        for letter, _, block in diagonal_blocks(words)
        if letter.symbol.is_symmetric
    ]
    for word in (w for w in words if not w.letters and [abs(p) for _, p in w.scalars] == [1]):
        unit = np.eye(1, len(word.constants[0]), int(word.constants[0].diagonal().argmin()))
        blocks.append((word, between(unit, words, unit.T)))
    for like, block in blocks:
        own, others = ([w for w in block if (w[1:] == like[1:]) == side] for side in (True, False))
        factors = list(map(multiple_of, own))
        if all(factors) and sum(factors) < 0:
            yield like.symbols[0], others


def _floor(words: list[Word], is_positive: Callable[[Symbol], bool]) -> Array | None:
    """C, if the words are that constant plus what is plainly semidefinite."""
    # Squares are read around an inverse, and a matrix has the sign of its own.
    middles = {x.symbol: x.symbol for w in words for x in w.letters if is_positive(x.symbol)}
    affine, _, rest = split_squares([inverted(word, middles) for word in words], is_positive)
    if rest or any(word.letters for word in affine):
        return None
    sums: dict[Scalars, Array] = defaultdict(lambda: np.zeros((1, 1)))
    for word in affine:
        sums[word.scalars] = sums[word.scalars] + symmetric(word.constants[0])
    for scalars, C in sums.items():
        if scalars and not (all(is_positive(s) for s, _ in scalars) and is_semidefinite(C)):
            return None
    return sums[frozenset()]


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

    limits = [limit for X, limit in _lower_limits(words) if X is P and not P.expression.ndim]
    for letter, _, block in diagonal_blocks(words):
        if letter.symbol is P:
            limits.append(
                [w for w in block if not (ends_with(letter, w) or ends_with(letter, w.T))]
            )
    constants = (_floor(limit, is_positive) for limit in limits)
    return any(C is not None and is_floor_definite(C, is_strict) for C in constants)
