"""Systems that were given as transfer functions, and so have no physical states.

The terms of a sum and the entries of a matrix share an unstable pole, as in a nested `tf`. A
cancellation inside one of them, which is a real defect of the loop, stays.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bmilang.language.expressions.expression import holds_expression
from bmilang.language.systems.copies import unstable_poles, without_copies
from bmilang.numerics.arrays import is_sparse

if TYPE_CHECKING:
    from bmilang.language.systems.statespace import StateSpace

_MOST_STATES = 60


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
    if (count := unstable_poles(whole)) < least:
        return whole
    fewer = _merged(whole)
    hides_one = (unstable_poles(_merged(part)) < unstable_poles(part) for part in parts)
    if unstable_poles(fewer) >= count or any(hides_one):
        return whole
    return as_formula(fewer._renewed())


def has_unstable_pole(system: StateSpace) -> bool:
    return isinstance(system.A, np.ndarray) and unstable_poles(system) > 0


def _merged(system: StateSpace) -> StateSpace:
    """Any state may be a copy. Unlike a rotation, a merger leaves slow poles their digits."""
    return without_copies(system._like(*system)._from([0] * system.nstates), even_stable=True)
