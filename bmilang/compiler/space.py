"""The solver's vector x, and how it maps to the values of the variables."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from bmilang.language.expressions.graph import Point
from bmilang.language.expressions.variable import Variable
from bmilang.numerics.arrays import Array, Matrix, Vector


@dataclass(frozen=True)
class Space:
    """entries = offset + basis @ (scale * x), where `entries` lists all free entries in turn.

    Without linear equalities there is no basis, and x is the scaled entries. With them, x is the
    scaled entries at the positions `kept`, and the other entries follow.
    """

    variables: tuple[Variable, ...]
    scale: Vector
    kept: Array
    basis: Matrix | None = None
    offset: Vector | None = None

    @classmethod
    def of(cls, variables: Sequence[Variable]) -> Space:
        count = sum(variable._count for variable in variables)
        return cls(tuple(variables), np.ones(count), np.arange(count))

    @property
    def size(self) -> int:
        return len(self.scale)

    @cached_property
    def windows(self) -> dict[Variable, slice]:
        ends = itertools.accumulate((v._count for v in self.variables), initial=0)
        windows = itertools.starmap(slice, itertools.pairwise(ends))
        return dict(zip(self.variables, windows, strict=True))

    @cached_property
    def entry_count(self) -> int:
        return sum(variable._count for variable in self.variables)

    @cached_property
    def entry_bounds(self) -> tuple[Vector, Vector]:
        low = np.concatenate([np.zeros(0), *(variable._low for variable in self.variables)])
        high = np.concatenate([np.zeros(0), *(variable._high for variable in self.variables)])
        return low, high

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        low, high = self.entry_bounds
        return low[self.kept] / self.scale, high[self.kept] / self.scale

    def rescaled(self, scale: Vector) -> Space:
        return replace(self, scale=scale)

    def holding(self, held: Array, x: Vector) -> Space:
        """The unscaled space in which the marked entries stay as they are in x."""
        basis = (
            scipy.sparse.eye_array(self.size, format="csc") if self.basis is None else self.basis
        )
        free, offset = np.flatnonzero(~held), self.entries(np.where(held, x, 0.0))
        return Space(self.variables, np.ones(len(free)), self.kept[free], basis[:, free], offset)

    def direction(self, d: Array) -> Array:
        """The change in the entries for a change d in x; d may be a stack."""
        scaled = d * self.scale
        return scaled if self.basis is None else (self.basis @ scaled.T).T

    def entries(self, x: Array) -> Array:
        return self.direction(x) if self.offset is None else self.direction(x) + self.offset

    def pull_back(self, gradient: Array) -> Array:
        """Turn a gradient with respect to the entries, which it may overwrite, into one for x."""
        if self.basis is not None:
            gradient = (self.basis.T @ gradient.T).T
        gradient *= self.scale
        return gradient

    def clip(self, x: Array) -> Array:
        return np.clip(x, *self.bounds)

    def point(self, x: Vector) -> dict[Variable, Array]:
        """The values of the variables, with their bounds holding exactly."""
        entries = np.clip(self.entries(x), *self.entry_bounds)
        return {v: v._unpack(entries[window]) for v, window in self.windows.items()}

    def pack(self, point: Point, default: Vector | None = None) -> Vector:
        """The x of a point. A variable that the point lacks comes from `default`, or is zero."""
        entries = np.zeros(self.entry_count) if default is None else self.entries(default)
        for variable, window in self.windows.items():
            if variable in point:
                entries[window] = variable._pack(point[variable])
        return entries[self.kept] / self.scale

    def positions(self, variable: Variable) -> Array:
        """The positions in x of the entries of a variable."""
        window = self.windows[variable]
        return np.flatnonzero((self.kept >= window.start) & (self.kept < window.stop))
