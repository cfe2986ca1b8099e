"""The bound on a cost that comes from controllers of any order."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from bmilang.compiler.evidence.base import LowerBound
from bmilang.compiler.recognition.controller import ControlledPlant
from bmilang.driver.running.budget import PREPARING, Budget
from bmilang.language.measures.base import LargestEntry, Maximum, Measure, Sum, Weighted
from bmilang.language.measures.h2 import H2Norm
from bmilang.language.measures.hinf import HinfNorm
from bmilang.language.measures.loop import LoopMeasure
from bmilang.numerics.synthesis.any_order import AnyOrder, Witness
from bmilang.numerics.systems.gain_scales import typical_gain
from bmilang.numerics.systems.open_loop import OpenLoop

# Riccati equations cost less than a search up to so many states of the plant: for a static gain,
# whose search is on a projection from there on, and for a controller with states.
_MOST_STATES, MOST_DESIGNED_STATES = 48, 150
# As a share of the open loop's gain.
_VANISHED = 1e-6


@dataclass(frozen=True, eq=False)
class FullOrderBound(LowerBound):
    """`norms` has, for some norms in the cost, the plant and a witness for any controller."""

    cost: Measure
    norms: Mapping[Measure, tuple[OpenLoop, Witness | None]]

    @classmethod
    def of(cls, cost: Measure, budget: Budget) -> FullOrderBound:
        norms = {}
        with budget.share(PREPARING):
            for norm in filter(_has_bound, dict.fromkeys(cost._leaves())):
                if found := controlled_plant(norm):
                    best = AnyOrder.of(found.plant, isinstance(norm, H2Norm))
                    norms[norm] = best.plant, best.witness(budget.deadline)
        return cls(cost, norms)

    def check(self) -> float:
        norms = {norm: found.check(plant) for norm, (plant, found) in self.norms.items() if found}
        has_level = isinstance(self.cost, Maximum) and any(map(_is_constant, self.cost._parts))
        return _combined(self.cost, norms) if has_level or any(norms.values()) else -math.inf

    @property
    def scope(self) -> str:
        return "of any order"


def vanishing_cost(cost: Measure | None) -> float:
    """An H∞ norm this small is not worth more states or more search; -inf for any other cost."""
    found = controlled_plant(cost) if isinstance(cost, HinfNorm) else None
    return -math.inf if found is None else _VANISHED * typical_gain(found.plant.conditioned())


def controlled_plant(measure: Measure) -> ControlledPlant | None:
    """None unless the measure is of a loop that is small enough for Riccati equations."""
    if not isinstance(measure, LoopMeasure):
        return None
    idle = int(measure._form[0].idle.sum())
    is_small = measure.system.nstates - idle <= (MOST_DESIGNED_STATES if idle else _MOST_STATES)
    return ControlledPlant.of(measure._whole) if is_small else None


def _has_bound(measure: Measure) -> bool:
    return isinstance(measure, H2Norm) or (isinstance(measure, HinfNorm) and measure.band is None)


def _is_constant(measure: Measure) -> bool:
    return isinstance(measure, LargestEntry) and not measure.variables()


def _combined(measure: Measure, norms: dict[Measure, float]) -> float:
    parts = [_combined(part, norms) for part in measure._parts]
    match measure:
        case Maximum():
            return max(parts)
        case Sum():
            return sum(parts)
        case Weighted():
            base = parts[0] if measure.exponent == 1 else max(parts[0], 0.0)
            return measure.weight * base**measure.exponent
    if _is_constant(measure):
        return measure._evaluate({})
    return norms.get(measure, 0.0) if measure._is_nonnegative else -math.inf
