"""Running a branch and bound: rounds of batches, here or on the workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmilang.compiler.evidence.base import beats
from bmilang.driver.running.monitor import INTERRUPTED, Monitor
from bmilang.driver.running.workers import run_tasks, workers_after
from bmilang.numerics.arrays import Vector
from bmilang.numerics.clock import OutOfTime, set_up_until
from bmilang.solvers.branching.tree import Bounded, Bounder, Boxes, Tree

# A round has up to this many batches, however many workers there are, so that a seed fixes it.
_BATCHES = 8
# The search aims this far inside the gap, since the final check may move the value a little.
_INSIDE = 0.98
# With this many boxes that cannot be cut any further, the rest would be like them.
_MOST_STUCK = 10_000
# Up to this many floors from zero, the floor is more than a gap of 1%.
_NEAR_FLOOR = 100


@dataclass
class Incumbent:
    """The best point so far. `improve` looks for a better one from a candidate, and gives its cost.

    The search is over when the bound is within `gap` of the cost, or near zero within `floor`.
    """

    cost: float
    improve: Callable[[Vector, float], float]
    gap: float
    floor: float = 0.0
    # A cost that will do, whatever the bound.
    enough: float = -math.inf

    @property
    def cutoff(self) -> float:
        if not math.isfinite(self.cost):
            return self.cost
        return self.cost - _INSIDE * max(self.gap * abs(self.cost), self.floor_at(self.cost))

    def floor_at(self, cost: float) -> float:
        return self.floor if abs(cost) <= _NEAR_FLOOR * self.floor else 0.0


@dataclass(frozen=True)
class _Batch:
    bounder: Bounder
    boxes: Boxes
    cutoff: float

    def __call__(self, monitor: Monitor) -> Bounded | None:
        with np.errstate(all="ignore"), suppress(OutOfTime), set_up_until(monitor.deadline):
            return self.bounder(self.boxes, self.cutoff)
        return None


def branch_and_bound(
    bounder: Bounder,
    first: Boxes,
    incumbent: Incumbent,
    workers: Any,
    monitor: Monitor,
    report: Callable[[Tree], None],
    most_boxes: float = math.inf,
) -> Tree:
    """Until no box is open, or the monitor stops it. The tree's bound holds at any moment.

    If a point turns up that beats it, a box was wrong, and the bound is -inf for good.
    """
    tree, began = Tree(first, first), monitor.seconds
    try:
        while len(tree.open.low) and incumbent.cost > incumbent.enough:
            if monitor.should_stop() or tree.stuck > _MOST_STUCK or tree.visited > most_boxes:
                break
            chosen = tree.choose(_BATCHES * bounder.batch // 2)
            shares = np.array_split(chosen, math.ceil(2 * len(chosen) / bounder.batch))
            parts = [tree.open.taken(own).halved() if tree.visited else first for own in shares]
            batches = [_Batch(bounder, part, incumbent.cutoff) for part in parts]
            now = workers_after(monitor.seconds - began, workers, monitor)
            with closing(run_tasks(batches, now, monitor, len(batches))) as deliveries:  # type: ignore[type-var]
                found = {k: done.answer for k, done in enumerate(deliveries) if done.answer}
            if not found:
                break
            best = min(found.values(), key=lambda bounded: bounded.estimate)
            done = np.concatenate([shares[k] for k in found])
            tree.replace(done, [bounded.boxes for bounded in found.values()], incumbent.cutoff)
            if best.candidate is not None and best.estimate < incumbent.cost:
                proved = min(tree.bound, incumbent.cutoff)
                incumbent.cost = incumbent.improve(best.candidate, best.estimate)
                if beats(incumbent.cost, proved, incumbent.floor):
                    tree.closed = -math.inf
                    break
                tree.replace(done[:0], [tree.open.taken(done[:0])], incumbent.cutoff)
            report(tree)
    except KeyboardInterrupt:
        monitor.stopped = INTERRUPTED
    return tree
