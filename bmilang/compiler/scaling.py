"""Choosing units: each entry of x, and each constraint, is brought near size one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bmilang.compiler.operators.corners import Loop, find_corners
from bmilang.compiler.operators.magnitudes import affine_operands
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.operators.tape import Tape
from bmilang.compiler.space import Space
from bmilang.language.expressions.expression import Expression
from bmilang.language.expressions.functions import Exponential, MatrixExponential, SmoothMaximum
from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.linalg.balancing import power_of_two

# A cost has a say in the unit of an entry only if it asks for one this far above the user's.
_FAR_OFF = 1e3
# A unit step may change an exponent by this much.
_LARGEST_EXPONENT = 10.0
# A start gives its entry a scale if it is within this factor of a size that matters.
_PLAUSIBLE = 300.0
# As shares of an entry's scale. It takes a step or two to cross zero from the first, and a few to
# reach a bound at zero from the second; a divisor never gets there.
_KNEE, _KNEE_WITH_SIGN, _KNEE_OF_DIVISOR = 0.1, 0.03, 1e-9
EXPONENTIALS = Exponential, MatrixExponential, SmoothMaximum


class Scaling(NamedTuple):
    """`shapes` holds other plausible sizes of x, one in each row, for drawing starts.

    Only a structured controller has `knees`: the size above which each entry moves by shares, or
    zero if it never does. Its shapes have signs, and each is a controller for one bandwidth.
    """

    space: Space
    weights: list[float]
    shapes: Array
    knees: Vector | None = None


def scale_space(
    space: Space,
    blocks: Sequence[Expression],
    gains: Sequence[tuple[Expression, Array]],
    near: Point,
    costs: Sequence[Expression] = (),
    structured: Sequence[Loop] = (),
) -> Scaling:
    """Scale x, and give each block a weight.

    An entry of a `structured` loop is scaled by its effect on that loop. Any other that acts on a
    gain is scaled so that it moves the gain by the first of the sizes given with it. The others are
    equilibrated against the blocks; or, if only the `costs` hold them, against the constants that
    they meet there. Factors are powers of two, and so exact.
    """
    rng = np.random.default_rng(0)
    tape = Tape(space)
    operators = [Operator(block, tape) for block in blocks]
    by_gain = [_effects(Operator(gain, tape), sizes, near, rng) for gain, sizes in gains]
    alternatives = np.max(by_gain, axis=0) if gains else np.zeros((1, space.size))
    knees = None
    if structured:
        alternatives, knees = _by_corners(space, structured, near, alternatives[0])
    effects = alternatives[0]
    settled = effects > 0
    largest = _exponent_limits([*blocks, *costs], tape, rng)
    scale = _within_bounds(space, np.minimum(1 / np.where(settled, effects, 1.0), largest))
    is_loose = ~settled
    for _ in range(3 if operators and not settled.all() else 0):
        x = scale * rng.uniform(0.5, 1.0, space.size)
        strongest = np.max([_weight(op, x) * _sensitivity(op, x, rng) for op in operators], axis=0)
        for variable in space.variables:
            # One factor for a whole symmetric matrix keeps its geometry.
            if variable.symmetric and len(where := space.positions(variable)):
                strongest[where] = strongest[where].max()
        movable = ~settled & (strongest > 0) & np.isfinite(strongest)
        scale[movable] = np.sqrt(scale[movable] / strongest[movable])
        scale = _within_bounds(space, np.minimum(scale, largest))
        is_loose &= ~movable
    if is_loose.any():
        units = _operand_units(costs, tape, np.random.default_rng(1))
        scale = np.where(is_loose & (units > _FAR_OFF) & (units < np.inf), units, scale)
        scale = _within_bounds(space, np.minimum(scale, largest))
    scale = power_of_two(scale)
    x = scale * rng.uniform(0.5, 1.0, space.size)
    weights = [float(power_of_two(_weight(operator, x))) for operator in operators]
    shapes = np.divide(effects, alternatives, out=np.ones(alternatives.shape), where=settled)
    return Scaling(space.rescaled(scale), weights, shapes, knees)


def _by_corners(
    space: Space, loops: Sequence[Loop], near: Point, otherwise: Vector
) -> tuple[Array, Vector]:
    """The effect of each entry: its typical one, and one at each frequency. Also the knees."""
    corners, divides = find_corners(space, loops)
    (low, high), start = space.bounds, abs(_given(space, near))
    is_felt = np.isfinite(corners[0])
    fallback = np.where(start > 0, start, 1 / np.where(otherwise > 0, otherwise, np.nan))
    corners = np.where(is_felt, corners, fallback)
    sizes = abs(corners)
    typical = np.exp(np.log(sizes[1:-1]).mean(axis=0))
    # Two points tell whether an entry's effect on the gain depends on where it is.
    points = np.nan_to_num(typical, nan=1.0) * np.random.default_rng(0).uniform(
        0.5, 1, (2, len(low))
    )
    is_curved = np.zeros(space.size, bool)
    for loop in (loop for loop in loops if loop.gain.degree > 1):
        first, second = (loop.gain.jacobian(x).reshape(space.size, -1) for x in points)
        is_curved |= abs(first - second).max(axis=1) > 1e-6 * abs(first).max(axis=1)
    has_sign = (low >= 0) | (high <= 0)
    is_started = (start > sizes.min(axis=0) / _PLAUSIBLE) & (start < sizes.max(axis=0) * _PLAUSIBLE)
    moves_by_shares = divides | (is_curved & (has_sign | is_started))
    typical = np.where(moves_by_shares & is_started, start, typical)
    knees = np.where(divides, _KNEE_OF_DIVISOR, np.where(has_sign, _KNEE_WITH_SIGN, _KNEE))
    effects = np.nan_to_num(1 / np.vstack([typical, corners]))
    return effects, knees * moves_by_shares


def _given(space: Space, near: Point) -> Vector:
    return space.pack({v: v.value for v in space.variables if v.value is not None} | {**near})


def in_given_units(space: Space, units: Mapping[Variable, Vector], blocks: int) -> Scaling:
    """For a model whose blocks are balanced already."""
    scale = np.concatenate([units[variable] for variable in space.variables])[space.kept]
    return Scaling(space.rescaled(scale), [1.0] * blocks, np.ones((1, space.size)))


def _affine_operands(
    expressions: Sequence[Expression], tape: Tape
) -> Iterator[tuple[Operator, bool]]:
    """Those of the nonlinear nodes, and whether each is an exponent."""
    for node, X in affine_operands(expressions):
        yield Operator(X, tape), isinstance(node, EXPONENTIALS)


def _exponent_limits(
    expressions: Sequence[Expression], tape: Tape, rng: np.random.Generator
) -> Vector:
    """The largest scale of each entry at which no exponential overflows near the start."""
    zero, steepest = np.zeros(tape.space.size), np.zeros(tape.space.size)
    transcendental = [F for F in expressions if F.degree == np.inf]
    for operand, is_exponent in _affine_operands(transcendental, tape):
        if is_exponent:
            typical = _sensitivity(operand, zero, rng) / np.sqrt(np.prod(operand.shape))
            steepest = np.maximum(steepest, typical)
    return np.divide(_LARGEST_EXPONENT, steepest, out=zero + np.inf, where=steepest > 0)


def _operand_units(costs: Sequence[Expression], tape: Tape, rng: np.random.Generator) -> Vector:
    """The least size at which each entry matches the constant in an operand; one in an exponent."""
    zero, steepest = np.zeros(tape.space.size), np.zeros(tape.space.size)
    for operand, is_exponent in _affine_operands(costs, tape):
        if size := max(np.linalg.norm(operand.value(zero)), is_exponent):
            steepest = np.maximum(steepest, _sensitivity(operand, zero, rng) / size)
    return np.divide(1.0, steepest, out=zero + np.inf, where=steepest > 0)


def _effects(gain: Operator, sizes: Array, near: Point, rng: np.random.Generator) -> Array:
    """How far a unit change of each entry of x moves the gain, near the start."""
    space = gain.space
    given = _given(space, near)
    x = np.where(given != 0, given, space.clip(rng.uniform(0.5, 1.0, space.size)))
    if space.size * sizes[0].size > 4_000_000:
        return np.tile(_sensitivity(gain, x, rng, 1 / sizes[0]), (len(sizes), 1))
    slopes = np.nan_to_num(abs(gain.jacobian(x)))
    return np.array([(slopes / size).max(axis=(1, 2), initial=0.0) for size in sizes])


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
