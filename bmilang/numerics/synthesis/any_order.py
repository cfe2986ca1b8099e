"""What controllers of any order can do for one plant. It is remembered, since each order asks."""

from __future__ import annotations

import time
from contextlib import suppress
from functools import cached_property

import numpy as np

from bmilang.numerics.arrays import dense
from bmilang.numerics.clock import OutOfTime, checkpoint, set_up_until
from bmilang.numerics.hinf.full_order import hinf_witnesses
from bmilang.numerics.hinf.full_order_witness import HinfWitness
from bmilang.numerics.synthesis.designs import Design, FullOrder, H2Designs, HinfDesigns
from bmilang.numerics.synthesis.h2_witness import H2Witness, h2_witnesses
from bmilang.numerics.systems.open_loop import OpenLoop

# A design aims this far above the bound: nearer, its controller has a pole that runs to infinity.
FULL_ORDER_GAP = 1e-3
_AIM, _BOUND_TOLERANCE = 0.7, 1e-5
_REMEMBERED = 8
_RECENT: dict[tuple, AnyOrder] = {}

Witness = HinfWitness | H2Witness


class AnyOrder:
    """For the H∞ norm, or the H2 norm. `is_final` says that the search for a witness has ended.

    What a deadline has cut short is tried again if there is more time.
    """

    def __init__(self, plant: OpenLoop, is_h2: bool) -> None:
        self.plant, self._is_h2 = plant, is_h2
        self._witness: Witness | None = None
        self._level, self._too_short, self.is_final = 0.0, 0.0, False
        self._designs: dict[tuple[float, float], list[Design]] = {}

    @classmethod
    def of(cls, plant: OpenLoop, is_h2: bool) -> AnyOrder:
        key = (is_h2, plant.discrete, *((M.shape, dense(M).tobytes()) for M in plant.matrices))
        _RECENT[key] = found = _RECENT.pop(key, None) or cls(plant, is_h2)
        for old in list(_RECENT)[:-_REMEMBERED]:
            _RECENT.pop(old, None)
        return found

    @cached_property
    def family(self) -> FullOrder:
        return (H2Designs if self._is_h2 else HinfDesigns)(self.plant.conditioned())

    def witness(self, deadline: float = np.inf) -> Witness | None:
        """Its `check(self.plant)` is a norm that no stabilising controller is below."""
        if self.is_final or (seconds := deadline - time.time()) <= self._too_short:
            return self._witness
        search = h2_witnesses if self._is_h2 else hinf_witnesses
        with set_up_until(deadline, grace=0.0), suppress(OutOfTime), np.errstate(all="ignore"):
            for witness in search(self.plant, _BOUND_TOLERANCE):
                if (level := witness.check(self.plant)) > self._level:
                    self._witness, self._level = witness, level
            self.is_final = True
        self._too_short = seconds
        return self._witness

    def bound(self, deadline: float = np.inf) -> float:
        """What the witness proves; 0 without one."""
        self.witness(deadline)
        return self._level

    def designs(
        self, deadline: float = np.inf, gap: float = FULL_ORDER_GAP, target: float = 0.0
    ) -> list[Design]:
        """Ever better designs, until one meets the target or is within the gap of the bound.

        That is the bound as far as it is known: a search for it may have had its share of time.
        """
        if (gap, target) in self._designs:
            return self._designs[gap, target]
        bound = self._level
        goal, enough = bound * (1 + _AIM * gap), bound * (1 + gap)
        if target > bound:
            goal, enough = max(target * (1 - gap / 10), (bound + target) / 2), target
        found: list[Design] = []
        with set_up_until(deadline), suppress(OutOfTime):
            checkpoint()
            found = self.family.descent(goal, enough, lambda: time.time() > deadline)
        if self.is_final and time.time() <= deadline:
            self._designs[gap, target] = found
        return found
