"""The bound on a cost that comes from controllers of any order."""

import math
import time

from bmilang.compiler.recognition.controller import ControlledPlant
from bmilang.language.measures.base import LargestEntry, Maximum, Measure, Sum, Weighted
from bmilang.language.measures.h2 import H2Norm
from bmilang.language.measures.hinf import HinfNorm
from bmilang.language.measures.loop import LoopMeasure
from bmilang.numerics.synthesis.any_order import AnyOrder
from bmilang.numerics.systems.gain_scales import typical_gain

# Riccati equations cost less than a search up to so many states of the plant: for a static gain,
# whose search is on a projection from there on, and for a controller with states.
_MOST_STATES, MOST_DESIGNED_STATES = 48, 150
_SHARE_OF_TIME = 0.3
# As a share of the open loop's gain.
_VANISHED = 1e-6


def measure_bound(measure: Measure, deadline: float) -> float:
    """No controller has a lower value. Without a norm that has a bound, it is -inf."""
    now = time.time()
    deadline = now + _SHARE_OF_TIME * (deadline - now)
    norms = {id(m): _norm_bound(m, deadline) for m in measure._leaves()}
    has_level = isinstance(measure, Maximum) and any(map(_is_constant, measure._parts))
    return _combined(measure, norms) if has_level or any(norms.values()) else -math.inf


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


def _norm_bound(measure: Measure, deadline: float) -> float:
    is_h2 = isinstance(measure, H2Norm)
    if not (is_h2 or (isinstance(measure, HinfNorm) and measure.band is None)):
        return 0.0
    found = controlled_plant(measure)
    return AnyOrder.of(found.plant, is_h2).bound(deadline) if found else 0.0


def _is_constant(measure: Measure) -> bool:
    return isinstance(measure, LargestEntry) and not measure.variables()


def _combined(measure: Measure, norms: dict[int, float]) -> float:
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
    return norms.get(id(measure), 0.0) if measure._is_nonnegative else -math.inf
