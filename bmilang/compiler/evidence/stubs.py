"""Stand-ins that trust their maker."""

import math
from dataclasses import dataclass

from bmilang.compiler.evidence.base import LowerBound


@dataclass(frozen=True, eq=False)
class DualPoint(LowerBound):
    claimed: float

    def check(self) -> float:
        return self.claimed


@dataclass(frozen=True, eq=False)
class Farkas(LowerBound):
    def check(self) -> float:
        return math.inf
