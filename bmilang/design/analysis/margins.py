"""Gain, phase and disk margins.

Seiler, Packard and Gahinet, An introduction to disk margins.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmilang.driver.results.display import aligned, html_facts
from bmilang.errors import InputError
from bmilang.language.systems.conversion import as_system
from bmilang.language.systems.interconnect import feedback
from bmilang.language.systems.statespace import StateSpace
from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.hinf.norm import peak_gain
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.linalg.lyapunov import is_stable
from bmilang.numerics.systems.crossings import real_axis_crossings, real_part_crossings
from bmilang.numerics.systems.response import frequency_response

# A factor beyond this is what rounding makes of an integrator, or of a loop that rolls off.
_INFINITE = 1e10
# A pole with less damping than this is on the boundary, but for rounding.
_ON_BOUNDARY = 1e-13
_RESCALINGS = 3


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

        low, high = self.gain_range
        disk = f"{self.disk:.4g}: a factor of {self.disk_gain:.4g}, or {self.disk_phase:.3g}°"
        return [
            *([] if self.stable else [("loop", "unstable")]),
            (
                "gain margin",
                f"{self.gain:.4g}{at(self.gain_frequency)}; from {low:.4g} to {high:.4g}",
            ),
            ("phase margin", f"{self.phase:.4g}°{at(self.phase_frequency)}"),
            ("disk margin", disk + at(self.disk_frequency)),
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
        Such as ``K * G``. With several channels, the gain and phase margins are the least of any
        one while the others are closed, and the disk margin holds for all at once.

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
    A, B, C, D = loop._numbers("margins")
    A, B, C, D = feedback(StateSpace(A, B, C, D, loop.dt), np.eye(loop.ninputs))
    A, B, C = balance(A, B, C) if len(A) else (A, B, C)
    discrete, unit = loop.dt > 0, loop.dt or 1.0
    factors, lags = [(math.inf, math.nan)], [(math.inf, math.nan)]
    poles = np.linalg.eigvals(A) + 0j
    rates = np.log(poles[poles != 0]) if discrete else poles
    marginal = rates[abs(rates.real) <= _ON_BOUNDARY * abs(rates)]
    factors += [(1.0, abs(rate.imag) / unit) for rate in marginal]
    lags += [(0.0, abs(rate.imag) / unit) for rate in marginal]
    # In terms of T = L/(1 + L): L is real where T is, and |L| = 1 where Re T = 1/2.
    for k in range(len(D)):
        T = A, B[:, [k]], C[[k]], D[[k]][:, [k]]
        at, values = real_axis_crossings(T, discrete)
        pairs = zip((1 - 1 / values.real).tolist(), (at / unit).tolist(), strict=True)
        factors += [pair for pair in pairs if 1 / _INFINITE < pair[0] < _INFINITE]
        at, values = real_part_crossings(T, 0.5, discrete)
        angles = np.degrees(np.angle(values / (values - 1)))
        lags += zip(angles.tolist(), (at / unit).tolist(), strict=True)
    gain = min(factors, key=lambda pair: abs(math.log(pair[0])))
    low = max((factor for factor, _ in factors if factor <= 1), default=0.0)
    high = min(factor for factor, _ in factors if factor >= 1)
    stable = is_stable(poles, discrete) and not len(marginal)
    disk, at_disk = _disk(A, B, C, D, discrete) if stable else (0.0, math.nan)
    phase = min(lags, key=lambda pair: abs(pair[0]))
    return Margins(stable, *gain, (low, high), *phase, disk, at_disk / unit)


def _disk(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> tuple[float, float]:
    """1/‖T - I/2‖, with the channels in the units that make that norm small."""
    D, scales, best = D - np.eye(len(D)) / 2, np.ones(len(D)), (0.0, math.nan)
    for _ in range(_RESCALINGS if len(D) > 1 else 1):
        scaled = A, B * scales, C / scales[:, None], D * scales / scales[:, None]
        norm = peak_gain(*scaled, discrete=discrete)
        if not len(norm.frequencies):
            break
        best = max(best, (1 / norm.value if norm.value else math.inf, float(norm.frequencies[0])))
        peaks = frequency_response(*scaled, norm.frequencies[:4], discrete=discrete)
        scales = scales * _osborne(abs(peaks).max(axis=0))
    return best


def _osborne(M: Array) -> Vector:
    squares, scales = (M + 1e-6 * M.max()) ** 2 * (1 - np.eye(len(M))), np.ones(len(M))
    for _ in range(30 if len(M) > 1 and M.any() else 0):
        weighted = squares * (scales / scales[:, None]) ** 2
        scales *= (weighted.sum(axis=1) / weighted.sum(axis=0)) ** 0.125
    return scales
