"""Design on a few scenarios, find the worst case of that design, add it, and repeat.

Apkarian, Dao and Noll, Parametric robust structured control design. Here the last round ends with
a proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmilang.compiler.evidence.base import LowerBound, without_floor
from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.bound_decay import BoundDecay
from bmilang.compiler.rewrites.chain import Answer
from bmilang.driver.judging.verify import Robustness
from bmilang.driver.options import Options
from bmilang.driver.results.worst_case import Scenario, WorstCase
from bmilang.driver.robust.ranges import PROOF_GAP, Ranges
from bmilang.driver.robust.requirements import Condition, Demand, Finding, shared
from bmilang.driver.running.budget import LEADING, NOT_IMPROVED, Budget, Candidate, Strategy
from bmilang.driver.running.monitor import INTERRUPTED, relative_gap
from bmilang.language.expressions.graph import Point, variables_of
from bmilang.language.measures.base import maximum
from bmilang.language.uncertainty import nominal_of, uncertain_among

_MOST_ROUNDS = 40
# A search from all starts may find a design that needs new scenarios, and so call for another.
_MOST_SEARCHES = 2
# A worst case that is within this share of the scenarios' own is not worth another round: for the
# measure of a loop, and for a formula.
_SETTLED_LOOP, _SETTLED_FORMULA = 2e-3, 1e-5
# A cost that the scenarios leave unbounded is held above each of these in turn. It rests on one
# within this share of it.
_FLOORS, _ON_FLOOR = (-1e3, -1e6, -1e9, -1e12), 0.01
_SEEMS_UNBOUNDED = "The objective seems to be unbounded."


@dataclass
class _Round:
    """A design, with the search over the ranges of its cost and of each open condition."""

    design: Candidate
    cost: Ranges | None
    conditions: list[Finding]
    is_on_floor: bool
    bounds: list[float] | None = None
    # Whether it lies so near a limit that a later round had to leave room for a proof.
    is_too_near: bool = False

    @property
    def violation(self) -> float:
        excess = [(c.ranges.value - c.level) / c.unit for c in self.conditions]
        return math.inf if self.cost and self.cost.value == math.inf else max([0.0, *excess])

    @property
    def worst_cost(self) -> float:
        return self.cost.value if self.cost else self.design.cost


def on_scenarios(
    inner: Strategy, model: Model, start: Point, options: Options, budget: Budget
) -> Answer:
    """The strategy for uncertain parameters."""
    if not model.uncertain:
        return inner(model, start, options, budget)
    return _Design(inner, model, options, budget).run(start)


class _Design:
    def __init__(self, inner: Strategy, model: Model, options: Options, budget: Budget) -> None:
        self.inner, self.model, self.options, self.budget = inner, model, options, budget
        # As constraints, the least decay holds between the scenarios too.
        constraints = BoundDecay(model).apply().constraints
        is_open = [bool(uncertain_among(variables_of(c._expressions()))) for c in constraints]
        pairs = list(zip(constraints, is_open, strict=True))
        self.certain = [c for c, flag in pairs if not flag]
        self.conditions = [Condition(c) for c, flag in pairs if flag]
        has_cost = model.cost is not None and uncertain_among(model.cost.variables())
        self.cost = Demand(model.cost) if has_cost and model.cost is not None else None
        self.last: Candidate | None = None
        self.rounds: list[_Round] = []
        self.lower_bounds: list[LowerBound] = []
        self.floor = -math.inf
        # Whether the last design only went on from the one before, and whether the next may not.
        self.was_warm, self.is_anew, self.searches = False, False, 0

    def run(self, start: Point) -> Answer:
        try:
            while len(self.rounds) < _MOST_ROUNDS and (design := self._next(start)).feasible:
                self.rounds.append(latest := self._examined(design))
                if design.answer.is_endless:
                    break
                if not (self._learn(latest) or (latest.is_on_floor and self._deepen())):
                    if self._asks_anew():
                        continue
                    self._prove(latest)
                    if not self._learn(latest):
                        break
                if self.budget.should_stop():
                    break
        except KeyboardInterrupt:
            if self.last is None:
                raise
            self.budget.stopped = INTERRUPTED
        for point in {id(point): point for point in (start, self.budget.given)}.values():
            self._consider(point)
        return self._answer(self._best())

    def _asks_anew(self) -> bool:
        """New scenarios may have made another basin the best, so all starts get another turn."""
        may_search = self.options.starts != 1 and self.searches < _MOST_SEARCHES
        is_due = self.was_warm and bool(self.model.loops) and not self.budget.should_stop()
        self.is_anew = may_search and is_due
        self.searches += self.is_anew
        return self.is_anew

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

    def _solved(self, start: Point) -> Candidate:
        """From the last design; and if that fails, from all starts."""
        options, model = self.options, self._expanded()
        is_warm = self.last is not None and options.method != "global" and not self.is_anew
        self.is_anew = False
        attempts = [replace(options, starts=1) if is_warm else options]
        if is_warm or (model.loops and options.starts == 1):
            attempts.append(replace(options, starts=None) if options.starts == 1 else options)
        start = start if self.last is None else self.last.point
        for own in attempts:
            self.last = found = self.budget.run(self.inner, model, start, own, LEADING)
            self.was_warm = is_warm and own.starts == 1
            if found.feasible or found.answer.is_impossible or self.budget.should_stop():
                break
        # Scenarios relax the problem, and each set those before, unless something is to be spared.
        self.lower_bounds = [b for b in self.lower_bounds if not b.is_beaten_by(found.cost)]
        if not self._has_spare:
            self.lower_bounds += (
                without_floor(b, self.floor) for b in found.answer.of_kind(LowerBound)
            )
        return found

    @property
    def _has_spare(self) -> bool:
        return any(condition.spare.any() for condition in self.conditions)

    def _next(self, start: Point) -> Candidate:
        found = self._solved(start)
        is_whole = self.cost is None and all(c.is_settled for c in self.conditions)
        if found.answer.is_endless and not is_whole and self._deepen():
            found = self._solved(start)
        has_no_room = not found.feasible and self._has_spare and not self.budget.should_stop()
        return self._without_spare() if has_no_room else found

    def _deepen(self) -> bool:
        """A few scenarios may leave a cost unbounded. A point far out shows which are missing."""
        lower = [f for f in _FLOORS if f < self.floor or self.floor == -math.inf]
        self.floor = lower[0] if lower else self.floor
        return bool(lower)

    def _without_spare(self) -> Candidate:
        for condition in self.conditions:
            condition.spare, condition.has_no_room = np.zeros(1), True
        return self._solved({})

    def _examined(self, design: Candidate) -> _Round:
        point, seed = design.point, self.options.seed + len(self.rounds)
        found = [c.examined(point, seed) for c in self.conditions if not c.is_settled]
        cost = self.cost.over_ranges(point, seed) if self.cost else None
        is_on_floor = abs(design.cost - self.floor) <= _ON_FLOOR * -self.floor < math.inf
        return _Round(design, cost, found, is_on_floor)

    def _consider(self, start: Point) -> None:
        """A start competes with the designs, unless the scenarios already show it to be worse."""
        held = min((found.worst_cost for found in self.rounds if not found.violation), default=None)
        if not self.model.is_given_by(start) or (held is not None and self.options.slack):
            return
        spares = [condition.spare for condition in self.conditions]
        for condition in self.conditions:
            condition.spare = np.zeros(1)
        own = Answer(start, self.options.method, notes=(NOT_IMPROVED,))
        design = self.budget.examined(self._expanded(), own)
        if design.rank < (0, math.inf if held is None else held):
            self.rounds.insert(0, self._examined(design))
        for condition, spare in zip(self.conditions, spares, strict=True):
            condition.spare = spare

    def _is_settled(self, latest: _Round) -> bool:
        share = _SETTLED_FORMULA if self.model.is_algebraic else _SETTLED_LOOP
        own, worst = latest.design.cost, latest.worst_cost
        return worst <= own or relative_gap(worst, own) <= share

    def _learn(self, latest: _Round) -> bool:
        """Add what the design has missed, and say if there was any."""
        news = not self._is_settled(latest) and self.cost.add(latest.cost.at)  # type: ignore[union-attr]
        had_spare = [bool(condition.spare.any()) for condition in self.conditions]
        news = any([news, *(finding.teach() for finding in latest.conditions)])
        latest.is_too_near |= had_spare != [condition.spare.any() for condition in self.conditions]
        return news

    def _prove(self, latest: _Round) -> None:
        accuracies = (bound.accuracy for bound in latest.design.answer.of_kind(LowerBound))
        gap = self.options.gap or max(accuracies, default=0.0) or PROOF_GAP
        workers, budget = self.options.workers, self.budget
        latest.bounds = [c.ranges.prove(gap, budget, c.level, workers) for c in latest.conditions]
        if latest.cost is not None and not latest.violation:
            latest.bounds.append(latest.cost.prove(gap, budget, None, workers))

    def _best(self) -> _Round | None:
        """With its proof, if it holds in all the cases that were found."""

        def rank(found: _Round) -> tuple[float, bool, float]:
            # Within the share at which rounds end, the last is as good, and has its proof.
            is_proved = found is self.rounds[-1] and found.bounds is not None
            is_designed = self.rounds[0].design.answer.notes != (NOT_IMPROVED,)
            bonus = is_proved * is_designed * _SETTLED_LOOP * min(abs(found.worst_cost), 1e300)
            is_tolerated = found.is_too_near or any(c.is_tolerated for c in found.conditions)
            return found.violation, is_tolerated, found.worst_cost - bonus

        best = min(reversed(self.rounds), key=rank, default=None)
        while best is not None and not best.violation and best.bounds is None:
            self._prove(best)
            best = min(reversed(self.rounds), key=rank)
        return best

    def _answer(self, best: _Round | None) -> Answer:
        assert self.last is not None
        demands = [*([self.cost] if self.cost else []), *self.conditions]
        nominal = nominal_of(uncertain_among(self.model.variables))
        distinct = {
            repr(s): s for d in demands for s in (Scenario({**nominal, **s}) for s in d.scenarios)
        }
        if best is None or (best.violation and not self.last.feasible):
            answer, cases = self.last.answer, Robustness(self.last.checked)
        else:
            answer = best.design.answer
            cases = self._failure(best) if best.violation else self._success(best)
            lacks_bound = self._has_spare and self.last.is_within(self.options.gap)
            if lacks_bound and not (best.violation or self.budget.should_stop()):
                self._without_spare()
        is_own = best is not None and self._is_settled(best) and not best.is_on_floor
        local = [e for e in answer.evidence if is_own and not isinstance(e, LowerBound)]
        notes = (*answer.notes, *[_SEEMS_UNBOUNDED] * bool(best and best.is_on_floor))
        answer = replace(answer, evidence=(*local, *self.lower_bounds), notes=notes)
        return cases.changed(answer, scenarios=tuple(distinct.values()))

    def _success(self, best: _Round) -> Robustness:
        assert best.bounds is not None
        pairs, plain = list(zip(best.conditions, best.bounds, strict=False)), best.design.checked
        is_proved = all(bound <= finding.level for finding, bound in pairs)
        if best.cost is not None:
            cost = WorstCase(best.cost.value, Scenario(best.cost.at), best.bounds[-1])
            is_tight = best.cost.is_closed or relative_gap(cost.value, cost.bound) <= PROOF_GAP
            return Robustness(plain, cost, is_proved=is_proved and is_tight)
        found = [finding.worst_case(bound) for finding, bound in pairs]
        for condition in (c for c in self.conditions if c.is_settled):
            values = [
                condition.measure._evaluate({**plain.point, **s}) for s in condition.scenarios
            ]
            at = Scenario(condition.scenarios[int(np.argmax(values))])
            found.append(WorstCase(max(values), at, max(values)))
        return Robustness(plain, shown=max(found, key=lambda case: case.value), is_proved=is_proved)

    def _failure(self, best: _Round) -> Robustness:
        if best.cost and best.cost.value == math.inf:
            worst = WorstCase(math.inf, Scenario(best.cost.at), math.inf)
        else:
            worst = max(best.conditions, key=lambda c: c.ranges.value / c.unit).worst_case(math.inf)
        return Robustness(best.design.checked, shown=worst, violation=best.violation)
