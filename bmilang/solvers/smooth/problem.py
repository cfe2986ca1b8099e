"""A program as barrier methods see it: stacks of symmetric matrices that must be negative."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from bmilang.compiler.linearisation import Linearisation
from bmilang.compiler.program import Block, Program
from bmilang.numerics.arrays import Array, Matrix, Vector, symmetric
from bmilang.numerics.sdp.lmi import Lmi
from bmilang.solvers.smooth.barrier import Jacobians
from bmilang.solvers.smooth.terms import Slopes, SmoothProblem, Terms


class Stacked:
    """Blocks of one size share a stack. Entrywise inequalities, then bounds, are its 1×1 case."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.is_linear = program.model.degree <= 1
        low, high = program.space.bounds
        below, above = np.flatnonzero(np.isfinite(low)), np.flatnonzero(np.isfinite(high))
        self._bounded = np.append(below, above)
        self._signs = np.append(-np.ones(len(below)), np.ones(len(above)))
        self._limits = np.append(low[below], high[above])
        self.groups: dict[int, list[Block]] = {1: []} if len(self._bounded) else {}
        for block in program.blocks:
            side = block.operator.shape[0] if block.is_matrix else 1
            self.groups.setdefault(side, []).append(block)
        self.groups = dict(sorted(self.groups.items()))

    @property
    def bound_count(self) -> int:
        """The bounds are this many last members of the first stack."""
        return len(self._bounded)

    def bound_rows(self) -> Matrix:
        shape = self.bound_count, self.program.space.size
        return scipy.sparse.csr_array((self._signs, (np.arange(shape[0]), self._bounded)), shape)

    def margins(self) -> list[Array]:
        """The part of each stack that only keeps strict inequalities away from zero."""
        stacks = []
        for side, group in self.groups.items():
            counts = [math.prod(block.operator.shape) // side**2 for block in group]
            margins = np.repeat([block.margin for block in group], counts) if group else np.zeros(0)
            margins = np.pad(margins, (0, self.bound_count if side == 1 else 0))
            stacks.append(margins[:, None, None] * np.eye(side))
        return stacks

    def values(self, x: Vector) -> Terms:
        def value(block: Block, side: int) -> Array:
            F = block.weight * block.operator.value(x).reshape(-1, side, side)
            return F + block.margin * np.eye(side) if block.margin else F

        G = [[value(block, side) for block in group] for side, group in self.groups.items()]
        if self.bound_count:
            G[0].append((self._signs * (x[self._bounded] - self._limits))[:, None, None])
        cost = self.program.cost
        return Terms(
            np.zeros(()) if cost is None else cost.value(x)[0, 0],
            [symmetric(np.concatenate(members)) for members in G],
            self.residuals(x),
        )

    def residuals(self, x: Vector) -> Vector:
        h = [b.weight * b.operator.value(x).ravel() for b in self.program.equalities]
        return np.concatenate([np.zeros(0), *h])

    def residual_slopes(self, x: Vector) -> Array:
        h = [b.weight * b.operator.jacobian(x).reshape(len(x), -1) for b in self.program.equalities]
        return np.concatenate([np.zeros((len(x), 0)), *h], axis=1)

    def with_magnitudes(self, x: Vector) -> list[tuple[Array, Array]]:
        """The matrix blocks as stacks, without margins, and the summed size of their terms."""
        pairs = (block.with_magnitude(x) for block in self.program.blocks if block.is_matrix)
        return [(F[None], magnitude[None]) for F, magnitude in pairs]

    def lmi(self, x: Vector, free: Array | None = None) -> Lmi:
        """The problem linearised at x, in the unscaled step of the entries marked `free`."""
        linear, space, cost = self._linearisation, self.program.space, self.program.cost
        maps = [
            linear.stack(group, x) if side > 1 else linear.rows(group, self.bound_rows(), x)
            for side, group in self.groups.items()
        ]
        c = np.zeros(len(x)) if cost is None else cost.adjoint(x, np.ones((1, 1))) / space.scale
        if free is None and space.basis is None:
            return Lmi(c, maps, self.values(x).G, untied=linear.untied(maps))
        free = np.ones(len(x), bool) if free is None else free
        return Lmi(c[free], maps, self.values(x).G, linear.basis(free), linear.untied(maps))

    @cached_property
    def _linearisation(self) -> Linearisation:
        return Linearisation(self.program)

    def derivatives(self, x: Vector) -> Slopes:
        return self._constant_derivatives if self.is_linear else self.jacobians(x)

    @cached_property
    def _constant_derivatives(self) -> Slopes:
        return self.jacobians(np.zeros(self.program.space.size))

    def jacobians(self, x: Vector) -> Jacobians:
        n, cost = len(x), self.program.cost
        G = [
            [b.weight * b.operator.jacobian(x).reshape(n, -1, side, side) for b in group]
            for side, group in self.groups.items()
        ]
        if self.bound_count:
            G[0].append((np.eye(n)[:, self._bounded] * self._signs)[:, :, None, None])
        return Jacobians(
            np.zeros(n) if cost is None else cost.adjoint(x, np.ones((1, 1))),
            [np.concatenate(members, axis=1) for members in G],
            self.residual_slopes(x),
        )

    def hessian(self, x: Vector, Z: Sequence[Array], y: Vector, cost: float = 1.0) -> Array:
        H = np.zeros((len(x), len(x)))
        if cost and self.program.cost is not None and self.program.cost.degree > 1:
            H += self.program.cost.hessian(x, np.full((1, 1), cost))
        for block, multiplier in self.by_block(Z, y):
            if block.operator.degree > 1:
                H += block.operator.hessian(x, multiplier)
        return H

    def by_block(self, Z: Sequence[Array], y: Vector) -> list[tuple[Block, Array]]:
        """The multiplier of each block's own operator, that is, with its weight taken in."""
        pairs = []
        for blocks, stack in zip(
            [*self.groups.values(), self.program.equalities], [*Z, y], strict=True
        ):
            entries = stack.ravel()
            for block in blocks:
                rows, columns = block.operator.shape
                own, entries = entries[: rows * columns], entries[rows * columns :]
                pairs.append((block, block.weight * own.reshape(rows, columns)))
        return pairs


class Shifted:
    """A problem with G(x) - shift in place of G(x)."""

    def __init__(self, base: SmoothProblem, shifts: Sequence[Array]) -> None:
        self.base, self.shifts, self.is_linear = base, shifts, base.is_linear

    def values(self, x: Vector) -> Terms:
        f, G, h = self.base.values(x)
        return Terms(f, [M - shift for M, shift in zip(G, self.shifts, strict=True)], h)

    def derivatives(self, x: Vector) -> Slopes:
        return self.base.derivatives(x)

    def residuals(self, x: Vector) -> Vector:
        return self.base.residuals(x)

    def residual_slopes(self, x: Vector) -> Array:
        return self.base.residual_slopes(x)

    def hessian(self, x: Vector, Z: Sequence[Array], y: Vector, cost: float = 1.0) -> Array:
        return self.base.hessian(x, Z, y, cost)


class Elastic:
    """Minimise t, the last entry of x, subject to G(x) ⪯ t · shift and h(x) = 0."""

    def __init__(self, base: SmoothProblem, shifts: Sequence[Array]) -> None:
        self.base, self.shifts, self.is_linear = base, shifts, base.is_linear

    def values(self, x: Vector) -> Terms:
        _, G, h = self.base.values(x[:-1])
        return Terms(x[-1], [M - x[-1] * shift for M, shift in zip(G, self.shifts, strict=True)], h)

    def derivatives(self, x: Vector) -> Slopes:
        return self.base.derivatives(x[:-1]).loosened(self.shifts)

    def residuals(self, x: Vector) -> Vector:
        return self.base.residuals(x[:-1])

    def residual_slopes(self, x: Vector) -> Array:
        return np.pad(self.base.residual_slopes(x[:-1]), ((0, 1), (0, 0)))

    def hessian(self, x: Vector, Z: Sequence[Array], y: Vector, cost: float = 1.0) -> Array:
        return np.pad(self.base.hessian(x[:-1], Z, y, 0.0), (0, 1))
