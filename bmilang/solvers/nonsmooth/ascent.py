"""Climbing a criterion within the bounds of x, from many starts in lockstep."""

import itertools

import numpy as np

from bmilang.compiler.criteria.base import Criterion
from bmilang.numerics.arrays import Array, Vector

# All vertices are tried up to this many, and otherwise so many at random.
_VERTICES, _INTERIOR = 32, 8
# So many of the best starts go on at first, and so many after the first steps.
_LANES, _LATE_LANES, _FIRST_STEPS = 12, 3, 4
_MOST_STEPS, _SHORTEST = 40, 1e-4


def starts_in(low: Vector, high: Vector, rng: np.random.Generator) -> Array:
    if 2 ** len(low) <= _VERTICES:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(low))))
    else:
        corners = rng.integers(2, size=(_VERTICES, len(low)))
    # One in each slice of each range, so that a single parameter is covered evenly.
    slices = rng.permuted(np.tile(np.arange(_INTERIOR), (len(low), 1)), axis=1).T
    return low + (high - low) * np.vstack([corners, (slices + 0.5) / _INTERIOR])


def climbed(criterion: Criterion, X: Array, low: Vector, high: Vector) -> tuple[Vector, float]:
    """The highest point found, and its quick value. It ends at the first infinite one."""
    values, slopes = criterion.batch(X, np.arange(len(X)))
    widths, lengths = high - low, np.ones(len(X))
    for step in range(_MOST_STEPS):
        kept = np.argsort(-values, kind="stable")[: _LANES if step < _FIRST_STEPS else _LATE_LANES]
        X, values, slopes, lengths = (M[kept] for M in (X, values, slopes, lengths))
        is_free = np.where(slopes > 0, high > X, low < X) & (slopes != 0)
        lanes = np.flatnonzero(is_free.any(axis=1) & (lengths > _SHORTEST))
        if not (values[0] < np.inf and len(lanes)):
            break
        # A long step heads for the vertex that the slopes point to, and a short one follows them.
        pull = (slopes * widths * is_free)[lanes]
        pull = np.sign(pull) * (abs(pull) / abs(pull).max(axis=1, keepdims=True)) ** (
            1 - lengths[lanes, None]
        )
        trials = np.clip(X[lanes] + lengths[lanes, None] * widths * pull, low, high)
        found, gradients = criterion.batch(trials, lanes)
        rises = found > values[lanes]
        X[lanes[rises]], values[lanes[rises]], slopes[lanes[rises]] = (
            trials[rises],
            found[rises],
            gradients[rises],
        )
        lengths[lanes] = np.where(rises, np.minimum(1.5 * lengths[lanes], 1.0), lengths[lanes] / 4)
    return X[values.argmax()], float(values.max())
