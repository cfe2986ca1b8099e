"""A dynamic controller from both sides: down from the full order, and up from the lower ones."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bmilang.compiler.rewrites.smallest_gains import FIRST_SHARE
from bmilang.design.controllers.structures import fixed_order
from bmilang.design.synthesis.results import moved_to, with_controller
from bmilang.driver.results.result import Result
from bmilang.driver.results.series import as_asked, continuing, totalled
from bmilang.driver.running.monitor import INTERRUPTED, OUT_OF_TIME
from bmilang.language.expressions.graph import variables_of
from bmilang.language.measures.poles import instability
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace, diagonal
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.multistart.policy import POLICY

Tuner = Callable[[StateSpace, dict[str, Any]], Result]

_EVERY_ORDER_UP_TO = 6
# A design of high order that has been found from above is raced against these orders alone.
_ALWAYS_CLIMBED = 2
# Above those orders, a climb costs many times the descent, and is not worth this share.
_NEAR_ENOUGH = 0.02
_DESCENT_SHARE = 0.7
# A new state starts with the square of this share of the controller's gain.
_COUPLING = 0.1
# Beyond this, all the poles cost too much for a mere time scale.
_MOST_STATES_FOR_POLES = 400


def orders_up_to(order: int, first: int = 0) -> list[int]:
    """Every low order, then doubling."""
    orders = [min(first, order)]
    while (last := orders[-1]) < order:
        orders.append(min(order, last + 1 if last < _EVERY_ORDER_UP_TO else 2 * last))
    return orders


def search_orders(
    plants: list[Plant],
    order: int,
    tune: Tuner,
    options: dict[str, Any],
    enough: float,
    below: Result | None = None,
) -> Result:
    """Descend to the order, and unless that settles it, climb to it from `below` or from 0.

    Each order is tuned from the best lower one, which is kept wherever it is not beaten. A
    value that is `enough` ends the search.
    """
    nu, ny, dt = plants[0].nu, plants[0].ny, plants[0].dt
    began, limit = time.time(), options.get("time_limit") or np.inf
    whole, options = options, {**options, "slack": None}
    limit *= FIRST_SHARE if whole.get("slack") else 1.0
    near = options.get("gap") or (POLICY.same_optimum if order <= _ALWAYS_CLIMBED else _NEAR_ENOUGH)
    runs: list[Result] = []
    best, stop = below, None

    def run(states: int, share: float = 1.0, **changes: Any) -> None:
        nonlocal best, stop
        left = limit - (time.time() - began)
        if left <= 0 and runs:
            stop = OUT_OF_TIME
            return
        own = continuing(options, runs, time.time() - began) | changes
        own["time_limit"] = share * max(left, 1e-6) if left < np.inf else None
        runs.append(found := tune(fixed_order(nu, ny, states, dt=dt), own))
        best = found if best is None or _rank(found) <= _rank(best) else best
        stop = None if share < 1 and found.stopped_by == OUT_OF_TIME else found.stopped_by

    def is_over() -> bool:
        if not runs or best is None:
            return False
        is_near = best.gap is not None and best.gap <= near
        is_good = best.feasible and (best.value <= enough or is_near)
        return bool(stop or is_good or runs[-1].status in ("infeasible", "unbounded"))

    first = _order_of(options.get("warm_start"), order)
    descends = options.get("method", "auto") == "auto" and first < order
    try:
        if descends and (order > _ALWAYS_CLIMBED or enough < np.inf):
            run(order, _DESCENT_SHARE, starts=1, warm_start=None)
        orders = orders_up_to(order, first if below is None else below.controller.nstates + 1)  # type: ignore[union-attr]
        if is_high := order > _EVERY_ORDER_UP_TO + 1 and bool(runs) and runs[0].feasible:
            orders = [k for k in orders if k <= max(_ALWAYS_CLIMBED, first) or k == order]
        lower = below
        for states in orders:
            if is_over() or (states == order and is_high and best is runs[0]):
                break
            start = options.get("warm_start") if states == first else None
            if lower is not None and lower.controller is not None:
                start = _padded(lower.controller, states, plants, _COUPLING)
            run(states, warm_start=start)
            lower = runs[-1] if lower is None or _rank(runs[-1]) <= _rank(lower) else lower
    except KeyboardInterrupt:
        if best is None:
            raise
        stop = INTERRUPTED
    assert best is not None
    if whole.get("slack") and best.controller is not None and stop in (None, OUT_OF_TIME):
        own = continuing(whole, runs, time.time() - began) | {"warm_start": best, "starts": 1}
        own["time_limit"] = limit / FIRST_SHARE - limit if limit < np.inf else None
        runs.append(tune(fixed_order(nu, ny, best.controller.nstates, dt=dt), own))
        best = runs[-1] if runs[-1].feasible else best
    result = totalled(_at_order(best, order, plants), runs, time.time() - began)
    return as_asked(result, whole, stop)


def _rank(result: Result) -> tuple[bool, float]:
    return (False, result.value) if result.feasible else (True, result.violation)


def _order_of(warm_start: Any, order: int) -> int:
    """The order that a warm start belongs to; without one, the climb begins at 0."""
    values = warm_start.values if isinstance(warm_start, Result) else warm_start
    if not isinstance(values, Mapping) or "K" in values:
        return 0
    return len(np.atleast_2d(values["AK"])) if "AK" in values else order


def _at_order(result: Result, order: int, plants: list[Plant]) -> Result:
    """A lower order's result with idle states added, which change neither norm nor abscissa."""
    lower = result.controller
    if lower is None or lower.nstates == order:
        return result
    K = fixed_order(lower.noutputs, lower.ninputs, order, dt=lower.dt)
    matrices = _padded(lower, order, plants, coupling=0.0)
    replaced = set(variables_of(result._structure._expressions()))  # type: ignore[union-attr]
    point: Any = {v: value for v, value in result._point.items() if v not in replaced}
    point |= {K.parameters[name]: M for name, M in matrices.items()}
    # The stationarity test was passed with fewer variables, and says nothing about these.
    passed = result.status == "locally_optimal"
    summary = "A feasible point was found." + result.message.partition(".")[2]
    message = (
        f"{summary if passed else result.message} The best controller found has order "
        f"{lower.nstates}; its other states are stable and idle."
    )
    status = "feasible" if passed else result.status
    result = replace(result, status=status, stationarity=np.nan, message=message)
    return with_controller(moved_to(result, point), K, lower.dt)


def _padded(K: StateSpace, order: int, plants: list[Plant], coupling: float) -> dict[str, Array]:
    """K with more stable states. Without coupling they are idle, and that point is a saddle."""
    A, B, C, D = K
    poles = _idle_poles([plant.close(K) for plant in plants], K.nstates, order)
    distances = 1 - poles if K.dt else -poles
    probe = np.exp(1j * distances[0]) if K.dt else 1j * distances[0]
    sizes = abs(D + C @ np.linalg.pinv(probe * np.eye(K.nstates) - A) @ B)
    sizes = sizes if sizes.any() else np.ones_like(sizes)
    rng, root = np.random.default_rng(order), np.sqrt(sizes.max())
    weights = coupling * np.sqrt(distances)
    into = np.outer(weights, sizes.max(axis=0) / root)
    out_of = np.outer(sizes.max(axis=1) / root, weights)
    return {
        "AK": diagonal(A, np.diag(poles)),
        "BK": np.vstack([B, into * rng.standard_normal(into.shape)]),
        "CK": np.hstack([C, out_of * rng.standard_normal(out_of.shape)]),
        "DK": D,
    }


def _idle_poles(loops: list[StateSpace], first: int, order: int) -> Vector:
    """Distinct poles on the time scale of the loops, and faster than their slowest pole."""
    spacing = 1 + 0.25 * np.arange(first, order)
    excess = max((instability(loop).value or 0.0 for loop in loops if loop.nstates), default=-1.0)
    if loops[0].dt:
        return (1 + excess) ** (2 * spacing)
    small = 0 < loops[0].nstates <= _MOST_STATES_FOR_POLES
    typical = np.median(abs(loops[0].poles())) if small else 0.0
    return -max(typical, 2 * abs(excess)) * spacing
