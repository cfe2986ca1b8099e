"""Nonsmooth BFGS with a weak Wolfe line search, on an exact penalty function."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator

import numpy as np

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.iterate import Iterate, Settings, evaluate
from bmilang.solvers.penalised import Boxed, Penalised, objective_floor, violation_of
from bmilang.solvers.swarm import Swarm
from bmilang.solvers.variable_metric import Stall

_PENALTY_RAISES = 5


def bfgs(program: Program, x: Vector, settings: Settings) -> Iterator[Iterate]:
    iterations = settings.max_iterations or 1500
    x = (yield from seek_feasibility(program, x[None], 3 * iterations))[0][0]
    if program.objective is None:
        return
    oracle = Penalised(program, objective_floor(program, x))
    for _ in range(_PENALTY_RAISES):
        swarm, stall = (
            Swarm(oracle, x[None], criteria=program.criteria),
            Stall(settings.tol, steps=20 + 2 * len(x)),
        )
        while swarm.active[0] and swarm.iterations[0] < iterations:
            count, before = swarm.iterations[0], swarm.f[0]
            swarm.step()
            if swarm.iterations[0] > count:
                yield lane_iterate(program, swarm, 0)
                if stall.after((before - swarm.f[0]) / (abs(before) or 1.0)):
                    break
        last = lane_iterate(program, swarm, 0)
        yield last
        if last.violation <= 0:
            return
        x, oracle.penalty = last.x, 10 * oracle.penalty


def lane_iterate(program: Program, swarm: Swarm, lane: int) -> Iterate:
    if program.constraints or program.equalities or program.box is not None:
        return evaluate(program, swarm.best_x[lane])
    return Iterate(swarm.best_x[lane].copy(), float(swarm.best_f[lane]))


def seek_feasibility(
    program: Program, X: Array, steps: int, enough: int = 1
) -> Generator[Iterate, None, tuple[Array, Vector]]:
    """Lower the violation of each row of X; return the rows and their violations."""
    violation = violation_of(program)
    if violation is None:
        yield evaluate(program, X[0])
        return X, np.full(len(X), -np.inf)
    swarm = Swarm(Boxed(program, violation), X, -1e-12, [violation])
    for _ in itertools.chain([0], swarm.run(steps, enough)):
        yield evaluate(program, swarm.best_x[swarm.best_f.argmin()], "feasibility")
    return program.space.clip(swarm.best_x), swarm.best_f
