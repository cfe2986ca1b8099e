"""Following the minimisers of the barrier function as μ falls, through interior points only."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.solvers.long_slopes import lowest_along
from bmilang.solvers.smooth.barrier import Barrier, QuadraticModel, Tether
from bmilang.solvers.smooth.terms import Slopes, SmoothProblem, Terms, slack_factors

EQUALITY_TOLERANCE = 1e-10

_SHRINK = 0.2
# μ falls once Newton's model offers less than the last share of it. In haste, the first share
# will do, or the second share of the gap.
_CENTRED, _OF_THE_GAP, _WELL_CENTRED = 0.5, 0.03, 0.05
_PATIENCE = 60
_CORRECTIONS = 4
# Newton's method is tried on equalities that are this near, where no boundary is nearer than 1.
_NEAR = 0.5
# A multiplier that pulls this many times harder than the cost has no limit as μ falls.
_HUGE = 300.0
# A slope has not cancelled if it is above this share of its terms. So many such are followed,
# through points that meet the equalities to this.
_UNCANCELLED, _MOST_FOLLOWED, _NEARLY_EQUAL = 1e-3, 30, 1e-6


@dataclass(frozen=True)
class PathPoint:
    """An interior point with its multipliers.

    `offer` is the decrease that Newton's model still promises there, and `unit` is the size that
    errors in the cost are measured against. The columns of `basis` are orthonormal in the
    barrier's metric.
    """

    x: Vector
    terms: Terms
    slopes: Slopes
    Z: list[Array]
    y: Vector
    offer: float
    unit: float
    basis: Array

    @cached_property
    def residual(self) -> float:
        """The relative error in the KKT conditions."""
        pulled, summed = self.slopes.pulled(self.Z, self.y)
        gradient, summed = self.slopes.f + pulled, abs(self.slopes.f) + summed
        dual = abs(gradient) / (summed + self.unit / np.maximum(abs(self.x), 1.0))
        gap = sum(float(np.vdot(G, Z)) for G, Z in zip(self.terms.G, self.Z, strict=True))
        primal = abs(self.terms.h).max(initial=0.0)
        return float(max(dual.max(), (abs(gap) + self.offer) / self.unit, primal))

    @property
    def is_degenerate(self) -> bool:
        """Whether the equalities' multipliers are huge, as where they only touch a boundary."""
        pull = abs(self.slopes.pulled([0 * Z for Z in self.Z], self.y)[0]).max()
        return bool(
            pull > _HUGE * (abs(self.slopes.f).max() + self.unit / max(abs(self.x).max(), 1.0))
        )


class Pace(NamedTuple):
    """`first_gap` is the duality gap that the first μ aims at, relative to the cost.

    A hasty path lowers μ before it is well centred. Steps keep the equalities if they may, and if
    the start is near them. Otherwise, as where those hold only on the boundary, an augmented
    Lagrangian draws the path towards them.
    """

    first_gap: float
    is_hasty: bool = False
    may_keep: bool = True


class _Move(NamedTuple):
    x: Vector
    terms: Terms
    radius: float


def follow_path(
    problem: SmoothProblem, x: Vector, tether: Tether, tol: float, pace: Pace
) -> Iterator[PathPoint]:
    """Yield each point, from a strictly interior x, until the cost settles or no step succeeds."""
    exact = on_equalities(problem, x) if pace.may_keep else None
    x, is_kept = x if exact is None else exact, exact is not None
    terms, slopes = problem.values(x), problem.derivatives(x)
    if not slopes.is_finite:
        return
    order = 1 + sum(G.shape[0] * G.shape[1] for G in terms.G)
    barrier = Barrier(problem, 1.0, np.zeros(len(terms.h)), 1.0, 2.0 * order, tether)
    size = _cost_size(replace(barrier, rho=1.0 - is_kept), x, terms, slopes)
    barrier = replace(barrier, mu=pace.first_gap * size / order, rho=0.0 if is_kept else 10 * size)
    radius, spent, stuck = math.sqrt(order), 0, 0
    centred = max(_CENTRED, _OF_THE_GAP * order) if is_kept and pace.is_hasty else _WELL_CENTRED
    recent: deque[float] = deque(maxlen=_PATIENCE)
    while stuck < 4 and slopes.is_finite and barrier.mu > 1e-30 * size:
        model = slopes.model(barrier, x, terms)
        u = model.step(max(radius, 1.0))
        offer, unit = model.decrease(u), max(abs(float(terms.f)), 1e-3 * min(size, 1.0))
        point = PathPoint(x, terms, slopes, model.Z, model.y, offer, unit, model.basis)
        yield point
        recent.append(float(terms.f))
        is_exact = abs(terms.h).max(initial=0.0) <= EQUALITY_TOLERANCE
        if is_exact and len(recent) == _PATIENCE and np.ptp(np.array(recent)) <= 30 * tol * unit:
            return
        move = _search(model, radius)
        if move is None:
            radius, stuck = 1.0, stuck + 1
        else:
            x, terms, radius = move
            slopes, stuck = problem.derivatives(x), 0
        spent += 1
        if is_exact and order * barrier.mu <= 0.1 * tol * unit:
            if offer <= 1e-12 * barrier.mu:
                return
        elif offer <= centred * barrier.mu or spent > _PATIENCE or stuck > 1:
            rho = min(barrier.rho / _SHRINK, 1e12 * size)
            barrier, spent = replace(barrier, mu=_SHRINK * barrier.mu, y=point.y, rho=rho), 0


def on_equalities(problem: SmoothProblem, x: Vector) -> Vector | None:
    """An interior point near x that meets the equalities, if Newton's method finds one."""
    terms = problem.values(x)
    if slack_factors(terms.G) is None:
        return None
    if not len(terms.h):
        return x
    slopes = problem.derivatives(x)
    if not slopes.is_finite:
        return None
    barrier = Barrier(problem, 1.0, 0 * terms.h, 0.0, 1.0, Tether.around(x))
    exact = None
    with suppress(np.linalg.LinAlgError):
        manifold = slopes.model(barrier, x, terms).manifold
        if manifold is not None and manifold.distance(terms.h) <= _NEAR:
            exact = manifold.restored(problem, x)
    if exact is None or slack_factors((terms := problem.values(exact)).G) is None:
        return None
    return exact if abs(terms.h).max() <= _NEARLY_EQUAL else None


def beyond(problem: SmoothProblem, point: PathPoint) -> tuple[Vector, float]:
    """An interior point far from the end of a path, and by how much its cost is lower.

    `residual` excuses a slope that changes the cost little over a unit length, whatever the unit.
    Each such entry is moved here, with the others following so as to keep the slacks.
    """

    def cost_at(x: Vector) -> float:
        terms = problem.values(x)
        is_inside = terms.is_finite and slack_factors(terms.G) is not None
        is_inside = is_inside and abs(terms.h).max(initial=0.0) <= _NEARLY_EQUAL
        return float(terms.f + point.y @ terms.h) if is_inside else math.inf

    pulled, summed = point.slopes.pulled(point.Z, point.y)
    sizes = abs(point.slopes.f) + summed
    left = abs(point.slopes.f + pulled) / np.where(sizes > 0, sizes, 1.0)
    entries = [k for k in np.argsort(-left)[:_MOST_FOLLOWED] if left[k] > _UNCANCELLED]
    directions = point.basis[entries] @ point.basis.T
    return lowest_along(
        cost_at, point.x, -np.sign(directions @ point.slopes.f)[:, None] * directions
    )


def _cost_size(barrier: Barrier, x: Vector, terms: Terms, slopes: Slopes) -> float:
    """The cost, or what it can change by within the constraints' own ellipsoid if that is more."""
    near = replace(barrier, tether=Tether.around(x), nu=1.0)
    change = np.linalg.norm(slopes.f @ slopes.model(near, x, terms).basis)
    return max(abs(float(terms.f)), float(change)) or 1.0


def _search(model: QuadraticModel, radius: float) -> _Move | None:
    """Shrink the trust region until the barrier falls by a fair part of the prediction."""
    barrier = model.barrier
    level = _merit(model, model.x, model.terms)
    noise = 10 * EPS * abs(level)
    for _ in range(20):
        u = model.step(radius)
        part = model.longest(model.basis @ u)
        d, predicted = part * (model.basis @ u), model.decrease(part * u)
        length = float(np.linalg.norm(u)) / math.sqrt(barrier.mu)
        x, terms, value = _corrected(model, d, level - 0.7 * predicted + noise)
        if level - value + noise >= 0.05 * predicted:
            is_good = level - value + noise >= 0.5 * predicted
            if part < 0.5:
                radius = max(2 * part, 0.25) * length
            elif is_good:
                radius = max(radius, 2.5 * part * length)
            return _Move(x, terms, radius)
        radius = 0.4 * part * length
        if not radius > 1e-9:
            break
    return None


def _merit(model: QuadraticModel, x: Vector, terms: Terms) -> float:
    """The barrier. On kept equalities, their multipliers make up for what rounding leaves."""
    value = model.barrier.value(x, terms)
    return value if model.manifold is None else value + float((model.y - model.barrier.y) @ terms.h)


def _corrected(model: QuadraticModel, d: Vector, goal: float) -> tuple[Vector, Terms, float]:
    """Bend the step d so that it follows curved constraints, until the merit reaches `goal`."""
    problem, x = model.barrier.problem, model.x + d
    best = model.x, model.terms, math.inf
    for count in range(1 + _CORRECTIONS):
        reached = x if model.manifold is None else model.manifold.restored(problem, x)
        if reached is None:
            break
        terms = problem.values(reached)
        value = _merit(model, reached, terms)
        if value < best[2]:
            best = reached, terms, value
        elif best[2] < math.inf:
            break
        if (count and best[2] <= goal) or not terms.is_finite:
            break
        x = reached + model.correction(d, terms)
    return best
