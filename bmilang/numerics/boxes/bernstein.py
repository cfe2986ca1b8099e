"""Polynomials on a box, known by their values on a grid.

A polynomial is a convex combination of its Bernstein coefficients, with weights that depend on
the point alone. So polynomials that share a grid can be combined, and then judged by signs.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb, prod

import numpy as np

from bmilang.numerics.arrays import Array, Vector


@cache
def _axis(degree: int) -> tuple[Vector, Array]:
    """Chebyshev's nodes on [-1, 1], and the map from values there to coefficients."""
    k = np.arange(degree + 1)
    nodes = np.sin(np.pi * (k / degree - 0.5)) if degree else np.zeros(1)
    t = (1 + nodes[:, None]) / 2
    basis = np.array([comb(degree, j) for j in k]) * t**k * (1 - t) ** (degree - k)
    return nodes, np.linalg.inv(basis)


@dataclass(frozen=True)
class Grid:
    """For polynomials of at most these degrees. Nodes run along the first axis of an array."""

    degrees: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(degree + 1 for degree in self.degrees)

    @property
    def size(self) -> int:
        return prod(self.shape)

    def axis(self, index: int) -> Vector:
        return _axis(self.degrees[index])[0]

    @cached_property
    def nodes(self) -> Array:
        axes = np.meshgrid(*map(self.axis, range(len(self.degrees))), indexing="ij")
        return np.stack(axes, axis=-1).reshape(self.size, -1)

    @cached_property
    def amplification(self) -> float:
        """By how much an error in the values can grow in the coefficients."""
        return prod(float(abs(_axis(degree)[1]).sum(axis=1).max()) for degree in self.degrees)

    def coefficients(self, values: Array) -> Array:
        result, before = values, 1
        for degree in self.degrees:
            if degree > 1:
                result = _axis(degree)[1] @ result.reshape(before, degree + 1, -1)
            before *= degree + 1
        return result.reshape(values.shape)

    def variation(self, coefficients: Array) -> Array:
        """For each polynomial of a stack, how much it changes along each coordinate."""
        cube, count = coefficients.reshape(*self.shape, -1), coefficients[0].size
        spans = (np.ptp(cube, axis=k).reshape(-1, count) for k in range(len(self.degrees)))
        return np.array([span.mean(axis=0) for span in spans]).T
