"""A program as one unconstrained function, for methods that use a single subgradient or none."""

from __future__ import annotations

import numpy as np

from bmilang.compiler.criteria.base import Criterion
from bmilang.compiler.criteria.combined import highest
from bmilang.compiler.program import Program
from bmilang.numerics.arrays import Array, Vector
from bmilang.solvers.merit import all_constraints


class Boxed:
    """A criterion at the nearest point within the bounds, plus a charge for being outside."""

    def __init__(self, program: Program, criterion: Criterion) -> None:
        self.criterion = criterion
        self.bounds = None if program.box is None else program.space.bounds

    def _inside(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        return self.criterion.batch(X, lanes)

    def __call__(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        if self.bounds is None:
            return self._inside(X, lanes)
        clipped = np.clip(X, *self.bounds)
        f, g = self._inside(clipped, lanes)
        side, distance = np.sign(X - clipped), abs(X - clipped).sum(axis=1)
        growth = 1 + np.sign(f) * distance
        return f + abs(f) * distance, np.where(side, abs(f)[:, None] * side, growth[:, None] * g)


class Penalised(Boxed):
    """f + penalty · (|f| + floor) · max(0, violation): exact, once the penalty is large enough."""

    def __init__(self, program: Program, floor: float) -> None:
        assert program.objective is not None
        super().__init__(program, program.objective)
        self.violation = violation_of(program)
        self.penalty, self.floor = 5.0, floor
        # Aiming just inside makes the limit feasible, although it is approached from outside.
        self.inset = 0.0 if program.equalities else 1e-8

    def _inside(self, X: Array, lanes: Array) -> tuple[Vector, Array]:
        f, g = self.criterion.batch(X, lanes)
        if self.violation is None:
            return f, g
        c, slopes = self.violation.batch(X, lanes)
        excess = self.penalty * np.maximum(c + self.inset, 0.0)
        price = self.penalty * (abs(f) + self.floor) * (excess > 0)
        gradients = (1 + np.sign(f) * excess)[:, None] * g + price[:, None] * slopes
        return f + (abs(f) + self.floor) * excess, gradients


def violation_of(program: Program) -> Criterion | None:
    """The worst constraint, bounds apart."""
    constraints = [c for c in all_constraints(program) if c is not program.box]
    return highest(constraints) if constraints else None


def objective_floor(program: Program, x: Vector) -> float:
    """A typical size of an objective that may pass through zero; none is needed for a norm."""
    cost = program.model.cost
    if program.objective is None or cost is None or cost._is_nonnegative:
        return 0.0
    value = abs(program.objective.value(x))
    return value if 0 < value < np.inf else 1.0
