"""All the measured responses of a diagram: its stability, and whether they suffice to tell it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmilang.numerics.arrays import Array, Vector
from bmilang.numerics.measured.samples import Samples
from bmilang.numerics.measured.winding import MeasuredLoop
from bmilang.numerics.systems.response import frequency_response
from bmilang.numerics.transfer.sections import Matrices

# A step between two samples that is longer than their distance from the critical point could have
# passed it on either side.
_LONGEST_STEP = 1.0
# What lies outside the band is only extrapolated, and must leave 3 dB to spare.
_MOST_OUTSIDE = 2**-0.5
# The shares of the lowest frequency at which that is tested.
_BELOW = np.logspace(-6, 0, 37)
# A band that ends this near to the Nyquist frequency, as that of an FFT does, is continued to it.
_NEARLY_WHOLE = 0.98
# Up to where the loop's gain stays below `_QUIET`, delays turn by this angle at most in one step.
_DELAY_TURN, _QUIET, _MOST_NODES = 0.1, 0.8, 20_000


class Count(NamedTuple):
    """`roots` is the number of unstable poles of the loop, and `inf` if one is on the boundary,
    or if they cannot be counted.

    At the `resonances` its response may have a peak that no sample shows.
    """

    roots: float
    resonances: Vector


class Measurements:
    """`frequencies` are the samples in the band that all share, as angles if `dt` is not zero.

    The ports of M lead first to the delays `times`, and then to the responses.
    """

    def __init__(self, each: Sequence[Samples], unstable_poles: int, dt: float) -> None:
        self.each, self.unstable_poles = each, unstable_poles
        self.discrete, self._unit = dt > 0, dt or 1.0
        every = np.unique(np.concatenate([own.frequencies for own in each]))
        every = every[every <= min(own.frequencies[-1] for own in each)]
        shared = every[every >= max(own.frequencies[0] for own in each)]
        self.frequencies = shared * self._unit
        self.responses = self.at(self.frequencies)
        self._nodes = np.append(0.0, every * self._unit)
        self._at_nodes = self.at(self._nodes)

    def at(self, frequencies: Vector) -> Array:
        return _diagonal([own.at(frequencies / self._unit) for own in self.each])

    def count(self, M: Matrices, times: Vector, difference: Array | None = None) -> Count:
        """`difference` is det(I - M Δ) at the `frequencies`, if the caller has it."""
        loop = self._loop(M, times, difference)
        # A search must not hide its crossover beyond the band, where nothing would judge it.
        if loop is None or not (loop.is_whole or loop.gain_beyond() < 1):
            return Count(math.inf, np.zeros(0))
        excess, resonances = loop.excess_roots()
        if len(times):
            resonances = np.append(resonances, loop.frequencies)
        is_inside = (self.frequencies[0] < resonances) & (resonances < self.frequencies[-1])
        return Count(
            excess + self.unstable_poles, np.setdiff1d(resonances[is_inside], self.frequencies)
        )

    def doubts(self, M: Matrices, times: Vector, is_counted: bool = True) -> str:
        """Why the count may be wrong, as sentences. The plant's poles may not be counted yet."""
        if (loop := self._loop(M, times)) is None:
            return "The delays turn too often, where the loop's gain is high, to count its winding."
        try:
            with np.errstate(all="ignore"):
                found = list(self._doubts(loop, times))
        except np.linalg.LinAlgError:
            return ""
        if is_counted and (roots := loop.excess_roots()[0] + self.unstable_poles) < 0:
            found.append(
                f"The loop winds as if the plant had {-roots:.0f} more unstable poles or "
                "integrators than frd was told of."
            )
        return " ".join(found)

    def _doubts(self, loop: MeasuredLoop, times: Vector) -> Iterator[str]:
        def padded(changes: Array) -> Array:
            return np.pad(changes, ((0, 0), (len(times), 0), (len(times), 0)))

        w = self._nodes[1:]
        nodes, steps = (
            np.searchsorted(loop.frequencies, w),
            padded(np.diff(self._at_nodes[1:], axis=0)),
        )
        nodes = np.minimum(nodes, len(loop.frequencies) - 1)
        reach = np.maximum(loop.reach(nodes[:-1], steps), loop.reach(nodes[1:], steps))
        if reach.max() > _LONGEST_STEP:
            low, high = w[reach.argmax() + np.arange(2)] / self._unit
            yield (
                f"The samples are too sparse, or too noisy, to count the winding: from ω = "
                f"{low:.5g} to {high:.5g} the loop moves {reach.max():.3g} times as far as it is "
                "from the critical point. Measure more finely there, or keep the loop further away."
            )
        # The loop may cross over below the band, and is then most sensitive at its resonances.
        first, resonances = self.frequencies[0], loop.excess_roots()[1]
        low = np.append(first * np.append(0.0, _BELOW), resonances[abs(resonances) < first])
        low = np.unique(abs(low))
        below = replace(loop, frequencies=low, Delta=_with_delays(low, self.at(low), times))
        errors = padded(_diagonal([own.low_changes() for own in self.each]))
        if max(below.reach(np.arange(len(low)), error).max() for error in errors) > _MOST_OUTSIDE:
            yield (
                f"The samples start too late to count the winding: at ω = "
                f"{self.frequencies[0] / self._unit:.5g} the plant has not settled. Measure lower, "
                "or give frd its integrators=..., or stabilised_by=...."
            )
        if not loop.is_whole and (gain := loop.gain_beyond()) > _MOST_OUTSIDE:
            yield (
                f"The samples end too soon to count the winding: from ω = {w[-1] / self._unit:.5g} "
                f"on, the loop's gain still reaches {gain:.3g}. Measure higher, or let the "
                "controller roll off sooner."
            )

    def _loop(
        self, M: Matrices, times: Vector, difference: Array | None = None
    ) -> MeasuredLoop | None:
        w, Delta = self._nodes, self._at_nodes
        if self.discrete and w[-1] >= _NEARLY_WHOLE * np.pi:
            kept = w < np.pi * (1 - 1e-6)
            w, Delta = np.append(w[kept], np.pi), np.concatenate([Delta[kept], Delta[-1:].real])
        if len(times):
            sizes = abs(frequency_response(*M, w[1:]) @ _with_delays(w, Delta, 0 * times)[1:])
            radii = abs(np.linalg.eigvals(np.nan_to_num(sizes, nan=1e9, posinf=1e9))).max(axis=1)
            last = w[min(np.flatnonzero(radii > _QUIET).max(initial=-1) + 2, len(w) - 1)]
            if (count := int(last * times.sum() / _DELAY_TURN)) > _MOST_NODES:
                return None
            w = np.union1d(w, np.linspace(0.0, last, count + 2))
            Delta = _with_delays(w, self.at(w), times)
        is_same = not self.discrete and len(w) == len(self.frequencies) + 1
        return MeasuredLoop(M, w, Delta, self.discrete, difference if is_same else None)


def _with_delays(frequencies: Vector, measured: Array, times: Vector) -> Array:
    delays = np.exp(-1j * frequencies[:, None] * times)
    return _diagonal([delays[:, None] * np.eye(len(times)), measured])


def _diagonal(stacks: Sequence[Array]) -> Array:
    if len(stacks) == 1:
        return stacks[0]
    ends = np.cumsum([stack.shape[1:] for stack in stacks], axis=0)
    whole = np.zeros((len(stacks[0]), *ends[-1]), complex)
    for stack, (row, column) in zip(stacks, ends, strict=True):
        whole[:, row - stack.shape[1] : row, column - stack.shape[2] : column] = stack
    return whole
