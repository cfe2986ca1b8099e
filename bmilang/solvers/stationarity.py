"""The stopping test of Apkarian and Noll, "Controller design via nonsmooth multidirectional search".

Section 6 there asks whether the tangent program still offers a descent direction. The measure here
is the decrease that it offers, relative to the objective, for a step measured relative to x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Vector
from bmilang.numerics.tangent import solve_tangent
from bmilang.solvers.merit import ProgressFunction, choose_merit

# A test passes within this factor of the tolerance at which the methods stop.
LENIENCY = 10.0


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
    model = merit.centre(x, multiplicity_for(len(x)), enriched)
    if model is None:
        return Test(np.inf, np.zeros(len(x)), merit)
    lengths, unit = np.maximum(abs(x), 1.0), merit.size()
    tangent = solve_tangent(model.with_rows(model.rows * lengths).mapped(1 / unit), gap=0.05)
    return Test(max(tangent.bound, 0.0), lengths * tangent.step, merit)
