"""From the end of a convex model's central path to tangent planes whose mean is level.

The path leaves a small slope in the Lagrangian. Where the constraints hold x, a change of the
multipliers removes it. Where curvature does, the planes at points around the answer slope every
way, and a change of their weights removes it. Newton's method finds both, as the least changes
relative to the multipliers and weights themselves, which keeps them positive.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from bmilang.compiler.evidence.tangents import ROUNDING, Lagrangian, TangentPlanes
from bmilang.numerics.arrays import EPS, Array, Vector, symmetric, transposed
from bmilang.numerics.memory import memory_limit
from bmilang.solvers.iterate import Settings
from bmilang.solvers.smooth.central_path import PathPoint
from bmilang.solvers.smooth.problem import Stacked

# A cost is optimal within this multiple of the tolerance, as that of an LMI is.
_LENIENCY = 100
# The planes may lie this share of the tolerance below the Lagrangian at the answer.
_LOSS = 0.1
# Near zero, a cost is known to this share of its terms, as a constraint is met to it.
_NEGLIGIBLE = 1e-8
_MOST_HALVINGS, _MOST_CORRECTIONS = 40, 25
# A correction goes this share of the way to a zero multiplier at most, and fails below a share
# `_HOPELESS` of its length.
_TO_BOUNDARY, _HOPELESS = 0.9, 1e-3
# A row is left out if a correction would shrink it to the first share; or would turn its sign,
# when earlier ones have shrunk it to the second.
_VANISHED, _SHRUNK = 1e-4, 0.5
# The Jacobians, their scaled copies and a QR factorisation, in bytes for each entry.
_BYTES_PER_SLOPE = 48.0


def dual_bound(stacked: Stacked, point: PathPoint, settings: Settings) -> TangentPlanes | None:
    """A bound that has passed its check, if one is found."""
    program, x = stacked.program, point.x
    if _BYTES_PER_SLOPE * len(x) * sum(Z.size for Z in point.Z) > memory_limit():
        return None
    constraints = tuple(block.constraint for group in stacked.groups.values() for block in group)
    lagrangian = Lagrangian(program.model, constraints, program.space)
    resolution = _resolution(stacked, lagrangian, point)
    loss = _LOSS * max(settings.tol * abs(float(point.terms.f)), resolution)
    jacobians = stacked.jacobians(x).G
    # A constant cost needs no multiplier.
    roots = [_root(Z) * bool(program.cost and program.cost.degree) for Z in point.Z]
    points, weights = _surrounding(stacked, lagrangian, point, _effects(jacobians, roots, x), loss)
    found = _levelled(stacked, lagrangian, jacobians, roots, points, weights, settings.deadline)
    if found is None:
        return None
    planes = TangentPlanes(
        program.model,
        program.space,
        constraints,
        _by_block(stacked, found[0]),
        points,
        found[1],
        accuracy=_LENIENCY * settings.tol,
        resolution=resolution,
    )
    if not is_closed(planes, float(point.terms.f)):
        planes = replace(planes, accuracy=0.0)
    return planes if planes.value > -np.inf else None


def is_closed(bound: TangentPlanes, cost: float, share: float = 1.0) -> bool:
    """Whether the cost is optimal, with only a share of the bound's accuracy."""
    allowed = max(share * bound.accuracy * abs(cost), bound.resolution)
    return bound.accuracy > 0 and cost - bound.value <= allowed


def _resolution(stacked: Stacked, lagrangian: Lagrangian, point: PathPoint) -> float:
    """What a cost near zero cannot be told from.

    That is the share of the Lagrangian's terms that a constraint may miss by, and what the margins
    of strict inequalities cost. Where the terms vanish too, as those of x² do, it is their
    rounding where x is one in its own units; or at most that of one.
    """
    points = np.array([point.x, np.ones(len(point.x))])
    here, typical = (
        lagrangian.planes(x[None], _by_block(stacked, point.Z)).height_sizes[0] for x in points
    )
    margins = sum(float(np.vdot(*pair)) for pair in zip(stacked.margins(), point.Z, strict=True))
    return float(_NEGLIGIBLE * here + 2 * margins + EPS * np.fmin(typical or 1.0, 1.0))


def _by_block(stacked: Stacked, Z: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(own for _, own in stacked.by_block(Z, np.zeros(0)))


def _root(Z: Array) -> Array:
    """R with R R' = Z, for a stack. With a unit diagonal, small rows keep their digits."""
    sizes = np.sqrt(np.maximum(Z.diagonal(axis1=1, axis2=2), 0.0))[:, :, None]
    unit = np.where(sizes > 0, sizes, 1.0)
    squares, V = np.linalg.eigh(symmetric(Z) / unit / transposed(unit))
    return sizes * V * np.sqrt(np.maximum(squares, 0.0))[:, None, :]


def _squared(R: Array) -> Array:
    """R R', with exact zeros for what is only rounding: a slope may be one such entry alone."""
    Z, lengths = R @ transposed(R), np.linalg.norm(R, axis=2, keepdims=True)
    return np.where(abs(Z) > ROUNDING / 10 * lengths * transposed(lengths), Z, 0.0)


def _effects(jacobians: Sequence[Array], roots: Sequence[Array], x: Vector) -> Array:
    """The change of the slope for Z = R (I + Δ) R', with a column for each entry of each Δ."""
    parts = ((transposed(R) @ J @ R) for J, R in zip(jacobians, roots, strict=True))
    return np.hstack([np.zeros((len(x), 0)), *(part.reshape(len(x), -1) for part in parts)])


def _surrounding(
    stacked: Stacked, lagrangian: Lagrangian, point: PathPoint, effects: Array, loss: float
) -> tuple[Array, Vector]:
    """The answer and feasible points around it, with their first weights.

    They end the axes of an ellipsoid in which L rises by `loss` and no slack is used up. One more
    pair, which weighs most, lies in the direction of Newton's step.
    """
    x, multipliers = point.x, _by_block(stacked, point.Z)
    H = stacked.hessian(x, point.Z, point.y)
    gap = -sum(float(np.vdot(G, Z)) for G, Z in zip(point.terms.G, point.Z, strict=True))
    mu = gap / max(sum(Z.shape[0] * Z.shape[1] for Z in point.Z), 1)
    metric = H / loss + (effects @ effects.T / mu**2 if mu > 0 else 0.0)
    if not (H.any() and np.isfinite(metric).all()):
        return x[None], np.ones(1)
    sizes = np.sqrt(np.where(metric.diagonal() > 0, metric.diagonal(), np.inf))
    squares, V = np.linalg.eigh(metric / np.outer(sizes, sizes))
    axes = (V / sizes[:, None] / np.sqrt(np.maximum(squares, ROUNDING))).T
    along = axes @ (point.slopes.f + point.slopes.pulled(point.Z, point.y)[0])
    newton = along @ axes / (np.linalg.norm(along) or 1.0)
    axes = axes[(axes @ H * axes).sum(axis=1) > ROUNDING * (abs(axes) @ abs(H) * abs(axes)).sum(1)]
    steps = np.vstack([0 * x, newton, -newton, axes, -axes])
    weights = np.append(np.ones(3), np.full(2 * len(axes), 1 / max(len(axes), 1)))
    far = np.arange(1, len(steps))
    for _ in range(_MOST_HALVINGS):
        heights = lagrangian.planes(x + steps[[0, *far]], multipliers).heights
        noise = EPS * abs(heights[0])
        is_near = (heights[1:] >= heights[0] - loss - noise) & lagrangian.admits(x + steps[far], x)
        if not len(far := far[~is_near]):
            break
        steps[far] /= 2
    return x + np.delete(steps, far, axis=0), np.delete(weights, far)


def _levelled(
    stacked: Stacked,
    lagrangian: Lagrangian,
    jacobians: Sequence[Array],
    roots: list[Array],
    points: Array,
    weights: Vector,
    deadline: float,
) -> tuple[list[Array], Vector] | None:
    """Multipliers and weights for which the mean slope cancels."""
    count, bounds = stacked.bound_count, stacked.bound_rows()
    first = [*((R * R).sum(axis=2) for R in roots), np.zeros((len(weights), 1))]
    for _ in range(_MOST_CORRECTIONS):
        Z, weights = list(map(_squared, roots)), weights / weights.sum()
        planes = lagrangian.planes(points, _by_block(stacked, Z))
        of_bounds = Z[0].ravel()[-count:] if count else np.zeros(0)
        mean = weights @ planes.slopes
        slope = mean + of_bounds @ bounds
        sizes = weights @ planes.slope_sizes + of_bounds @ abs(bounds)
        if (abs(slope) <= ROUNDING / 4 * sizes).all():
            return Z, weights
        effects = _effects(jacobians, roots, points[0])
        effects = np.hstack([effects, weights * (planes.slopes - mean).T])
        if time.time() > deadline or not np.isfinite(effects.sum() + sizes.sum()):
            return None
        # A weight is the multiplier of a constraint with one row.
        change = _least(effects, slope, sizes)
        factors = _corrected([*roots, np.sqrt(weights)[:, None, None]], change, first)
        if factors is None:
            return None
        roots, weights = factors[:-1], factors[-1].ravel() ** 2
    return None


def _least(effects: Array, slope: Vector, sizes: Vector) -> Vector:
    """The shortest change with effects @ change = -slope, leaving aside what is only rounding."""
    units = np.maximum(sizes, abs(effects).max(axis=1))
    moving = units > 0
    rows = effects[moving] / units[moving, None]
    Q, R = scipy.linalg.qr(np.vstack([rows.T, ROUNDING / 4 * np.eye(len(rows))]), mode="economic")
    return -Q[: rows.shape[1]] @ scipy.linalg.solve_triangular(
        R, slope[moving] / units[moving], "T"
    )


def _corrected(
    roots: Sequence[Array], change: Vector, first: Sequence[Array]
) -> list[Array] | None:
    """The roots of R (I + Δ) R', for as much of Δ as keeps that semidefinite.

    A multiplier must be exactly zero where its slack can grow without end. Newton's method only
    comes near that, so such rows are first removed. `first` has the diagonals before any change.
    """
    parts = np.split(change, np.cumsum([R.size for R in roots])[:-1])
    pairs = [(R, symmetric(part.reshape(R.shape))) for R, part in zip(roots, parts, strict=True)]
    diagonals = (((R * R).sum(axis=2), ((R + R @ D) * R).sum(axis=2)) for R, D in pairs)
    vanishing = [
        (abs(after) < _VANISHED * now) | ((after < 0) & (now < _SHRUNK * before))
        for (now, after), before in zip(diagonals, first, strict=True)
    ]
    if any(rows.any() for rows in vanishing):
        return [R * ~rows[:, :, None] for R, rows in zip(roots, vanishing, strict=True)]
    spectra = [np.linalg.eigh(D) for _, D in pairs]
    fall = -min(values.min() for values, _ in spectra)
    share = 1.0 if fall <= 1 else _TO_BOUNDARY / fall
    if not share > _HOPELESS:
        return None
    return [
        R @ V * np.sqrt(1 + share * values)[:, None, :]
        for R, (values, V) in zip(roots, spectra, strict=True)
    ]
