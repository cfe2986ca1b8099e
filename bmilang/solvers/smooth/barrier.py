"""The barrier function of a smooth problem, and its Newton model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Array, Vector, symmetric, transposed
from bmilang.solvers.smooth.manifold import Manifold, Metric
from bmilang.solvers.smooth.terms import SmoothProblem, Terms, slack_factors

# The square root of a slack would reach zero at 2; this keeps an eighth of the slack.
_TO_BOUNDARY = 1.3
# A correction is damped along directions whose curvature exceeds this multiple of the metric's.
# Near its zero a square such as K'K has no slope, so the metric alone takes such a move to be free.
_STIFF = 30.0
# Above this many operations, a Cholesky factor is tried before the slower, more accurate QR.
_LARGE_FACTORISATION = 1e8


class Tether(NamedTuple):
    """Σ weight · log(1 + |x / reach|²) / 2, with a term for each number in `groups`.

    It holds x back in directions where the slack grows without end. Without it a Lyapunov matrix
    and its gain grow together, to where the feasible set is thin and curved.
    """

    reach: Vector
    groups: Array
    weights: Vector

    @classmethod
    def around(cls, x: Vector) -> Tether:
        return cls(np.maximum(abs(x), 1.0), np.zeros(len(x), int), np.ones(1))

    def value(self, x: Vector) -> float:
        return float(self.weights @ np.log1p(self._squares(x))) / 2

    def stiffness(self, x: Vector) -> Vector:
        """It lies below the quadratic Σ stiffness · x² / 2, up to a constant."""
        return (self.weights / (1 + self._squares(x)))[self.groups] / self.reach**2

    def _squares(self, x: Vector) -> Vector:
        return np.bincount(self.groups, (x / self.reach) ** 2, len(self.weights))

    def extended(self, reach: float) -> Tether:
        """For one more scalar."""
        return Tether(np.append(self.reach, reach), np.append(self.groups, 0), self.weights)


@dataclass(frozen=True)
class Barrier:
    """f - μ log det(-G) + y'h + ρ |h|² / 2 + μ ν tether.

    The last term shifts the cost by at most a multiple of μ, however far away the solution is.
    With ρ = 0 there is no penalty: the steps themselves keep the equalities.
    """

    problem: SmoothProblem
    mu: float
    y: Vector
    rho: float
    nu: float
    tether: Tether

    def value(self, x: Vector, terms: Terms) -> float:
        factors = slack_factors(terms.G)
        if factors is None:
            return math.inf
        log_det = 2 * sum(np.log(L.diagonal(axis1=1, axis2=2)).sum() for L in factors)
        penalty = terms.h @ (self.y + self.rho / 2 * terms.h)
        value = float(terms.f + self.mu * (self.nu * self.tether.value(x) - log_det) + penalty)
        return value if math.isfinite(value) else math.inf

    def stiffness(self, x: Vector) -> Vector:
        return self.mu * self.nu * self.tether.stiffness(x)


class Frame:
    """For one stack, the slack's eigenvectors W, scaled so that W'(-G)W = I.

    A first-order change Δ of W'GW is continued as the slack (I - N)(I - N)', where N = shares ∘ Δ
    and N + N' = Δ. This moves the slack's square root along a line, so small eigenvalues stay
    positive while their eigenvectors turn.
    """

    def __init__(self, L: Array) -> None:
        _, roots, Vt = np.linalg.svd(L)
        self.W = transposed(Vt @ np.linalg.inv(L))
        slacks = np.maximum(roots, EPS * roots[:, :1]) ** 2
        self.shares = slacks[:, None, :] / (slacks[:, :, None] + slacks[:, None, :])

    def scaled(self, M: Array) -> Array:
        return transposed(self.W) @ M @ self.W

    def unscaled(self, Z: Array) -> Array:
        """The adjoint of `scaled`."""
        return self.W @ Z @ transposed(self.W)

    def bend(self, change: Array) -> Array:
        N = self.shares * change
        return N @ transposed(N)

    def bending_hessian(self, J: Array, Z: Array) -> Array:
        """The Hessian of d → ⟨Z, bend(J d)⟩."""
        N = self.shares * J
        return 2 * N.reshape(len(J), -1) @ (Z @ N).reshape(len(J), -1).T

    def bending_product(self, change: Array, Z: Array) -> Array:
        """The gradient of ⟨Z, bend(change)⟩."""
        return 2 * symmetric(self.shares * (Z @ (self.shares * change)))

    def shrinkage(self, change: Array) -> float:
        """The largest relative fall of a slack, leaving aside what only turns eigenvectors."""
        alike = 2 * np.sqrt(self.shares * transposed(self.shares))
        return float(np.linalg.eigvalsh(alike * change).max())


class Jacobians(Terms):
    """Slopes written out: each term has a first axis for the entries of x."""

    def pulled(self, Z: Sequence[Array], y: Vector) -> tuple[Vector, Vector]:
        pairs = [(J.reshape(len(J), -1), one.ravel()) for J, one in zip(self.G, Z, strict=True)]
        gradient = sum((J @ z for J, z in pairs), self.h @ y)
        return gradient, sum((abs(J) @ abs(z) for J, z in pairs), abs(self.h) @ abs(y))

    def loosened(self, shifts: Sequence[Array]) -> Jacobians:
        G = [np.concatenate([J, -shift[None]]) for J, shift in zip(self.G, shifts, strict=True)]
        return Jacobians(
            np.eye(1, len(self.f) + 1, len(self.f))[0], G, np.pad(self.h, ((0, 1), (0, 0)))
        )

    def model(self, barrier: Barrier, x: Vector, terms: Terms) -> QuadraticModel:
        return NewtonModel(barrier, x, terms, self)


class QuadraticModel:
    """g'd + d'(M + H)d / 2, in coordinates u where M is the identity and H is diagonal.

    M is the positive definite part that the barrier contributes, and H is the curvature of the
    Lagrangian along a corrected step. Lengths in M do not depend on the units of the problem.
    """

    basis: Array
    gradient: Vector
    curvature: Vector
    y: Vector
    manifold: Manifold | None = None
    _dual_changes: list[Array]

    def __init__(self, barrier: Barrier, x: Vector, terms: Terms) -> None:
        self.barrier, self.x, self.terms = barrier, x, terms
        self._frames = [Frame(L) for L in slack_factors(terms.G) or []]

    def step(self, radius: float) -> Vector:
        """The u that minimises the model within |u| ≤ radius · √μ."""
        return trust_step(self.gradient, self.curvature, radius * math.sqrt(self.barrier.mu))

    def decrease(self, u: Vector) -> float:
        return float(-u @ (self.gradient + self.curvature * u / 2))

    @property
    def Z(self) -> list[Array]:
        """The multipliers, drawn towards the barrier's own where they are not semidefinite."""
        return self._multipliers(
            [C / np.maximum(-np.linalg.eigvalsh(C)[:, :1, None], 1.0) for C in self._dual_changes]
        )

    def longest(self, d: Vector) -> float:
        """The part of d, at most all, that keeps the slacks well inside the cone."""
        falls = map(Frame.shrinkage, self._frames, self._changes(d))
        return _TO_BOUNDARY / max([_TO_BOUNDARY, *falls])

    def correction(self, d: Vector, reached: Terms) -> Vector:
        """The move that brings the constraints nearest to where the step d should take them."""
        raise NotImplementedError

    def _changes(self, d: Vector) -> list[Array]:
        """The first-order change of each stack, in its frame."""
        raise NotImplementedError

    def _misses(self, d: Vector, reached: Terms) -> list[Array]:
        moves = zip(self._frames, reached.G, self.terms.G, self._changes(d), strict=True)
        return [f.scaled(new - old) - change + f.bend(change) for f, new, old, change in moves]

    def _multipliers(self, changes: Sequence[Array]) -> list[Array]:
        pairs = zip(self._frames, changes, strict=True)
        return [self.barrier.mu * f.unscaled(np.eye(C.shape[1]) + C) for f, C in pairs]


class NewtonModel(QuadraticModel):
    """The whole model, from slopes that are written out."""

    def __init__(self, barrier: Barrier, x: Vector, terms: Terms, slopes: Terms) -> None:
        super().__init__(barrier, x, terms)
        self.slopes, self._stiff = slopes, math.inf if barrier.problem.is_linear else _STIFF
        self._J = [frame.scaled(J) for frame, J in zip(self._frames, slopes.G, strict=True)]
        self._rows = self._packed(self._J, slopes.h)
        stiffness, y = barrier.stiffness(x), barrier.y + barrier.rho * terms.h
        push = barrier.mu * sum(np.einsum("ikaa->i", J) for J in self._J)
        basis = _inverse_factor(self._rows, stiffness)
        gradient = (slopes.f + push + slopes.h @ y + stiffness * x) @ basis
        if len(y) and not barrier.rho:
            self.manifold = Manifold(slopes.h, Metric(basis.T.dot, basis.dot), "full")
            y = y + self.manifold.multipliers(gradient)
            basis, gradient = basis @ self.manifold.tangents, gradient @ self.manifold.tangents
        # The step of M alone gives the least-squares multipliers.
        self._curve(basis, gradient, -basis @ gradient, y)
        if self.curvature.max(initial=0.0) > self._stiff:
            self._curve(basis, gradient, -self._damped(self.gradient), y)

    def _curve(self, basis: Array, gradient: Vector, d: Vector, y: Vector) -> None:
        """Take the multipliers Z = μ W (I + change) W' of the step d, and their curvature."""
        self._dual_changes, self.y = self._changes(d), y + self.barrier.rho * (d @ self.slopes.h)
        eigenvalues, V = np.linalg.eigh(basis.T @ self._hessian() @ basis)
        self.basis, self.gradient, self.curvature = basis @ V, gradient @ V, 1 + eigenvalues

    def _damped(self, u: Vector) -> Vector:
        return self.basis @ (u / np.maximum(self.curvature / self._stiff, 1.0))

    def _hessian(self) -> Array:
        H = self.barrier.problem.hessian(self.x, self._multipliers(self._dual_changes), self.y)
        for frame, J, change in zip(self._frames, self._J, self._dual_changes, strict=True):
            H += frame.bending_hessian(J, self.barrier.mu * change)
        return H

    def _packed(self, scaled: Sequence[Array], h: Array) -> Array:
        """Scaled matrices and equalities as vectors, whose inner products are those of M."""
        parts = []
        for M in scaled:
            rows, columns, counts = _triangle(M.shape[-1])
            entries = M[..., rows, columns] * np.sqrt(self.barrier.mu * counts)
            parts.append(entries.reshape(*M.shape[:-3], -1))
        return np.concatenate([*parts, math.sqrt(self.barrier.rho) * h], axis=-1)

    def _changes(self, d: Vector) -> list[Array]:
        return [(d @ J.reshape(len(d), -1)).reshape(J.shape[1:]) for J in self._J]

    def correction(self, d: Vector, reached: Terms) -> Vector:
        miss = self._packed(self._misses(d, reached), reached.h - self.terms.h - d @ self.slopes.h)
        return -self._damped((self._rows @ miss) @ self.basis)


def trust_step(gradient: Vector, curvature: Vector, radius: float) -> Vector:
    """Minimise Σ gradient · u + curvature · u² / 2 within |u| ≤ radius.

    Newton's method on the secular equation (Moré and Sorensen, Computing a trust region step).
    """
    if not len(gradient):
        return gradient
    lowest = int(curvature.argmin())
    shifted = curvature
    if curvature[lowest] <= 0:
        shifted = curvature - curvature[lowest] + 1e-10 * max(-curvature[lowest], EPS)
    u = -gradient / shifted
    if curvature[lowest] < -1e-8 and u @ u < radius**2:
        # A saddle: only negative curvature leads away from it.
        u[lowest] = math.copysign(math.sqrt(radius**2 - u @ u + u[lowest] ** 2), u[lowest])
    for _ in range(30):
        length = math.sqrt(u @ u)
        if not length > 1.01 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / (u @ (u / shifted))
        u = -gradient / shifted
    return u


@cache
def _triangle(side: int) -> tuple[Array, Array, Vector]:
    rows, columns = np.triu_indices(side)
    return rows, columns, np.where(rows == columns, 1.0, 2.0)


def _inverse_factor(rows: Array, diagonal: Vector) -> Array:
    """B with B'(rows rows' + diag(diagonal))B = I."""
    lapack, n = scipy.linalg.lapack, len(rows)
    sizes = np.einsum("ij,ij->i", rows, rows)
    diagonal = diagonal + 1e-28 * sizes
    if n * rows.size > _LARGE_FACTORISATION:
        R, failed = lapack.dpotrf(rows @ rows.T + np.diag(diagonal))
        if not failed and (R.diagonal() ** 2 > 1e-10 * sizes).all():
            return lapack.dtrtri(R)[0]
    tall = np.concatenate([rows, np.diag(np.sqrt(diagonal))], axis=1).T
    R = lapack.dgeqrf(tall, lwork=64 * n, overwrite_a=True)[0][:n]
    return lapack.dtrtri(np.triu(R))[0]
