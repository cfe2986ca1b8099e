"""Functions of each entry, and the largest and smallest entries."""

from functools import partial
from typing import Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.atoms import cones, elementary
from bmilang.language.atoms.blocks import hstack, vstack
from bmilang.language.atoms.matrix import reshape, sum
from bmilang.language.expressions import functions
from bmilang.language.expressions.algebra import (
    as_expression,
    as_operand,
    broadcast,
    called,
    common_shape,
    describe,
    shown_as,
)
from bmilang.language.expressions.atom import CONCAVE, CONVEX, Atom, Rule
from bmilang.language.expressions.expression import Expression

_SMOOTH_MAXIMUM = Rule(CONVEX, "entries")
_ENTROPY = Rule(CONCAVE, "no", domain=cones.nonnegative)
_MEAN = Rule(CONCAVE, "entries", cones.geometric_mean, cones.nonnegative, is_nonnegative=True)


def abs(X: Any) -> Expression:
    """The absolute value, or the modulus, of each entry. Convex.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.abs([-2, 3 + 4j]).value
    array([2., 5.])
    """
    return elementary.modulus(X)


def sqrt(X: Any) -> Expression:
    """The square root of each entry, which must not be negative. Concave.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.sqrt(9).value
    3.0
    """
    X = as_expression(X)
    return shown_as(elementary.fractional_power(X, 0.5), "sqrt({})", r"\sqrt{{{}}}", X)


def log(X: Any) -> Expression:
    """The natural logarithm of each entry, which must be positive. Concave.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.log(1).value
    0.0
    """
    return elementary.log(X)


def log_sum_exp(X: Any, axis: int | None = None) -> Expression:
    """``log(sum(exp(X)))``, of all entries or along one axis, without overflow. Convex.

    Parameters
    ----------
    X : Expression or array
    axis : int, optional

    Returns
    -------
    Expression

    Examples
    --------
    >>> round(bl.log_sum_exp([1000, 0]).value, 9)
    1000.0
    """
    X = _entries(X, "log_sum_exp")
    formula = functions.SmoothMaximum(X, *_reduction(X, axis))
    return called("log_sum_exp", Atom(_SMOOTH_MAXIMUM, formula, X), X)


def logistic(X: Any) -> Expression:
    """``log(1 + exp(x))`` for each entry, without overflow. Convex.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> round(bl.logistic(1000).value, 9)
    1000.0
    """
    X = as_expression(X)
    pairs = vstack([reshape(X, -1), np.zeros(X.size)])
    return called("logistic", reshape(log_sum_exp(pairs, axis=0), X.shape), X)


def entr(X: Any) -> Expression:
    """``-x * log(x)`` for each entry, which must not be negative. Concave.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.entr(0).value
    0.0
    """
    X = as_expression(X)
    return called("entr", Atom(_ENTROPY, functions.Entropy(X), X), X)


def geo_mean(X: Any) -> Expression:
    """The geometric mean of the entries, which must not be negative. Concave.

    Parameters
    ----------
    X : Expression, array or list of scalars

    Returns
    -------
    Expression

    Examples
    --------
    >>> round(bl.geo_mean([1, 4]).value, 9)
    2.0
    """
    X = _entries(X, "geo_mean")
    return called("geo_mean", Atom(_MEAN, functions.GeometricMean(X), X), X)


def max(X: Any, axis: int | None = None) -> Expression:
    """The largest entry, or the largest along one axis. Convex.

    Parameters
    ----------
    X : Expression, array or list of scalars
    axis : int, optional

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.max([[1, 2], [0, 3]], axis=0).value
    array([1., 3.])
    """
    X = _entries(X, "max")
    rule = Rule(CONVEX, "entries", partial(cones.largest, axis))
    return called("max", Atom(rule, functions.Largest(X, *_reduction(X, axis)), X), X)


def min(X: Any, axis: int | None = None) -> Expression:
    """The smallest entry, or the smallest along one axis. Concave.

    Parameters
    ----------
    X : Expression, array or list of scalars
    axis : int, optional

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.min([[1, 2], [4, 3]]).value
    1.0
    """
    X = _entries(X, "min")
    return called("min", -max(-X, axis), X)


def minimum(*terms: Any) -> Expression:
    """The smallest of several expressions, entry by entry. Concave.

    Parameters
    ----------
    *terms : Expression or array
        Of one shape, or scalars.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.minimum([1, 3], 2).value
    array([1., 2.])
    """
    if len(terms) < 2:
        raise ModelError("minimum compares two or more expressions; bl.min is the smallest entry.")
    parts = [as_expression(term) for term in terms]
    widest = parts[0]
    for other in parts[1:]:
        widest = broadcast(widest, common_shape(widest, other, "compare"))
    rows = vstack([reshape(broadcast(X, widest.shape), -1) for X in parts])
    return called("minimum", reshape(min(rows, axis=0), widest.shape), *parts)


def _reduction(X: Expression, axis: int | None) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of the result, and the axes that a node reduces."""
    shape = sum(X, axis).shape
    return shape, (-2, -1) if axis is None or not shape else (axis % 2 - 2,)


def joined(X: Any) -> Expression:
    """A list of scalar expressions stands for their vector."""
    is_listed = isinstance(X, list | tuple) and any(hasattr(x, "variables") for x in X)
    return hstack(X) if is_listed else as_operand(X)


def _entries(X: Any, caller: str) -> Expression:
    X = as_expression(joined(X))
    if not X.size:
        raise ModelError(f"{caller} needs at least one entry, but {describe(X)}.")
    return X
