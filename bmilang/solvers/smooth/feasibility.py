"""The first phase of a barrier method: from any start to a point strictly inside."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from bmilang.compiler.loosening.homotopy import Homotopy
from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.iterate import Iterate, Settings
from bmilang.solvers.smooth.barrier import Tether
from bmilang.solvers.smooth.central_path import (
    EQUALITY_TOLERANCE,
    Pace,
    PathPoint,
    follow_path,
    on_equalities,
)
from bmilang.solvers.smooth.forms import stacked_like
from bmilang.solvers.smooth.problem import Elastic, Stacked
from bmilang.solvers.smooth.terms import Terms, slack_factors

_MAX_ITERATIONS = 500
_FEASIBILITY_ITERATIONS, _HOMOTOPY_ITERATIONS = 120, 250
# A homotopy has stalled if t has fallen by less than this share in so many steps; or if it is this
# small and the point still outside, since t then only tends to zero.
_STALLED_SHARE, _STALLED_STEPS, _VANISHED = 0.1, 40, 1e-9
# The least loosening is known once its error is this share of it.
_SETTLED = 1e-4
# Constraints with no interior are widened by this much; the result is then moved back into them.
WIDENING = 1e-10
# The tether is slack up to this many times the size of x. For the factors of a product in
# balanced units, where that size is known to be the natural one, it is far shorter.
_REACH, _FACTOR_REACH = 30.0, 2.0
# The shares of the way from the start to the first feasible point that are tried in its place.
_RETREATS = 0.85 ** np.arange(40)
# A search for a feasible point that ends this many reaches away is chasing one at infinity.
_RUN_OFF = 1e3
# An entry is in the wrong unit if nothing bends over so many times its size. That costs a Hessian,
# so a model that is not convex is only examined up to so many entries.
_FAR_OFF, _MOST_MEASURED = 1e3, 300


def enter_domain(stacked: Stacked, x: Vector, budget: Budget) -> Generator[Iterate, None, Vector]:
    """The domain of each logarithm or root is among the constraints that can be evaluated."""
    program, count = stacked.program, 0
    while not stacked.values(x).is_finite:
        finite = tuple(b for b in program.blocks if np.isfinite(b.operator.value(x)).all())
        linear = tuple(block for block in finite if block.operator.degree <= 1)
        blocks = linear if len(linear) > count else finite
        if len(blocks) <= count:
            break
        known = Stacked(replace(program, objective=None, blocks=blocks, equalities=()))
        x, count = (yield from find_interior(known, stacked, x, budget)), len(blocks)
    return x


def drawn_back(stacked: Stacked, start: Vector, x: Vector) -> Vector:
    """The search for a feasible point overshoots, which an exponential cost makes very dear."""
    inside: list[tuple[float, Vector]] = []
    for share in _RETREATS:
        terms = stacked.values(trial := start + share * (x - start))
        if not terms.is_finite and not inside:
            continue
        if not terms.is_finite or slack_factors(terms.G) is None:
            break
        inside.append((float(terms.f), trial))
    # The last one may be too close to the boundary.
    return min(inside[:-1], key=lambda pair: pair[0])[1] if len(inside) > 1 else x


class Budget:
    """The iterations and the time that the two phases share."""

    def __init__(self, settings: Settings) -> None:
        self.left = settings.max_iterations or _MAX_ITERATIONS
        self.deadline = settings.deadline

    def spend(self, path: Iterator[PathPoint]) -> Iterator[PathPoint]:
        while self.left > 0 and time.time() < self.deadline:
            try:
                point = next(path)
            except (StopIteration, np.linalg.LinAlgError):
                return
            self.left -= 1
            yield point


def _violation(terms: Terms) -> float:
    if not terms.is_finite:
        return math.inf
    tops = [np.linalg.eigvalsh(G).max() for G in terms.G]
    return float(max([*tops, *(abs(terms.h) - EQUALITY_TOLERANCE)], default=-math.inf))


def first_interior(stacked: Stacked, x: Vector, budget: Budget) -> Generator[Iterate, None, Vector]:
    """A point inside all the inequalities and near the equalities, or else the last one reached.

    Signs and cones come first, so that no product can profit from their being loosened.
    """
    program = stacked.program
    if _is_start(stacked, x):
        return x
    if not stacked.is_linear and not program.model.is_convex:
        if Homotopy not in program.forms:
            program.forms[Homotopy] = Homotopy(program)
        homotopy = program.forms[Homotopy]
        if homotopy.has_rates or program.equalities:
            linear = stacked_like(stacked, homotopy.linear_part)
            x = yield from find_interior(linear, stacked, x, budget)
            if slack_factors(linear.values(x).G) is None:
                # The linear constraints may hold, but only with equality.
                homotopy = Homotopy(_widened(program))
                linear = stacked_like(stacked, homotopy.linear_part)
            if slack_factors(linear.values(x).G) is not None:
                goal = stacked_like(stacked, homotopy.program)
                x = yield from _tightened(homotopy, goal, x, budget)
                if not program.equalities or _is_start(goal, x):
                    return x
    linear_blocks = tuple(block for block in program.blocks if block.operator.degree <= 1)
    if 0 < len(linear_blocks) < len(program.blocks):
        cones = Stacked(replace(program, blocks=linear_blocks, equalities=()))
        x = yield from find_interior(cones, stacked, x, budget)
    return (yield from find_interior(stacked, stacked, x, budget))


def _widened(program: Program) -> Program:
    blocks = (
        replace(b, margin=-WIDENING / 2) if b.operator.degree <= 1 and not b.is_strict else b
        for b in program.blocks
    )
    return replace(program, blocks=tuple(blocks))


def _pace(stacked: Stacked) -> Pace:
    return Pace(1.0, is_hasty=stacked.program.model.units is not None)


def _is_start(stacked: Stacked, x: Vector) -> bool:
    return on_equalities(stacked, x) is not None


def _tightened(
    homotopy: Homotopy, stacked: Stacked, x: Vector, budget: Budget
) -> Generator[Iterate, None, Vector]:
    """Follow t down from 1, until the point is a start for the problem itself."""
    if _is_start(stacked, x):
        return x
    loosened = stacked_like(stacked, homotopy.starting_at(x))
    tether = tether_at(stacked, x).extended(_REACH)
    path = follow_path(loosened, np.append(x, 1.0), tether, 1e-10, _pace(stacked))
    recent: deque[float] = deque(maxlen=_STALLED_STEPS)
    for point in islice(budget.spend(path), 1, _HOMOTOPY_ITERATIONS):
        x, t = point.x[:-1], point.x[-1]
        terms = stacked.values(x)
        yield Iterate(x, float(terms.f), _violation(terms), phase="feasibility")
        recent.append(t)
        has_stalled = len(recent) == _STALLED_STEPS and t > (1 - _STALLED_SHARE) * recent[0]
        has_ended = abs(t) < _VANISHED or point.residual * point.unit < _SETTLED * t
        if _is_start(stacked, x) or has_stalled or has_ended:
            break
    return x


def find_interior(
    stacked: Stacked, whole: Stacked, x: Vector, budget: Budget
) -> Generator[Iterate, None, Vector]:
    """Loosen the violated inequalities and tighten them again; if that fails, loosen them all."""
    program = stacked.program
    for loosen_all in (False, True):
        if slack_factors(stacked.values(x).G) is not None:
            break
        elastic = Elastic(stacked, loosening(stacked, x, 0.1, loosen_all))
        tether = tether_at(stacked, x).extended(_REACH)
        path = follow_path(elastic, np.append(x, 1.0), tether, 1e-10, _pace(stacked))
        for point in islice(budget.spend(path), 1, _FEASIBILITY_ITERATIONS):
            x = point.x[:-1]
            terms = whole.values(x)
            yield Iterate(x, float(terms.f), _violation(terms), phase="feasibility")
            if slack_factors((terms if stacked is whole else stacked.values(x)).G) is not None:
                break
            if point.residual * point.unit < _SETTLED * point.x[-1]:
                break
        has_run_off = (abs(x) > _RUN_OFF * tether.reach[:-1]).any()
        if has_run_off or (program.violation(x) < WIDENING and program.holds(x)):
            break
    return x


def loosening(stacked: Stacked, x: Vector, room: float, loosen_all: bool = True) -> list[Array]:
    """Diagonal matrices that leave each loosened matrix some room; with no room, just I."""
    shifts = []
    for G in stacked.values(x).G:
        rows = _row_sizes(G) if room else np.ones(G.shape[:2])
        eigenvalues = np.linalg.eigvalsh(G / rows[:, :, None] / rows[:, None, :])
        top, size = eigenvalues[:, -1], abs(eigenvalues).max(axis=1)
        amounts = 2 * np.maximum(top, 0.0) + room * np.maximum(size, 1e-2) if room else 1 + 0 * top
        amounts *= loosen_all | (top > -1e-9 * np.maximum(size, 1.0))
        shifts.append((amounts[:, None] * rows**2)[:, :, None] * np.eye(G.shape[1]))
    if stacked.bound_count:
        shifts[0][-stacked.bound_count :] = 0.0
    return shifts


def _row_sizes(G: Array) -> Array:
    """The d for which each row of G / (d d') has its largest entry near one."""
    sizes = np.ones(G.shape[:2])
    for _ in range(8):
        largest = abs(G / sizes[:, :, None] / sizes[:, None, :]).max(axis=2)
        sizes *= np.sqrt(np.where(largest > 1e-9, largest, 1.0))
    return sizes


def inside_bounds(program: Program, x: Vector) -> Vector:
    low, high = program.space.bounds
    x = np.clip(x, low, high)
    room = np.minimum(1e-2 * (high - low), 1e-2 * np.maximum(abs(x), 1.0))
    on_bound = (x - low < 1e-6 * room) | (high - x < 1e-6 * room)
    return np.where(on_bound, np.clip(x, low + room, high - room), x)


def tether_at(stacked: Stacked, x: Vector) -> Tether:
    """How far each entry may drift for no better reason than more slack.

    Each matrix is held on its own, so that a large one does not let the others go.
    """
    program, sizes = stacked.program, np.maximum(abs(x), 1.0)
    is_balanced = program.model.units is not None
    is_measured = len(x) <= _MOST_MEASURED and not (stacked.is_linear or is_balanced)
    if program.model.is_convex or is_measured:
        lengths = _bending_lengths(stacked, x, sizes)
        sizes = np.where((lengths > _FAR_OFF * sizes) & (lengths < np.inf), lengths, sizes)
    groups, reach = np.zeros(len(x), int), _REACH * sizes
    multiplied = program.multiplied if is_balanced else []
    for number, variable in enumerate(program.space.variables, start=1):
        where = program.space.positions(variable)
        if variable.symmetric and len(where):
            reach[where] = reach[where].max()
        if any(variable is other for other in multiplied):
            reach[where] *= _FACTOR_REACH / _REACH
            groups[where] = number if len(where) > 1 else len(program.space.variables) + 1
    # Linear rows can be very many, and pull little on the factors.
    rows = [
        (
            b.operator.shape[0] if b.is_matrix else math.prod(b.operator.shape),
            b.is_matrix or b.operator.degree > 1,
        )
        for b in program.blocks
    ]
    share = (1 + sum(count * pulls for count, pulls in rows)) / (
        1 + stacked.bound_count + sum(count for count, _ in rows)
    )
    return Tether(reach, groups, np.append(1.0, np.full(groups.max(initial=0), share)))


def _bending_lengths(stacked: Stacked, x: Vector, sizes: Vector) -> Vector:
    """For each entry, the step over which curvature changes the cost or a constraint by its size.

    It looks at a random point with random weights, so that no curvature vanishes by chance; and at
    x itself, since that of a soft maximum has died away further out.
    """
    rng, bends = np.random.default_rng(0), np.zeros(len(x))
    for at in (x + sizes * rng.uniform(0.5, 1.0, len(x)), x):
        f, G, h = stacked.values(at)
        Z = [rng.uniform(0.5, 1.0, M.shape) * np.eye(M.shape[1]) for M in G]
        H = stacked.hessian(at, Z, rng.uniform(0.5, 1.0, len(h)), 1 / (abs(float(f)) or 1.0))
        bends = np.fmax(bends, abs(H.diagonal()))
    with np.errstate(divide="ignore"):
        return bends**-0.5
