"""The parts of complex expressions, and the real matrices that stand for them."""

from typing import Any

from bmilang.language.atoms.blocks import bmat
from bmilang.language.atoms.matrix import reshape
from bmilang.language.expressions import algebra
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.complex import is_complex
from bmilang.language.expressions.expression import Expression


def real(X: Any) -> Expression:
    """The real part.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.real(3 + 4j).value
    3.0
    """
    return algebra.real(X)


def imag(X: Any) -> Expression:
    """The imaginary part.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.imag(3 + 4j).value
    4.0
    """
    return algebra.imag(X)


def conj(X: Any) -> Expression:
    """The complex conjugate of each entry.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.conj(3 + 4j).value
    (3-4j)
    """
    return algebra.conj(X)


def real_form(X: Any) -> tuple[Expression, int]:
    """A real matrix with the singular values of X, and how many times it has each."""
    if not is_complex(X):
        return as_expression(X), 1
    A, B = (reshape(M, M._dims) for M in (real(X), imag(X)))
    return bmat([[A, -B], [B, A]]), 2
