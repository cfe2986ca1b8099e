"""What controllers of any order can do for one plant. It is remembered, since each order asks."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from bmilang.numerics.arrays import dense
from bmilang.numerics.hinf.full_order import full_order_optimum
from bmilang.numerics.synthesis.designs import Design, FullOrder, H2Designs, HinfDesigns
from bmilang.numerics.systems.open_loop import OpenLoop

# A design aims this far above the bound: nearer, its controller has a pole that runs to infinity.
FULL_ORDER_GAP = 1e-3
_AIM, _BOUND_TOLERANCE = 0.8, 1e-4
# The exact H2 optimum, as it is computed, is trusted to this share.
_H2_ACCURACY = 1e-7
_SHARE_FOR_BOUND = 0.15
# A bound below this share of a design says nothing.
_LOST = 1e-6
_REMEMBERED = 8
_RECENT: dict[tuple, AnyOrder] = {}


class AnyOrder:
    """For the H∞ norm, or the H2 norm. What a deadline has cut short is not kept."""

    def __init__(self, plant: OpenLoop, is_h2: bool) -> None:
        self.plant = plant.conditioned()
        self.family: FullOrder = (H2Designs if is_h2 else HinfDesigns)(self.plant)
        self._bound: float | None = None
        self._designs: dict[tuple[float, float], list[Design]] = {}

    @classmethod
    def of(cls, plant: OpenLoop, is_h2: bool) -> AnyOrder:
        key = (is_h2, plant.discrete, *((M.shape, dense(M).tobytes()) for M in plant.matrices))
        _RECENT[key] = found = _RECENT.pop(key, None) or cls(plant, is_h2)
        for old in list(_RECENT)[:-_REMEMBERED]:
            _RECENT.pop(old, None)
        return found

    def bound(self, deadline: float = np.inf) -> float:
        """No controller has a lower norm. It is 0 where nothing is known."""
        bound = self._bound
        if bound is None:
            bound = 0.0
            with suppress(np.linalg.LinAlgError):
                bound = self._lower_bound(deadline)
            self._bound = bound if time.time() <= deadline else None
        return bound

    def is_affordable(self, deadline: float) -> bool:
        """Designs take several times as long as the bound, so that must leave time for them."""
        now = time.time()
        self.bound(now + _SHARE_FOR_BOUND * (deadline - now))
        return self._bound is not None

    def bound_beside(self, design: Design, deadline: float) -> float:
        """A bound that is lost in the plant's unit of time may be found in that of a design."""
        bound = self.bound(deadline)
        if design.form is not None and bound < _LOST * design.value:
            with suppress(np.linalg.LinAlgError):
                again = self._lower_bound(deadline, design.form.rate)
                return again if bound < again <= design.value else bound
        return bound

    def _lower_bound(self, deadline: float, pace: float = 0.0) -> float:
        if isinstance(self.family, H2Designs):
            return self.family.optimum * (1 - _H2_ACCURACY)
        bound = full_order_optimum(
            *self.plant.matrices,
            discrete=self.plant.discrete,
            tol=_BOUND_TOLERANCE,
            deadline=deadline,
            pace=pace,
        )
        return bound if bound < np.inf else 0.0

    def designs(
        self, deadline: float = np.inf, gap: float = FULL_ORDER_GAP, target: float = 0.0
    ) -> list[Design]:
        """Ever better designs, until one is within the gap of the bound, or meets the target."""
        if (gap, target) in self._designs:
            return self._designs[gap, target]
        bound = self.bound(deadline)
        goal, enough = bound * (1 + _AIM * gap), bound * (1 + gap)
        if target:
            goal, enough = max(target * (1 - gap / 10), (bound + target) / 2), target
        found = self.family.descent(goal, enough, lambda: time.time() > deadline)
        if time.time() <= deadline:
            self._designs[gap, target] = found
        return found
