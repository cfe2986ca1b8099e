"""Where the response of a loop without matrices is real, or has a real part of one half.

It is T = L/(1 + L), on a grid that resolves it; each crossing is then located by bisection.
"""

from collections.abc import Callable

import numpy as np

from bmilang.design.analysis.frequencies import (
    MOST_TURNS,
    measured_frequencies,
    resolved,
    response_of,
    total_delay,
)
from bmilang.language.diagrams.ports import ported_loop
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.hinf.scaled_peak import scaled_peak_among

_BISECTIONS = 42
# At a crossing the quantity is this small beside the response; at a pole it only changes sign.
_VANISHES = 1e-6
# The plots' band is widened by this factor: a crossover far out still has a margin.
_WIDER = 100.0
# Beyond the turns of a delay that are all followed, this many are around each frequency of note.
_WINDOW, _MOST_WINDOWS = np.pi * np.linspace(-3, 3, 49), 40
# A peak is located among so many points between its neighbours, so many times over.
_ZOOM, _ZOOMS = 33, 4


class Crossovers:
    """Frequencies are in radians per unit of time."""

    def __init__(self, L: StateSpace, T: StateSpace) -> None:
        self.T, self.is_measured = T, measured_frequencies(T) is not None
        w = np.union1d(resolved(L)[0], resolved(T)[0])
        if not self.is_measured:
            w = np.union1d(w, resolved(T, (w[0] / _WIDER, w[-1] * _WIDER))[0])
            w = np.union1d(w, _far_windows(L, w))
        values = response_of(T, w)
        is_finite = np.isfinite(values).all(axis=(1, 2))
        self.frequencies, self.values = w[is_finite], values[is_finite]

    def at_half(self, channel: int) -> tuple[Vector, Array]:
        """The frequencies at which |L| = 1, and T there."""
        return self._crossings(channel, lambda T: T.real - 0.5)

    def on_real_axis(self, channel: int) -> tuple[Vector, Array]:
        """A measured response is real at no end of its band but the Nyquist frequency."""
        at, values = self._crossings(channel, np.imag)
        is_whole = self.T.dt and np.isclose(self.frequencies[-1] * self.T.dt, np.pi)
        if is_whole:
            return np.append(at, np.pi / self.T.dt), np.append(
                values, self.values[-1, channel, channel]
            )
        if self.is_measured:
            return at, values
        at_rest = ported_loop(self.T._diagram, {}).at(np.zeros(1))[:, channel, channel]
        return np.append(0.0, at), np.append(at_rest, values)

    def scaled_peak(self) -> tuple[float, float]:
        """Of T - I/2."""
        half, w = np.eye(self.T.ninputs) / 2, self.frequencies
        k = scaled_peak_among(self.values - half)[1]
        w = np.append(w[k], np.linspace(w[max(k - 1, 0)], w[min(k + 1, len(w) - 1)], _ZOOM))
        peak, k = scaled_peak_among(response_of(self.T, w) - half)
        return peak, float(w[k])

    def _crossings(self, channel: int, part: Callable[[Array], Array]) -> tuple[Vector, Array]:
        signs = np.sign(part(self.values[:, channel, channel]))
        w, signs = self.frequencies[signs != 0], signs[signs != 0]
        if not len(steps := np.flatnonzero(signs[:-1] != signs[1:])):
            return np.zeros(0), np.zeros(0, complex)
        low, high = w[steps], w[steps + 1]
        for _ in range(_BISECTIONS):
            values = response_of(self.T, middle := (low + high) / 2)[:, channel, channel]
            is_before = np.sign(part(values)) == signs[steps]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        is_root = abs(part(values)) <= _VANISHES * abs(values)
        return middle[is_root], values[is_root]


def _far_windows(L: StateSpace, w: Vector) -> Vector:
    """Around the peaks of the loop's gain, and where it is one."""
    if not (delay := total_delay(L)) or (w := w[w * delay > 2 * np.pi * MOST_TURNS]).size < 3:
        return np.zeros(0)
    for _ in range(_ZOOMS):
        gains = abs(response_of(L, w)).max(axis=(1, 2))
        is_peak = (gains[1:-1] > gains[:-2]) & (gains[1:-1] >= gains[2:])
        noted = 1 + np.flatnonzero(is_peak | ((gains[1:-1] - 1) * (gains[2:] - 1) < 0))
        noted = noted[np.argsort(abs(np.log(gains[noted])))[:_MOST_WINDOWS]]
        centres, w = w[noted], np.union1d(w, np.linspace(w[noted - 1], w[noted + 1], _ZOOM))
    return (np.append(centres, w[-1])[:, None] + _WINDOW / delay).ravel()
