"""Gain, phase, delay and disk margins.

Seiler, Packard and Gahinet, An introduction to disk margins.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bmilang.design.analysis.crossovers import Crossovers
from bmilang.driver.results.display import aligned, html_facts
from bmilang.errors import InputError, ModelError, ModelWarning
from bmilang.language.measures.hinf import hinf_norm
from bmilang.language.measures.ported import ported_instability
from bmilang.language.systems.conversion import as_system
from bmilang.language.systems.interconnect import feedback
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.hinf.scaled_peak import scaled_peak
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.linalg.lyapunov import is_stable
from bmilang.numerics.systems.crossings import real_axis_crossings, real_part_crossings

# A factor beyond this is what rounding makes of an integrator, or of a loop that rolls off.
_INFINITE = 1e10
# A pole with less damping than this is on the boundary, but for rounding.
_ON_BOUNDARY = 1e-13
_MOST_SHOWN = 4


class GainCrossover(NamedTuple):
    """Where the loop's gain is one: the lag in degrees, and the delay, that make it -1."""

    frequency: float
    phase: float
    delay: float
    channel: int


class PhaseCrossover(NamedTuple):
    """Where the loop is real and negative: the factor that makes it -1."""

    frequency: float
    gain: float
    channel: int


@dataclass(frozen=True, repr=False)
class Margins:
    """How far a loop is from instability. Frequencies are in radians per unit of time.

    Attributes
    ----------
    stable : bool
        Whether the closed loop is. If not, the margins say how far it is from becoming so.
    gain, gain_frequency : float
        The factor on the loop, nearest to one, at which a pole is on the boundary; ``inf`` if none.
    gain_range : (low, high)
        The nearest such factors below and above one.
    phase, phase_frequency : float
        The least such lag, in degrees; negative if it is a lead.
    disk, disk_frequency : float
        The loop stays stable under every factor (1 + δ/2)/(1 - δ/2) with a complex |δ| < disk.
    disk_gain, disk_phase : float
        The factor, up or down, and the angle that this disk holds.
    delay, delay_frequency : float
        The least delay that makes the loop unstable, in units of time even if it is sampled;
        ``inf`` if none does, and 0 if it is unstable already.
    gain_crossovers : tuple of (frequency, phase, delay, channel)
        Each frequency at which the gain is one, with its own margins, from the lowest up.
    phase_crossovers : tuple of (frequency, gain, channel)
        The same where the phase is -180°. A delay has no end of them: these are of its first 200
        turns, and beyond those the ones that could decide.

    Examples
    --------
    >>> bl.margins(bl.tf(2, [1, 3, 3, 1])).stable
    True
    """

    stable: bool
    gain: float
    gain_frequency: float
    gain_range: tuple[float, float]
    phase: float
    phase_frequency: float
    disk: float
    disk_frequency: float
    delay: float = math.nan
    delay_frequency: float = math.nan
    gain_crossovers: tuple[GainCrossover, ...] = ()
    phase_crossovers: tuple[PhaseCrossover, ...] = ()

    @property
    def disk_gain(self) -> float:
        """The factor, up or down, that the disk holds."""
        return (2 + self.disk) / (2 - self.disk) if self.disk < 2 else math.inf

    @property
    def disk_phase(self) -> float:
        """The angle that the disk holds, in degrees."""
        return math.degrees(2 * math.atan(self.disk / 2))

    def _facts(self) -> list[tuple[str, str]]:
        def at(frequency: float) -> str:
            return "" if math.isnan(frequency) else f" at ω = {frequency:.4g}"

        def listed(texts: list[str]) -> str:
            rest = len(texts) - _MOST_SHOWN
            return "; ".join(texts[:_MOST_SHOWN]) + f"; and {rest} more" * (rest > 0)

        def where(crossover: GainCrossover | PhaseCrossover) -> str:
            return at(crossover.frequency) + f" in channel {crossover.channel}" * has_channels

        has_channels = any(c.channel for c in self.gain_crossovers + self.phase_crossovers)
        phases = [f"{c.phase:.4g}°{where(c)}" for c in self.gain_crossovers]
        gains = [f"{c.gain:.4g}{where(c)}" for c in self.phase_crossovers]
        low, high = self.gain_range
        disk = f"{self.disk:.4g}: a factor of {self.disk_gain:.4g}, or {self.disk_phase:.3g}°"
        return [
            *([] if self.stable else [("loop", "unstable")]),
            (
                "gain margin",
                f"{self.gain:.4g}{at(self.gain_frequency)}; from {low:.4g} to {high:.4g}",
            ),
            ("phase margin", f"{self.phase:.4g}°{at(self.phase_frequency)}"),
            ("delay margin", f"{self.delay:.4g}{at(self.delay_frequency)}"),
            ("disk margin", disk + at(self.disk_frequency)),
            *([("gain crossovers", listed(phases))] if len(phases) > 1 else []),
            *([("phase crossovers", listed(gains))] if len(gains) > 1 else []),
        ]

    def __repr__(self) -> str:
        return aligned(self._facts())

    def _repr_html_(self) -> str:
        return html_facts(self._facts())


@np.errstate(all="ignore")
def margins(L: Any) -> Margins:
    """The margins of the loop ``feedback(L)``, whose feedback is negative.

    Parameters
    ----------
    L : system
        Such as ``K * G``. With several channels, the gain, phase and delay margins are the least
        of any one while the others are closed. The disk margin holds for all at once, each with a
        δ of its own; it is never too large, and beyond three channels may be a little too small.
        Delays are exact. Of a measured response, only the crossovers in its band are known.

    Returns
    -------
    Margins

    Examples
    --------
    >>> found = bl.margins(bl.tf(2, [1, 3, 3, 1]))
    >>> round(found.gain, 6), round(found.phase, 1)
    (4.0, 67.6)
    """
    loop = as_system(L)
    if loop.ninputs != loop.noutputs or not loop.ninputs:
        raise InputError(f"margins needs a square loop, such as K * G, but got {loop._summary()}.")
    return _of_matrices(loop) if loop._has_matrices else _of_response(loop)


def _of_matrices(loop: StateSpace) -> Margins:
    A, B, C, D = loop._numbers("margins")
    A, B, C, D = feedback(StateSpace(A, B, C, D, loop.dt), np.eye(loop.ninputs))
    A, B, C = balance(A, B, C) if len(A) else (A, B, C)
    discrete, unit = loop.dt > 0, loop.dt or 1.0
    poles = np.linalg.eigvals(A) + 0j
    rates = np.log(poles[poles != 0]) if discrete else poles
    marginal = np.unique(abs(rates.imag[abs(rates.real) <= _ON_BOUNDARY * abs(rates)])) / unit
    stable = is_stable(poles, discrete) and not len(marginal)
    channels = [(A, B[:, [k]], C[[k]], D[[k]][:, [k]]) for k in range(len(D))]
    halves = [real_part_crossings(T, 0.5, discrete) for T in channels]
    reals = [real_axis_crossings(T, discrete) for T in channels]
    balanced = A, B, C, D - np.eye(len(D)) / 2
    peak, at_peak = scaled_peak(balanced, discrete) if stable else (math.inf, math.nan)
    ends_high = not discrete and D.diagonal().max() >= 0.5
    lags, factors = _gain_crossovers(halves, unit), _phase_crossovers(reals, unit)
    return _least(stable, lags, factors, (peak, at_peak / unit), ends_high, marginal.tolist())


def _of_response(loop: StateSpace) -> Margins:
    if (L := loop.value) is None:
        raise ModelError("margins needs numbers, but a variable has no value; solve first.")
    T = feedback(L, np.eye(L.ninputs))
    found, excess = Crossovers(L, T), ported_instability(T)
    stable, peak = bool(excess._exact({}).value < 0), (math.inf, math.nan)
    if doubt := excess._warning({}):
        warnings.warn(doubt, ModelWarning, stacklevel=4)
    if stable and L.ninputs > 1:
        peak = found.scaled_peak()
    elif stable:
        norm = hinf_norm(T - 0.5)._exact({})  # type: ignore[attr-defined]
        peak = norm.value, float(np.append(norm.where, math.nan)[0]) / (L.dt or 1.0)
    lags = _gain_crossovers(list(map(found.at_half, range(L.ninputs))), 1.0)
    factors = _phase_crossovers(list(map(found.on_real_axis, range(L.ninputs))), 1.0)
    ends_high = not found.is_measured and found.values[-1].real.diagonal().max() >= 0.5
    return _least(stable, lags, factors, peak, ends_high, [])


def _least(
    stable: bool,
    lags: list[GainCrossover],
    factors: list[PhaseCrossover],
    peak: tuple[float, float],
    ends_high: bool,
    edges: list[float],
) -> Margins:
    """`peak` is that of T - I/2, and `edges` are the frequencies of poles on the boundary."""
    # Such a pole leaves no margin, whether or not a channel shows it.
    none = [(math.inf, math.nan)]
    gains = none + [(1.0, w) for w in edges] + [(c.gain, c.frequency) for c in factors]
    phases = none + [(0.0, w) for w in edges] + [(c.phase, c.frequency) for c in lags]
    delays = none + [(c.delay, c.frequency) for c in lags]
    # Any delay destabilises a continuous loop whose gain does not end below one.
    delays += [(0.0, math.inf)] * int(ends_high)
    low = max((factor for factor, _ in gains if factor <= 1), default=0.0)
    high = min(factor for factor, _ in gains if factor >= 1)
    gain = min(gains, key=lambda pair: abs(math.log(pair[0])))
    phase = min(phases, key=lambda pair: abs(pair[0]))
    delay, at_delay = min(delays, key=lambda pair: pair[0]) if stable else (0.0, math.nan)
    disk = 1 / peak[0] if peak[0] else math.inf, peak[1]
    listed = tuple(lags), tuple(factors)
    return Margins(stable, *gain, (low, high), *phase, *disk, delay, at_delay, *listed)


def _gain_crossovers(channels: list[tuple[Vector, Array]], unit: float) -> list[GainCrossover]:
    """From T = L/(1 + L): |L| = 1 where Re T = 1/2."""
    found = []
    for channel, (at, values) in enumerate(channels):
        at, lags = at / unit, np.angle(values / (values - 1))
        rows = np.column_stack([at, np.degrees(lags), lags % (2 * np.pi) / at]).tolist()
        found += [GainCrossover(w, phase, delay, channel) for w, phase, delay in rows]
    return sorted(found)


def _phase_crossovers(channels: list[tuple[Vector, Array]], unit: float) -> list[PhaseCrossover]:
    """From T = L/(1 + L): L is real where T is."""
    found = []
    for channel, (at, values) in enumerate(channels):
        rows = np.column_stack([at / unit, 1 - 1 / values.real]).tolist()
        found += [PhaseCrossover(w, g, channel) for w, g in rows if 1 / _INFINITE < g < _INFINITE]
    return sorted(found)
