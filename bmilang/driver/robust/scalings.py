"""Fixed-order μ synthesis: a few D-K steps for a start, then controller and scalings together.

Doyle, Structured uncertainty in control system design. Apkarian, Nonsmooth μ-synthesis.
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.remove_levels import rewrite_leaves
from bmilang.driver.options import Options
from bmilang.driver.results.result import Result
from bmilang.driver.results.series import as_asked, continuing, keeping_values, totalled
from bmilang.driver.robust.blocks import ScaledLoop, has_blocks
from bmilang.driver.robust.requirements import nominal_of
from bmilang.driver.robust.scenarios import solve_on_scenarios
from bmilang.driver.running.monitor import OUT_OF_TIME, Monitor
from bmilang.driver.solve import one_blas_thread, solve
from bmilang.errors import ModelError
from bmilang.language.constraints import Constraint, strict
from bmilang.language.expressions.graph import Point, as_constants
from bmilang.language.expressions.variable import Variable
from bmilang.language.measures.base import LargestEntry, Measure, MeasureBound, maximum
from bmilang.language.measures.loop import LoopMeasure
from bmilang.language.uncertainty import uncertain_among
from bmilang.numerics.synthesis.structured import BROAD, SHARP

# D-K steps go on while they gain this share, up to so many.
_WORTHWHILE, _MOST_STEPS = 0.005, 6
# The joint search gains ever more slowly; these steps take it most of the way.
_JOINT_STEPS = 300
# Under a time limit a D-K step gets this share of what is left, and the joint search this.
_STEP_SHARE, _JOINT_SHARE = 0.2, 0.8
# Where a loop is not robustly stable yet, its gain is given up by this factor for a step.
_RETREAT = 4.0


def solve_uncertain(model: Model, reported: Callable[[float], float], options: Options) -> Result:
    formulas: list[Any] = [m for m in model.leaves() if not isinstance(m, LoopMeasure)]
    formulas += [c for c in model.constraints if not isinstance(c, MeasureBound)]
    if any(map(has_blocks, formulas)):
        raise ModelError(
            "The matrices of a system with unmodelled dynamics cannot stand in a formula. Use "
            "hinf_norm or mu of the system."
        )
    if not any(map(has_blocks, model.leaves())):
        return solve_on_scenarios(model, reported, options)
    if options.method != "auto":
        raise ModelError('Scalings for unmodelled dynamics are tuned by method="auto" alone.')
    with keeping_values(model.variables) as keep:
        return keep(_Synthesis(model, reported, options).run())


class _Synthesis:
    def __init__(self, model: Model, reported: Callable[[float], float], options: Options) -> None:
        self.model, self.reported, self.options = model, reported, options
        self.loops = {id(leaf): ScaledLoop(leaf) for leaf in model.leaves() if has_blocks(leaf)}
        self.nominal = nominal_of(uncertain_among(model.variables))
        self.monitor = Monitor(time.time() + (options.time_limit or math.inf))
        self.runs: list[Result] = []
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
        return Model(cost, tuple(constraints))

    def _solve(self, model: Model, share: float, **changes: Any) -> Result:
        own = continuing(vars(self.options), self.runs, self.monitor.seconds) | changes
        own["time_limit"] = self.options.time_limit and max(
            share * (self.monitor.deadline - time.time()), 1e-3
        )
        is_final = model is self.scaled
        route = solve_on_scenarios if model.uncertain else solve
        self.runs.append(
            result := route(model, self.reported if is_final else float, Options(**own))
        )
        if result.stopped_by not in (None, OUT_OF_TIME):
            self.monitor.stopped = result.stopped_by
        return result

    def run(self) -> Result:
        start = self._start()
        if start is None:
            result = replace(self.runs[-1], value=self.reported(math.inf), bound=None)
        else:
            # The search takes its scales from the values.
            for variable, value in start.items():
                variable.value = value
            is_free = not self.scaled.constraints
            steps = 1 if self.monitor.is_cancelled else self.options.max_iterations or _JOINT_STEPS
            how = {"method": "bfgs" if is_free or steps == 1 else "auto", "max_iterations": steps}
            result = self._with_worst_case(
                self._solve(self.scaled, _JOINT_SHARE, starts=1, warm_start=start, **how)
            )
        stop = self.monitor.stopped or self.runs[-1].stopped_by
        result = replace(result, options=self.options.record(), _constraints=())
        return as_asked(totalled(result, self.runs, self.monitor.seconds), vars(self.options), stop)

    def _start(self) -> Point | None:
        """D-K steps on the nominal parameters. None if no controller stabilises that loop."""
        scalings: Point = {v: x for loop in self.loops.values() for v, x in loop.neutral().items()}
        levels = {key: self.limits.get(key, 1.0) for key in self.levels}
        best: tuple[float, Point, dict[int, float]] | None = None
        for _ in range(_MOST_STEPS):
            norms = [
                loop.norm(levels.get(key, 1.0), scalings)
                / (self.limits.get(key, 1.0) if loop.is_mu else 1.0)
                for key, loop in self.loops.items()
            ]
            if best is None and (step := self._within_limits(norms)) is not None:
                best = 0.0, step._point, levels
                break
            model = Model(maximum(norms), tuple(self.plain)).substituted(as_constants(self.nominal))
            step = self._step(model, best and best[1])
            if not step.feasible:
                break
            point = {**step._point, **self.nominal}
            with one_blas_thread(), np.errstate(all="ignore"):
                merit, levels, scalings = self._refitted(point, levels, BROAD)
            has_gained = best is None or merit < (1 - _WORTHWHILE) * best[0]
            best = (merit, step._point, levels) if best is None or merit < best[0] else best
            if (
                not (has_gained or merit == math.inf)
                or not step._point
                or self.monitor.should_stop()
            ):
                break
        if best is None:
            return None
        with one_blas_thread(), np.errstate(all="ignore"):
            _, levels, scalings = self._refitted({**best[1], **self.nominal}, best[2], SHARP)
        return {
            **best[1],
            **scalings,
            **{self.levels[key]: np.full((1, 1), g) for key, g in levels.items()},
        }

    def _within_limits(self, norms: list[Measure]) -> Result | None:
        """Where the blocks are only in constraints, the least norm would ignore the objective."""
        cost = self.model.cost
        if cost is None or has_blocks(cost) or not set(self.levels) <= set(self.limits):
            return None
        model = Model(cost, (*self.plain, *(norm <= 1 for norm in norms)))
        found = self._solve(model.substituted(as_constants(self.nominal)), _STEP_SHARE, slack=None)
        return found if found.feasible else None

    def _step(self, model: Model, last: Point | None) -> Result:
        """From a fresh Riccati design, which escapes the last optimum; or else from that."""
        plain = {"slack": None, "gap": None}
        if not last:
            return self._solve(model, _STEP_SHARE, **plain)
        for variable in last:
            variable.value = None
        fresh = self._solve(model, _STEP_SHARE, starts=1, warm_start=None, **plain)
        if fresh.value <= model.rank(last)[1] or self.monitor.should_stop():
            return fresh
        return min(
            fresh,
            self._solve(model, _STEP_SHARE, starts=1, warm_start=last, **plain),
            key=lambda r: r.value,
        )

    def _refitted(
        self, point: Point, levels: dict[int, float], powers: tuple[float, ...]
    ) -> tuple[float, dict[int, float], Point]:
        """A figure that falls as the design improves; new levels; and new scalings."""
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

    def _with_worst_case(self, result: Result) -> Result:
        """The bound is the recomputed scaled norm, and the value what some blocks attain."""
        result = replace(
            result, bound=None, status="feasible" if result.feasible else "no_feasible_point"
        )
        if not result.feasible:
            return result
        in_cost = [] if self.model.cost is None else [id(m) for m in self.model.cost._leaves()]
        key = next((key for key in in_cost if key in self.loops), next(iter(self.loops)))
        loop, real = self.loops[key], result.worst_case
        scenario = {k: np.full((1, 1), real.at[k]) for k in self.nominal if real and k in real.at}
        point = {**result._point, **self.nominal, **scenario}
        with one_blas_thread(), np.errstate(all="ignore"):
            worst = loop.attained(point)
        if key in self.levels:
            bound = point[self.levels[key]].item()
        elif real is None:
            bound = loop.norm()._evaluate(point)
        else:
            bound = real.bound if self.model.cost is loop.leaf else self.limits.get(key, math.inf)
        sentence = "A feasible point was found."
        sentence += " Its value is the bound that the scalings give." * (key in in_cost)
        return replace(
            result,
            worst_case=replace(worst, bound=bound if result.check == "proof" else math.inf),
            message=sentence + result.message.partition(".")[2],
        )
