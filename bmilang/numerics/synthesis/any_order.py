"""What controllers of any order can do for one plant. It is remembered, since each order asks."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from bmilang.numerics.arrays import dense
from bmilang.numerics.hinf.full_order import full_order_witness
from bmilang.numerics.synthesis.designs import Design, FullOrder, H2Designs, HinfDesigns
from bmilang.numerics.synthesis.h2_witness import h2_witnesses
from bmilang.numerics.systems.hidden_modes import hidden_modes
from bmilang.numerics.systems.open_loop import OpenLoop

# A design aims this far above the bound: nearer, its controller has a pole that runs to infinity.
FULL_ORDER_GAP = 1e-3
_AIM, _BOUND_TOLERANCE = 0.8, 1e-5
# The exact H2 optimum, as it is computed, is trusted to this share.
_H2_ACCURACY = 1e-7
_SHARE_FOR_BOUND = 0.15
# A bound below this share of a design says nothing.
_LOST = 1e-6
# A design's norm is right to this share, so one that is further below a bound refutes it.
_BEATEN = 1e-6
_REMEMBERED = 8
_RECENT: dict[tuple, AnyOrder] = {}


class Witness(Protocol):
    def check(self, plant: OpenLoop) -> float:
        """No stabilising controller of any order has a lower norm. It is 0 if the witness fails."""


class _Proof(NamedTuple):
    witness: Witness | None = None
    level: float = 0.0


class AnyOrder:
    """For the H∞ norm, or the H2 norm. What a deadline has cut short is not kept."""

    def __init__(self, plant: OpenLoop, is_h2: bool) -> None:
        self.plant = plant.conditioned()
        self.family: FullOrder = (H2Designs if is_h2 else HinfDesigns)(self.plant)
        self._bound: float | None = None
        self._proved: _Proof | None = None
        self._paces: set[float] = set()
        self._is_void = False
        self._designs: dict[tuple[float, float], list[Design]] = {}

    @classmethod
    def of(cls, plant: OpenLoop, is_h2: bool) -> AnyOrder:
        key = (is_h2, plant.discrete, *((M.shape, dense(M).tobytes()) for M in plant.matrices))
        _RECENT[key] = found = _RECENT.pop(key, None) or cls(plant, is_h2)
        for old in list(_RECENT)[:-_REMEMBERED]:
            _RECENT.pop(old, None)
        return found

    def bound(self, deadline: float = np.inf) -> float:
        """An estimate of the least norm, from below, to guide a search. It is 0 if there is none.

        Only `witness` proves anything.
        """
        if self._bound is None and isinstance(self.family, H2Designs):
            self._bound = 0.0
            with suppress(np.linalg.LinAlgError):
                self._bound = self.family.optimum * (1 - _H2_ACCURACY)
        elif self._bound is None:
            level = self._proof(deadline).level
            self._bound = level if self._proved else None
            return level
        return self._bound

    def witness(self, deadline: float = np.inf, design: Design | None = None) -> Witness | None:
        """Its `check(self.plant)` is a norm that no stabilising controller is below.

        A `design` that is below it voids it. One that is far above it shows another unit of time.
        """
        proof = self._proof(deadline)
        if design is None:
            return proof.witness
        form = design.form
        is_lost = proof.level < _LOST * design.value and not self._is_void
        if form is not None and is_lost and form.rate not in self._paces:
            again = self._searched(deadline, form.rate)
            proof = again if again.level > proof.level else proof
            if time.time() <= deadline:
                self._paces.add(form.rate)
                self._proved, self._bound = proof, proof.level
        return None if self._voided_by(design, proof.level) else proof.witness

    def is_affordable(self, deadline: float) -> bool:
        """Designs take several times as long as the bound, so that must leave time for them."""
        now = time.time()
        share = now + _SHARE_FOR_BOUND * (deadline - now)
        is_known = self._bound is not None
        self.bound(share)
        return is_known or (self._bound is not None and time.time() <= share)

    def bound_beside(self, design: Design, deadline: float) -> float:
        """The level that `witness` proves, or 0."""
        witness = self.witness(deadline, design)
        return witness.check(self.plant) if witness else 0.0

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
        if found and self._voided_by(found[-1], bound):
            again = self.designs(deadline, gap, target)
            found = again if again and again[-1].value <= found[-1].value else found
        if time.time() <= deadline:
            self._designs[gap, target] = found
        return found

    def _voided_by(self, design: Design, level: float) -> bool:
        """If the design is below the level, forget the bound and the designs that aimed at it."""
        is_beaten = design.value < level * (1 - _BEATEN)
        if is_beaten:
            self._is_void, self._bound, self._proved = True, 0.0, _Proof()
            self._designs.clear()
        return is_beaten

    def _proof(self, deadline: float) -> _Proof:
        proof = self._proved or self._searched(deadline)
        if time.time() <= deadline:
            self._proved = proof
        return proof

    def _searched(self, deadline: float, pace: float = 0.0) -> _Proof:
        plant, best = self.plant, _Proof()
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if isinstance(self.family, H2Designs):
                for candidate in h2_witnesses(plant):
                    if (level := candidate.check(plant)) > best.level:
                        best = _Proof(candidate, level)
                    if best.level >= self.bound() > 0:
                        break
            elif not hidden_modes(plant.A, plant.B2, plant.C2, discrete=plant.discrete):
                witness = full_order_witness(plant, _BOUND_TOLERANCE, deadline, pace)
                best = _Proof(witness, witness.check(plant)) if witness else best
        return best
