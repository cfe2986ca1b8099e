"""The barrier function of a smooth problem, and its primal-dual Newton model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.linalg

from bmilang.numerics.arrays import EPS, Array, Vector, transposed
from bmilang.solvers.smooth_problem import SmoothProblem, Terms, slack_factors

# The eigenvalues of SZ stay within this factor of μ, so that the model resembles the barrier.
_CENTRALITY = 1e3
# A step goes at most this part of the way to the boundary.
_TO_BOUNDARY = 0.9
# Above this many operations, a Cholesky factor is tried before the slower, more accurate QR.
_LARGE_FACTORISATION = 1e8


@dataclass(frozen=True)
class Barrier:
    """f - μ log det(-G) + y'h + ρ |h|² / 2 + μ ν log(1 + |x / reach|²) / 2.

    The last term holds x back in directions where the slack grows without end. It shifts the cost
    by at most a multiple of μ, however far away the solution is.
    """

    problem: SmoothProblem
    mu: float
    y: Vector
    rho: float
    nu: float
    reach: Vector

    def value(self, x: Vector, terms: Terms) -> float:
        factors = slack_factors(terms.G)
        if factors is None:
            return math.inf
        log_det = 2 * sum(np.log(L.diagonal(axis1=1, axis2=2)).sum() for L in factors)
        tether = self.nu / 2 * np.log1p(((x / self.reach) ** 2).sum())
        penalty = terms.h @ (self.y + self.rho / 2 * terms.h)
        value = float(terms.f + self.mu * (tether - log_det) + penalty)
        return value if math.isfinite(value) else math.inf

    def stiffness(self, x: Vector) -> Vector:
        """The last term lies below the quadratic Σ stiffness · x² / 2, up to a constant."""
        return self.mu * self.nu / (1 + ((x / self.reach) ** 2).sum()) / self.reach**2


class _Frame:
    """For one stack, the congruence W with W'(-G)W = I and Z = W diag(products) W'."""

    def __init__(self, L: Array, Z: Array | None, mu: float) -> None:
        self.W = transposed(np.linalg.inv(L))
        self.identity = np.eye(L.shape[1])
        self.products = np.full(L.shape[:2], mu)
        if Z is not None:
            products, Q = np.linalg.eigh(transposed(L) @ Z @ L)
            self.W = self.W @ Q
            self.products = np.clip(products, mu / _CENTRALITY, mu * _CENTRALITY)
        roots = np.sqrt(self.products)
        # These weights give the direction of Nesterov and Todd.
        self.weights = roots[:, :, None] * roots[:, None, :]
        self._rows, self._columns, counts = _triangle(L.shape[1])
        self._lengths = np.sqrt(counts * self.weights[:, self._rows, self._columns])

    def scaled(self, M: Array) -> Array:
        return transposed(self.W) @ M @ self.W

    def packed(self, M: Array) -> Array:
        """Scaled matrices as vectors, whose inner products are those of the Newton matrix."""
        return (M[..., self._rows, self._columns] * self._lengths).reshape(*M.shape[:-3], -1)

    def multiplier(self, scaled: Array) -> Array:
        return self.W @ scaled @ transposed(self.W)

    @property
    def centre(self) -> Array:
        return self.products[:, :, None] * self.identity


class NewtonModel:
    """g'd + d'(M + H)d / 2, in coordinates u where M is the identity and H is diagonal.

    M is the positive definite part that the barrier contributes, and H is the Hessian of the
    Lagrangian. Lengths in M do not depend on the units of the variables or of the constraints.
    """

    def __init__(
        self, barrier: Barrier, x: Vector, terms: Terms, slopes: Terms, Z: Sequence[Array] | None
    ) -> None:
        self.barrier, self.x, self.terms, self.slopes = barrier, x, terms, slopes
        mu, factors = barrier.mu, slack_factors(terms.G) or []
        self._frames = [_Frame(L, None if Z is None else Z[k], mu) for k, L in enumerate(factors)]
        self._J = [frame.scaled(J) for frame, J in zip(self._frames, slopes.G, strict=True)]
        self._rows = self._packed(self._J, slopes.h)
        stiffness, y = barrier.stiffness(x), barrier.y + barrier.rho * terms.h
        self.basis = _inverse_factor(self._rows, stiffness)
        self.curvature = np.ones(len(x))
        if not barrier.problem.is_linear:
            H = barrier.problem.hessian(x, [f.multiplier(f.centre) for f in self._frames], y)
            eigenvalues, V = np.linalg.eigh(self.basis.T @ H @ self.basis)
            self.basis, self.curvature = self.basis @ V, 1 + eigenvalues
        push = sum(np.einsum("ikaa->i", J) for J in self._J)
        self.gradient = (slopes.f + mu * push + slopes.h @ y + stiffness * x) @ self.basis

    def _packed(self, scaled: Sequence[Array], h: Array) -> Array:
        parts = [frame.packed(M) for frame, M in zip(self._frames, scaled, strict=True)]
        return np.concatenate([*parts, math.sqrt(self.barrier.rho) * h], axis=-1)

    def step(self, radius: float) -> Vector:
        """The u that minimises the model within |u| ≤ radius · √μ."""
        return trust_step(self.gradient, self.curvature, radius * math.sqrt(self.barrier.mu))

    def decrease(self, u: Vector) -> float:
        return float(-u @ (self.gradient + self.curvature * u / 2))

    def _changes(self, d: Vector) -> list[Array]:
        return [(d @ J.reshape(len(d), -1)).reshape(J.shape[1:]) for J in self._J]

    def longest(self, d: Vector) -> float:
        """The part of d, at most all, that keeps the linearised slacks well inside the cone."""
        top = max((np.linalg.eigvalsh(change).max() for change in self._changes(d)), default=0.0)
        return _TO_BOUNDARY / max(top, _TO_BOUNDARY)

    def correction(self, d: Vector, reached: Terms) -> Vector:
        """The move that brings the constraints nearest to what the model predicts for d."""
        misses = [
            frame.scaled(new - old) - change
            for frame, new, old, change in zip(
                self._frames, reached.G, self.terms.G, self._changes(d), strict=True
            )
        ]
        miss = self._packed(misses, reached.h - self.terms.h - d @ self.slopes.h)
        return -self.basis @ ((self._rows @ miss) @ self.basis / np.maximum(self.curvature, 1.0))

    def multipliers(self, d: Vector) -> tuple[list[Array], Vector]:
        """Z and y after the step d, with Z kept positive definite."""
        Z, barrier = [], self.barrier
        for frame, change in zip(self._frames, self._changes(d), strict=True):
            move = barrier.mu * frame.identity + frame.weights * change - frame.centre
            fall = -np.linalg.eigvalsh(move / frame.weights)[:, :1, None]
            Z.append(frame.multiplier(frame.centre + 0.99 / np.maximum(fall, 0.99) * move))
        return Z, barrier.y + barrier.rho * (self.terms.h + d @ self.slopes.h)


def trust_step(gradient: Vector, curvature: Vector, radius: float) -> Vector:
    """Minimise Σ gradient · u + curvature · u² / 2 within |u| ≤ radius.

    Newton's method on the secular equation (Moré and Sorensen, Computing a trust region step).
    """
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
