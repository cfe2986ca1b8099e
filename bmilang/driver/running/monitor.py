"""Time limits, callbacks, history and Ctrl-C, written once for every method."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bmilang.driver.results.evaluation import look_up
from bmilang.language.expressions.graph import Point
from bmilang.numerics.arrays import Vector
from bmilang.solvers.iterate import Iterate

OUT_OF_TIME, INTERRUPTED, BY_CALLBACK = "time_limit", "interrupt", "callback"
STOPS = {OUT_OF_TIME: "the time limit", INTERRUPTED: "an interrupt", BY_CALLBACK: "the callback"}


def cause_of(stop: BaseException) -> str:
    return INTERRUPTED if isinstance(stop, KeyboardInterrupt) else OUT_OF_TIME


def stop_sentence(cause: str) -> str:
    return f"The search was stopped by {STOPS[cause]}; this is its best point."


def relative_gap(value: float, bound: float) -> float:
    return abs(value - bound) / (max(abs(value), abs(bound)) or 1.0)


def gap_text(best: float, bound: float | None) -> str:
    if bound is None:
        return ""
    gap = relative_gap(best, bound)
    return f"bound {bound:.7g}" + (f"  gap {100 * gap:.3g}%" if math.isfinite(gap) else "")


@dataclass(frozen=True)
class Record:
    """One iterate in `Result.history`. Its value is the search's own, not yet confirmed.

    `bound` is what a global search has proved so far, and otherwise None.

    Examples
    --------
    >>> bl.synthesize(bl.plants.mass_spring(1), starts=1).history[-1].violation <= 0
    True
    """

    iteration: int
    seconds: float
    start: int
    phase: str
    value: float
    violation: float
    bound: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Progress(Record):
    """What a callback sees: a `Record`, the best feasible value so far, and ``progress[K]``.

    The callback stops the solve by returning True or raising StopIteration.

    Examples
    --------
    >>> bl.synthesize(bl.plants.mass_spring(1), callback=lambda now: now.best < 10).stopped_by
    'callback'
    """

    best: float
    _locate: Callable[[], Point] = field(repr=False, compare=False)

    @cached_property
    def _point(self) -> Point:
        return self._locate()

    def __getitem__(self, item: Any) -> Any:
        """The value of a variable, a name, an expression or a measure at this iterate."""
        return look_up(item, self._point)


class Monitor:
    """Sees each iterate. Once `stopped` names a cause, searches wind up with their best point."""

    def __init__(
        self,
        deadline: float = math.inf,
        callback: Callable[[Progress], Any] | None = None,
        reported: Callable[[float], float] = float,
        verbose: bool = False,
        stop_file: str | None = None,
    ) -> None:
        self.began, self.deadline = time.time(), deadline
        self.callback, self.reported, self.verbose = callback, reported, verbose
        self.stop_file = stop_file
        self.stopped: str | None = None
        self._aside = ""
        self.start = 0
        self.history: list[Record] = []
        self.failures: list[str] = []
        self.callback_error: Exception | None = None
        self._best = math.inf
        self._bound: float | None = None
        self._lifts: list[Callable[[Any], Any]] = []
        self._costs: list[Callable[[float], float]] = []
        self._last_shown = -math.inf

    @property
    def seconds(self) -> float:
        return time.time() - self.began

    @property
    def is_cancelled(self) -> bool:
        """Whether the user wants no more work at all; a time limit still allows the last tests."""
        return self.stopped in (INTERRUPTED, BY_CALLBACK)

    def should_stop(self) -> bool:
        if not self.stopped and time.time() > self.deadline:
            self.stopped = OUT_OF_TIME
        if not self.stopped and self.stop_file and os.path.exists(self.stop_file):
            self.stopped = INTERRUPTED
        return bool(self.stopped)

    @contextmanager
    def aside(self, phase: str) -> Iterator[None]:
        """A search whose costs are not the user's objective. It shows as one phase."""
        outer, self._aside = self._aside, phase
        try:
            yield
        finally:
            self._aside = outer

    @contextmanager
    def lifting(
        self, lift: Callable[[Any], Any], cost: Callable[[float], float] = float
    ) -> Iterator[None]:
        """Within this block, these are the first step from an iterate to the user's own terms."""
        self._lifts.append(lift)
        self._costs.append(cost)
        try:
            yield
        finally:
            self._lifts.pop()
            self._costs.pop()

    def see(self, iterate: Iterate) -> None:
        self.note(iterate.phase, iterate.value, iterate.violation)
        self.announce(iterate.x)

    def note(self, phase: str, cost: float, violation: float, bound: float | None = None) -> None:
        for original in reversed(self._costs):
            cost = original(cost)
        if bound is not None and not self._aside:
            self._bound = self.reported(bound)
        if self._aside:
            phase, cost = self._aside, self._best
        if violation <= 0:
            self._best = min(self._best, cost)
        entry = (self.seconds, self.start, phase, self.reported(cost), max(violation, 0.0))
        self.history.append(Record(len(self.history), *entry, bound=self._bound))

    def announce(self, x: Vector) -> None:
        """Show the latest record, which belongs to x."""
        record, best = self.history[-1], self.reported(self._best)
        if self.verbose and record.seconds > self._last_shown + 0.5:
            self._last_shown = record.seconds
            line = f"{record.seconds:7.2f} s  start {record.start:<4} {record.phase:<12}"
            rest = gap_text(best, record.bound) or f"violation {record.violation:.2g}"
            print(f"{line} best {best:<14.8g} {rest}", file=sys.stderr)
        if self.callback is None or self.stopped:
            return
        lifts = self._lifts[::-1]

        def locate() -> Point:
            point: Any = x
            for lift in lifts:
                point = lift(point)
            return point

        try:
            wants_stop = self.callback(Progress(**vars(record), best=best, _locate=locate))
        except StopIteration:
            wants_stop = True
        except Exception as error:
            # It is the user's own bug, and is raised once the search has wound up.
            self.callback_error, wants_stop = error, True
        if wants_stop:
            self.stopped = BY_CALLBACK
