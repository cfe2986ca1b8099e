"""A dynamic controller from both sides: down from the full order, and up from the lower ones."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.design.synthesis.design import Design
from bmilang.driver.options import Options
from bmilang.driver.results.evaluation import look_up
from bmilang.driver.results.result import Result
from bmilang.driver.routes.any_order import vanishing_cost
from bmilang.driver.running.budget import LEADING, Budget, Candidate
from bmilang.driver.running.monitor import INTERRUPTED, relative_gap
from bmilang.driver.solve import first_start
from bmilang.language.diagrams.matrices import diagonal
from bmilang.language.diagrams.ports import guide_of
from bmilang.language.expressions.graph import Point
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.poles import instability
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.multistart.policy import POLICY

_EVERY_ORDER_UP_TO = 6
# A design of high order that has been found from above is raced against these orders alone.
_ALWAYS_CLIMBED = 2
# Above those orders, a climb costs many times the descent, and is not worth this share.
_NEAR_ENOUGH = 0.02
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


class _Stage(NamedTuple):
    """The best design of one order. Its `controller` is None unless the loops are stable."""

    K: StateSpace
    model: Model
    found: Candidate
    controller: StateSpace | None

    @property
    def rank(self) -> tuple[bool, tuple[int, float]]:
        return self.controller is None, self.found.rank


def search_orders(
    task: Design,
    K: StateSpace,
    warm_start: Any,
    below: Result | None,
    model: Model,
    start: Point,
    options: Options,
    budget: Budget,
) -> Answer:
    """Descend to the order of K, and unless that settles it, climb to it from `below` or from 0.

    Each order is tuned from the best lower one, which is kept wherever it is not beaten.
    """
    search = _Search(task, K, model, replace(options, slack=None), budget)
    with budget.share(LEADING if options.slack else 1.0):
        try:
            search.run(warm_start, below)
        except KeyboardInterrupt:
            budget.stopped = INTERRUPTED
    if not search.stages:
        return Answer(model.completed(start), options.method)
    best = search.best
    if options.slack and best.controller is not None and not budget.is_cancelled:
        found = budget.run(task.tune, best.model, best.found.point, replace(options, starts=1))
        smaller = search.stage(best.K, best.model, found)
        best = best if smaller.controller is None else smaller
    answer = best.found.with_bounds_of(*(stage.found for stage in search.stages)).answer
    if best.K is K:
        return answer
    matrices = _padded(look_up(best.K, answer.point), K.nstates, task.plants, coupling=0.0)
    note = (
        f"The best controller found has order {best.K.nstates}; its other states are stable and "
        "idle."
    )
    notes = (*answer.notes, *[note] * (best.controller is not None))
    return answer.moved(
        {**answer.point, **_point_of(K, matrices)}, stationarity=math.nan, notes=notes
    )


class _Search:
    def __init__(
        self, task: Design, K: StateSpace, model: Model, options: Options, budget: Budget
    ) -> None:
        self.task, self.options, self.budget, self.order = task, options, budget, K.nstates
        self._models = {self.order: (K, model)}
        self.stages: list[_Stage] = []
        self.enough = math.inf if task.objective == "stabilize" else -math.inf
        self.enough = self.enough if task.target is None else task.target
        if task.objective == "hinf" and not options.tol:
            norms = (hinf_norm(plant.close(task.free_controller(0))) for plant in task.plants)
            self.enough = max(self.enough, min(map(vanishing_cost, norms)))

    def run(self, warm_start: Any, below: Result | None) -> None:
        order, first, lower = self.order, order_of(warm_start, self.order), None
        if below is not None and (known := below.controller) is not None:
            lower = self._offered(known.nstates, below.values, below.method)
        if warm_start is not None and first < order:
            self._offered(first, warm_start, self.options.method)
        descended = None
        is_worth_it = order > _ALWAYS_CLIMBED or self.enough < math.inf
        if self.options.method == "auto" and first < order and is_worth_it:
            descended = self._tuned(order, None, LEADING, starts=1)
        orders = orders_up_to(order, first if lower is None else lower.K.nstates + 1)
        is_high = order > _EVERY_ORDER_UP_TO + 1 and descended and descended.controller
        if is_high:
            orders = [k for k in orders if k <= max(_ALWAYS_CLIMBED, first) or k == order]
        for states in orders:
            is_over = (descended or states != orders[0]) and self._is_over()
            if is_over or (states == order and is_high and self.best is descended):
                break
            start = warm_start if states == first else None
            if lower is not None and lower.controller is not None:
                start = _padded(lower.controller, states, self.task.plants, _COUPLING)
            latest = self._tuned(states, start)
            lower = latest if lower is None or latest.rank <= lower.rank else lower

    @property
    def best(self) -> _Stage:
        return min(reversed(self.stages), key=lambda stage: stage.rank)

    def _is_over(self) -> bool:
        best, last = self.best, self.stages[-1].found.answer
        near = POLICY.same_optimum if self.order <= _ALWAYS_CLIMBED else _NEAR_ENOUGH
        bound = max(stage.found.answer.bound for stage in self.stages)
        is_near = relative_gap(best.found.cost, bound) <= (self.options.gap or near)
        is_good = best.controller is not None and (best.found.cost <= self.enough or is_near)
        return is_good or last.is_impossible or last.is_endless or self.budget.should_stop()

    def _model(self, order: int) -> tuple[StateSpace, Model]:
        if order not in self._models:
            K = self.task.free_controller(order)
            self._models[order] = K, self.task.model(K, self.options)
        return self._models[order]

    def _tuned(self, order: int, values: Any, share: float = 1.0, **changes: Any) -> _Stage:
        K, model = self._model(order)
        start, options = first_start(model, values), replace(self.options, **changes)
        return self.stage(K, model, self.budget.run(self.task.tune, model, start, options, share))

    def _offered(self, order: int, values: Any, method: str) -> _Stage:
        """A design that is known already counts, even if there is no time for its order."""
        K, model = self._model(order)
        known = Answer(model.completed(first_start(model, values)), method)
        return self.stage(K, model, self.budget.examined(model, known))

    def stage(self, K: StateSpace, model: Model, found: Candidate) -> _Stage:
        edges = self.task.stability(model)
        is_stable = found.feasible and all(edge.is_met(found.checked) for edge in edges)
        self.stages.append(_Stage(K, model, found, look_up(K, found.point) if is_stable else None))
        return self.stages[-1]


def order_of(warm_start: Any, order: int) -> int:
    """The order that a warm start belongs to; without one, the climb begins at 0."""
    values = warm_start.values if isinstance(warm_start, Result) else warm_start
    if not isinstance(values, Mapping) or "K" in values:
        return 0
    return len(np.atleast_2d(values["AK"])) if "AK" in values else order


def _point_of(K: Any, matrices: dict[str, Array]) -> Point:
    return {K.parameters[name]: M for name, M in matrices.items()}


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
    if not all(loop._has_matrices for loop in loops):
        # Rational guides give the time scale; unlike the loops, they may be unstable.
        poles = np.concatenate([StateSpace._of(guide_of(loop._diagram)).poles() for loop in loops])
        rates = abs(np.log(poles[poles != 0] + 0j) if loops[0].dt else poles)
        idle = -(np.median(rates) if rates.any() else 1.0) * spacing
        return np.exp(idle) if loops[0].dt else idle
    excess = max((instability(loop).value or 0.0 for loop in loops if loop.nstates), default=-1.0)
    if loops[0].dt:
        return (1 + excess) ** (2 * spacing)
    small = 0 < loops[0].nstates <= _MOST_STATES_FOR_POLES
    typical = np.median(abs(loops[0].poles())) if small else 0.0
    return -max(typical, 2 * abs(excess)) * spacing
