"""Norms and quadratic forms."""

import math
from typing import Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.atoms import cones
from bmilang.language.atoms.blocks import hstack, vstack
from bmilang.language.atoms.complex_parts import imag, real, real_form
from bmilang.language.atoms.elementary import lengths
from bmilang.language.atoms.entrywise import abs, joined, max
from bmilang.language.atoms.matrix import reshape, sum, trace, vec
from bmilang.language.atoms.spectral import inv, nuclear_norm, sigma_max
from bmilang.language.constraints import require_symmetric
from bmilang.language.expressions.algebra import (
    as_expression,
    as_operand,
    called,
    describe,
    shown_as,
)
from bmilang.language.expressions.atom import CONVEX, Atom, Rule
from bmilang.language.expressions.complex import Complex, is_complex
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.graph import evaluate, variables_of
from bmilang.numerics.arrays import Array, dense

_SQUARES = Rule(CONVEX, "sizes", cones.squares, is_nonnegative=True)
_FRACTION = Rule(CONVEX, "no", cones.fraction, cones.fraction_domain, is_nonnegative=True)
# With a unit diagonal, an eigenvalue this small is rounding.
_NEGLIGIBLE = 1e-13


def _real_entries(X: Expression) -> Expression:
    return hstack([vec(real(X)), vec(imag(X))]) if is_complex(X) else X


def norm(X: Any, p: float | str = 2, axis: int | None = None) -> Expression:
    """A norm of a vector, or the induced norm of a matrix. Convex.

    Parameters
    ----------
    X : Expression or array
    p : 1, 2, inf, "inf", "fro" or "nuc"
        For a matrix: the largest column sum, the largest singular value, the largest row sum, the
        Euclidean norm of the entries, or the sum of the singular values.
    axis : int, optional
        Gives the vector norm of each column (0) or row (1).

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.norm([3, -4]).value, bl.norm([3, -4], 1).value
    (5.0, 7.0)
    """
    X, p = joined(X), math.inf if p in ("inf", "Inf") else p
    is_matrix = sum(X, axis).ndim == 0 and min(X._dims) > 1
    if p not in (1, 2, math.inf, "fro", "nuc") or (p == "nuc" and axis is not None):
        raise ModelError(f'norm takes p = 1, 2, inf, "fro" or, without an axis, "nuc"; not {p!r}.')
    if p == "nuc":
        size = nuclear_norm(reshape(X, X._dims))
    elif is_matrix and p != "fro":
        size = sigma_max(X) if p == 2 else max(sum(abs(X), axis=0 if p == 1 else 1))
    elif p in (1, math.inf):
        size = (sum if p == 1 else max)(abs(X), axis)
    elif axis is None or X.ndim < 2:
        size = lengths(_real_entries(X))
    else:
        size = lengths(abs(X) if is_complex(X) else X, axis)
    return shown_as(
        size, f"norm({{}}, {p!r})", rf"\left\|{{}}\right\|_{{{{\mathrm{{{{{p}}}}}}}}}", X
    )


def sum_squares(X: Any) -> Expression:
    """The sum of the squared moduli of the entries. Convex.

    Parameters
    ----------
    X : Expression or array

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.sum_squares([3, -4]).value
    25.0
    """
    X = joined(X)
    entries = _real_entries(X)
    return called("sum_squares", Atom(_SQUARES, sum(entries * entries), entries), X)


def quad_form(x: Any, P: Any) -> Expression:
    """``x.H @ P @ x``. Convex if P is constant and positive semidefinite; both may hold variables.

    Parameters
    ----------
    x : Expression or array
        A vector.
    P : Expression or array
        Symmetric or Hermitian.

    Returns
    -------
    Expression

    Examples
    --------
    >>> round(bl.quad_form([1, 2], [[1, 0], [0, 2]]).value, 9)
    9.0
    """
    column, M = _operands(x, P, "quad_form")
    if column._dims[1] != 1:
        raise ModelError(f"quad_form needs a vector, but {describe(as_operand(x))}.")
    form = trace(column.T @ M @ column)
    if column._degree > 0 and not variables_of([M]):
        for sign in (1, -1):
            if (root := _root(sign * dense(evaluate(M, {})))) is not None:
                form = sign * Atom(_SQUARES, sign * form, as_expression(root) @ column)
    elif getattr(P, "_cone", 0) and all(v._is_parameter for v in P.variables()):
        form = Atom(Rule(P._cone, "no"), form, column)
    return called("quad_form", form, as_operand(x), as_operand(P))


def matrix_frac(X: Any, P: Any) -> Expression:
    """``trace(X.H @ inv(P) @ X)``, for a P that must be positive definite. Convex in both.

    Parameters
    ----------
    X : Expression or array
        A vector or a matrix.
    P : Expression or array
        Symmetric or Hermitian.

    Returns
    -------
    Expression

    Examples
    --------
    >>> bl.matrix_frac([1, 2], [[1, 0], [0, 2]]).value
    3.0
    """
    columns, M = _operands(X, P, "matrix_frac")
    atom = Atom(_FRACTION, trace(columns.T @ inv(M) @ columns), columns, M)
    return called("matrix_frac", atom, as_operand(X), as_operand(P))


def _root(P: Array) -> Array | None:
    """R with P = R'R, if P is semidefinite and not zero. The units of its rows do not matter."""
    sizes = np.sqrt(np.maximum(P.diagonal(), 0.0))
    if not sizes.any() or P[sizes == 0].any():
        return None
    divisors = np.where(sizes > 0, sizes, 1.0)
    weights, axes = np.linalg.eigh(P / np.outer(divisors, divisors))
    kept = weights > _NEGLIGIBLE
    return None if weights[0] < -_NEGLIGIBLE else (axes[:, kept] * weights[kept] ** 0.5).T * sizes


def _operands(X: Any, P: Any, caller: str) -> tuple[Expression, Expression]:
    """Real matrices with the same quadratic form."""
    X, P = as_operand(X), as_operand(P)
    require_symmetric(P, caller)
    if X._dims[0] != P._dims[0]:
        raise ModelError(f"In {caller}, {describe(X)} and {describe(P)}; their rows must agree.")
    X, P = reshape(X, X._dims), reshape(P, P._dims)
    if not is_complex([X, P]):
        return X, P
    return vstack([real(X), imag(X)]), real_form(Complex(real(P), imag(P)))[0]
