"""The default search: a population of BFGS runs, culled and refilled as they go."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.bfgs import lane_iterate, seek_feasibility
from bmilang.solvers.iterate import Iterate
from bmilang.solvers.penalised import Penalised, objective_floor
from bmilang.solvers.stabilise import stabilise
from bmilang.solvers.swarm import Swarm


def race(program: Program, X: Array, rng: np.random.Generator, explore: bool) -> Iterator[Iterate]:
    X, excess = yield from stabilise(program, X, 200, enough=(len(X) + 1) // 2)
    if excess.min() > 0:
        return
    X, violation = yield from seek_feasibility(
        program, X[excess <= 0], 200, enough=(len(X) + 3) // 4
    )
    if program.objective is None:
        return
    swarm = Swarm(Penalised(program, objective_floor(program, X[0])), X)
    for step in range(1, 600):
        if not swarm.active.any():
            break
        swarm.step()
        if step in (30, 60, 120, 240):
            keep = {30: 12, 60: 8, 120: 4, 240: 2}[step]
            swarm.active[np.argsort(swarm.best_f)[keep:]] = False
        if step % 10 == 0:
            yield lane_iterate(program, swarm, int(swarm.best_f.argmin()))
    yield lane_iterate(program, swarm, int(swarm.best_f.argmin()))
