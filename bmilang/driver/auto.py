"""What ``auto`` does with measures: race many starts, then polish the winner."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bmilang.driver.monitor import Monitor
from bmilang.driver.options import Options
from bmilang.driver.search import gather, judged
from bmilang.driver.starts import Starts
from bmilang.driver.tasks import Run, Task, best_of, confirmed
from bmilang.solvers.bundle import bundle
from bmilang.solvers.iterate import Iterate
from bmilang.solvers.race import race

_LANES = 24


@dataclass(frozen=True)
class Race(Task):
    """The starts from `index` on, `count` of them, in lockstep."""

    count: int = _LANES

    def run(self) -> Run:
        program = self.program
        if not program.space.size:
            return (yield from super().run())
        X = np.array([self.starts(self.index + k) for k in range(self.count)])
        winner = yield from best_of(
            race(program, X, self.starts.generator(self.index, 2), self.count > 1)
        )
        if winner is None or winner.phase == "stabilise":
            return winner
        settings = replace(self.settings, max_iterations=60)
        return (yield from confirmed(program, winner.x, lambda x: bundle(program, x, settings)))


def search_automatically(starts: Starts, options: Options, monitor: Monitor) -> Iterate:
    total = options.starts or _LANES
    settings = options.settings(monitor.deadline)
    firsts = range(0, total, _LANES)
    races = (Race(starts, first, "bfgs", settings, min(_LANES, total - first)) for first in firsts)
    best = gather(races, len(firsts), lambda results: False, starts, options, monitor)
    return judged(starts, best, options, monitor)
