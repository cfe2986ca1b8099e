"""Large loops: search on stand-ins, check on the full loops, enrich, and repeat."""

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
    errors, failures = [np.inf], 0
    try:
        for round_ in range(_MOST_ROUNDS):
            program, size = stand_ins.apply(), stand_ins.size
            misled = sum(error > _MISLEADING for error in errors)
            is_global = errors[-1] > _MISLEADING and (
                misled <= _MOST_GLOBAL_ROUNDS or best_rank[0] > 0
            )
            starts = Starts(program, given if best_rank[0] else best.point, options.seed + round_)
            found = search(starts, options if is_global else replace(options, starts=1))
            answer = Answer.of(program, found, method)
            errors.append(stand_ins.enrich(program, program.space.pack(answer.point)))
            agrees, (violation, cost) = (
                errors[-1] <= 10 * options.tolerance,
                rank(model, answer.point),
            )
            if (
                violation,
                cost - agrees * 1e-4 * abs(cost) if cost < np.inf else cost,
            ) <= best_rank:
                best, best_rank = (
                    replace(answer, verdict=answer.verdict if agrees else None),
                    (violation, cost),
                )
            failures += found.rank[0] > 0
            if agrees or (model.cost is None and not best_rank[0]) or monitor.should_stop():
                break
            hopeless = stand_ins.size == size or failures > 2
            if (
                hopeless or sum(_MISLEADING < error < np.inf for error in errors) > 2
            ) and stand_ins.give_up():
                errors = [np.inf]
            elif hopeless:
                break
    except KeyboardInterrupt:
        monitor.stopped = INTERRUPTED
    return best
