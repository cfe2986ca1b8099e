"""Whether a point in the changed variables means something, as it nears an infinite gain."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.change_variables.change import Change
from bmilang.compiler.rewrites.change_variables.words import Word
from bmilang.language.constraints import MatrixInequality
from bmilang.language.expressions.graph import Point, evaluate, evaluate_with_magnitude
from bmilang.numerics.arrays import EPS, Vector, dense, symmetric
from bmilang.numerics.sdp.certificates import entry_sizes, with_unit_diagonal

# After inverting, an inequality may miss by this share of its terms other than the gains'.
_LARGEST_MISS = 1e-4


def holds_clearly(change: Change, model: Model, point: Point) -> bool:
    """Whether the matrix inequalities of the changed model hold beyond doubt.

    Their own check allows a share of all terms. An inverse magnifies that by its condition number,
    and beside a huge gain it can hide a mode that no gain moves.
    """
    matrices = (dense(evaluate(Z, point)) for Z in change.inverses)
    spectra = (np.linalg.eigvalsh(with_unit_diagonal(Z, entry_sizes(Z))) for Z in matrices)
    share = _LARGEST_MISS * min((eigenvalues[0] for eigenvalues in spectra), default=1.0)
    numerators = (gain.letters[0].symbol.variable for gain in _gains(change))
    without_gains = {**point, **{Y: np.zeros(Y._dims) for Y in numerators if Y is not None}}
    for X in (c.expression for c in model.constraints if isinstance(c, MatrixInequality)):
        F, terms = evaluate_with_magnitude(X, point)
        others = evaluate_with_magnitude(X, without_gains)[1]
        allowed = (share * others - EPS * terms).diagonal() + 1e-300
        if lapack.dpotrf(np.diag(allowed) - symmetric(F))[1]:
            return False
    return True


def growths(change: Change, path: Sequence[Point]) -> list[float]:
    """For each point, the largest factor by which a row of a gain exceeds that at the last one.

    The columns of K = Y Z⁻¹ are weighted by the root of that last Z's diagonal, so that no unit of
    a state or of a control changes the factor.
    """
    gains = _gains(change)
    sizes = [np.concatenate([[], *(_rows(K, point, path[-1]) for K in gains)]) for point in path]
    is_used = (sizes[-1] > 0) & np.isfinite(sizes[-1])
    return [float((rows[is_used] / sizes[-1][is_used]).max(initial=1.0)) for rows in sizes]


def _gains(change: Change) -> list[Word]:
    """Each gain or its transpose, as Y Z⁻¹."""
    gains = (word for word in change.meanings.values() if len(word.letters) == 2)
    return [word if word.letters[1].is_inverse else word.T for word in gains]


def _rows(gain: Word, point: Point, reference: Point) -> Vector:
    Z = dense(evaluate(gain.letters[1].symbol.expression, reference))
    try:
        return np.linalg.norm(gain.value(point) * np.sqrt(abs(Z.diagonal())), axis=1)
    except np.linalg.LinAlgError:
        return np.full(len(gain.constants[0]), math.inf)
