"""Solving a model with large loops: search on stand-ins, check on the full loops, enrich, repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bmilang.compiler.stand_ins import StandIns
from bmilang.driver.answer import Answer, rank
from bmilang.driver.monitor import INTERRUPTED, Monitor
from bmilang.driver.options import Options
from bmilang.driver.starts import Starts
from bmilang.language.graph import Point
from bmilang.solvers.iterate import Iterate

Search = Callable[[Starts, Options], Iterate]

_MOST_ROUNDS = 25
_MOST_GLOBAL_ROUNDS = 4
# A stand-in that was this wrong may have sent the search to the wrong region altogether.
_MISLEADING = 0.1


def search_on_stand_ins(
    stand_ins: StandIns,
    given: Point,
    search: Search,
    method: str,
    options: Options,
    monitor: Monitor,
) -> Answer:
    model = stand_ins.model
    best, best_rank = Answer(model.completed(given), method), (np.inf, np.inf)
    error, global_rounds, failures = np.inf, 0, 0
    try:
        for round_ in range(_MOST_ROUNDS):
            program, size = stand_ins.apply(), stand_ins.size
            is_global = error > _MISLEADING and (
                global_rounds < _MOST_GLOBAL_ROUNDS or best_rank[0] > 0
            )
            global_rounds += is_global
            start = best.point if best_rank[0] == 0 else given
            found = search(
                Starts(program, start, options.seed + round_),
                options if is_global else replace(options, starts=1),
            )
            answer = Answer.of(program, found, method)
            error = stand_ins.enrich(program, program.space.pack(answer.point))
            agrees = error <= 10 * options.tolerance
            answer_rank = rank(model, answer.point)
            if answer_rank <= best_rank or (
                agrees and answer_rank <= (0, best_rank[1] + 1e-4 * abs(best_rank[1]))
            ):
                best, best_rank = answer if agrees else replace(answer, verdict=None), answer_rank
            failures += found.rank[0] > 0
            answered = model.cost is None and best_rank[0] == 0
            if (
                agrees
                or answered
                or stand_ins.size == size
                or failures > 2
                or monitor.should_stop()
            ):
                break
    except KeyboardInterrupt:
        monitor.stopped = INTERRUPTED
    return best
