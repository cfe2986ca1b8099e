"""Design on a few scenarios, find the worst case of that design, add it, and repeat.

Apkarian, Dao and Noll, Parametric robust structured control design. Here the last round ends with
a proof.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.bound_decay import decay_bound
from bmilang.driver.options import Options
from bmilang.driver.results.result import Result, Status
from bmilang.driver.results.series import as_asked, continuing, keeping_values, totalled
from bmilang.driver.results.worst_case import Scenario, WorstCase
from bmilang.driver.robust.ranges import Ranges
from bmilang.driver.robust.requirements import Condition, Demand, Finding, nominal_of, shared
from bmilang.driver.running.monitor import INTERRUPTED, OUT_OF_TIME, Monitor, relative_gap
from bmilang.driver.solve import one_blas_thread, solve
from bmilang.language.expressions.graph import variables_of
from bmilang.language.measures.base import maximum
from bmilang.language.uncertainty import uncertain_among

_MOST_ROUNDS = 40
# A worst case that is within this share of the scenarios' own is not worth another round: for the
# measure of a loop, and for a formula.
_SETTLED_LOOP, _SETTLED_FORMULA = 2e-3, 1e-5
PROOF_GAP = 0.01
# As for any convex problem, `optimal` allows this many times the tolerance.
_OPTIMAL = 100
# Under a time limit, a round gets this share of what is left, so that there is time for the proof.
_SHARE_OF_TIME = 0.5
# A cost that the scenarios leave unbounded is held above each of these in turn.
_FLOORS = (-1e3, -1e6, -1e9, -1e12)
_SAMPLED = (
    "Between the scenarios it was only searched, not proved: robustness is sampled. Where the "
    "measure has a proof, a longer time_limit may finish it."
)


@dataclass
class _Round:
    """A design, with the search over the ranges of its cost and of each open condition."""

    result: Result
    cost: Ranges | None
    conditions: list[Finding]
    has_spare: bool
    is_on_floor: bool
    bounds: list[float] | None = None

    @property
    def violation(self) -> float:
        excess = [(c.ranges.value - c.level) / c.unit for c in self.conditions]
        return math.inf if self.cost and self.cost.value == math.inf else max([0.0, *excess])


def solve_on_scenarios(
    model: Model, reported: Callable[[float], float], options: Options
) -> Result:
    with keeping_values(model.variables) as keep:
        return keep(_Design(with_decay(model, options.min_decay), reported, options).run())


def with_decay(model: Model, rate: float | None) -> Model:
    """`min_decay` as constraints, so that it holds between the scenarios too."""
    norms = (norm for norm in model.norms if rate and uncertain_among(norm.variables()))
    limits = (decay_bound(norm.system, rate or 0.0) for norm in norms)
    return replace(model, constraints=(*model.constraints, *limits))


class _Design:
    def __init__(self, model: Model, reported: Callable[[float], float], options: Options) -> None:
        self.model, self.reported, self.options = model, reported, options
        is_open = [bool(uncertain_among(variables_of(c._expressions()))) for c in model.constraints]
        self.certain = [c for c, flag in zip(model.constraints, is_open, strict=True) if not flag]
        self.conditions = [
            Condition(c) for c, flag in zip(model.constraints, is_open, strict=True) if flag
        ]
        has_cost = model.cost is not None and uncertain_among(model.cost.variables())
        self.cost = Demand(model.cost) if has_cost and model.cost is not None else None
        self.monitor = Monitor(time.time() + (options.time_limit or math.inf))
        self.runs: list[Result] = []
        self.rounds: list[_Round] = []
        self.floor = -math.inf

    def run(self) -> Result:
        try:
            while len(self.rounds) < _MOST_ROUNDS and (result := self._next()).feasible:
                with one_blas_thread(), np.errstate(all="ignore"):
                    self.rounds.append(latest := self._examined(result))
                    if result.status == "unbounded":
                        break
                    if not (self._learn(latest) or (latest.is_on_floor and self._deepen())):
                        self._prove(latest)
                        if not self._learn(latest):
                            break
                if self.monitor.should_stop():
                    break
        except KeyboardInterrupt:
            if not self.runs:
                raise
            self.monitor.stopped = INTERRUPTED
        with one_blas_thread(), np.errstate(all="ignore"):
            final = self._final()
        return as_asked(
            totalled(final, self.runs, self.monitor.seconds),
            vars(self.options),
            self.monitor.stopped,
        )

    def _expanded(self) -> Model:
        fixing: dict[tuple, Any] = {}
        for demand in filter(None, [self.cost, *self.conditions]):
            demand.require_defined()
        cost = self.model.cost
        if self.cost is not None:
            copies = [self.cost.measure._mapped(shared(fixing, s)) for s in self.cost.scenarios]
            cost = copies[0] if len(copies) == 1 else maximum(copies)
        cost = maximum(cost, self.floor) if self.floor > -math.inf else cost
        copied = (c for condition in self.conditions for c in condition.copies(fixing))
        return Model(cost, (*self.certain, *copied))

    def _solved(self) -> Result:
        """From the last design; and if that fails, from all starts."""
        options, model = self.options, self._expanded()
        is_warm = bool(self.runs and self.runs[-1].values) and options.method != "global"
        warm = {"starts": 1, "warm_start": self.runs[-1]} if is_warm else {}
        for changes in (warm, {"starts": None if options.starts == 1 else options.starts})[
            : 1 + bool(model.loops or is_warm)
        ]:
            own = continuing(vars(options), self.runs, self.monitor.seconds) | changes
            left = max(self.monitor.deadline - time.time(), 1e-3)
            own["time_limit"] = options.time_limit and _SHARE_OF_TIME * left
            self.runs.append(result := solve(model, self.reported, Options(**own)))
            if result.stopped_by not in (None, OUT_OF_TIME):
                self.monitor.stopped = result.stopped_by
            is_repeat = not is_warm and options.starts != 1
            if (
                result.feasible
                or result.status == "infeasible"
                or is_repeat
                or self.monitor.should_stop()
            ):
                break
        return result

    @property
    def _has_spare(self) -> bool:
        return any(condition.spare.any() for condition in self.conditions)

    def _next(self) -> Result:
        result = self._solved()
        is_whole = self.cost is None and all(c.is_settled for c in self.conditions)
        if result.status == "unbounded" and not is_whole and self._deepen():
            result = self._solved()
        is_cramped = not result.feasible and self._has_spare and not self.monitor.should_stop()
        return self._without_spare() if is_cramped else result

    def _deepen(self) -> bool:
        """A few scenarios may leave a cost unbounded. A point far out shows which are missing."""
        lower = [f for f in _FLOORS if f < self.floor or self.floor == -math.inf]
        self.floor = lower[0] if lower else self.floor
        return bool(lower)

    def _is_on_floor(self, result: Result) -> bool:
        return abs(self._own_cost(result) - self.floor) <= 0.01 * -self.floor < math.inf

    def _without_spare(self) -> Result:
        for condition in self.conditions:
            condition.spare, condition.has_no_room = np.zeros(1), True
        return self._solved()

    def _examined(self, result: Result) -> _Round:
        design, seed = result._point, self.options.seed + len(self.rounds)
        found = [c.examined(design, seed) for c in self.conditions if not c.is_settled]
        cost = self.cost.over_ranges(design, seed) if self.cost else None
        return _Round(result, cost, found, self._has_spare, self._is_on_floor(result))

    def _own_cost(self, result: Result) -> float:
        """The cost on the scenarios. `reported` is its own inverse."""
        return self.reported(result.value)

    def _is_settled(self, latest: _Round) -> bool:
        if latest.cost is None:
            return True
        share = _SETTLED_FORMULA if self.model.is_algebraic else _SETTLED_LOOP
        own, worst = self._own_cost(latest.result), latest.cost.value
        return worst <= own or relative_gap(worst, own) <= share

    def _learn(self, latest: _Round) -> bool:
        """Add what the design has missed, and say if there was any."""
        news = not self._is_settled(latest) and self.cost.add(latest.cost.at)  # type: ignore[union-attr]
        return any([news, *(finding.teach() for finding in latest.conditions)])

    @property
    def _allowed_gap(self) -> float:
        return self.options.gap or _OPTIMAL * self.options.tolerance

    def _prove(self, latest: _Round) -> None:
        gap = self._allowed_gap if latest.result.status == "optimal" else self.options.gap
        gap, workers, monitor = gap or PROOF_GAP, self.options.workers, self.monitor
        latest.bounds = [c.ranges.prove(gap, monitor, c.level, workers) for c in latest.conditions]
        if latest.cost is not None and not latest.violation:
            latest.bounds.append(latest.cost.prove(gap, monitor, None, workers))

    def _final(self) -> Result:
        def rank(found: _Round) -> tuple[float, bool, float]:
            cost = found.cost.value if found.cost else self._own_cost(found.result)
            # Within the share at which rounds end, the last is as good, and has its proof.
            is_proved = found is self.rounds[-1] and found.bounds is not None
            cost -= is_proved * _SETTLED_LOOP * min(abs(cost), 1e300)
            return found.violation, any(c.is_tolerated for c in found.conditions), cost

        best = min(reversed(self.rounds), key=rank, default=None)
        while best is not None and not best.violation and best.bounds is None:
            self._prove(best)
            best = min(reversed(self.rounds), key=rank)
        demands = [*([self.cost] if self.cost else []), *self.conditions]
        nominal = nominal_of(uncertain_among(self.model.variables))
        distinct = {
            repr(s): s for d in demands for s in (Scenario({**nominal, **s}) for s in d.scenarios)
        }
        result = self._failure(best) if best is None or best.violation else self._success(best)
        return replace(
            result, scenarios=tuple(distinct.values()), _parameter_values=nominal, _constraints=()
        )

    def _success(self, best: _Round) -> Result:
        assert best.bounds is not None
        result, pairs = best.result, list(zip(best.conditions, best.bounds, strict=False))
        is_proved = all(bound <= finding.level for finding, bound in pairs)
        if best.cost is not None:
            value, bound = self.reported(best.cost.value), self.reported(best.bounds[-1])
            if best.bounds[-1] == math.inf:
                # The reciprocal that a radius reports would make a bound of zero from none.
                is_proved, bound = False, bound or -math.inf
            result = replace(result, value=value)
            worst = WorstCase(value, Scenario(best.cost.at), bound)
        else:
            worst = self._tightest(best)
        # Scenarios relax the problem, unless they ask for something to spare.
        relaxed = [
            found.result for found in self.rounds if not (found.has_spare or found.is_on_floor)
        ]
        if best.has_spare and result.status == "optimal" and not self.monitor.should_stop():
            plain = self._without_spare()
            relaxed += [] if self._is_on_floor(plain) else [plain]
        known = [r.bound for r in relaxed if r.bound is not None]
        result = replace(
            result, bound=max(known, key=self.reported, default=None), worst_case=worst
        )
        status, summary = self._status(result, best, is_proved)
        sentence = "It is proved for the whole range of the parameters." if is_proved else _SAMPLED
        rest = result.message.partition(". ")[2]
        return replace(
            result,
            status=status,
            check=result.check if is_proved else "sampled",
            margin=result.margin if any(c._strict for c in self.model.constraints) else None,
            message=" ".join(filter(None, [summary, rest, sentence])),
        )

    def _status(self, result: Result, best: _Round, is_proved: bool) -> tuple[Status, str]:
        own = result.status, result.message.partition(". ")[0].rstrip(".") + "."
        if best.is_on_floor:
            return "feasible", "A feasible point was found; the objective seems to be unbounded."
        if result.status == "optimal" and is_proved:
            allowed, cost = self._allowed_gap, best.cost
            is_tight = (
                not (cost and best.bounds) or relative_gap(best.bounds[-1], cost.value) <= allowed
            )
            is_same = self._is_settled(best) and not best.has_spare and self.model.is_algebraic
            if is_tight and (is_same or (result.gap is not None and result.gap <= allowed)):
                return own
        elif result.status != "optimal" and self._is_settled(best):
            return own
        return "feasible", "A feasible point was found."

    def _tightest(self, best: _Round) -> WorstCase:
        found = [
            finding.worst_case(bound)
            for finding, bound in zip(best.conditions, best.bounds or (), strict=False)
        ]
        for condition in (c for c in self.conditions if c.is_settled):
            values = [
                condition.measure._evaluate({**best.result._point, **s})
                for s in condition.scenarios
            ]
            found.append(
                WorstCase(
                    max(values), Scenario(condition.scenarios[int(np.argmax(values))]), max(values)
                )
            )
        return max(found, key=lambda case: case.value)

    def _failure(self, best: _Round | None) -> Result:
        last = self.runs[-1]
        if not last.feasible and not (last.status == "infeasible" and self._has_spare):
            return last
        message, worst = "No feasible point was found.", None
        if best is not None:
            culprits = [(c.ranges.value / c.unit, c.ranges) for c in best.conditions]
            culprits += [(math.inf, best.cost)] if best.cost and best.cost.value == math.inf else []
            ranges = max(culprits, key=lambda pair: pair[0])[1]
            own = (c.worst_case(math.inf) for c in best.conditions if c.ranges is ranges)
            worst = next(own, WorstCase(ranges.value, Scenario(ranges.at), math.inf))
            message += (
                f" The best fails at {', '.join(f'{k} = {x:.6g}' for k, x in worst.at.items())}."
            )
        return replace(
            last if best is None else best.result,
            status="no_feasible_point",
            feasible=False,
            value=self.reported(math.inf),
            violation=math.inf if best is None else best.violation,
            worst_case=worst,
            bound=None,
            message=message,
        )
