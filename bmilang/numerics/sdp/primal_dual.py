"""An infeasible primal-dual interior-point method for linear matrix inequalities.

It follows A x + b + S = 0, c + A'Z = 0, S Z = μ I towards μ = 0, by Mehrotra's predictor and
corrector in the scaling of Nesterov and Todd. Once a step in x has had full length, x is feasible.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bmilang.numerics.arrays import EPS, Array, Vector, symmetric, transposed
from bmilang.numerics.sdp.frames import Frames
from bmilang.numerics.sdp.lmi import Lmi, Stacks, inner

# A step goes this share of the way to the boundary: the first if it is short, the last if full.
_CAUTIOUS, _BOLD = 0.9, 0.99
_SHORTEST_STEP = 1e-6
_MOST_REFINEMENTS = 2
# What rounding can do to a diagonal entry, as a share of its terms.
_ROUNDING = 16 * EPS


@dataclass(frozen=True)
class PrimalDual:
    """S and Z are definite. `infeasibility` is the share left of the first residual of x."""

    lmi: Lmi
    x: Vector
    S: Stacks
    Z: Stacks
    infeasibility: float

    @cached_property
    def F(self) -> Stacks:
        return self.lmi.value(self.x)

    @cached_property
    def is_interior(self) -> bool:
        return _are_negative(self.F)

    @property
    def is_clearly_interior(self) -> bool:
        """By more than the rounding of its terms, which is enough to make a singular F definite."""
        sizes = (np.sqrt(abs(F)) * np.eye(F.shape[1]) for F in self.lmi.squared.value(self.x**2))
        return _are_negative([F + _ROUNDING * D for F, D in zip(self.F, sizes, strict=True)])


def _are_negative(stacks: Stacks) -> bool:
    try:
        return all(np.isfinite(np.linalg.cholesky(-F)).all() for F in stacks)
    except np.linalg.LinAlgError:
        return False


def follow_central_path(lmi: Lmi, size: float, is_careful: bool = False) -> Iterator[PrimalDual]:
    """Yield each iterate, until the arithmetic allows no further step. The caller judges them.

    `size` is that of the first S and Z, in balanced units. A careful run takes its steps from QR
    factors, for which it writes out every coefficient.
    """
    price = size * (lmi.cost_unit or 1.0)
    Z = [price / np.where(D > 0, D, np.inf) for D in lmi.identity]
    point = PrimalDual(lmi, np.zeros(len(lmi.c)), [size * D for D in lmi.identity], Z, 1.0)
    solver = (
        lmi.orthogonal_solver
        if is_careful
        else partial(lmi.newton_solver, frames=Frames(lmi.untied))
    )
    while True:
        try:
            point, length = _Newton(point, solver).advance()
        except np.linalg.LinAlgError:
            return
        if not (length > _SHORTEST_STEP and np.isfinite(point.x).all()):
            return
        yield point


class _Scaling:
    """R with R'SR = R⁻¹ZR⁻ᵀ = diag(λ), for one stack."""

    def __init__(self, S: Array, Z: Array) -> None:
        L = np.linalg.cholesky(S)
        squares, U = np.linalg.eigh(transposed(L) @ Z @ L)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the multiplier has lost its definiteness")
        self.eigenvalues = np.sqrt(squares)
        roots = np.sqrt(self.eigenvalues)
        self.R = np.linalg.solve(transposed(L), U) * roots[:, None, :]
        self.identity = np.eye(S.shape[1])
        self.point = self.eigenvalues[:, :, None] * self.identity
        self._relative = 1 / (roots[:, :, None] * roots[:, None, :])

    def scaled(self, S: Array) -> Array:
        return transposed(self.R) @ S @ self.R

    def multiplier(self, Z: Array) -> Array:
        return symmetric(self.R @ Z @ transposed(self.R))

    def target(self, mu: float, dS: Array, dZ: Array) -> Array:
        """The sum of the scaled steps that aims at μ, and undoes the product of predicted ones."""
        means = (self.eigenvalues[:, :, None] + self.eigenvalues[:, None, :]) / 2
        return (mu * self.identity - symmetric(dS @ dZ)) / means - self.point

    def falls(self, dS: Array, dZ: Array) -> Vector:
        """For both scaled steps, the reciprocal of the length at which they meet the boundary."""
        return -np.linalg.eigvalsh(np.array([dS, dZ]) * self._relative)[:, :, 0].min(axis=1)


class _Newton:
    def __init__(
        self, point: PrimalDual, solver: Callable[[Stacks], Callable[[Vector], Vector]]
    ) -> None:
        self.point, self.lmi = point, point.lmi
        self.scalings = list(map(_Scaling, point.S, point.Z))
        self.residuals = [F + S for F, S in zip(point.F, point.S, strict=True)]
        self.scaled_residuals = list(map(_Scaling.scaled, self.scalings, self.residuals))
        self.dual_residual = self.lmi.c + self.lmi.adjoint(point.Z)
        self.solve = solver([s.R for s in self.scalings])

    def advance(self) -> tuple[PrimalDual, float]:
        point, scalings = self.point, self.scalings
        _, dS, dZ = self._direction([-s.point for s in scalings], refinements=0)
        primal, dual = self._lengths(dS, dZ, 1.0)
        gap = sum(float((s.eigenvalues**2).sum()) for s in scalings)
        reached = inner(
            [s.point + primal * step for s, step in zip(scalings, dS, strict=True)],
            [s.point + dual * step for s, step in zip(scalings, dZ, strict=True)],
        )
        # After a short prediction, more of the step goes into centring.
        shortest = min(primal, dual)
        centring = min(max(reached, 0.0) / gap, 1.0) ** max(1.0, 3 * shortest**2)
        mu = centring * gap / sum(s.eigenvalues.size for s in scalings)
        targets = [s.target(mu, *steps) for s, *steps in zip(scalings, dS, dZ, strict=True)]
        dx, dS, dZ = self._direction(targets, _MOST_REFINEMENTS)
        primal, dual = self._lengths(dS, dZ, _CAUTIOUS + (_BOLD - _CAUTIOUS) * shortest)
        moves = zip(point.S, self.residuals, self.lmi.apply(dx), strict=True)
        S = [S - primal * (residual + change) for S, residual, change in moves]
        Z = [
            Z + dual * s.multiplier(step) for Z, s, step in zip(point.Z, scalings, dZ, strict=True)
        ]
        left = point.infeasibility * (1 - primal)
        return PrimalDual(self.lmi, point.x + primal * dx, S, Z, left), max(primal, dual)

    def _direction(self, targets: Stacks, refinements: int) -> tuple[Vector, Stacks, Stacks]:
        """dx, and the scaled dS and dZ, whose sum is `targets`."""
        lmi, scalings = self.lmi, self.scalings
        dx, error = np.zeros(len(lmi.c)), np.inf
        dZ = [target + r for target, r in zip(targets, self.scaled_residuals, strict=True)]
        for count in range(refinements + 1):
            miss = self.dual_residual + lmi.adjoint(list(map(_Scaling.multiplier, scalings, dZ)))
            before, error = error, float(np.linalg.norm(miss * lmi.units.x))
            if count and not 1e-11 * lmi.cost_unit < error < before / 2:
                break
            step = -self.solve(miss)
            changes = map(_Scaling.scaled, scalings, lmi.apply(step))
            dx, dZ = dx + step, [Z + change for Z, change in zip(dZ, changes, strict=True)]
        return dx, [target - Z for target, Z in zip(targets, dZ, strict=True)], dZ

    def _lengths(self, dS: Stacks, dZ: Stacks, share: float) -> Vector:
        falls = np.max(list(map(_Scaling.falls, self.scalings, dS, dZ)), axis=0)
        return share / np.maximum(falls, share)
