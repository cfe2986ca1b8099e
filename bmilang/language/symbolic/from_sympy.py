"""Polynomials of SymPy, as expressions."""

import math
import operator
from collections.abc import Mapping, MutableMapping
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from bmilang.errors import ModelError
from bmilang.language.atoms.blocks import hstack
from bmilang.language.atoms.matrix import reshape
from bmilang.language.data import shape_text
from bmilang.language.expressions.algebra import as_expression, describe, gather
from bmilang.language.expressions.expression import Expression, Shape
from bmilang.language.expressions.nodes import Constant, LinearMap
from bmilang.language.expressions.variable import Variable

Monomial = tuple[int, ...]
"""The positions of its factors in the list of generators, with repeats."""


def is_symbolic(value: Any) -> bool:
    """Whether a value comes from SymPy, found without importing it."""
    return hasattr(value, "free_symbols")


def from_sympy(matrix_or_expr: Any, variables: Mapping[Any, Any] | None = None) -> Any:
    """Turn a SymPy polynomial, or a matrix of them, into an expression.

    Parameters
    ----------
    matrix_or_expr : SymPy expression or matrix, or a list of them
        A list gives a list of expressions in the same variables. Matrices may hold a
        ``MatrixSymbol``.
    variables : dict, optional
        What each symbol, or name, stands for: a `Variable`, an expression or a number. Any other
        symbol becomes a new variable of its name, and is added to this dict. Separate calls share
        variables only through it, so pass all of them the same one.

    Returns
    -------
    Expression, or a list of them

    Examples
    --------
    >>> import sympy
    >>> x, y = sympy.symbols("x y")
    >>> variables = {}
    >>> F = bl.from_sympy(sympy.Matrix([[x * y, 1], [1, y**2]]), variables)
    >>> variables["x"].value, variables["y"].value = 2, 3
    >>> F.value
    array([[6., 1.],
           [1., 9.]])
    """
    if variables is not None and not isinstance(variables, Mapping):
        raise ModelError("variables must be a dict from symbols, or their names, to expressions.")
    meanings = variables if isinstance(variables, MutableMapping) else dict(variables or {})
    if isinstance(matrix_or_expr, list | tuple):
        if any(isinstance(item, list | tuple) for item in matrix_or_expr):
            raise ModelError("For a matrix, wrap the nested lists in sympy.Matrix.")
        return [from_sympy(item, meanings) for item in matrix_or_expr]
    entries, shape = _entries(matrix_or_expr)
    generators = _generators(entries)
    polynomials = [_terms(entry, generators) for entry in entries]
    factors = [_meaning(generator, meanings) for generator in generators]
    return _lowered(polynomials, factors, shape)


def _entries(value: Any) -> tuple[list[Any], Shape]:
    import sympy

    if isinstance(value, int | float):
        value = sympy.sympify(value)
    value = value.as_expr() if isinstance(value, sympy.Poly) else value
    if is_symbolic(value):
        value = value.replace(sympy.Trace, lambda M: M.as_explicit().trace())
    value = value.as_explicit() if isinstance(value, sympy.MatrixExpr) else value
    if isinstance(value, sympy.MatrixBase):
        return [entry.doit() for entry in value], tuple(value.shape)
    if not isinstance(value, sympy.Expr):
        raise ModelError(
            f"from_sympy needs a SymPy expression or matrix, but got {value!r:.60}. For a "
            "constraint, convert its sides and compare them with <=, == or <<."
        )
    return [value.doit()], ()


def _generators(entries: list[Any]) -> list[Any]:
    """The scalar symbols, and the entries of matrix symbols, in the order of their names."""
    import sympy
    from sympy.matrices.expressions.matexpr import MatrixElement

    symbols = {s for entry in entries for s in entry.free_symbols if isinstance(s, sympy.Symbol)}
    elements = {element for entry in entries for element in entry.atoms(MatrixElement)}
    return sorted(symbols | elements, key=sympy.default_sort_key)


def _terms(entry: Any, generators: list[Any]) -> dict[Monomial, float]:
    import sympy

    positions = [k for k, generator in enumerate(generators) if entry.has(generator)]
    own = [generators[k] for k in positions]
    try:
        terms = sympy.Poly(entry, *own).terms() if own else [((), entry)]
        numbers = [complex(coefficient) for _, coefficient in terms]
    except (sympy.PolynomialError, TypeError):
        raise ModelError(
            f"{entry!s:.80} is not a polynomial. Clear its denominators, or give each root or "
            "function a variable of its own and a constraint that defines it."
        ) from None
    if not all(math.isfinite(abs(number)) for number in numbers):
        raise ModelError(f"{entry!s:.80} has a coefficient that is not finite; replace it.")
    if any(number.imag for number in numbers):
        raise ModelError(
            f"{entry!s:.80} is complex, and bmilang works with real data. Write X + jY as the "
            "real matrix [[X, -Y], [Y, X]]."
        )
    return {
        tuple(k for k, power in zip(positions, powers, strict=True) for _ in range(power)): c.real
        for (powers, _), c in zip(terms, numbers, strict=True)
        if c
    }


def _meaning(generator: Any, meanings: MutableMapping[Any, Any]) -> Expression:
    symbol = generator if generator.is_Symbol else generator.parent
    if not hasattr(symbol, "name"):
        raise ModelError(f"{generator!s:.80} is not a polynomial; clear the inverse or function.")
    shape = tuple(map(int, getattr(symbol, "shape", ())))
    if symbol not in meanings and symbol.name not in meanings:
        meanings[symbol.name] = Variable(shape, name=symbol.name)
    given = meanings[symbol] if symbol in meanings else meanings[symbol.name]
    meaning = as_expression(given, f"The value of {symbol}")
    if meaning._dims != (shape or (1, 1)):
        raise ModelError(
            f"The symbol {symbol} is {shape_text(shape)}, but {describe(meaning)}. Map a Symbol "
            "to a scalar, and a MatrixSymbol to a matrix of its shape."
        )
    if not shape:
        return reshape(meaning, ()) if meaning.shape else meaning
    return gather(meaning, np.array(int(generator.i) * shape[1] + int(generator.j)))


def _lowered(
    polynomials: list[dict[Monomial, float]], factors: list[Expression], shape: Shape
) -> Expression:
    """One linear map of the vector of monomials, so that the graph does not grow with the terms."""
    monomials = sorted({m for terms in polynomials for m in terms}, key=lambda m: (len(m), m))
    if not monomials:
        return Constant(np.zeros(shape))
    stacked, parts = hstack(factors or [Constant(np.ones(()))]), []
    for degree in sorted({len(m) for m in monomials}):
        columns = np.array([m for m in monomials if len(m) == degree], dtype=int).T
        powers = [gather(stacked, column) for column in columns]
        parts.append(reduce(operator.mul, powers) if degree else Constant(np.ones(1)))
    place = {monomial: k for k, monomial in enumerate(monomials)}
    rows, places, weights = zip(
        *((i, place[m], c) for i, terms in enumerate(polynomials) for m, c in terms.items()),
        strict=True,
    )
    S = scipy.sparse.csr_array((weights, (rows, places)), (len(polynomials), len(monomials)))
    return LinearMap(S, hstack(parts), shape)
