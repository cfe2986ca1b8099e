"""What all strategies of a solve share: one clock, and the best verified point of each model."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from bmilang.compiler.evidence.base import LowerBound, Stationary
from bmilang.compiler.model import Model
from bmilang.compiler.rewrites.chain import Answer
from bmilang.driver.judging.verify import Verification, verify_answer
from bmilang.driver.options import Options
from bmilang.driver.running.monitor import OUT_OF_TIME, Monitor, cause_of
from bmilang.language.expressions.graph import Point
from bmilang.numerics.clock import OutOfTime, set_up_until

# The only two shares of the time that is left: for work that merely prepares a search, such as a
# bound or a first guess; and for a search that must leave something for what follows it.
PREPARING, LEADING = 0.3, 0.7
# Costs within this share are those of one optimum, so a test passed at either point is for both.
_SAME_COST = 1e-6
NOT_IMPROVED = "The search found nothing better than its start."

Strategy = Callable[[Model, Point, Options, "Budget"], Answer]
"""Searches from a start, which may lack variables. Most wrap another, and pass it easier models."""


@dataclass(frozen=True)
class Candidate:
    """An answer after the final check. None of its bounds is beaten by a point that was checked."""

    answer: Answer
    checked: Verification

    @property
    def point(self) -> Point:
        return self.answer.point

    @property
    def feasible(self) -> bool:
        return self.checked.feasible

    @property
    def cost(self) -> float:
        return self.checked.cost if self.feasible else math.inf

    @property
    def rank(self) -> tuple[int, float]:
        """Sorts the better first. A point that holds but means little ranks below the others."""
        if not self.feasible:
            return 2, self.checked.violation
        is_doubtful = bool(self.checked.warning or self.answer.warnings)
        return is_doubtful, -math.inf if self.answer.is_endless else self.cost

    def is_within(self, gap: float | None) -> bool:
        """Whether its cost is as near to a bound as `optimal` asks."""
        bounds = self.answer.of_kind(LowerBound)
        return any(bound.is_close(bound.value, self.cost, gap) for bound in bounds)

    def with_bounds_of(self, *others: Candidate) -> Candidate:
        """The others are of the same model. A bound that any of the points beats is void."""
        lowest = min(found.cost for found in (self, *others))
        bounds = (bound for other in others for bound in other.answer.of_kind(LowerBound))
        evidence = (
            item
            for item in dict.fromkeys((*self.answer.evidence, *bounds))
            if not (isinstance(item, LowerBound) and item.is_beaten_by(lowest))
        )
        return replace(self, answer=replace(self.answer, evidence=tuple(evidence)))


class Budget(Monitor):
    """`given` is the user's own start."""

    def __init__(self, options: Options, reported: Callable[[float], float]) -> None:
        deadline = time.time() + (options.time_limit or math.inf)
        super().__init__(deadline, options.callback, reported, options.verbose)
        self.given: Point = {}
        self._full_check, self._was_cut = options.full_check, False
        self._kept: dict[Model, Candidate] = {}

    @property
    def stopped_by(self) -> str | None:
        """The time limit counts if it cut any part short, even one that others made up for."""
        return self.stopped or (OUT_OF_TIME if self._was_cut else None)

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Within this block, the deadline is at this share of the time that is left."""
        whole, now = self.deadline, time.time()
        self.deadline = min(now + share * (whole - now), whole)
        try:
            yield
        finally:
            self._was_cut |= self.stopped == OUT_OF_TIME or time.time() > self.deadline
            self.deadline = whole
            self.stopped = None if self.stopped == OUT_OF_TIME else self.stopped

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """For work that yields no iterate. If it overruns, OutOfTime ends the whole `run`."""
        with set_up_until(self.deadline):
            yield

    def run(
        self, strategy: Strategy, model: Model, start: Point, options: Options, share: float = 1.0
    ) -> Candidate:
        """The best of what the strategy finds, what was found for this model before, and the start.

        Only `slack` gives up value on purpose, so its answer is not compared with those.
        """
        with self.share(share):
            try:
                answer = strategy(model, start, options, self)
            except (KeyboardInterrupt, OutOfTime) as stop:
                self.stopped = cause_of(stop)
                answer = Answer(model.completed(start), options.method)
        found = self.examined(model, answer)
        if options.slack and found.feasible:
            return found.with_bounds_of(self._kept.get(model, found))
        best = self.keep(model, found)
        # A start that has thrown an error or killed a worker is not tried again in this process.
        is_open = not (model.uncertain or self.failures) and model.is_given_by(start)
        if not (is_open and _may_improve(model, start, best)):
            return best
        own = best.answer.moved(start, stationarity=math.nan, warnings=(), notes=(NOT_IMPROVED,))
        found = self.examined(model, replace(own, duals={}, obstacle=""))
        return self.keep(model, found) if found.feasible else best

    def examined(self, model: Model, answer: Answer) -> Candidate:
        """After the final check, which the point that is kept has had already."""
        kept = self._kept.get(model)
        if kept is not None and kept.point is answer.point and not model.uncertain:
            return Candidate(answer, kept.checked)
        checked = verify_answer(model, answer, self._full_check)
        return Candidate(replace(answer, point=checked.point), checked)

    def keep(self, model: Model, found: Candidate) -> Candidate:
        """The better of this and the one that was kept, with the bounds of both."""
        best, other = sorted([found, self._kept.get(model, found)], key=lambda one: one.rank)
        is_same = other.feasible and abs(other.cost - best.cost) <= _SAME_COST * abs(other.cost)
        if is_same and other.answer.has_converged and not best.answer.is_stationary:
            own = (item for item in best.answer.evidence if not isinstance(item, Stationary))
            evidence = (*own, *other.answer.of_kind(Stationary))
            best = replace(best, answer=replace(other.answer, point=best.point, evidence=evidence))
        self._kept[model] = best.with_bounds_of(other)
        return self._kept[model]


def _may_improve(model: Model, start: Point, best: Candidate) -> bool:
    """A quick look, which spares most starts the final check."""
    cost = 0.0 if model.cost is None else model.cost._evaluate(start)
    is_lower = cost < best.cost and not best.answer.is_endless
    return is_lower and all(c._check(start).holds for c in model.constraints)
