"""Choosing units: each entry of x, and each constraint, is brought near size one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bmilang.compiler.operator import Operator
from bmilang.compiler.space import Space
from bmilang.compiler.tape import Tape
from bmilang.language.expression import Expression
from bmilang.numerics.arrays import Array, Vector


def scale_space(
    space: Space, blocks: Sequence[Expression], gains: Sequence[tuple[Expression, Array]]
) -> tuple[Space, list[float]]:
    """Return the scaled space and a weight for each block.

    An entry that acts on a gain is scaled so that it moves the gain by the sizes given with it.
    The others are equilibrated against the blocks. Factors are powers of two, and so exact.
    """
    rng = np.random.default_rng(0)
    tape = Tape(space)
    operators = [Operator(block, tape) for block in blocks]
    effects = np.zeros(space.size)
    for gain, sizes in gains:
        effects = np.maximum(effects, _effect(Operator(gain, tape), sizes, rng))
    settled = effects > 0
    scale = _within_bounds(space, 1 / np.where(settled, effects, 1.0))
    for _ in range(3 if operators and not settled.all() else 0):
        x = scale * rng.uniform(0.5, 1.0, space.size)
        strongest = np.max([_weight(op, x) * _sensitivity(op, x, rng) for op in operators], axis=0)
        for variable in space.variables:
            # One factor for a whole symmetric matrix keeps its geometry.
            if variable.symmetric and len(where := space.positions(variable)):
                strongest[where] = strongest[where].max()
        movable = ~settled & (strongest > 0) & np.isfinite(strongest)
        scale[movable] = np.sqrt(scale[movable] / strongest[movable])
        scale = _within_bounds(space, scale)
    scale = _power_of_two(scale)
    x = scale * rng.uniform(0.5, 1.0, space.size)
    return space.rescaled(scale), [float(_power_of_two(_weight(op, x))) for op in operators]


def _effect(gain: Operator, sizes: Array, rng: np.random.Generator) -> Vector:
    """How far a unit change of each entry of x moves the gain, near the user's start."""
    space = gain.space
    given = space.pack({v: v.value for v in space.variables if v.value is not None})
    x = np.where(given != 0, given, space.clip(rng.uniform(0.5, 1.0, space.size)))
    if space.size * sizes.size > 4_000_000:
        return _sensitivity(gain, x, rng, 1 / sizes)
    return np.nan_to_num(abs(gain.jacobian(x) / sizes).max(axis=(1, 2), initial=0.0))


def _sensitivity(
    operator: Operator, x: Vector, rng: np.random.Generator, weights: Array | float = 1.0
) -> Vector:
    """Estimate the norm of each partial derivative, from adjoints of random matrices."""
    probes = 1 if operator.shape[0] * operator.shape[1] > 40_000 else 6
    Z = rng.standard_normal((probes, *operator.shape)) * weights
    return np.sqrt((operator.adjoint(x, Z) ** 2).mean(axis=0))


def _weight(operator: Operator, x: Vector) -> float:
    size = max(abs(operator.value(x)).max(), abs(operator.value(x / 2)).max())
    return 1 / size if 0 < size < np.inf else 1.0


def _within_bounds(space: Space, scale: Vector) -> Vector:
    reach = np.maximum(*map(abs, space.bounds))
    return np.minimum(scale, np.where(reach > 0, reach, np.inf))


def _power_of_two(values: Vector | float) -> Vector:
    return 2.0 ** np.round(np.log2(values))
