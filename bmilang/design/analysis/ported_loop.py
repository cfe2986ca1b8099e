"""A loop of numbers that has delays or measured responses, for checks and plots."""

import math
from functools import cached_property

import numpy as np

from bmilang.design.analysis.frequencies import measured_frequencies, response_of
from bmilang.language.diagrams.ports import ported_loop
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.loop import LoopMeasure
from bmilang.language.measures.ported import ported_instability
from bmilang.language.systems.plant import Plant
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.hinf.norm import Norm
from bmilang.numerics.ported.sweep import peaks, sweep

# Beside the highest peak, so many are listed that reach this share of it.
_MOST_PEAKS, _LOWEST_PEAK = 8, 0.5
# Noise makes a local maximum of every other sample; those within this share in frequency are one.
_SAME_PEAK = 0.05


class PortedClosedLoop:
    """It answers as a `ClosedLoop` does. Around a measured response it has no poles."""

    is_large = False

    def __init__(self, plant: Plant, controller: StateSpace) -> None:
        self.plant, self.controller, self.system = plant, controller, plant.close(controller)
        self.dt, self.discrete = plant.dt, plant.dt > 0
        self.has_channel = bool(plant.nw and plant.nz)
        self.is_measured = measured_frequencies(self.system) is not None

    @cached_property
    def _instability(self) -> LoopMeasure:
        return ported_instability(self.system)

    @cached_property
    def _hinf(self) -> LoopMeasure:
        return hinf_norm(self.system)  # type: ignore[return-value]

    @cached_property
    def excess(self) -> float:
        """Negative exactly if it is stable. Without a measured response it is the abscissa."""
        return float(self._instability._exact({}).value)

    @property
    def stable(self) -> bool:
        return self.excess < 0

    @property
    def sampled(self) -> bool:
        return not all(measure._is_proved({}) for measure in self._measures)

    @property
    def warning(self) -> str:
        doubts = (text for m in self._measures for text in (m._warning({}), m._obstacle({})))
        return " ".join(dict.fromkeys(filter(None, doubts)))

    @property
    def _measures(self) -> list[LoopMeasure]:
        return [self._hinf] if self.has_channel and self.stable else [self._instability]

    @cached_property
    def poles(self) -> Array:
        return np.zeros(0, complex) if self.is_measured else self.system.poles()

    @cached_property
    def norm(self) -> Norm:
        if not self.stable:
            return Norm.infinite()
        if not self.has_channel:
            return Norm(0.0, np.zeros(0), np.zeros(0))
        if (exact := self._hinf._exact({})).value == math.inf:
            return Norm.infinite()
        loop = ported_loop(self.system._diagram, {})
        found = [(w, exact.value) for w in exact.where[:1]]
        for w, height in zip(*peaks(loop, sweep(loop), _LOWEST_PEAK, 100), strict=True):
            if not any(math.isclose(w, other, rel_tol=_SAME_PEAK) for other, _ in found):
                found.append((w, min(height, exact.value)))
        return Norm(exact.value, *np.reshape(found[:_MOST_PEAKS], (-1, 2)).T)

    @property
    def peaks(self) -> tuple[tuple[float, float], ...]:
        frequencies = self.norm.frequencies / (self.dt or 1.0)
        return tuple(zip(frequencies.tolist(), self.norm.gains.tolist(), strict=True))

    def singular_values(self, frequencies: Vector) -> Array:
        G = response_of(self.system, frequencies)
        is_finite = np.reshape(np.isfinite(G).all(axis=(1, 2)), (-1, 1))
        values = np.linalg.svd(np.where(is_finite[:, None], G, 0), compute_uv=False)
        return np.where(is_finite, values, np.inf)
