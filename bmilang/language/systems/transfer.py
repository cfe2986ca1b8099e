"""Transfer functions, realised in state space."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bmilang._limits import POLYNOMIAL_DEGREE, REPEATED_STATES, ROOTS
from bmilang.errors import InputError, ModelError, ModelWarning
from bmilang.language.atoms.blocks import hstack
from bmilang.language.atoms.matrix import reshape
from bmilang.language.data import real_data, sample_time
from bmilang.language.diagrams.copies.factoring import NOTICEABLE_ERROR
from bmilang.language.diagrams.inverses import from_roots
from bmilang.language.diagrams.realisations import (
    Realisation,
    polynomial,
    right_fraction,
    side_by_side,
)
from bmilang.language.expressions.algebra import as_expression
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.language.systems.improper import System, formula
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Vector
from bmilang.numerics.linalg.roots import paired, polynomial_roots
from bmilang.numerics.transfer.realisation import realise
from bmilang.numerics.transfer.shared_roots import Factored, matched


def tf(num: Any, den: Any = None, dt: float = 0) -> Any:
    """A transfer function, or a matrix of them, as a `StateSpace`.

    Parameters
    ----------
    num, den : list
        Coefficients from the highest power down: numbers or scalar expressions. For a matrix,
        ``num[i][j]`` is the list from input j to output i, and `den` is either nested likewise or
        one list for all. In a numeric matrix, a pole that entries share is realised once.
        ``tf("s")`` and ``tf("z", dt=0.1)`` are the variables, from which to write formulas.
    dt : float
        The sample time; 0 for continuous time.

    Returns
    -------
    StateSpace
        Or, for a scalar with more zeros than poles, an improper system. That can be connected to
        others and evaluated, and whatever comes out proper is a `StateSpace`.

    Examples
    --------
    >>> s = bl.tf("s")
    >>> ((s + 2) / (s * (s + 1)))(1.0)
    (1.5+0j)
    >>> bl.tf([1, 2], [1, 4, 3]).poles()
    array([-1., -3.])
    >>> bl.tf([[[1], [2]], [[3], [6]]], [1, 1]).nstates
    1
    """
    if isinstance(num, str):
        return _variable(num, dt if den is None else den)
    if den is None:
        raise InputError('tf needs a numerator and a denominator; or write tf("s").')
    return transfer_matrix(num if _is_table(num) else [[num]], den, dt)


def _variable(name: str, dt: Any) -> System:
    step = sample_time(dt)
    if name not in ("s", "z") or (name == "s" and step):
        raise InputError('Write tf("s") in continuous time, and tf("z", dt=...) in discrete time.')
    return formula(polynomial([np.eye(1), np.zeros((1, 1))]), step or float(name == "z"))


def zpk(zeros: Any, poles: Any, gain: Any, dt: float = 0) -> Any:
    """The transfer function gain · Π(s - zero) / Π(s - pole), as a `StateSpace`.

    The factors are never multiplied out, so a high order or close poles cost no accuracy.

    Parameters
    ----------
    zeros, poles : list of numbers
        The complex ones in conjugate pairs; a real one may be an expression. For a matrix: tables
        of lists of numbers, or one list for all.
    gain : float or Expression
        For a matrix: a table of numbers.
    dt : float
        The sample time; 0 for continuous time.

    Returns
    -------
    StateSpace

    Examples
    --------
    >>> bl.zpk([], [-1 + 2j, -1 - 2j], 5.0).poles().round(12)
    array([-1.+2.j, -1.-2.j])
    """
    scalar = as_expression(gain, "The gain").size == 1
    if scalar and holds_expression(gain):
        return zpk(zeros, poles, 1.0, dt) * gain
    if scalar and holds_expression([zeros, poles]):
        return _with_moving_roots(zeros, poles, gain, dt)
    if not scalar and (holds_expression(gain) or np.ndim(gain) != 2):
        raise InputError(
            "The gain of zpk must be a scalar or a table of numbers; for a matrix of expressions, "
            "multiply the result."
        )
    gains, step = np.atleast_2d(real_data(gain, "The gain")), sample_time(dt)
    roots = _root_table(zeros, "zeros", gains.shape), _root_table(poles, "poles", gains.shape)
    table = [list(map(Factored.of_roots, *row)) for row in zip(*roots, gains, strict=True)]
    with _within_range():
        if scalar:
            return formula(from_roots(*table[0][0][:3], step > 0), step)
        for entry in (entry for row in table for entry in row):
            _require_proper(len(entry.zeros), len(entry.poles), dt, InputError)
        return _matrix(table, step)


def _with_moving_roots(zeros: Any, poles: Any, gain: Any, dt: float) -> Any:
    """A root that is an expression is real, and gets a factor of its own."""
    sides = [list(roots) if _is_list(roots) else [roots] for roots in (zeros, poles)]
    zeros, poles = ([root for root in roots if not holds_expression(root)] for roots in sides)
    system = zpk(zeros, poles, gain, dt)
    tops, bottoms = (filter(holds_expression, roots) for roots in sides)
    for zero, pole in itertools.zip_longest(tops, bottoms):
        num, den = ([1.0] if root is None else [1.0, -root] for root in (zero, pole))
        system = system * tf(num, den, dt)
    return system


def transfer_matrix(num: Any, den: Any, dt: float = 0) -> Any:
    """Realise the table num[i][j] / den[i][j]; `den` may also be one polynomial."""
    rows, columns, dt = len(num), len(num[0]), sample_time(dt)
    den = den if _is_table(den) else [[den] * columns] * rows
    if len(den) != rows or any(not _is_list(r) or len(r) != columns for r in (*num, *den)):
        raise InputError(
            f"num and den must both be {rows}×{columns} tables of coefficient lists: one row for "
            "each output, one column for each input."
        )
    if rows * columns == 1:
        top = coefficient_list(num[0][0], "The numerator")
        if len(top) > len(coefficient_list(den[0][0], "The denominator")) > 0:
            POLYNOMIAL_DEGREE.require(len(top) - 1)
            return formula(polynomial(top), dt) * transfer_matrix([[[1.0]]], den, dt)
    fractions = [_fraction(num[i][j], den[i][j], dt) for i in range(rows) for j in range(columns)]
    with _within_range():
        if len(fractions) == 1:
            return formula(_scalar(*fractions[0], dt), dt)
        if not holds_expression(fractions):
            POLYNOMIAL_DEGREE.require(max(len(bottom) - 1 for _, bottom in fractions))
            factored = (Factored.of_coefficients(*map(np.ravel, pair)) for pair in fractions)
            table = [[next(factored) for _ in range(columns)] for _ in range(rows)]
            return _matrix(table, dt)
        entries = [_scalar(*fraction, dt) for fraction in fractions]
    A, B, C, D = side_by_side(*entries)
    fan, add = np.tile(np.eye(columns), (rows, 1)), np.repeat(np.eye(rows), columns, axis=1)
    return StateSpace(A, B @ fan, add @ C, add @ D @ fan, dt)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_table(value: Any) -> bool:
    return _is_list(value) and len(value) > 0 and _is_list(value[0]) and len(value[0]) > 0


def coefficient_list(polynomial: Any, name: str) -> list[Any]:
    """The coefficients as 1×1 matrices, without leading zeros."""
    if isinstance(polynomial, Expression):
        polynomial = list(hstack([polynomial])) if polynomial.ndim < 2 else [polynomial]
    REPEATED_STATES.require(len(polynomial) - 1 if _is_list(polynomial) else 0)
    found = []
    for item in polynomial if _is_list(polynomial) else [polynomial]:
        entry: Any = item if isinstance(item, Expression) else real_data(item, name)
        if entry.size != 1:
            raise InputError(f"{name} must be a flat list of scalars, from the highest power down.")
        found.append(reshape(item, (1, 1)) if isinstance(item, Expression) else entry.reshape(1, 1))
    while found and isinstance(found[0], np.ndarray) and not found[0].any():
        del found[0]
    return found


def _fraction(num: Any, den: Any, dt: float) -> tuple[list[Any], list[Any]]:
    numerator = coefficient_list(num, "The numerator")
    denominator = coefficient_list(den, "The denominator")
    if not denominator:
        raise InputError("The denominator is zero; give it a nonzero coefficient.")
    error = ModelError if holds_expression(numerator + denominator) else InputError
    _require_proper(len(numerator) - 1, len(denominator) - 1, dt, error)
    return (numerator, denominator) if numerator else ([np.zeros((1, 1))], [np.ones((1, 1))])


def _require_proper(zeros: int, poles: int, dt: float, error: type[Exception]) -> None:
    if zeros > poles:
        fix = "delay it by a factor 1/z" if dt else "add a fast pole, a factor 1/(τs + 1),"
        raise error(
            f"The transfer function is improper: its numerator has degree {zeros} and its "
            f"denominator {poles}. For each degree in excess, {fix} so that it has a state-space "
            "form."
        )


def _scalar(numerator: list[Any], denominator: list[Any], dt: float) -> Realisation:
    lead, *rest = denominator
    # The companion form of a finite impulse response is a delay line, which is exact.
    if not holds_expression(numerator + denominator) and np.any(rest):
        POLYNOMIAL_DEGREE.require(len(rest))
        num, den = np.ravel(numerator), np.ravel(denominator)
        return from_roots(polynomial_roots(num), polynomial_roots(den), num[0] / den[0], dt > 0)
    if isinstance(lead, Expression) or lead.item() != 1:
        numerator, rest = [c / lead for c in numerator], [c / lead for c in rest]
    return right_fraction(numerator, rest)


def _matrix(table: list[list[Factored]], dt: float) -> StateSpace:
    matrices, error = realise(table, dt > 0)
    if error > NOTICEABLE_ERROR:
        warnings.warn(
            f"The transfer matrix is realised with a relative error of {error:.0e}, because its "
            "entries share unstable poles that lie close to others. Write it in state space, or as "
            "a product with the shared poles in one factor.",
            ModelWarning,
            stacklevel=3,
        )
    entries = iter(matched([entry for row in table for entry in row], dt > 0))
    return formula(Realisation(*matrices), dt, [[next(entries) for _ in row] for row in table])


def _root_table(roots: Any, name: str, shape: tuple[int, ...]) -> list[list[Vector]]:
    if shape == (1, 1) and not (_is_table(roots) and _is_list(roots[0][0])):
        return [[_roots(roots, name)]]
    if not _is_table(roots):
        return [[_roots(roots, name)] * shape[1]] * shape[0]
    if len(roots) != shape[0] or any(not _is_list(row) or len(row) != shape[1] for row in roots):
        raise InputError(
            f"The gain is {shape[0]}×{shape[1]}, so the {name} must be a table of as many lists, "
            "or one list for all."
        )
    return [[_roots(entry, name) for entry in row] for row in roots]


def _roots(roots: Any, name: str) -> Vector:
    try:
        values = np.asarray(roots, dtype=complex).reshape(-1)
    except (TypeError, ValueError, ModelError):
        raise InputError(f"The {name} must be a list of numbers; for expressions use tf.") from None
    ROOTS.require(len(values))
    if not np.isfinite(values).all():
        raise InputError(f"The {name} hold NaN or infinity; leave out a root at infinity.")
    if (pairs := paired(values)) is None:
        raise InputError(f"The complex {name} must come in conjugate pairs; add the missing one.")
    return pairs


@contextmanager
def _within_range() -> Iterator[None]:
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except ArithmeticError:
        raise InputError(
            "The transfer function overflows floating point; choose other units of time or gain."
        ) from None
