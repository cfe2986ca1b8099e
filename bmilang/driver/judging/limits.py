"""A cost that a design must reach to be an answer at all: a target, or the edge of stability."""

import math
from dataclasses import dataclass

from bmilang.compiler.evidence.base import ROUNDING, LowerBound
from bmilang.driver.judging.verify import Verification
from bmilang.language.constraints import Constraint
from bmilang.language.systems.statespace import StateSpace


@dataclass(frozen=True)
class Limit:
    level: float

    def is_met(self, checked: Verification) -> bool:
        return checked.cost <= self.level

    def is_proved(self, checked: Verification) -> bool:
        """False where the proved ceiling of an uncertain cost leaves room to miss it."""
        return not self.level < checked.ceiling < math.inf

    def is_ruled_out(self, bound: LowerBound) -> bool:
        return bound.value > self.level + ROUNDING * abs(self.level)


@dataclass(frozen=True)
class Target(Limit):
    pass


@dataclass(frozen=True)
class Stability(Limit):
    """The cost is the worst abscissa or radius of some loops, of which `loop` is the first.

    Without uncertainty the `conditions` decide, since each loop has its own margin for rounding.
    """

    loop: StateSpace
    decay: float | None
    conditions: tuple[Constraint, ...]

    def is_met(self, checked: Verification) -> bool:
        if checked.robustness is not None:
            return checked.cost < self.level
        return all(condition._check(checked.point).holds for condition in self.conditions)

    def is_ruled_out(self, bound: LowerBound) -> bool:
        return bound.value >= self.level
