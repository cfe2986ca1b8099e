"""Matrix functions of expressions."""

import numbers
from typing import Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.atoms.blocks import block_diag, bmat, hstack
from bmilang.language.expressions import algebra
from bmilang.language.expressions.algebra import (
    as_expression,
    as_operand,
    called,
    gather,
    positions_of,
    shown_as,
    square,
)
from bmilang.language.expressions.attributes import checked_shape
from bmilang.language.expressions.complex import as_product, on_each_part
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.nodes import Constant, Multiply
from bmilang.numerics.arrays import dense

_MOST_BLOCKS = 16


def eye(n: int) -> Expression:
    """The n×n identity matrix, stored sparse when it is large.

    Parameters
    ----------
    n : int

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.eye(2).value.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    if not isinstance(n, numbers.Integral) or n < 0:
        raise ModelError(f"eye needs a whole number of rows, but got {n!r}.")
    return algebra.identity(n)


def he(X: Any) -> Expression:
    """``X + X.H``, for a square matrix.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.he([[1, 2], [0, 3]]).value.tolist()
    [[2.0, 2.0], [2.0, 6.0]]
    """
    X = square(X, "he")
    return shown_as(X + X.H, "he({})", r"\operatorname{{He}}\left({}\right)", X)


def trace(X: Any) -> Expression:
    """The sum of the diagonal of a square matrix.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.trace([[1, 2], [0, 3]]).value
    4.0
    """
    return algebra.trace(X)


@on_each_part()
def sum(X: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The sum of all entries, or along one axis. A list of expressions is added up.

    Parameters
    ----------
    X : Expression, array or list of Expression
    axis : int, optional
    keepdims : bool
        Keep the summed axis, with length one.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.sum([[1, 2], [0, 3]], axis=0).value
    array([1., 5.])
    """
    if isinstance(X, list | tuple) and any(hasattr(term, "variables") for term in X):
        total = as_expression(0.0)
        for term in X:
            total = total + as_expression(term)
        return total
    return algebra.summed(X, axis, keepdims)


@on_each_part()
def diag(X: Any, k: int = 0) -> Expression:
    """The diagonal matrix of a vector or a list of scalars, or the diagonal of a matrix."""
    if isinstance(X, list | tuple) and any(isinstance(entry, Expression) for entry in X):
        return diag(hstack(X), k) if k else block_diag(*X)
    X = as_expression(X)
    if min(X._dims) == 1:
        positions = np.diag(np.arange(1, X.size + 1), k) - 1
    else:
        positions = np.diag(positions_of(X), k)
    return shown_as(gather(X, positions), "diag({})", r"\operatorname{{diag}}\left({}\right)", X)


@as_product
def kron(X: Any, Y: Any) -> Expression:
    """The Kronecker product. Either factor, or both, may hold variables.

    Parameters
    ----------
    X, Y : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.kron(bl.eye(2), bl.Variable((1, 3))).shape
    (2, 6)
    """
    X, Y = as_expression(X), as_expression(Y)
    names = "kron({}, {})", r"\left({}\right)\otimes\left({}\right)"
    if isinstance(X, Constant) and X.ndim == Y.ndim == 2 and 0 < X.size <= _MOST_BLOCKS and Y.size:
        # As blocks, the variables of Y stay whole, which the compiler can use.
        return shown_as(bmat([[c * Y for c in row] for row in dense(X.data)]), *names, X, Y)
    left, right = (np.atleast_2d(positions_of(factor)) for factor in (X, Y))
    left, right = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    if max(X.ndim, Y.ndim) < 2:
        left, right = left[0], right[0]
    product = Multiply(gather(X, left), gather(Y, right), left.shape)
    return shown_as(product, *names, X, Y)


def reshape(X: Any, shape: int | tuple[int, ...], order: str = "C") -> Expression:
    """The same entries in another shape.

    Parameters
    ----------
    X : Expression or array
    shape : int or tuple of int
    order : "C" or "F"
        They are read and written row by row, as in NumPy, or column by column.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.reshape([[1, 2], [0, 3]], -1).value
    array([1., 2., 0., 3.])
    """
    return algebra.reshape(X, shape, order)


def sym(X: Any) -> Expression:
    """``(X + X.H) / 2``: the nearest symmetric, or Hermitian, matrix.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.sym([[1, 2], [0, 3]]).value.tolist()
    [[1.0, 1.0], [1.0, 3.0]]
    """
    X = square(X, "sym")
    return called("sym", (X + X.H) / 2, X)


def vec(X: Any) -> Expression:
    """The columns of a matrix, one after the other, as a vector.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.vec([[1, 2], [0, 3]]).value
    array([1., 0., 2., 3.])
    """
    return called("vec", reshape(X, -1, order="F"), as_operand(X))


def multiply(X: Any, Y: Any) -> Expression:
    """The product entry by entry, which ``X * Y`` gives too.

    Parameters
    ----------
    X, Y : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.multiply([1, 2], [3, 4]).value
    array([3., 8.])
    """
    return as_operand(X) * Y


def zeros(shape: int | tuple[int, ...], columns: int | None = None) -> Expression:
    """A vector or a matrix of zeros.

    Parameters
    ----------
    shape : int or tuple of int
    columns : int, optional
        As in MATLAB, ``zeros(2, 3)`` is 2×3; as in NumPy, ``zeros(2)`` is a vector.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.zeros((2, 3)).shape
    (2, 3)
    """
    return Constant(np.zeros(checked_shape(shape if columns is None else (shape, columns))))


def ones(shape: int | tuple[int, ...], columns: int | None = None) -> Expression:
    """A vector or a matrix of ones.

    Parameters
    ----------
    shape : int or tuple of int
    columns : int, optional
        As for `zeros`.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.ones(2).value
    array([1., 1.])
    """
    return Constant(np.ones(zeros(shape, columns).shape))
