"""A measured response between its samples, and below the first."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmilang.numerics.arrays import Array, Vector

# The trend at the low end is read over this factor in frequency: wide enough to outweigh noise,
# and too narrow to reach far into the band.
_TREND_SPAN = 3.0


@dataclass(frozen=True, eq=False)
class Samples:
    """`values` has a matrix for each of the `frequencies`, which are positive and rise.

    It is linear between them. Below the first it runs to `at_zero`, which is real.
    """

    frequencies: Vector
    values: Array
    at_zero: Array

    @cached_property
    def _nodes(self) -> tuple[Vector, Array]:
        return np.append(0.0, self.frequencies), np.concatenate([self.at_zero[None], self.values])

    def at(self, frequencies: Vector) -> Array:
        nodes, values = self._nodes
        k = np.clip(np.searchsorted(nodes, frequencies), 1, len(nodes) - 1)
        share = ((frequencies - nodes[k - 1]) / (nodes[k] - nodes[k - 1]))[:, None, None]
        return (1 - share) * values[k - 1] + share * values[k]

    @cached_property
    def _trend_end(self) -> int:
        k = int(np.searchsorted(self.frequencies, _TREND_SPAN * self.frequencies[0]))
        return min(k, len(self.frequencies) - 1)

    def low_slopes(self) -> Vector:
        """Of each singular value, in decades per decade: -1 for an integrator."""
        ends = [0, self._trend_end]
        sizes = np.linalg.svd(self.values[ends], compute_uv=False)
        with np.errstate(all="ignore"):
            slopes = np.log(sizes[1] / sizes[0]) / np.diff(np.log(self.frequencies[ends]))
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def low_changes(self) -> Array:
        """An `at_zero` that was not measured may be off by the phase, or the trend, still left."""
        first = self.values[0]
        if (self.at_zero != first.real).any():
            return np.zeros((2, *first.shape))
        return np.array([first.imag, (self.values[self._trend_end] - first).real])

    def integrating_directions(self, count: int) -> tuple[Array, list[int]]:
        """Orthogonal directions of the output, and how many of the integrators each has."""
        first = self.values[0]
        directions = np.linalg.svd(np.hstack([first.real, first.imag]))[0]
        slopes, orders = self.low_slopes(), np.zeros(len(first), int)
        for _ in range(count):
            orders[np.argmin(slopes + orders[: len(slopes)])] += 1
        return directions, orders.tolist()
