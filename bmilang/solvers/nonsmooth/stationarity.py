"""The stopping test: does the tangent program still offer a descent direction?

Section 6 of Apkarian and Noll, "Controller design via nonsmooth multidirectional search". The
measure is the decrease on offer, relative to the objective, for a step measured relative to x, or
by the change that it makes to the closed loop where there is one.
"""

from typing import NamedTuple

import numpy as np

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Vector
from bmilang.numerics.tangent.program import solve_tangent
from bmilang.solvers.long_slopes import lowest_along
from bmilang.solvers.nonsmooth.chart import Chart
from bmilang.solvers.nonsmooth.merit import ProgressFunction, choose_merit
from bmilang.solvers.nonsmooth.natural_metric import natural_roots

# A test passes within this factor of the tolerance at which the methods stop.
LENIENCY = 10.0
# So many entries of x are followed one by one: those along which the slope is gentlest.
_MOST_FOLLOWED = 30


class Test(NamedTuple):
    """`measure` is zero exactly at a Clarke stationary point. `step` descends on `merit`."""

    measure: float
    step: Vector
    merit: ProgressFunction


def multiplicity_for(size: int, asked: int | None = None) -> int:
    """The largest block of a local model: tangent programs grow with its sixth power."""
    return asked or (12 if size <= 5000 else 8)


def examine_point(program: Program, x: Vector, enriched: bool = False) -> Test:
    merit = choose_merit(program, None)
    lengths = np.maximum(abs(x), 1.0)
    roots = natural_roots(program.criteria, x[None], Chart(program).reach(x))
    # A constraint with a small weight would hold every step back, and so fake a critical point.
    for _ in range(6):
        model = merit.centre(x, multiplicity_for(len(x)), enriched)
        if model is None:
            return Test(np.inf, np.zeros(len(x)), merit)
        level = model.value
        relative = model.with_rows(
            model.rows * lengths if roots is None else model.rows @ roots[0]
        ).mapped(1 / merit.size())
        tangent = solve_tangent(relative, gap=0.05)
        if tangent.bound > 1e-2 or not merit.learn(model, tangent.weights, boldness=100.0):
            break
    step = lengths * tangent.step if roots is None else roots[0] @ tangent.step
    # On a long gentle slope, as with a very large gain, the derivative says little: go and look.
    line = merit.criterion.along(x, step / (np.linalg.norm(tangent.step) or 1.0))
    gain = (level - min(line(t) for t in (0.01, 0.1, 0.9))) / merit.size()
    if roots is None and merit.phase == "optimise":
        gain = max(gain, _long_fall(program, x, step) / (merit.unit * merit.size()))
    return Test(max(tangent.bound, gain / 100, 0.0), step, merit)


def _long_fall(program: Program, x: Vector, step: Vector) -> float:
    """Without a loop to measure steps by, their natural length may be far above that of x."""

    def cost_at(y: Vector) -> float:
        assert program.objective is not None
        is_feasible = (program.space.clip(y) == y).all() and program.violation(y) <= 0
        return program.objective.value(y) if is_feasible else np.inf

    gentlest = np.argsort(np.where(step != 0, abs(step), np.inf))[:_MOST_FOLLOWED]
    entries = step * (gentlest[:, None] == np.arange(len(x)))
    return lowest_along(cost_at, x, [step, *entries])[1]
