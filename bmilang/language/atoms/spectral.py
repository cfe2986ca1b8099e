"""Functions of the eigenvalues and singular values of a matrix."""

import numbers
from functools import partial
from typing import Any

from bmilang.errors import ModelError
from bmilang.language.atoms import cones
from bmilang.language.atoms.complex_parts import real_form
from bmilang.language.atoms.matrix import reshape, trace
from bmilang.language.constraints import require_symmetric
from bmilang.language.expressions import functions
from bmilang.language.expressions.algebra import as_expression, as_operand, called, square
from bmilang.language.expressions.atom import CONCAVE, CONVEX, Atom, Rule
from bmilang.language.expressions.complex import Complex, is_complex
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.nodes import Inverse

_LOG_DET = Rule(CONCAVE, "diagonal", domain=cones.semidefinite)
_TOP_SINGULAR = Rule(CONVEX, "no", cones.top_singular_value, is_nonnegative=True)
_ALL_SINGULAR = Rule(CONVEX, "no", cones.singular_values, is_nonnegative=True)


def hermitian_form(X: Any, caller: str) -> tuple[Expression, int]:
    """A symmetric matrix with the eigenvalues of X, and how many times it has each."""
    require_symmetric(as_operand(X), caller)
    return real_form(X)


def top_eigenvalues(X: Expression, count: int) -> Expression:
    rule = Rule(CONVEX, "diagonal", partial(cones.top_eigenvalues, count))
    return Atom(rule, functions.TopSum(X, count, is_singular=False), X)


def nuclear_norm(X: Any) -> Expression:
    M, times = real_form(X)
    return Atom(_ALL_SINGULAR, functions.TopSum(M, min(M._dims), is_singular=True), M) / times


def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue of a symmetric or Hermitian matrix. Concave.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.lambda_min([[2, 1], [1, 2]]).value
    1.0
    """
    M, _ = hermitian_form(X, "lambda_min")
    return called("lambda_min", -top_eigenvalues(-M, 1), as_operand(X))


def lambda_sum_largest(X: Any, k: int) -> Expression:
    """The sum of the k largest eigenvalues of a symmetric or Hermitian matrix. Convex.

    Parameters
    ----------
    X : Expression or array
    k : int

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.lambda_sum_largest(np.diag([1, 2, 3]), 2).value
    5.0
    """
    M, times = hermitian_form(X, "lambda_sum_largest")
    if not isinstance(k, numbers.Integral) or not 0 < int(k) * times <= M._dims[0]:
        raise ModelError(f"k must be a whole number from 1 to {M._dims[0] // times}, not {k!r}.")
    is_all = k * times == M._dims[0]
    total = trace(M) if is_all else top_eigenvalues(M, int(k) * times)
    return called("lambda_sum_largest", total / times, as_operand(X), as_operand(k))


def sigma_max(X: Any) -> Expression:
    """The largest singular value. Convex.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.sigma_max([[0, 2], [1, 0]]).value
    2.0
    """
    M = real_form(X)[0]
    M = M if M.ndim == 2 else reshape(M, M._dims)
    top = Atom(_TOP_SINGULAR, functions.TopSum(M, 1, is_singular=True), M)
    return called("sigma_max", top, as_operand(X))


def log_det(X: Any) -> Expression:
    """The logarithm of the determinant of a matrix that must be positive definite. Concave.

    Parameters
    ----------
    X : Expression or array
        Symmetric or Hermitian.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.log_det(np.eye(2)).value
    0.0
    """
    M, times = hermitian_form(X, "log_det")
    return called("log_det", Atom(_LOG_DET, functions.LogDeterminant(M), M) / times, as_operand(X))


def det(X: Any) -> Expression:
    """The determinant of a real square matrix. For a volume, `log_det` keeps a model convex.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> round(bl.det([[1, 2], [3, 4]]).value, 9)
    -2.0
    """
    X = square(as_expression(X), "det")
    return called("det", functions.Determinant(X), X)


def inv(X: Any) -> Expression:
    """The inverse of a square matrix. `matrix_frac` keeps a model convex where it applies.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.inv([[2, 0], [0, 4]]).value.tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    X = square(X, "inv")
    W = Inverse(real_form(X)[0], f"{X!s:.60} is singular and has no inverse")
    return called("inv", _from_real_form(W, X), X) if is_complex(X) else W


def expm(X: Any) -> Expression:
    """The exponential of a square matrix; `exp` acts entry by entry.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.expm([[0, 2], [0, 0]]).value.tolist()
    [[1.0, 2.0], [0.0, 1.0]]
    """
    X = square(X, "expm")
    W = functions.MatrixExponential(real_form(X)[0])
    return called("expm", _from_real_form(W, X) if is_complex(X) else W, X)


def _from_real_form(W: Expression, X: Expression) -> Expression:
    """A function of the complex X, from the same function of its real form."""
    n = X._dims[0]
    return Complex(*(reshape(M, X.shape) for M in (W[:n, :n], W[n:, :n])))
