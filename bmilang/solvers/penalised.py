"""A program as one unconstrained function, for methods that use a single subgradient or none."""

from __future__ import annotations

import numpy as np

from bmilang.compiler.criteria.base import Criterion
from bmilang.compiler.criteria.combined import highest
from bmilang.compiler.criteria.loop import LoopCriterion
from bmilang.compiler.program import Program
from bmilang.language.measures.hinf import HinfNorm
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.gain_scales import typical_gain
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
    """The size below which changes of the objective are judged absolutely, not relatively."""
    cost, objective = program.model.cost, program.objective
    if cost is None or objective is None:
        return 0.0
    if isinstance(objective, LoopCriterion) and isinstance(cost, HinfNorm):
        return 1e-4 * typical_gain(objective.loop)
    size = 0.0 if cost._is_nonnegative else abs(objective.value(x)) or 1.0
    return min(size, 1.0) if size < np.inf else 1.0
