"""Fixed-order μ synthesis: a few D-K steps for a start, then controller and scalings together.

Doyle, Structured uncertainty in control system design. Apkarian, Nonsmooth μ-synthesis.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.compiler.rewrites.remove_levels import rewrite_leaves
from bmilang.driver.judging.verify import Robustness
from bmilang.driver.options import Options
from bmilang.driver.robust.blocks import ScaledLoop, has_blocks, with_bound
from bmilang.driver.running.budget import PREPARING, Budget, Candidate, Strategy
from bmilang.errors import ModelError
from bmilang.language.constraints import Constraint, strict
from bmilang.language.expressions.graph import Point, as_constants
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry, Measure, MeasureBound, maximum
from bmilang.language.measures.loop import LoopMeasure
from bmilang.language.uncertainty import nominal_of, uncertain_among
from bmilang.numerics.synthesis.structured import BROAD, SHARP

# D-K steps go on while they gain this share, up to so many.
_WORTHWHILE, _MOST_STEPS = 0.005, 6
# The joint search gains ever more slowly; these steps take it most of the way.
_JOINT_STEPS = 300
# Where a loop is not robustly stable yet, its gain is given up by this factor for a step.
_RETREAT = 4.0


def with_scalings(
    inner: Strategy, model: Model, start: Point, options: Options, budget: Budget
) -> Answer:
    """The strategy for unmodelled dynamics."""
    formulas: list[Any] = [m for m in model.leaves() if not isinstance(m, LoopMeasure)]
    formulas += [c for c in model.constraints if not isinstance(c, MeasureBound)]
    if any(map(has_blocks, formulas)):
        raise ModelError(
            "The matrices of a system with unmodelled dynamics cannot stand in a formula. Use "
            "hinf_norm or mu of the system."
        )
    if not any(map(has_blocks, model.leaves())):
        return inner(model, start, options, budget)
    if options.method != "auto":
        raise ModelError('Scalings for unmodelled dynamics are tuned by method="auto" alone.')
    return _Synthesis(inner, model, options, budget).run(start)


class _Synthesis:
    def __init__(self, inner: Strategy, model: Model, options: Options, budget: Budget) -> None:
        self.inner, self.model, self.options, self.budget = inner, model, options, budget
        self.loops = {id(leaf): ScaledLoop(leaf) for leaf in model.leaves() if has_blocks(leaf)}
        self.nominal = nominal_of(uncertain_among(model.variables))
        # The worst gain of a loop is a variable, which its scaled norm must allow.
        self.levels = {
            key: Variable(name="gain", bounds=(1e-300, None))
            for key, loop in self.loops.items()
            if loop.is_norm and not loop.is_mu
        }
        self.plain = [c for c in model.constraints if not has_blocks(c)]
        self.limits: dict[int, float] = {}
        self.scaled = self._scaled()

    def _scaled(self) -> Model:
        def bounded(leaf: Measure) -> Measure:
            if (loop := self.loops.get(id(leaf))) is None:
                return leaf
            if not loop.is_norm:
                raise ModelError(
                    "Under unmodelled dynamics, poles can only be asked to be stable: write "
                    "spectral_abscissa(T) <= 0, or spectral_radius(T) <= 1."
                )
            return loop.norm() if loop.is_mu else LargestEntry(self.levels[id(leaf)])

        constraints: list[Constraint] = list(self.plain)
        for c in (c for c in self.model.constraints if has_blocks(c)):
            assert isinstance(c, MeasureBound)
            loop = self.loops.get(id(c.measure))
            limit = math.nan if c.bound.variables() else LargestEntry(c.bound)._evaluate({})
            if loop and not loop.is_norm and limit == (loop.dt > 0) and not c._margin:
                constraints.append(strict(loop.norm() <= 1))
                continue
            limit -= c._margin or 0.0
            self.limits |= {id(c.measure): limit} if loop and limit > 0 else {}
            twin: Any = copy.copy(c)
            twin.measure = rewrite_leaves(c.measure, bounded)
            constraints.append(twin)
        constraints += [
            strict(self.loops[key].norm(level) <= 1) for key, level in self.levels.items()
        ]
        cost = None if self.model.cost is None else rewrite_leaves(self.model.cost, bounded)
        return Model(cost, tuple(constraints), self.model.min_decay)

    def run(self, start: Point) -> Answer:
        neutral = {v: x for loop in self.loops.values() for v, x in loop.neutral().items()}
        levels = {key: self.limits.get(key, 1.0) for key in self.levels}
        step = self._within_limits(levels, neutral, start)
        step, fitted = (step, levels) if step else self._alternated(levels, neutral, start)
        designs = [(step.point, fitted)] * step.feasible
        designs += [(start, levels)] * self.model.is_given_by(start)
        if not designs:
            return Robustness(step.checked).changed(replace(step.answer, evidence=()))
        nominal = self.scaled.substituted(as_constants(self.nominal))
        first = min((self._with_scalings(*design) for design in designs), key=nominal.rank)
        steps = 1 if self.budget.is_cancelled else self.options.max_iterations or _JOINT_STEPS
        method = "bfgs" if steps == 1 or not self.scaled.constraints else "auto"
        joint = replace(self.options, method=method, starts=1, max_iterations=steps)
        return self._with_worst_case(self.budget.run(self.inner, self.scaled, first, joint))

    def _nominal(self, cost: Measure, limits: Iterable[Constraint] = ()) -> Model:
        model = Model(cost, (*self.plain, *limits), self.model.min_decay)
        return model.substituted(as_constants(self.nominal))

    def _norms(self, levels: dict[int, float], scalings: Point) -> list[Measure]:
        return [
            loop.norm(levels.get(key, 1.0), scalings)
            / (self.limits.get(key, 1.0) if loop.is_mu else 1.0)
            for key, loop in self.loops.items()
        ]

    def _within_limits(
        self, levels: dict[int, float], scalings: Point, start: Point
    ) -> Candidate | None:
        """Where the blocks are only in constraints, the least norm would ignore the objective."""
        cost = self.model.cost
        if cost is None or has_blocks(cost) or not set(self.levels) <= set(self.limits):
            return None
        model = self._nominal(cost, (norm <= 1 for norm in self._norms(levels, scalings)))
        options = replace(self.options, slack=None)
        found = self.budget.run(self.inner, model, start, options, PREPARING)
        return found if found.feasible else None

    def _alternated(
        self, levels: dict[int, float], scalings: Point, start: Point
    ) -> tuple[Candidate, dict[int, float]]:
        """The best of some D-K steps on the nominal parameters, with its levels."""
        best: tuple[float, Candidate, dict[int, float]] | None = None
        is_cost = self.model.cost is not None and has_blocks(self.model.cost)
        for _ in range(_MOST_STEPS):
            model = self._nominal(maximum(self._norms(levels, scalings)))
            with nullcontext() if is_cost else self.budget.aside("scalings"):
                step = self._step(model, start, best and best[1].point)
            if not step.feasible:
                break
            merit, levels, scalings = self._refitted(step.point, levels, BROAD)
            has_gained = best is None or merit < (1 - _WORTHWHILE) * best[0]
            best = (merit, step, levels) if best is None or merit < best[0] else best
            if not (has_gained or merit == math.inf) or not step.point or self.budget.should_stop():
                break
        return (step, levels) if best is None else best[1:]

    def _step(self, model: Model, start: Point, last: Point | None) -> Candidate:
        """From a fresh Riccati design, which escapes the last optimum; or else from that."""
        options = replace(self.options, slack=None, gap=None)
        if not last:
            return self.budget.run(self.inner, model, start, options, PREPARING)
        options = replace(options, starts=1)
        fresh = self.budget.run(self.inner, model, {}, options, PREPARING)
        if fresh.cost <= model.rank(last)[1] or self.budget.should_stop():
            return fresh
        return self.budget.run(self.inner, model, last, options, PREPARING)

    def _with_scalings(self, design: Point, levels: dict[int, float]) -> Point:
        _, levels, scalings = self._refitted(design, levels, SHARP)
        gains = {self.levels[key]: np.full((1, 1), level) for key, level in levels.items()}
        return {**self.scaled.completed(design), **scalings, **gains}

    def _refitted(
        self, point: Point, levels: dict[int, float], powers: tuple[float, ...]
    ) -> tuple[float, dict[int, float], Point]:
        """A figure that falls as the design improves; new levels; and new scalings."""
        point = {**point, **self.nominal}
        merits, levels, scalings = [], dict(levels), dict[Variable, Any]()
        for key, loop in self.loops.items():
            is_free = key in levels and key not in self.limits
            if is_free and (attained := loop.attained(point).value) < math.inf:
                levels[key] = 1.05 * attained or 1.0
            scalings |= (own := loop.fitted(point, levels.get(key, 1.0), powers))

            def norm_at(level: float, loop: ScaledLoop = loop, own: Point = own) -> float:
                return loop.norm(level, own)._evaluate(point)

            merits.append(
                loop.least_level(norm_at, levels[key] / 1.05)
                if is_free
                else norm_at(levels.get(key, 1.0))
            )
            if is_free:
                levels[key] = merits[-1] if merits[-1] < math.inf else _RETREAT * levels[key]
        return max(merits), levels, scalings

    def _with_worst_case(self, found: Candidate) -> Answer:
        """The bound is the recomputed scaled norm, and the value what some blocks attain.

        Better scalings may exist, so nothing that was shown of the scaled model's optimum is kept.
        """
        cases = found.checked.robustness or Robustness(found.checked, is_proved=True)
        answer = replace(found.answer, evidence=())
        if not found.feasible:
            return cases.changed(answer)
        in_cost = [] if self.model.cost is None else [id(m) for m in self.model.cost._leaves()]
        key = next((key for key in in_cost if key in self.loops), next(iter(self.loops)))
        loop, real = self.loops[key], cases.shown or cases.cost
        scenario = {k: np.full((1, 1), real.at[k]) for k in self.nominal if real and k in real.at}
        point = {**found.point, **self.nominal, **scenario}
        if found.checked.check != "proof":
            bound = math.inf
        elif key in self.levels:
            bound = point[self.levels[key]].item()
        elif real is None:
            bound = loop.norm()._evaluate(point)
        else:
            bound = real.bound if self.model.cost is loop.leaf else self.limits.get(key, math.inf)
        worst = with_bound(loop.attained(point), bound)
        notes = ["Its value is the bound that the scalings give."] * (key in in_cost)
        answer = replace(answer, notes=(*notes, *answer.notes))
        is_void = bound < worst.bound == math.inf
        return cases.changed(answer, shown=worst, is_proved=cases.is_proved and not is_void)
