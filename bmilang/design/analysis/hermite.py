"""Hermite's stability criterion, as a matrix that is quadratic in the coefficients.

See section 8.3 of Apkarian and Noll, "Controller design via nonsmooth multidirectional search".
"""

from __future__ import annotations

from typing import Any

from bmilang.errors import ModelError
from bmilang.language.symbolic.from_sympy import from_sympy, is_symbolic
from bmilang.language.systems.transfer import coefficient_list


def hermite_matrix(coefficients: Any) -> Any:
    """The matrix that is positive definite exactly when all roots have negative real parts.

    It is the same for p and -p, so the leading coefficient may have either sign, or be a variable.

    Parameters
    ----------
    coefficients : list
        From the highest power down: numbers, scalar expressions, or SymPy expressions.

    Returns
    -------
    array, Expression or sympy.Matrix
        Of the same kind as the coefficients, with one row for each root.

    Examples
    --------
    >>> bl.hermite_matrix([1, 2, 3])
    array([[6., 0.],
           [0., 2.]])
    """
    import sympy

    listed = isinstance(coefficients, list | tuple)
    symbolic = listed and any(is_symbolic(c) and c.free_symbols for c in coefficients)
    if symbolic:
        values = sympy.Poly.from_list(coefficients, sympy.Dummy()).all_coeffs()
    else:
        values = coefficient_list(coefficients, "The polynomial")
    if len(values) < 2:
        raise ModelError("A constant has no roots; give at least two coefficients.")
    symbols = sympy.symbols(f"a:{len(values)}", cls=sympy.Dummy)
    H, meaning = _bezoutian(symbols), dict(zip(symbols, values, strict=True))
    if symbolic:
        return H.xreplace(meaning).expand()
    matrix = from_sympy(H, meaning)
    return matrix if matrix.variables() else matrix.value


def _bezoutian(coefficients: Any) -> Any:
    """H with Σ H[i, j] xⁱ yʲ = (p(x) p(y) - p(-x) p(-y)) / 2(x + y)."""
    import sympy

    x, y = sympy.symbols("x y", cls=sympy.Dummy)

    def p(s: Any) -> Any:
        return sympy.Poly(sum(c * s**k for k, c in enumerate(reversed(coefficients))), x, y)

    form = (p(x) * p(y) - p(-x) * p(-y)).exquo(sympy.Poly(2 * (x + y), x, y))
    n = len(coefficients) - 1
    return sympy.Matrix(n, n, lambda i, j: form.coeff_monomial(x**i * y**j))
