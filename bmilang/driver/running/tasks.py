"""One unit of search: a method run from one start, and then confirmed."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bmilang.compiler.program import Program
from bmilang.driver.running.monitor import Monitor, cause_of
from bmilang.driver.running.starts import RiccatiStarts, Starts
from bmilang.errors import BmilangError
from bmilang.numerics.arrays import Vector
from bmilang.numerics.clock import OutOfTime, set_up_until
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.methods.convex.certificates import only_point
from bmilang.solvers.methods.registry import METHODS
from bmilang.solvers.nonsmooth.stabilise import stabilise

Run = Generator[Iterate, None, Iterate | None]
"""Yields its iterates, and returns its result."""

_CONFIRMATIONS = 4


class Outcome(NamedTuple):
    """The best iterate of a task, and the error that cut it short, if one did."""

    best: Iterate | None
    error: Exception | None = None


@dataclass(frozen=True)
class Task:
    """It depends on its index alone, so its answer is the same in any process and any order."""

    starts: Starts
    index: int
    method: str
    settings: Settings

    @property
    def program(self) -> Program:
        return self.starts.program

    def __call__(self, monitor: Monitor) -> Outcome:
        self.program.forget()
        monitor.start = self.index
        seen: list[Iterate] = []
        try:
            with np.errstate(all="ignore"), set_up_until(monitor.deadline):
                best = _follow(self.run(), monitor, seen)
            return Outcome(best or self._salvage(seen))
        except (KeyboardInterrupt, OutOfTime) as stop:
            monitor.stopped = cause_of(stop)
            return Outcome(self._salvage(seen))
        except BmilangError:
            raise
        except Exception as error:
            return Outcome(seen[0] if seen else None, error)

    def _salvage(self, seen: list[Iterate]) -> Iterate | None:
        with np.errstate(all="ignore"):
            return confirm(self.program, seen[0]) if seen else None

    def run(self) -> Run:
        method = METHODS[self.method]
        settings = replace(
            self.settings, seed=int(self.starts.generator(self.index, 1).integers(2**31))
        )
        if isinstance(self.starts, RiccatiStarts):
            settings = replace(settings, refit=self.starts)
        x = self.starts(self.index)
        if not len(x):
            yield (only := confirm(self.program, evaluate(self.program, x)))
            return only_point(self.program, only, settings.tol) if self.method == "convex" else only
        if not (method.smooth or method.stabilises):
            X, excess = yield from stabilise(self.program, x[None], steps=150)
            if not excess[0] <= 0:
                return None
            x = X[0]
        if method.smooth:
            return (yield from best_of(method.solver(self.program, x, settings)))
        best = yield from confirmed(
            self.program, x, lambda start: method.solver(self.program, start, settings)
        )
        return best or evaluate(self.program, x)


def _follow(run: Run, monitor: Monitor, seen: list[Iterate]) -> Iterate | None:
    """Show each iterate to the monitor, keeping the best in `seen`; None if it is cut short."""
    while True:
        try:
            iterate = next(run)
        except StopIteration as finished:
            return finished.value
        if not seen or iterate.rank <= seen[0].rank:
            seen[:] = [iterate]
        monitor.see(iterate)
        if monitor.should_stop():
            return None


def best_of(iterates: Iterator[Iterate]) -> Run:
    """Pass the iterates on. The result is the one that has converged, or else the best."""
    best = None
    for iterate in iterates:
        yield iterate
        if best is None or iterate.has_converged or iterate.rank <= best.rank:
            best = iterate
    return best


def confirm(program: Program, iterate: Iterate) -> Iterate:
    """Replace quick values by confirmed ones."""
    if not program.loops or iterate.phase == "stabilise":
        return iterate
    x = program.space.clip(iterate.x)
    value = 0.0 if program.objective is None else program.objective.confirm(x)
    violation = max([program.violation(x), *(c.confirm(x) for c in program.constraints)])
    return replace(iterate, x=x, value=value, violation=violation)


def confirmed(program: Program, x: Vector, solver: Callable[[Vector], Iterator[Iterate]]) -> Run:
    """Run a solver, and again for as long as the Hamiltonian test finds a peak that it missed."""
    best = None
    for _ in range(_CONFIRMATIONS):
        quick = yield from best_of(solver(x))
        if quick is None:
            break
        exact = confirm(program, quick)
        if best is None or exact.rank < best.rank:
            best = exact
        agrees = exact.value <= quick.value + 1e-6 * abs(quick.value)
        if (agrees and exact.violation <= max(quick.violation, 0.0) + 1e-9) or math.isinf(
            exact.value
        ):
            break
        x = exact.x
    return best
