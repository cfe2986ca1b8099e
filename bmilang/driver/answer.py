"""A point in the user's variables, before the final check."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bmilang.compiler.model import Model
from bmilang.compiler.program import Program
from bmilang.language.graph import Point
from bmilang.solvers.iterate import Iterate, Verdict


@dataclass(frozen=True)
class Answer:
    """A point, with what its solver claims about it. The final check has the last word."""

    point: Point
    method: str
    verdict: Verdict | None = None
    stationarity: float = math.nan
    duals: Mapping[int, Any] = field(default_factory=dict)
    eliminated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, program: Program, best: Iterate, method: str) -> Answer:
        notes = (best.note,) if best.note else ()
        point = program.space.point(best.x)
        return cls(point, method, best.verdict, best.stationarity, best.duals, notes=notes)


def rank(model: Model, point: Point) -> tuple[float, float]:
    """The true violation, which is 0 at a feasible point, and the true cost."""
    cost = 0.0 if model.cost is None else model.cost._evaluate(point)
    if not cost < math.inf:
        return math.inf, math.inf
    checks = (constraint._check(point) for constraint in model.constraints)
    return max([0.0, *(max(check.excess, 1e-300) for check in checks if not check.holds)]), cost
