"""Deciding when a race has gone on long enough.

Effort is counted in work: the seconds that a model of a modest machine would take. Unlike time
itself it is the same in every run, so a seed always gives the same answer.
"""

from __future__ import annotations

import numpy as np

from bmilang.compiler.program import Program
from bmilang.language.measures.poles import PoleMeasure
from bmilang.numerics.arrays import Vector

_STEP_COST = 1.2e-3
# Values closer than this count as the same optimum.
_SAME = 4e-3
_AGREEING_RUNS, _AGREEING_SHARE = 4, 0.3
# The best must stand for this much work, and for this share of the work that led to it.
_PATIENCE, _PATIENCE_SHARE = 0.4, 0.6
_MOST_WORK, _OVERTIME = 1.5, 0.3
_COSTLY = 1e-3


def evaluation_cost(program: Program, poles_only: bool = False) -> float:
    """The work of evaluating one more lane."""
    microseconds = 10.0 + sum(20 + block.operator.shape[0] ** 3 / 200 for block in program.blocks)
    for criterion in program.loops:
        n, (narrow, wide) = criterion.loop.states, sorted(criterion.loop.D11.shape)
        cost = 20 + 3 * n + 0.35 * n**2 + 0.003 * n**3
        if not poles_only:
            cost += (narrow > 1) * (12 * narrow + 0.05 * narrow * wide * (n + narrow))
            cost *= criterion.measure._slowness
        microseconds += cost
    return 1e-6 * microseconds


class Referee:
    """Ends a race once its runs agree, or once the best has stood for a good part of the race."""

    def __init__(self, program: Program, open_ended: bool) -> None:
        self.open_ended, self.cost = open_ended, evaluation_cost(program)
        # A costly problem gets more work, so that it still gets a fair number of steps.
        self.stretch = max(1.0, self.cost / _COSTLY, program.space.size / 30)
        # Poles meet at an optimum, and runs close in on it slowly.
        self.on_poles = all(isinstance(c.measure, PoleMeasure) for c in program.loops)
        self.stretch *= 3 if self.on_poles else 1
        self.finishers: list[float] = []
        self.record, self.record_work = np.inf, 0.0

    def work(self, steps: int, evaluations: int) -> float:
        return steps * _STEP_COST + evaluations * self.cost

    def is_over(
        self, work: float, best: float, scale: float, finished: Vector, is_running: bool
    ) -> bool:
        """`is_running` says whether the best point's own run is still gaining."""
        self.finishers += finished.tolist()
        if best < self.record - _SAME * scale or best > self.record:
            self.record, self.record_work = best, work
        most = _MOST_WORK * self.stretch
        if not self.open_ended:
            return work > 10 * most
        agreeing = sum(value <= best + _SAME * scale for value in self.finishers)
        settled = agreeing >= max(_AGREEING_RUNS, _AGREEING_SHARE * len(self.finishers))
        patience = max(_PATIENCE * self.stretch, _PATIENCE_SHARE * self.record_work)
        stale = work > self.record_work + patience
        return (
            work > most * (1 + _OVERTIME * is_running)
            or stale
            or (settled and not is_running and work > self.on_poles * _PATIENCE)
        )
