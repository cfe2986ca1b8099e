"""Linear matrix inequalities by Clarabel or SCS, believed only after a check.

An answer that fails its check is polished by `interior`, and then sought again in other units.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from bmilang.compiler.evidence.duality import DualPoint, Farkas
from bmilang.compiler.multipliers import user_duals
from bmilang.numerics.arrays import Vector
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.methods.convex.certificates import (
    has_improving_ray,
    optimality_error,
    settle_feasibility,
)
from bmilang.solvers.methods.convex.conic_form import ConicForm, flattened
from bmilang.solvers.methods.interior import fits_in_memory, interior
from bmilang.solvers.smooth.problem import Stacked
from bmilang.solvers.smooth.terms import slack_factors
from bmilang.solvers.unbounded import endless_ray

# When an optimum is not attained, errors stay large. This multiple of the tolerance is accepted
# if nothing gives a smaller one, and the result says so.
LENIENCY = 100.0


def gap_note(error: float, tol: float) -> str:
    return f"The gap and dual residual are {error:.1e}." if error > tol else ""


def solve_through_cvxpy(
    stacked: Stacked, x: Vector, settings: Settings, known: Iterate | None
) -> Iterator[Iterate]:
    """Yield each candidate, and last the result. `known` is what another solver has reached."""
    search = _Search(stacked, settings)
    yield search.consider(x, is_start=True)
    if known is not None:
        yield search.consider(known.x)
    if not search.form.c.any():
        yield from search.find_feasible()
    else:
        yield from search.optimise()
    yield search.conclusion()


class _Search:
    """The best point and the best multiplier so far, which may come from different solvers."""

    def __init__(self, stacked: Stacked, settings: Settings) -> None:
        self.stacked, self.program, self.settings = stacked, stacked.program, settings
        self.form = ConicForm.of(self.stacked)
        self.balanced = self.form.balanced()
        self.points: list[Iterate] = []
        self.inner: Iterate | None = None
        self.multipliers = [np.zeros(len(self.form.b))]
        self.is_infeasible = self.is_unbounded = False

    def optimise(self) -> Iterator[Iterate]:
        form, deadline = self.form, self.settings.deadline
        as_compiled = form.scaled(np.ones(len(form.b)), np.ones(len(form.c)))
        # Balancing suits an interior-point solver, but slows a first-order one.
        attempts = [as_compiled, self.balanced] if form.is_large else [self.balanced, as_compiled]
        for attempt, (scaled, x_factors, z_factors) in enumerate(attempts):
            status, x, z = scaled.solve(deadline)
            if x is not None and z is not None:
                self.multipliers.append(z_factors * scaled.nearest_semidefinite(z))
                yield self.consider(x_factors * x)
            if self.inner is None and attempt == 0:
                yield from self.find_feasible()
            if self.is_infeasible:
                return
            if x is not None:
                yield from self.pull_inside(x_factors * x)
            elif status != "infeasible" and self.best.violation <= 0:
                self.is_unbounded = has_improving_ray(self.balanced[0], deadline)
            # The cheaper remedy comes first: polishing, unless the problem is large.
            if not self.is_settled and attempt == int(form.is_large):
                yield from self.polish()
            if self.is_settled:
                return

    def find_feasible(self) -> Iterator[Iterate]:
        """Seek a point well inside the inequalities, or a proof that there is none at all."""
        strict = [block for block in self.program.blocks if block.is_strict]
        if strict or not self.form.b.any():
            yield from self._find_on_cone()
        if self.inner is None and not self.is_infeasible:
            scaled, x_factors, _ = self.balanced
            x, self.is_infeasible = settle_feasibility(scaled, self.settings.deadline)
            if x is not None:
                yield self.consider(x_factors * x)
        if self.inner is None and not (self.is_infeasible and self.form.is_large):
            # Rounding can forge a certificate, but not an interior point.
            yield from self.polish(until_inside=True)
        self.is_infeasible &= self.inner is None

    def _find_on_cone(self) -> Iterator[Iterate]:
        """G(x) ≺ 0 holds somewhere just if τ G(x / τ) ⪯ -I does, with τ ≥ 1: no margin is tiny."""
        zero = np.zeros(len(self.form.c))
        margins = flattened(self.stacked.margins())
        bare = replace(self.form, c=zero, b=self.form.b - margins)
        scaled, x_factors, z_factors = bare.balanced()
        cone = scaled.with_column(scaled.b)
        level = np.append(zero, -1.0)
        strict = self.form.identity * (margins > 0)
        for depth in (self.form.identity, strict) if strict.any() else (self.form.identity,):
            deep = replace(cone, b=depth).with_row(level, 1.0)
            x, is_empty = settle_feasibility(deep, self.settings.deadline)
            self.is_infeasible = is_empty and depth is strict
            if x is not None and not is_empty and x[-1] > 0:
                # A homogeneous problem is normalised to clear its margins with ease.
                growth = (depth * z_factors * np.maximum(2 * margins, 1.0)).max(initial=0.0)
                yield self.consider(x_factors * x[:-1] * (1 / x[-1] if bare.b.any() else growth))
            if self.inner is not None:
                return

    def pull_inside(self, x: Vector) -> Iterator[Iterate]:
        """Move x towards an interior point, just far enough for the inequalities to hold."""
        if self.inner is None or self._is_inside(x):
            return
        for part in np.logspace(-14, -1, 27):
            blend = x + part * (self.inner.x - x)
            if self._is_inside(blend):
                yield self.consider(blend)
                return

    def polish(self, until_inside: bool = False) -> Generator[Iterate, None, None]:
        if not fits_in_memory(self.program):
            return
        start = (self.inner or self.best).x
        finer = replace(self.settings, tol=self.settings.tol / 10)
        for iterate in interior(self.program, start, finer):
            if iterate.duals:
                self.multipliers.append(self._multiplier(iterate))
            self.is_unbounded |= iterate.is_endless
            yield self.consider(iterate.x)
            if until_inside and self.inner is not None:
                return

    def _multiplier(self, iterate: Iterate) -> Vector:
        """Return to scaled units. The bounds take up what is left of the gradient."""
        Z = [
            [np.ravel(iterate.duals[block.key]) / block.weight for block in group]
            for group in self.stacked.groups.values()
        ]
        count = self.stacked.bound_count
        if not count:
            return flattened([flattened(group) for group in Z])
        start = sum(map(len, Z[0]))
        z = flattened([*Z[0], np.zeros(count), *map(flattened, Z[1:])])
        residual = self.form.c + self.form.A.T @ z
        z[start : start + count] = np.maximum(-self.stacked.bound_rows() @ residual, 0.0)
        return z

    def _is_inside(self, x: Vector) -> bool:
        return slack_factors(self.stacked.values(x).G) is not None

    def consider(self, x: Vector, is_start: bool = False) -> Iterate:
        iterate = evaluate(self.program, x)
        if self._is_inside(iterate.x) and self.program.holds(iterate.x):
            iterate = replace(iterate, violation=min(iterate.violation, 0.0))
            if self.inner is None and not is_start:
                self.inner = iterate
        elif self.inner is None and not is_start and self.program.holds(iterate.x):
            self.points.append(replace(iterate, violation=0.0, phase="boundary"))
        else:
            iterate = replace(iterate, violation=max(iterate.violation, 1e-300))
        self.points.append(iterate)
        return iterate

    @property
    def best(self) -> Iterate:
        """Points that hold only within the check's tolerance count if there is no interior."""
        usable = [p for p in self.points if self.inner is None or p.phase != "boundary"]
        return min(reversed(usable), key=lambda point: point.rank)

    def _certificate(self) -> tuple[float, Vector]:
        best = self.best
        unit = max(abs(best.value), 1e-3 * min(1.0, abs(self.form.c).max())) or 1.0
        errors = [optimality_error(self.form, best.x, z, unit) for z in self.multipliers]
        return min(errors), self.multipliers[int(np.argmin(errors))]

    @property
    def is_settled(self) -> bool:
        is_feasible = self.best.violation <= 0
        # Polishing a large problem costs far more than solving it.
        goal = self.settings.tol * (10.0 if self.form.is_large else 0.1)
        return is_feasible and (self.is_unbounded or self._certificate()[0] <= goal)

    def conclusion(self) -> Iterate:
        best = replace(self.best, phase="optimise")
        if self.is_infeasible:
            return replace(self.points[0], evidence=(Farkas(),))
        if best.violation > 0:
            return best
        if self.is_unbounded:
            steps = [point.x - best.x for point in self.points[-3:]]
            return replace(best, evidence=endless_ray(self.program, best.x, steps))
        (error, z), accuracy = self._certificate(), LENIENCY * self.settings.tol
        pairs = self.stacked.by_block(self.form.stacks(z), np.zeros(0))
        return replace(
            best,
            stationarity=error if math.isfinite(error) else math.nan,
            duals=user_duals(self.program, best.x, pairs),
            evidence=(
                DualPoint(best.value - error * abs(best.value), accuracy=accuracy, resolution=1e-9),
            )
            * bool(error <= accuracy),
            note=gap_note(error, self.settings.tol),
        )
