"""Whether a point in the changed variables means something, as it nears an infinite gain."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.change_variables.algebra.words import Word, value
from bmilang.compiler.rewrites.change_variables.change import Change
from bmilang.language.constraints import MatrixInequality
from bmilang.language.expressions.graph import Point, evaluate, evaluate_with_magnitude
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import EPS, Array, Vector, dense, symmetric
from bmilang.numerics.sdp.certificates import entry_sizes, with_unit_diagonal

# After inverting, an inequality may miss by this share of its terms other than the gains'.
_LARGEST_MISS = 1e-4
# Gains are trimmed if their terms outweigh the others in a row by this factor.
_HEAVY = 1e3


def holds_clearly(change: Change, model: Model, point: Point) -> bool:
    """Whether the matrix inequalities of the changed model hold beyond doubt.

    Their own check allows a share of all terms. An inverse magnifies that by its condition number,
    and beside a huge gain it can hide a mode that no gain moves.
    """
    matrices = (dense(evaluate(Z, point)) for Z in change.definite)
    spectra = (np.linalg.eigvalsh(with_unit_diagonal(Z, entry_sizes(Z))) for Z in matrices)
    share = _LARGEST_MISS * min((eigenvalues[0] for eigenvalues in spectra), default=1.0)
    for F, terms, others in _inequalities(change, model, point):
        if lapack.dpotrf(np.diag(share * others - EPS * terms + 1e-300) - symmetric(F))[1]:
            return False
    return True


def trimmed(change: Change, model: Model, point: Point) -> Point:
    """The point with Y in K = Y Z⁻¹ scaled down, if it is far larger than the inequalities need.

    Where nothing weights the gain, a solver leaves Y as large as it started.
    """
    sizes = [(terms, others) for _, terms, others in _inequalities(change, model, point)]
    weight = max(((t[o > 0] / o[o > 0]).max(initial=1.0) for t, o in sizes), default=1.0)
    if not _HEAVY < weight < math.inf:
        return point
    cost = model.rank(point)[1]

    def fails(decades: int) -> bool:
        smaller = _scaled(change, point, 0.1**decades)
        return model.rank(smaller) > (0.0, cost) or not holds_clearly(change, model, smaller)

    first_failure = 1 + bisect_left(range(1, int(math.log10(weight))), True, key=fails)
    # The last decade that holds is kept as a margin.
    return _scaled(change, point, 0.1 ** max(first_failure - 2, 0))


def _inequalities(
    change: Change, model: Model, point: Point
) -> Iterator[tuple[Array, Vector, Vector]]:
    """Each matrix, and on its diagonal the size of all terms and of those other than the gains'."""
    without_gains = _scaled(change, point, 0.0)
    for X in (c.expression for c in model.constraints if isinstance(c, MatrixInequality)):
        F, terms = evaluate_with_magnitude(X, point)
        yield F, terms.diagonal(), evaluate_with_magnitude(X, without_gains)[1].diagonal()


def _scaled(change: Change, point: Point, factor: float) -> Point:
    return {**point, **{Y: factor * point[Y] for Y, _, _ in _gains(change)}}


def growths(change: Change, path: Sequence[Point]) -> list[float]:
    """For each point, the largest factor by which a row of a gain exceeds that at the last one.

    The columns of K = Y Z⁻¹ are weighted by the root of that last Z's diagonal, so that no unit of
    a state or of a control changes the factor.
    """
    gains = _gains(change)
    sizes = [
        np.concatenate([[], *(_rows(K, Z, point, path[-1]) for _, K, Z in gains)]) for point in path
    ]
    is_used = (sizes[-1] > 0) & np.isfinite(sizes[-1])
    return [float((rows[is_used] / sizes[-1][is_used]).max(initial=1.0)) for rows in sizes]


def _gains(change: Change) -> list[tuple[Variable, list[Word], list[Word]]]:
    """For each gain or its transpose K = Y Z⁻¹: the variable of Y, and the words of K and Z."""
    gains = []
    for found in change.products.values():
        Y = found.new.variable
        if Y is not None and bool(found.left.windows) != bool(found.right.windows):
            frame = found.right if found.right.windows else found.left
            K = found.meaning if found.right.windows else [word.T for word in found.meaning]
            gains.append((Y, K, frame.words))
    return gains


def _rows(K: list[Word], Z: list[Word], point: Point, reference: Point) -> Vector:
    weights = np.sqrt(abs(value(Z, reference).diagonal()))
    try:
        return np.linalg.norm(value(K, point) * weights, axis=1)
    except np.linalg.LinAlgError:
        return np.full(len(K[0].constants[0]), math.inf)
