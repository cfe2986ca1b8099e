"""Linear matrix inequalities by Clarabel or SCS, believed only after a check.

An answer that fails its check is polished by `interior`, and then sought again in other units.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bmilang.compiler.evidence.base import Evidence
from bmilang.numerics.arrays import Vector
from bmilang.numerics.sdp.lmi import Lmi
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.methods.convex.certificates import refutation, with_bound
from bmilang.solvers.methods.convex.conic_form import ConicForm, flattened
from bmilang.solvers.methods.convex.margins import drowns_a_constant
from bmilang.solvers.methods.interior import fits_in_memory, interior
from bmilang.solvers.smooth.problem import Stacked
from bmilang.solvers.smooth.terms import slack_factors
from bmilang.solvers.unbounded import endless_ray


def solve_through_cvxpy(
    stacked: Stacked, x: Vector, settings: Settings, known: Iterate | None
) -> Iterator[Iterate]:
    """Yield each candidate, and last the result. `known` is what another solver has reached."""
    search = _Search(stacked, settings)
    yield search.consider(x, is_start=True)
    if known is not None and known.violation < math.inf:
        yield search.consider(known.x)
    if not search.form.c.any():
        yield from search.find_feasible()
    else:
        yield from search.optimise()
    result = search.conclusion()
    if known is not None and max(result.violation, known.violation) <= 0:
        evidence = (*result.evidence, *known.evidence)
        result = replace(result, earlier=(known.x, *known.earlier), evidence=evidence)
    if known is not None and not result.is_solved:
        # Of its point, `known` may have a closer bound to tell, or what it has excluded.
        is_closer = known.violation <= 0 and not result.stationarity <= known.stationarity
        if result.violation > 0 or (is_closer and known.value <= result.value):
            result = known if known.violation <= 0 else replace(result, note=known.note)
    yield result


class _Search:
    """The best point and the best multiplier so far, which may come from different solvers."""

    def __init__(self, stacked: Stacked, settings: Settings) -> None:
        self.stacked, self.program, self.settings = stacked, stacked.program, settings
        self.form = ConicForm.of(self.stacked)
        self.balanced = self.form.balanced()
        self.points: list[Iterate] = []
        self.inner: Iterate | None = None
        self.multipliers = [np.zeros(len(self.form.b))]
        self.farkas: Evidence | None = None
        self.ray: tuple[Evidence, ...] = ()
        self._bounded: dict[tuple[int, int], Iterate] = {}

    @cached_property
    def lmi(self) -> Lmi:
        return self.stacked.lmi(np.zeros(len(self.form.c)))

    @property
    def is_infeasible(self) -> bool:
        return self.farkas is not None and self.inner is None

    def _refute(self, z: Vector | None, factors: Vector) -> None:
        """Try the first entries of a multiplier for a scaled form as a Farkas certificate."""
        if z is not None and self.farkas is None:
            Z = self.form.stacks(factors * z[: len(factors)])
            self.farkas = refutation(self.stacked, self.lmi, Z)

    def _seek_ray(self) -> None:
        scaled, x_factors, _ = self.balanced
        d = scaled.improving_direction(self.settings.deadline)
        if d is not None:
            self.ray = endless_ray(self.program, self.best.x, [x_factors * d])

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
                self._seek_ray()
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
            scaled, x_factors, z_factors = self.balanced
            x, z = scaled.deepest_point(self.settings.deadline)
            self._refute(z, z_factors)
            if x is not None:
                yield self.consider(x_factors * x)
        if self.inner is None and not self.is_infeasible:
            yield from self.polish(until_inside=True)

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
            x, z = deep.deepest_point(self.settings.deadline)
            self._refute(z if strict.any() else None, z_factors)
            if self.is_infeasible:
                return
            if x is not None and z is None and x[-1] > 0:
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
            if iterate.is_endless and not self.ray:
                self.ray = iterate.evidence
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
        holds = self.program.holds(iterate.x) and not drowns_a_constant(self.program, iterate.x)
        if holds and self._is_inside(iterate.x):
            iterate = replace(iterate, violation=min(iterate.violation, 0.0))
            if self.inner is None and not is_start:
                self.inner = iterate
        elif self.inner is None and not is_start and holds:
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

    def _with_bound(self) -> Iterate:
        """The best point, with the multiplier that leaves it the least gap."""
        best, tol = self.best, self.settings.tol
        # A search that is under way gives many multipliers; those near its end are the best.
        residuals = [abs(best.value - self._offset - self.form.b @ z) for z in self.multipliers]
        for k in {*np.argsort(residuals)[:2], len(self.multipliers) - 1}:
            if (id(best), k) not in self._bounded:
                Z = self.form.stacks(self.multipliers[k])
                self._bounded[id(best), k] = with_bound(self.stacked, self.lmi, best, Z, tol)
        own = (found for (key, _), found in self._bounded.items() if key == id(best))
        return min(own, key=lambda found: found.stationarity)

    @property
    def _offset(self) -> float:
        return float(self.stacked.values(np.zeros(len(self.form.c))).f)

    @property
    def is_settled(self) -> bool:
        # Polishing a large problem costs far more than solving it.
        goal = self.settings.tol * (10.0 if self.form.is_large else 0.1)
        return self.best.violation <= 0 and bool(
            self.ray or self._with_bound().stationarity <= goal
        )

    def conclusion(self) -> Iterate:
        if self.farkas is not None and self.is_infeasible:
            return replace(self.points[0], evidence=(self.farkas,))
        best = self.best
        if best.violation <= 0:
            best = replace(best, evidence=self.ray) if self.ray else self._with_bound()
        return replace(best, phase="optimise")
