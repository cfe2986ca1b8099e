"""Systems that were given as transfer functions, and so have no physical states.

The terms of a sum and the entries of a matrix share an unstable pole, as in a nested `tf`. A
cancellation inside one of them, which is a real defect of the loop, stays.
"""

from typing import Any

import numpy as np

from bmilang.language.systems.statespace import StateSpace, holds_expression
from bmilang.numerics.arrays import is_sparse
from bmilang.numerics.systems.minimal import minimal

_MOST_STATES = 200
# Rounding splits a multiple pole on the boundary by up to this share of the system's size.
_ON_BOUNDARY = 1e-9


def as_formula(system: StateSpace) -> StateSpace:
    """Its states get negative origins."""
    return system._from([-1 - origin for origin in system._origins])


def is_from_formula(origin: Any) -> bool:
    return is_from_formula(origin[-1]) if isinstance(origin, tuple) else origin < 0


def with_shared_poles(whole: StateSpace, parts: list[StateSpace], least: int) -> StateSpace:
    """`whole` is made of the parts. It is kept unless it has more unstable poles than it needs."""
    is_numeric = not holds_expression(list(whole)) and not any(map(is_sparse, whole))
    if not (
        is_numeric and whole.nstates <= _MOST_STATES and all(map(is_from_formula, whole._origins))
    ):
        return whole
    if (count := _unstable_poles(whole)) < least or _unstable_poles(
        fewer := _least(whole)
    ) >= count:
        return whole
    if any(_unstable_poles(_least(part)) < _unstable_poles(part) for part in parts):
        return whole
    return as_formula(fewer)


def has_unstable_pole(system: StateSpace) -> bool:
    return isinstance(system.A, np.ndarray) and _unstable_poles(system) > 0


def _least(system: StateSpace) -> StateSpace:
    if not system.nstates:
        return system
    return StateSpace(*minimal(tuple(system), system.dt > 0, None), dt=system.dt)


def _unstable_poles(system: StateSpace) -> int:
    poles = np.linalg.eigvals(system.A)
    excess = abs(poles) - 1 if system.dt else poles.real
    return int((excess >= -_ON_BOUNDARY * abs(poles).max(initial=0.0)).sum())
