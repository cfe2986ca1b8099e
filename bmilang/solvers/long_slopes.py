"""Going to look where a slope leads. A gentle one may be long: that depends on the units of x."""

from collections.abc import Callable, Iterable

import numpy as np

from bmilang.numerics.arrays import EPS, Vector

# Steps grow by this factor, so many times: from the size of x to 1e30 times that.
_GROWTH, _MOST_STEPS = 4.0, 50
# Where a fall ends in a plain, as that of exp(-x) does, so many more steps leave no slope at all.
_LEVEL_STEPS = 3


def lowest_along(
    cost_at: Callable[[Vector], float], x: Vector, directions: Iterable[Vector]
) -> tuple[Vector, float]:
    """Follow each direction in turn until the cost rises. Give the lowest point, and the fall.

    `cost_at` is infinite where a point is not feasible.
    """
    first = lowest = cost_at(x)
    for d in (d for d in directions if d.any() and np.isfinite(d).all()):
        last, start, step = -_MOST_STEPS, x, d / (abs(d) / np.maximum(abs(x), 1.0)).max()
        for count in range(_MOST_STEPS):
            cost = cost_at(trial := start + _GROWTH**count * step)
            noise = 10 * EPS * abs(lowest)
            if not -np.inf < cost <= lowest + noise:
                break
            if cost < lowest - noise:
                x, lowest, last = trial, cost, count
            elif count <= last + _LEVEL_STEPS:
                x = trial
    return x, first - lowest if lowest < first else 0.0
