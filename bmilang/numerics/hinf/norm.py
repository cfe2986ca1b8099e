"""The H∞ norm: a sweep finds the peaks, and the Hamiltonian test shows that none is higher.

Boyd and Balakrishnan, A regularity result for the singular values of a transfer matrix and a
quadratically convergent algorithm for computing its L∞-norm. Bruinsma and Steinbuch, A fast
algorithm to compute the H∞-norm of a transfer function matrix. Benner and Mitchell, Faster and
more accurate computation of the H∞ norm via optimization.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from bmilang.errors import InputError
from bmilang.numerics.arrays import EPS, Array, Vector
from bmilang.numerics.hinf.accurate_gain import accurate_gain
from bmilang.numerics.hinf.level_set import level_eigenvalues, single_input_eigenvalues
from bmilang.numerics.hinf.peak_search import PeakSearch, Sample, pole_grid
from bmilang.numerics.linalg.balancing import balance
from bmilang.numerics.linalg.cayley import angles, continuous_poles, to_continuous
from bmilang.numerics.linalg.lyapunov import is_stable
from bmilang.numerics.systems.compression import compress_channel
from bmilang.numerics.systems.response import (
    WIDE_CHANNEL,
    FactoredResponse,
    ModalResponse,
    Response,
    responses,
)

MANY_STATES = 48  # from here on, the Hamiltonian test dominates the cost
LEVEL_MARGIN = 1e-9  # the test shows that the norm is below the value times 1 + this
EXACT_SWEEP = 1e-8  # relative errors at the peaks: above this one they are located again,
ROUGH_SWEEP = 1e-5  # and above this one the whole sweep is repeated in a slower form

Gains = Callable[[Vector], Vector]


@dataclass(frozen=True)
class Norm:
    """A peak gain, with the frequencies and gains of the local maxima, highest first."""

    value: float
    frequencies: Array
    gains: Array

    @classmethod
    def of_peaks(cls, peaks: Iterable[Sample]) -> Norm:
        frequencies, gains = np.array(sorted(peaks, key=lambda peak: -peak[1])).T
        return cls(float(gains[0]), frequencies, gains) if gains[0] < np.inf else cls.infinite()

    @classmethod
    def infinite(cls) -> Norm:
        return cls(np.inf, np.zeros(0), np.zeros(0))


def peak_gain(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    *,
    discrete: bool = False,
    band: tuple[float, float] | None = None,
    hints: Iterable[float] = (),
) -> Norm:
    """Return the largest singular value of the response over all frequencies, or over `band`.

    Frequencies are in [0, inf], or angles in [0, π] if `discrete`. `hints` are frequencies thought
    to be near peaks. The value is `inf` unless A is stable and the data are finite.
    """
    A, B, C, D = (np.asarray(M, dtype=float) for M in (A, B, C, D))
    low, high = _frequency_range(band, discrete)
    if not all(np.isfinite(M).all() for M in (A, B, C, D)):
        return Norm.infinite()
    poles, vectors = np.zeros(0), np.zeros((0, 0))
    if len(A):
        A, B, C = balance(A, B, C)
        poles, vectors = np.linalg.eig(A)
    if not is_stable(poles, discrete, A):
        return Norm.infinite()
    if not (B.any() and C.any()):
        return Norm.of_peaks([(low, float(np.linalg.norm(D, 2)) if D.size else 0.0)])

    loop = _StableSystem(A, B, C, D, poles, discrete)
    density, offsets = (5, (-1, 0, 1)) if loop.wide else (16, (-4, -1.2, -0.5, 0, 0.5, 1.2, 4))
    frequencies = [*pole_grid(poles, discrete, density, offsets).tolist(), *map(float, hints)]
    if band is not None:
        # An end of a band is no stationary point, so a peak can hide right beside it.
        width = min(high - low, max(low, frequencies[0]))
        frequencies += [low + 1e-6 * width, high - 1e-6 * min(high - low, 1e300), (low + high) / 2]
    for response in responses(*loop.compact, poles, vectors, discrete, tol=1e-5):
        loop.response = response
        search = PeakSearch(response.gains, low, high, thrifty=loop.wide)
        search.sample(frequencies)
        if not isinstance(response, FactoredResponse):
            # The rounding of separate solves is not smooth, and refining into it is futile.
            noise = loop.correct([max(search.samples.items(), key=lambda sample: sample[1])])[1]
            search.tol = min(max(search.tol, noise), 1e-3)
        peaks, error = _climb_levels(loop, search)
        if error <= ROUGH_SWEEP:
            break
    if error > EXACT_SWEEP:
        peaks = _relocate_leaders(loop, search, frequencies, peaks, error)
    return Norm.of_peaks(peaks)


def _frequency_range(band: tuple[float, float] | None, discrete: bool) -> tuple[float, float]:
    end = np.pi if discrete else np.inf
    if band is None:
        return 0.0, end
    low, high = float(band[0]), min(float(band[1]), end)
    if not 0 <= low <= high:
        raise InputError(f"a band needs 0 <= low <= high <= {end:.6g}, but it is {band}")
    return low, high


def _relocate_leaders(
    loop: _StableSystem, rough: PeakSearch, grid: list[float], peaks: list[Sample], error: float
) -> list[Sample]:
    """Search again with accurate gains, wherever a sweep with this error could hide the norm."""
    threshold = max(0.0, 1 - 100 * error - 1e-4) * peaks[0][1]
    gains = loop.accurate_above(threshold, rough.gains)
    search = PeakSearch(gains, rough.low, rough.high, thrifty=True, tol=1e-10)
    search.sample([*grid, *(frequency for frequency, _ in peaks[:50])])
    search.samples = {
        f: gain for f, gain in rough.samples.items() if gain < threshold
    } | search.samples
    leaders, _ = _climb_levels(loop, search, above=threshold, max_error=np.inf)
    return leaders + [peak for peak in peaks[1:] if peak[1] < threshold]


def _climb_levels(
    loop: _StableSystem, search: PeakSearch, above: float = 0.0, max_error: float = EXACT_SWEEP
) -> tuple[list[Sample], float]:
    """Raise the level until nothing is above it; also return the sweep's relative error."""
    level, crossings = 0.0, np.zeros(0)
    for climb in range(30):
        peaks, error = loop.correct(search.peaks(above))
        error = max(error, search.tol)
        value = max(gain for _, gain in peaks)
        if (
            error > max_error
            or value <= level
            or value == np.inf
            or (search.is_spent and climb > 3)
        ):
            break
        level = value * (1 + LEVEL_MARGIN)
        plausible, crossings = loop.crossings(level, search.low, search.high)
        search.sample(_with_midpoints(plausible, search.low, search.high))
    if value <= level:
        # The sweep sees nothing above the level. It must not overrule the Hamiltonian unchecked.
        for frequency in crossings.tolist():
            missed = loop.accurate(frequency)[0] - max(search.samples[frequency], value / 2)
            error = max(error, missed / level)
    return peaks, error


def _with_midpoints(crossings: Vector, low: float, high: float) -> list[float]:
    """Return the crossings, and a frequency in each interval that they bound."""
    if not len(crossings):
        return []
    ends = np.array([low, *np.sort(crossings), min(high, 4 * crossings.max())])
    middles = (ends[:-1] + ends[1:]) / 2
    geometric = np.sqrt(ends[:-1] * ends[1:])[ends[1:] > 4 * ends[:-1]]
    return np.concatenate([crossings, middles, geometric]).tolist()


class _StableSystem:
    """A balanced system, with an equivalent one whose channel is no larger than it must be."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array, poles: Array, discrete: bool):
        self.exact = (A, B, C, D) if len(C) >= B.shape[1] else (A.T, C.T, B.T, D.T)
        self.compact = (A, *compress_channel(B, C, D))
        self.poles, self.discrete = poles, discrete
        self.wide = min(self.compact[3].shape) >= WIDE_CHANNEL
        self.response: Response | None = None
        self._accurate: dict[float, tuple[float, float]] = {}

    def accurate(self, frequency: float) -> tuple[float, float]:
        if frequency not in self._accurate:
            self._accurate[frequency] = accurate_gain(*self.exact, frequency, self.discrete)
        return self._accurate[frequency]

    def accurate_above(self, threshold: float, estimate: Gains) -> Gains:
        """Return a sweep that recomputes the gains that are estimated above `threshold`."""

        def gains(frequencies: Vector) -> Vector:
            values = estimate(frequencies)
            for i in np.flatnonzero(values >= threshold):
                values[i] = self.accurate(float(frequencies[i]))[0]
            return values

        return gains

    def correct(self, peaks: list[Sample]) -> tuple[list[Sample], float]:
        """Recompute the leading gains accurately; also return the sweep's relative error."""
        corrected, error = list(peaks), 0.0
        for i, (frequency, estimate) in enumerate(peaks):
            if estimate < (1 - 1e-4) * peaks[0][1]:
                break
            gain, terms = self.accurate(frequency)
            corrected[i] = (frequency, gain)
            if max(gain, estimate) < 100 * EPS * terms:
                # No sweep resolves a gain that is below the rounding of the data.
                return [corrected[i]], 0.0
            if gain != estimate:
                error = max(error, 1 - min(gain, estimate) / max(gain, estimate))
        return corrected, error

    def _level_eigenvalues(self, level: float) -> Array:
        if self.discrete:
            A, B, C, D = to_continuous(*self.compact)
            return level_eigenvalues(A, B, C, D, level, continuous_poles(self.poles))
        modal = self.response
        if (
            isinstance(modal, ModalResponse)
            and min(modal.D.shape) == 1
            and len(modal.A) >= MANY_STATES
        ):
            residues = (modal.C.T[:, :, None] * modal.B[:, None, :]).reshape(len(modal.A), -1)
            values = single_input_eigenvalues(modal.A + 0j, residues, modal.D.ravel(), level)
            if values is not None:
                return values
        return level_eigenvalues(*self.compact, level, self.poles)

    def crossings(self, level: float, low: float, high: float) -> tuple[Vector, Vector]:
        """Return the frequencies where a singular value may cross `level`, and the likely ones.

        Rounding moves eigenvalues off the axis, so no tight test picks the imaginary ones: the
        gain itself has to decide at every plausible crossing, and between each two.
        """
        values = self._level_eigenvalues(level)
        frequencies = angles(values.imag) if self.discrete else values.imag
        inside = (low < frequencies) & (frequencies < high)
        frequencies, slopes = frequencies[inside], np.abs(values.real[inside]) / values.imag[inside]
        return frequencies[slopes < (1e-3 if self.wide else 1.0)], frequencies[slopes < 1e-9]
