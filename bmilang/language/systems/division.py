"""Inverses, quotients and powers of systems."""

import numbers
from functools import reduce
from typing import Any

import numpy as np

from bmilang.errors import ModelError
from bmilang.language.expressions import graph
from bmilang.language.expressions.expression import Expression, holds_expression
from bmilang.language.expressions.nodes import Inverse
from bmilang.language.systems import improper
from bmilang.language.systems.copies import without_copies
from bmilang.language.systems.formulas import has_unstable_pole
from bmilang.language.systems.improper import ImproperSystem, System, parts, with_powers
from bmilang.language.systems.interconnect import connected, feedback, series, sharing
from bmilang.language.systems.statespace import StateSpace, gain
from bmilang.language.systems.transfer import right_fraction, transfer_matrix, zpk
from bmilang.numerics.linalg.balancing import balance

_SINGULAR = 1e14


def quotient(numerator: Any, denominator: Any) -> System:
    """numerator * denominator⁻¹."""
    top, bottom = connected(numerator, denominator)
    num, den = improper.coefficients(top), improper.coefficients(bottom)
    if num is None or den is None or len(num) > len(den) or len(den) == 1:
        proper, powers = parts(series(inverse(bottom), top))
        found = with_powers(without_copies(proper, even_stable=True), powers)
        # As in L / (1 + L), with L written out twice.
        is_common = all(has_unstable_pole(parts(side)[0]) for side in (top, bottom))
        return sharing(found, top, bottom, least=1) if is_common else found
    zeros, poles = improper.roots_of(top), improper.roots_of(bottom)
    if zeros is None or poles is None:
        return transfer_matrix([[num]], [[den]], top.dt)
    return zpk(zeros, poles, (num[0] / den[0]).item(), top.dt)


def power(system: System, exponent: Any) -> System:
    if not (isinstance(exponent, numbers.Real) and float(exponent).is_integer()):
        raise ModelError(f"A power of a system must be a whole number, but it is {exponent!r:.40}.")
    _require_square(system, "power")
    count = int(float(exponent))
    if count < 0:
        return quotient(np.eye(system.ninputs), power(system, -count))
    return reduce(series, [system] * count) if count else gain(np.eye(system.ninputs), system.dt)


def inverse(system: System) -> System:
    _require_square(system, "inverse")
    proper, powers = parts(system)
    if not _is_invertible(lead := [proper.D, *powers][-1]):
        return _of_strictly_proper(system)
    if isinstance(lead, Expression):
        scale: Any = Inverse(lead, f"{lead!s:.60} is singular and cannot divide")
    else:
        scale = np.linalg.inv(lead)
    A, B, C, D = proper
    if not powers:
        return proper._like(A - B @ scale @ C, B @ scale, -scale @ C, scale)
    if (roots := improper.roots_of(system)) is not None:
        return zpk([], roots, scale.item(), system.dt)
    of_polynomial = right_fraction([scale], [M @ scale for M in [D, *powers][-2::-1]], system.dt)
    rest = proper._like(A, B, C, None)
    return feedback(of_polynomial, rest) if rest.nstates else of_polynomial


def _require_square(system: System, what: str) -> None:
    if system.ninputs != system.noutputs:
        raise ModelError(
            f"A system with {system.ninputs} inputs and {system.noutputs} outputs has no {what}; "
            "it must be square."
        )


def _is_invertible(M: Any) -> bool:
    if isinstance(M, Expression):
        M = (
            0 * np.eye(1)
            if improper.vanishes(M)
            else graph.evaluate(M, graph.generic_point(M.variables()))
        )
    M = gain(M)._numbers("Dividing")[3]
    if not (M.any(axis=0).all() and M.any(axis=1).all()):
        return False
    M = M / abs(M).max(axis=0)
    return bool(np.linalg.cond(M / abs(M).max(axis=1, keepdims=True)) < _SINGULAR)


def _of_strictly_proper(system: System) -> System:
    if isinstance(system, ImproperSystem) or system.ninputs > 1 or holds_expression(list(system)):
        raise ModelError(
            "Cannot divide by this system: its direct gain is singular, and it is not a scalar "
            "system of numbers. Write the loop with bl.feedback, or the inverse as a fraction."
        )
    assert isinstance(system, StateSpace)
    A, B, C, _ = system._numbers("Dividing")
    zeros, first = improper.zeros_and_gain(*balance(A, B, C)) if len(A) else (np.zeros(0), 0.0)
    if not first:
        raise ModelError("Division by a system that is zero; check the divisor.")
    poles = np.linalg.eigvals(A) + 0j
    listed = [np.array([[c]]) for c in np.poly(poles).real]
    return series(
        zpk([], zeros, 1 / first, system.dt), improper.polynomial(listed, system.dt, poles)
    )
