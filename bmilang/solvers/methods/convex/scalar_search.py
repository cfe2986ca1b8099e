"""A few complicating scalars: each choice of them leaves an LMI, so the search is over them alone.

The multipliers of each LMI give the gradient of its optimum. Where the cost is the one scalar
itself, as for a decay rate, the search is a bisection on feasibility.
"""

import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logit

from bmilang.compiler.evidence.base import Stationary
from bmilang.compiler.multipliers import user_duals
from bmilang.compiler.program import Program
from bmilang.compiler.rewrites.fix_scalars import MOST_SCALARS, UNDECIDED
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.methods.convex.certificates import has_no_interior
from bmilang.solvers.methods.convex.lmi_run import LmiRun
from bmilang.solvers.methods.convex.margins import as_written
from bmilang.solvers.nonsmooth.batched_bfgs import BatchedBfgs
from bmilang.solvers.nonsmooth.stationarity import LENIENCY
from bmilang.solvers.smooth.problem import Stacked

# The scan for a feasible choice goes this many decades to either side of the natural size.
_DECADES = 6
_RANDOM_TRIES = 30
_MOST_SOLVES = 80
# A coordinate beyond this is at its bound, or at infinity, to the last digit.
_FARTHEST = 40.0
# A scalar with no sign is searched in logarithms from this size up, and linearly below it.
_LINEAR_RANGE = 1e-3
# The gradient from the multipliers is only as exact as the root of this share of the tolerance.
_INNER_TOLERANCE = 0.03
# A point that only serves as a start should stay well inside.
_SCAN_TOLERANCE = 10.0


def search_scalars(stacked: Stacked, x: Vector, settings: Settings) -> Iterator[Iterate]:
    search = _Search(stacked, stacked.program.complicating, x, settings)
    u = yield from search.scan()
    if u is None or search.best is None:
        return
    if stacked.program.cost is None:
        yield search.best
        return
    is_level = len(u) == 1 and not search.has_inner_cost
    measure = yield from (search.bisect(u) if is_level else search.descend(u))
    test = Stationary(measure, LENIENCY * settings.tol)
    yield replace(search.best, stationarity=measure, evidence=(test,))


def scanned_point(program: Program, deadline: float) -> Vector | None:
    """A strictly feasible point, if a few entries, fixed at some size, leave a feasible LMI."""
    if _Search not in program.forms:
        outer, found = program.multiplying, None
        if 0 < outer.sum() <= min(MOST_SCALARS, len(outer) - 1) and not program.equalities:
            settings = Settings(_SCAN_TOLERANCE, deadline=deadline)
            search = _Search(Stacked(program), outer, np.zeros(len(outer)), settings)
            found = next((tried.x for tried in search.scan() if tried.violation <= 0), None)
        program.forms[_Search] = found
    return program.forms[_Search]


class _Coordinates:
    """u in which each scalar moves by decades, and never meets its bounds."""

    def __init__(self, low: Vector, high: Vector) -> None:
        self.low, self.high = low, high
        self._kinds = [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]

    def scalars(self, u: Vector) -> Vector:
        low, high = self.low, self.high
        choices = [low + (high - low) * expit(u), low + np.exp(u), high - np.exp(-u)]
        return np.select(self._kinds, choices, _LINEAR_RANGE * np.sinh(u))

    def slopes(self, u: Vector) -> Vector:
        choices = [(self.high - self.low) * expit(u) * expit(-u), np.exp(u), np.exp(-u)]
        return np.select(self._kinds, choices, _LINEAR_RANGE * np.cosh(u))

    def of(self, s: Vector) -> Vector:
        """Not finite on a bound."""
        low, high = self.low, self.high
        choices = [logit((s - low) / (high - low)), np.log(s - low), -np.log(high - s)]
        return np.select(self._kinds, choices, np.arcsinh(s / _LINEAR_RANGE))

    def scan(self, rng: np.random.Generator) -> Array:
        """Choices of ever more extreme size; for several scalars, some of mixed sizes too."""
        decades = np.array([0, *(sign * k for k in range(1, _DECADES + 1) for sign in (-1, 1))])
        is_signed = ~np.any(self._kinds, axis=0)
        logs = np.log(10) * np.repeat(decades[:, None], len(is_signed), axis=1)
        logs = np.repeat(logs, 1 + is_signed.any(), axis=0)
        signs = (-1.0) ** np.arange(len(logs))[:, None] * np.ones(logs.shape)
        if len(is_signed) > 1:
            mixed = np.log(10) * _DECADES / 3 * rng.standard_normal((_RANDOM_TRIES, len(is_signed)))
            logs, signs = (
                np.vstack([logs, mixed]),
                np.vstack([signs, rng.choice([-1, 1], mixed.shape)]),
            )
        return np.where(is_signed, signs * np.arcsinh(np.exp(logs) / _LINEAR_RANGE), logs)


class _Search:
    def __init__(self, stacked: Stacked, outer: Array, x: Vector, settings: Settings) -> None:
        self.stacked, self.program, self.settings = stacked, stacked.program, settings
        self.outer, self.start = outer, x
        self.coordinates = _Coordinates(*(side[self.outer] for side in self._implied_bounds()))
        self.best: Iterate | None = None
        self.seen: list[Iterate] = []
        self.first = math.inf, np.zeros(0)
        self.solves, self.has_inner_cost = 0, True
        # Checks the certificate of the last choice; `bool` stands for none.
        self.is_refuted: Callable[[], bool] = bool

    def _implied_bounds(self) -> tuple[Vector, Vector]:
        """The variables' bounds, with those that are written as constraints."""
        low, high = map(np.array, self.program.space.bounds)
        zero = 0 * self.start
        directions = 1.0 * (np.flatnonzero(self.outer)[:, None] == np.arange(len(low)))
        for block in (b for b in self.stacked.groups.get(1, []) if b.operator.degree <= 1):
            F = block.operator
            if F.adjoint(zero, np.random.default_rng(0).random(F.shape))[~self.outer].any():
                continue
            slopes = F.derivative(zero, directions).reshape(len(directions), -1)
            for column, value in zip(slopes.T, F.value(zero).ravel(), strict=True):
                if np.count_nonzero(column) == 1:
                    k, slope = np.flatnonzero(self.outer)[column != 0][0], column.sum()
                    side, tighter = (high, min) if slope > 0 else (low, max)
                    side[k] = tighter(side[k], -value / slope)
        return low, high

    @property
    def is_spent(self) -> bool:
        return self.solves >= _MOST_SOLVES or time.time() > self.settings.deadline

    def solve(self, u: Vector) -> tuple[float, Vector]:
        """The optimum of the LMI and its gradient in u; infinite if it has no interior."""
        program, x = self.program, 0 * self.start
        self.is_refuted, self.solves = bool, self.solves + 1
        if not abs(u).max() <= _FARTHEST:
            return math.inf, 0 * u
        x[self.outer] = self.coordinates.scalars(u)
        lmi = self.stacked.lmi(x, ~self.outer)
        # In awkward units a margin can be all that contradicts. A first interior point needs none.
        lmi = lmi if lmi.c.any() else as_written(self.stacked, lmi)
        if not (lmi.c.any() or any(b.any() for b in lmi.b)):
            # A homogeneous inequality has an interior just if it holds with any margin.
            lmi = lmi.with_constant(lmi.identity)
        run = LmiRun(lmi, float(self.stacked.values(x).f))
        for _ in run.steps(_INNER_TOLERANCE * self.settings.tol, self.settings.deadline):
            pass
        self.has_inner_cost = bool(lmi.c.any())
        if run.obstacle:
            space = program.space.holding(self.outer, x)
            self.is_refuted = partial(has_no_interior, self.stacked, space, lmi, run.obstacle)
        if not run.inside or run.Z is None:
            # A homogeneous inequality holds weakly at zero, which proves nothing.
            tried = evaluate(program, x, "feasibility")
            self.seen.append(replace(tried, violation=max(tried.violation, 1.0)))
            return math.inf, 0 * u
        points = np.tile(x, (len(run.inside), 1))
        points[:, ~self.outer] = run.inside[::-1] / program.space.scale[~self.outer]
        pairs = self.stacked.by_block(run.Z, np.zeros(0))
        found = Iterate(points[0], run.value, 0.0, run.error)
        if self.best is None or run.value < self.best.value:
            older = () if self.best is None else (self.best.x, *self.best.earlier)
            duals = user_duals(program, points[0], pairs) if self.has_inner_cost else {}
            self.best = found = replace(found, duals=duals, earlier=(*points[1:], *older))
        self.seen.append(found)
        gradient = sum(block.operator.adjoint(points[0], Z) for block, Z in pairs)
        if program.cost is not None:
            gradient = gradient + program.cost.adjoint(points[0], np.ones((1, 1)))
        return run.value, np.asarray(gradient)[self.outer] * self.coordinates.slopes(u)

    def _news(self) -> list[Iterate]:
        news, self.seen = self.seen, []
        return news

    def scan(self) -> Generator[Iterate, None, Vector | None]:
        """Return the first choice that is feasible, the start's own if it has any."""
        own = self.coordinates.of(self.start[self.outer])
        tries = self.coordinates.scan(np.random.default_rng(self.settings.seed))
        for u in [own, *tries] if self.start[self.outer].any() else tries:
            self.first = self.solve(u)
            yield from self._news()
            if self.best is not None or time.time() > self.settings.deadline:
                self.solves = 0
                return u
        return None

    def bisect(self, inside: Vector) -> Generator[Iterate, None, float]:
        """The relative width of the last bracket; at least 1 unless its far end is refuted."""
        step, outside = -np.sign(self.first[1]), None
        is_refuted: Callable[[], bool] = bool
        around_zero = math.inf
        while not self.is_spent and step.any():
            trial = inside + step if outside is None else (inside + outside) / 2
            value, slope = self.solve(trial)
            yield from self._news()
            if value == math.inf:
                outside, is_refuted = trial, self.is_refuted
            elif slope * step > 0:
                return math.inf
            else:
                inside, step = trial, 2 * step
            if outside is None:
                continue
            near, far = (self._cost(u) for u in (inside, outside))
            width, goal = abs(near - far), LENIENCY * self.settings.tol
            size = max(abs(near), abs(self.first[0]) * _LINEAR_RANGE**2)
            if width > goal * size:
                continue
            if not (is_refuted() or self._is_at_bound(outside)):
                return min(around_zero, UNDECIDED)
            if width <= goal * abs(near):
                return width / abs(near) if width else 0.0
            # The first value may be huge by its units alone, so a bracket that looks like zero
            # beside it is narrowed further.
            around_zero = (
                width / size if near * far <= 0 or self._is_at_bound(outside) else math.inf
            )
            if around_zero <= goal * _LINEAR_RANGE**2:
                break
        return around_zero

    def _cost(self, u: Vector) -> float:
        x = 0 * self.start
        x[self.outer] = self.coordinates.scalars(u)
        return float(self.stacked.values(x).f)

    def _is_at_bound(self, u: Vector) -> bool:
        return bool(abs(u).max() > _FARTHEST and self.coordinates.slopes(u).max() < 1)

    def descend(self, u: Vector) -> Generator[Iterate, None, float]:
        """BFGS. Return the relative decrease that its model, or a unit step, still offers."""
        known = {u.tobytes(): self.first}

        def oracle(U: Array, lanes: Array) -> tuple[Vector, Array]:
            value, gradient = known.get((U[0] + u).tobytes()) or self.solve(U[0] + u)
            return np.array([value]), gradient[None]

        runs = BatchedBfgs(oracle, 0 * u[None])
        while True:
            size = max(abs(runs.f[0]), abs(self.first[0]) * _LINEAR_RANGE**2) or 1.0
            # Before the metric has learnt anything, the slope itself must be small.
            offer = max(abs(runs.slope[0]) / size, (np.linalg.norm(runs.g[0]) / size) ** 2 / 100)
            if offer <= self.settings.tol / 10 or not runs.active[0] or self.is_spent:
                assert self.best is not None
                return float(max(offer, self.best.stationarity / LENIENCY))
            runs.step()
            yield from self._news()
