"""Looking for a proof of `unbounded`. A huge value is none: a bounded problem can have one too."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg

from bmilang.compiler.evidence.base import Descent
from bmilang.compiler.evidence.rays import ROUNDING, Curve, Ray
from bmilang.compiler.operators.magnitudes import affine_operands, change_along
from bmilang.compiler.operators.operator import Operator
from bmilang.compiler.program import Block, Program
from bmilang.compiler.space import Space
from bmilang.numerics.arrays import Array, Vector, symmetric

# A direction is tried as it is, and then with what is below each of these shares taken for zero:
# an entry beside the largest, or the change of a constraint beside its terms.
_NEGLIGIBLE = (1e-12, 1e-8, 1e-5, 1e-3)
# Newton's method reaches a face of a matrix inequality in a few steps, or not at all.
_PROJECTIONS = 6
# The largest number of coefficients in one such step.
_LARGEST_FACE = 4_000_000
# Powers that are read from a path are tried as multiples of these.
_SIMPLE_POWERS = (1 / 2, 1 / 4, 1 / 6, 1 / 12, 1e-9)


@np.errstate(all="ignore")
def endless_ray(program: Program, x: Vector, steps: Iterable[Vector] = ()) -> tuple[Descent, ...]:
    """A ray from x along which the objective keeps falling through feasible points, or nothing.

    Its direction is x itself, one of the `steps` or that of steepest descent, or lies near one.
    """
    space, cost = program.space, program.cost
    point = np.clip(space.entries(x), *space.entry_bounds)
    downhill = [] if cost is None else [-cost.adjoint(x, np.ones((1, 1)))]
    for step in (d for d in (*steps, x, *downhill) if d.any() and np.isfinite(d).all()):
        for d in _nearby(program, step * max(abs(x).max(), 1.0) / abs(step).max()):
            if (ray := Ray(program.model, point, _change(space, d))).holds:
                return (ray,)
    return ()


@np.errstate(all="ignore")
def endless_curve(program: Program, earlier: Vector, x: Vector) -> tuple[Descent, ...]:
    """The same along a curve, on which each entry keeps growing as it has since `earlier`."""
    space, growth = program.space, np.nan_to_num(np.log(abs(x / earlier)), posinf=0.0, neginf=0.0)
    if not growth.max() > 0:
        return ()
    origin = space.entries(0 * x)
    for unit in _SIMPLE_POWERS:
        powers, which = np.unique(
            unit * np.round(growth / growth.max() / unit), return_inverse=True
        )
        directions = space.direction(x * (which == np.arange(len(powers))[:, None]))
        if (curve := Curve(program.model, origin, directions, powers)).holds:
            return (curve,)
    return ()


def _change(space: Space, d: Vector) -> Vector:
    """That of the entries. Those that follow from equalities stand still if their terms cancel."""
    change = space.direction(d)
    if space.basis is not None:
        change[abs(change) <= ROUNDING * (abs(space.basis) @ abs(d * space.scale))] = 0.0
    return change


def _nearby(program: Program, d: Vector) -> Iterator[Vector]:
    """An interior-point method only comes near the face that a ray lies on."""
    low, high = program.space.bounds
    d = np.where(np.isfinite(np.where(d > 0, high, low)), 0.0, d)
    tried = [0 * d]
    for share in (0.0, *_NEGLIGIBLE):
        leading = np.where(abs(d) > share * abs(d).max(), d, 0.0)
        for candidate in (leading, _on_face(program, leading, share) if share else leading):
            if not any(np.array_equal(candidate, other) for other in tried):
                tried.append(candidate)
                yield candidate


def _on_face(program: Program, d: Vector, share: float) -> Vector:
    """Change each entry by the least share of itself that zeroes what hardly changes along d."""
    model = program.model
    linear = [block for block in program.blocks if block.operator.degree == 1]
    inner = dict.fromkeys(X for _, X in affine_operands(model.expressions()) if model.is_algebraic)
    operands = [Operator.of(X, program.space) for X in inner]
    operators = [*(block.operator for block in linear), *operands]
    for _ in range(_PROJECTIONS if operators else 0):
        entries = _change(program.space, d)
        pairs = [_flat_parts(block, entries, share) for block in linear]
        pairs += [_still_parts(operand, entries, share) for operand in operands]
        if not 0 < sum(U.shape[1] for U, _ in pairs) * len(d) <= _LARGEST_FACE:
            break
        rows = [F.project(0 * d, *pair) for F, pair in zip(operators, pairs, strict=True)]
        terms = np.vstack(rows) * d
        misses = terms.sum(axis=1)
        if not ROUNDING / 16 < abs(misses).max() < np.inf:
            break
        kept = 1 - scipy.linalg.lstsq(terms, misses, cond=ROUNDING, lapack_driver="gelsy")[0]
        d = np.where(abs(kept) > share, kept * d, 0.0)
    return d


def _still_parts(operand: Operator, d: Vector, share: float) -> tuple[Array, Array]:
    """As `_flat_parts`, for what must neither rise nor fall."""
    F, sizes = change_along(operand.expression, Space.of(operand.space.variables), d)
    i, j = np.nonzero(abs(F) < share * sizes)
    return np.eye(len(F))[:, i] / sizes[i, j], np.eye(F.shape[1])[:, j]


def _flat_parts(block: Block, d: Vector, share: float) -> tuple[Array, Array]:
    """Columns u and v such that the change of u'Fv along d has terms near one, that cancel."""
    space = Space.of(block.operator.space.variables)
    F, sizes = change_along(block.constraint.expression, space, d)
    moves = sizes > 0
    rows, columns = map(np.eye, F.shape)
    if not block.is_matrix:
        i, j = np.nonzero(moves & (-share * sizes < F))
        return rows[:, i] / sizes[i, j], columns[:, j]
    # Where the diagonal stands still, so must the whole row.
    grows = moves.diagonal()
    i, j = np.nonzero(moves & ~grows[:, None])
    units = rows[:, grows] / np.sqrt(sizes.diagonal()[grows])
    slopes, V = np.linalg.eigh(symmetric(np.nan_to_num(units.T @ F @ units)))
    flat = units @ V[:, slopes > -share]
    a, b = np.triu_indices(flat.shape[1])
    return np.hstack([rows[:, i] / sizes[i, j], flat[:, a]]), np.hstack([columns[:, j], flat[:, b]])
