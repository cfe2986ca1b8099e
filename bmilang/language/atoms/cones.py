"""Each convex atom's epigraph, and each concave one's hypograph, as linear matrix inequalities.

Those that operators need are written in `elementary`; all can be had from here.
"""

import numpy as np

from bmilang.language.atoms.elementary import absolute as absolute
from bmilang.language.atoms.elementary import in_pieces, new_level, semidefinite, two_by_two
from bmilang.language.atoms.elementary import length as length
from bmilang.language.atoms.elementary import nonnegative as nonnegative
from bmilang.language.atoms.elementary import root as root
from bmilang.language.atoms.elementary import top_singular_value as top_singular_value
from bmilang.language.atoms.matrix import eye, reshape, sum, trace
from bmilang.language.constraints import Constraint, Inequality
from bmilang.language.expressions.algebra import gather
from bmilang.language.expressions.atom import Cone
from bmilang.language.expressions.expression import Expression


def largest(axis: int | None, X: Expression) -> Cone:
    spread = np.broadcast_to(0.0, X.shape).sum(axis, keepdims=True)
    t = new_level(() if axis is None or X.ndim < 2 else (spread.size,))
    positions = np.broadcast_to(np.arange(t.size).reshape(np.shape(spread)), X.shape)
    return t, [Inequality(X, gather(t, positions))]


def squares(X: Expression) -> Cone:
    pieces = in_pieces(X)
    t = new_level((len(pieces),))
    return sum(t), [c for k, x in enumerate(pieces) for c in two_by_two(eye(x.size), x, t[k])]


def fraction(X: Expression, P: Expression) -> Cone:
    T = new_level((X._dims[1],) * 2, symmetric=True)
    return trace(T), two_by_two(P, X, T)


def fraction_domain(X: Expression, P: Expression) -> list[Constraint]:
    return semidefinite(P)


def singular_values(X: Expression) -> Cone:
    U, V = (new_level((n, n), symmetric=True) for n in X._dims)
    return (trace(U) + trace(V)) / 2, two_by_two(U, X, V)


def top_eigenvalues(count: int, X: Expression) -> Cone:
    t, identity = new_level(), eye(X._dims[0])
    if count == 1:
        return t, semidefinite(t * identity - X)
    Z = new_level(X.shape, symmetric=True)
    return count * t + trace(Z), semidefinite(Z) + semidefinite(Z + t * identity - X)


def geometric_mean(X: Expression) -> Cone:
    """A tree of means of two; the mean itself pads the leaves to a power of two."""
    t, cones = new_level(nonneg=True), list[Constraint]()
    row = [*reshape(X, -1), *[t] * (2 ** (X.size - 1).bit_length() - X.size)]
    while len(row) > 1:
        pairs = list(zip(row[::2], row[1::2], strict=True))
        row = [new_level() for _ in pairs]
        cones += [c for (a, b), u in zip(pairs, row, strict=True) for c in two_by_two(a, u, b)]
    return t, [*cones, Inequality(t, row[0])]
