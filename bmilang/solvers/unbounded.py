"""The evidence for `unbounded`. A huge value is none: a bounded problem can have one too."""

from collections.abc import Iterable

import numpy as np

from bmilang.compiler.evidence.base import Descent
from bmilang.compiler.evidence.rays import Ray
from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Vector

# A ray is followed up to this many times the length of x: beyond any bound that a model means.
_MULTIPLES = np.logspace(1, 25, 13)
# Entries below this share of the largest have stayed behind, and may be held by their bounds.
_LEADING = 1e-3


def endless_ray(program: Program, x: Vector, steps: Iterable[Vector] = ()) -> tuple[Descent, ...]:
    """A ray from x along which the objective keeps falling through feasible points, or nothing."""
    leading = np.where(abs(x) >= _LEADING * abs(x).max(), x, 0.0)
    is_endless = any(_is_endless(program, x, d) for d in (x, leading, *steps) if d.any())
    return (Ray(),) * is_endless


def _is_endless(program: Program, x: Vector, d: Vector) -> bool:
    assert program.objective is not None
    value = program.objective.value(x)
    for y in x + np.outer(_MULTIPLES * abs(x).max() / abs(d).max(), d):
        before, value = value, program.objective.value(y)
        if not (value < before - abs(before) and (program.space.clip(y) == y).all()):
            return False
        if program.violation(y) > 0 and not program.holds(y):
            return False
    return True
