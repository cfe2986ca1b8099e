"""ε-enlarged descent along curves on which the Lyapunov matrices follow the gain.

On a straight line a Lyapunov matrix soon stops fitting its gain, which is why the plain method
crawls. Here the direction still comes from the tangent program of the inequality as written, in a
metric where moving P is cheap; but each trial point gets the Riccati start of section 5.1 in
Thevenet, Noll and Apkarian. As in their table 1, the gap is chosen by the progress achieved.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Vector
from bmilang.numerics.local_model import LocalModel
from bmilang.numerics.tangent import RangeSpace, steepest_direction
from bmilang.solvers.iterate import Iterate, Refit, Settings, evaluate
from bmilang.solvers.stationarity import multiplicity_for
from bmilang.solvers.variable_metric import Stall

_BACKOFFS = (1e-2, 1e-3, 1e-4, 0.1)
_CHEAPNESS = (300.0, 10.0)
_GAPS = 3


def curved_descent(
    program: Program, x: Vector, settings: Settings, refit: Refit
) -> Generator[Iterate, None, Vector | None]:
    """Return the last point, or None if no refit is feasible at the start."""
    large = len(x) > 5000
    stall = Stall(0.02 if large else 100 * settings.tol, steps=2 if large else 8)
    fitted = next(
        (f for backoff in (*_BACKOFFS[:1], 0.3, 30.0) if (f := refit.fit(x, backoff)) is not None),
        None,
    )
    if fitted is None:
        return None
    x, cost, length, failures = fitted, refit.cost(fitted), 0.3, 0
    earlier = [x]
    for _ in range(settings.max_iterations or (8 if large else 100)):
        yield evaluate(program, x)
        directions = list(
            _directions(program, x, refit, multiplicity_for(len(x), settings.max_multiplicity))
        )
        # The sum of the last two moves runs along a valley that they zigzag across.
        directions += [_unit(x - old, refit) for old in earlier[-3:-2]]
        found = _search(refit, x, directions, cost, length, _BACKOFFS[failures % len(_BACKOFFS)])
        if found is None:
            failures += 1
            fitted = refit.fit(x, _BACKOFFS[failures % len(_BACKOFFS)])
            x, gain = x if fitted is None else fitted, 0.0
        else:
            x, lower, length = found
            gain, cost = (cost - lower) / max(abs(cost), abs(lower)), lower
            earlier = [*earlier[-2:], x]
        if stall.after(gain):
            break
    return next((f for backoff in (1e-6, 1e-4) if (f := refit.fit(x, backoff)) is not None), x)


def _unit(d: Vector, refit: Refit) -> Vector:
    sizes = refit.gain_sizes
    gain = sizes > 0
    return d * gain / (np.linalg.norm(d[gain] / sizes[gain]) or 1.0)


def _directions(program: Program, x: Vector, refit: Refit, multiplicity: int) -> Iterator[Vector]:
    """The gain's part of the steepest direction, for each of the widest gaps in the spectrum."""
    gain = refit.gain_sizes > 0
    coupling = [b.criterion for b in program.blocks if len(b.operator.expression.variables()) > 1]
    models = [m for c in coupling if (m := c.local_model(x, multiplicity)) is not None]
    if not models or not gain.any():
        return
    model = LocalModel.join(models)
    on_gain, on_matrices = (
        model.rows[:, gain] * refit.gain_sizes[gain],
        RangeSpace(model.rows[:, refit.in_matrices]).rows,
    )
    depths = -np.sort(np.minimum(model.values, -1e-300))[::-1]
    widths = np.append(depths[1:] / depths[:-1], 1.01)
    for cut in np.argsort(-widths, kind="stable")[:_GAPS]:
        enlarged, kept = model.above(-depths[cut])
        balance = np.linalg.norm(on_gain[kept]) / (np.linalg.norm(on_matrices[kept]) or 1.0)
        for cheapness in _CHEAPNESS[: 1 if len(kept) == 1 else None]:
            rows = np.hstack([on_gain[kept], cheapness * balance * on_matrices[kept]])
            d = np.zeros(len(x))
            d[gain] = steepest_direction(enlarged.with_rows(rows), gap=1e-3).step[: gain.sum()]
            if d.any():
                yield _unit(d * refit.gain_sizes, refit)


def _search(
    refit: Refit, x: Vector, directions: list[Vector], cost: float, length: float, backoff: float
) -> tuple[Vector, float, float] | None:
    """The refitted point, its cost and the length of the step; None if nothing descends."""
    if not directions:
        return None
    for t in length * 8.0 ** -np.arange(4):
        first, best = min((refit.cost(x + t * d), k) for k, d in enumerate(directions))
        if first < cost:
            break
    else:
        return None
    d, costs = directions[best], {t: first}
    while min(costs, key=costs.__getitem__) == t and len(costs) < 10:
        t *= 3
        costs[t] = refit.cost(x + t * d)
    t = min(costs, key=costs.__getitem__)
    costs |= {s: refit.cost(x + s * d) for s in (t / 1.7, t * 1.7)}
    for t in sorted(costs, key=costs.__getitem__)[:4]:
        if costs[t] < cost and (fitted := refit.fit(x + t * d, backoff)) is not None:
            return fitted, costs[t], t
    return None
